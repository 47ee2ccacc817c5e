"""A vector of LANES floats for kernels, so that one instruction serves that many columns.

The compiler's own vectorizer gives up on columns of three or four arcs. Lanes never mix, so results do
not depend on how wide the processor's registers are.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

# Two registers of AVX2 in single precision: enough to hide the latency of a division.
LANES = 16
_EACH = [ir.IntType(32)(lane) for lane in range(LANES)]
# Kernels call these without their first argument, which a type checker cannot know.
intrinsic: Callable[[Any], Any] = extending.intrinsic


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return builder.bitcast(first, ir.VectorType(context.get_value_type(kind.dtype), LANES).as_pointer())


@intrinsic
def load(typer: Any, array: Any, index: Any) -> Any:
    """array[index : index + LANES] of a contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return Lanes(array.dtype)(array, types.intp), emit


@intrinsic
def store(typer: Any, array: Any, index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, Lanes(array.dtype)), emit


def _entries(
    context: Any, builder: Any, kinds: tuple[Any, Any], array: Any, places: Any, index: Any
) -> list[Any]:
    """The addresses of array[places[index : index + LANES]], for unsigned places."""
    data = context.make_array(kinds[0])(context, builder, array).data
    found = builder.load(_address(context, builder, kinds[1], places, index), align=4)
    numbers = (builder.extract_element(found, lane) for lane in _EACH)
    return [builder.gep(data, [builder.zext(number, ir.IntType(64))]) for number in numbers]


@intrinsic
def gather(typer: Any, array: Any, places: Any, index: Any) -> Any:
    """array[places[index : index + LANES]]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = context.get_value_type(signature.return_type)(ir.Undefined)
        for lane, address in zip(_EACH, _entries(context, builder, (array, places), *values), strict=True):
            lanes = builder.insert_element(lanes, builder.load(address), lane)
        return lanes

    return Lanes(array.dtype)(array, places, types.intp), emit


@intrinsic
def scatter_add(typer: Any, array: Any, places: Any, index: Any, lanes: Any) -> Any:
    """Add each lane to its entry of array[places[index : index + LANES]], in order.

    All places are read before the first write, so that no read waits for a write's address.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for lane, address in zip(
            _EACH, _entries(context, builder, (array, places), *values[:3]), strict=True
        ):
            builder.store(
                builder.fadd(builder.load(address), builder.extract_element(values[3], lane)), address
            )
        return context.get_dummy_value()

    return types.void(array, places, types.intp, Lanes(array.dtype)), emit


@intrinsic
def splat(typer: Any, array: Any, value: Any) -> Any:
    """`value` in every lane, in the precision of `array`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = context.get_value_type(signature.return_type)(ir.Undefined)
        one = context.cast(builder, values[1], value, array.dtype)
        for lane in _EACH:
            lanes = builder.insert_element(lanes, one, lane)
        return lanes

    return Lanes(array.dtype)(array, value), emit


@intrinsic
def if_above(typer: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a > b."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values[:2]), *values[2:])

    return a(a, b, then, otherwise), emit


def _choice(comparison: str) -> Any:
    """Of two values in each lane, the second if it compares so with the first."""

    def typed(typer: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.select(builder.fcmp_ordered(comparison, *values[::-1]), *values[::-1])

        return a(a, b), emit

    return intrinsic(typed)


lower, higher = _choice("<"), _choice(">")


@intrinsic
def above(typer: Any, a: Any, b: Any) -> Any:
    """An integer with a bit set for each lane where a > b."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(
            builder.bitcast(builder.fcmp_ordered(">", *values), ir.IntType(LANES)), ir.IntType(64)
        )

    return types.int64(a, b), emit


def _lanewise(name: str) -> Any:
    """One of LLVM's own functions, on each lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(values[0].type, [value.type for value in values])
        full = f"llvm.{name}.v{LANES}f{signature.return_type.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full), values)

    return emit


@intrinsic
def magnitude(typer: Any, lanes: Any) -> Any:
    return lanes(lanes), _lanewise("fabs")


@intrinsic
def root(typer: Any, lanes: Any) -> Any:
    return lanes(lanes), _lanewise("sqrt")


@intrinsic
def power(typer: Any, base: Any, exponent: Any) -> Any:
    return base(base, exponent), _lanewise("pow")


def _across(combine: Callable[[Any, Any, Any], Any]) -> Any:
    """A reduction of the lanes, by halves."""

    def typed(typer: Any, lanes: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            rest, width = values[0], LANES
            while width > 1:
                width //= 2
                kind = ir.VectorType(ir.IntType(32), width)
                halves = (ir.Constant(kind, _EACH[first : first + width]) for first in (0, width))
                rest = combine(builder, *(builder.shuffle_vector(rest, rest, half) for half in halves))
            return builder.extract_element(rest, _EACH[0])

        return lanes.dtype(lanes), emit

    return intrinsic(typed)


total = _across(lambda builder, a, b: builder.fadd(a, b))
least = _across(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@intrinsic
def one_lane(typer: Any, lanes: Any, lane: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return lanes.dtype(lanes, types.intp), emit


@intrinsic
def first_lane(typer: Any, bits: Any) -> Any:
    """The lowest bit that is set."""
    return types.int64(types.int64), lambda context, builder, signature, values: builder.cttz(
        values[0], ir.IntType(1)(1)
    )


def _arithmetic(symbol: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typer: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda context, builder, signature, values: getattr(builder, instruction)(*values)

    @overload(symbol, jit_options={"forceinline": True})
    def choose(a: Any, b: Any) -> Any:
        def on_lanes(a: Any, b: Any) -> Any:
            return apply(a, b)

        return on_lanes if isinstance(a, Lanes) and a == b else None


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
_arithmetic(operator.truediv, "fdiv")
