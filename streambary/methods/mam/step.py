"""The steps on one block of the pattern, and the average that joins the blocks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streambary.engine.executor import Context
from streambary.engine.records import record
from streambary.kernels import pattern
from streambary.kernels.lanes import LANES
from streambary.kernels.pattern import Cells, Iterate, Scratch, Slices
from streambary.kernels.slacks import Columnar, Rowwise
from streambary.kernels.transfers import Transfers
from streambary.methods.mam.blocks import Packed, unprefixed
from streambary.methods.mam.models import NO_LIMITS, Projection
from streambary.store.refs import Arrays, Ref


@record("round")
@dataclass(frozen=True)
class Round:
    """Of a round of `length` steps, `done` are taken.

    The blocks pool a vector: Σ_m share·sums over the cells, and the fixed-point error.
    Times `inverse` that is `average`, which begins with the move of p.
    `limits` holds the least and the most of that move, or is empty.
    """

    inverse: np.ndarray
    limits: np.ndarray
    average: np.ndarray
    length: int
    done: int = 0


def average(
    inverse: np.ndarray, limits: np.ndarray, project: Projection | None, pooled: np.ndarray
) -> np.ndarray:
    value = np.empty_like(inverse)
    pattern.averaged(pooled, inverse, limits, value)
    if project:
        value[:-1] = project(value[:-1])
    return value


@record("operands")
@dataclass(frozen=True)
class Operands:
    """What steps read of a `Packed` block. Its origin is nearly as large again, and may stay on disk."""

    arcs: Ref
    cells: Ref
    iterate: Ref

    @classmethod
    def of(cls, packed: Packed) -> Operands:
        return cls(packed.arcs, packed.cells, packed.iterate)

    @property
    def load(self) -> int:
        """The bytes that a step reads."""
        return self.arcs.nbytes + self.cells.nbytes


class Stepping:
    """A block whose iterate may change in place. `stored` has all the arrays of its cells and its iterate."""

    def __init__(self, context: Context, packed: Operands) -> None:
        arcs, cells, now = context.load(packed.arcs), context.load(packed.cells), context.copy(packed.iterate)
        self.context, self.packed, self.stored = context, packed, cells | now
        self.slices = Slices(*_fields(Slices, arcs))
        self.columnar, self.rowwise = unprefixed(Columnar, arcs), unprefixed(Rowwise, cells)
        self.transfers = Transfers(*_fields(Transfers, cells))
        self.cells, self.place = Cells(*_fields(Cells, cells)), cells["place"]
        self.now = Iterate(*_fields(Iterate, now))
        size, measures = self.cells.share.shape[1], np.diff(self.slices.groups[:, 0]).max()
        room = size + LANES, measures * size + LANES, np.diff(self.slices.starts).max()
        scratch = Scratch(*(context.zeros(length, np.float32) for length in room))
        arrays = self.slices, self.transfers, self.cells, self.now, scratch, self.columnar, self.rowwise
        self.arrays = tuple(map(tuple, arrays))

    def step(self, value: np.ndarray, k: int) -> Any:
        return self.run(value, 1)

    def run(self, value: np.ndarray, count: int) -> np.ndarray:
        """One step, or with 0 the plain one."""
        return pattern.steps(self.arrays, value, value, NO_LIMITS, count)

    def close(self, *totals: Any) -> Operands:
        return replace(self.packed, iterate=self.context.put(**self.now._asdict()))


def alone(context: Context, packed: Operands, own: Round, count: int) -> tuple[Operands, np.ndarray]:
    """All steps in one call, for a block that is the whole pattern. Also the next average."""
    stepping = Stepping(context, packed)
    pooled = pattern.steps(stepping.arrays, own.average, own.inverse, own.limits, count)
    return stepping.close(), average(own.inverse, own.limits, None, pooled)


def _fields(kind: Any, arrays: Arrays) -> list[np.ndarray]:
    return [arrays[name] for name in kind._fields]
