"""Turn what a user passes as `measures` into a list of `Measure`."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from streambary import paged
from streambary.errors import InputError
from streambary.problem.checks import real_array
from streambary.problem.measure import Grid, Measure

SLAB_BYTES = 32_000_000


def as_measures(measures: Any) -> list[Measure]:
    """A sequence of measures, or a NumPy, Dask or zarr stack of grids."""
    if hasattr(measures, "shape") and hasattr(measures, "dtype"):
        found = list(_unstack(measures))
    elif isinstance(measures, str | os.PathLike):
        raise InputError("measures is a path. Read it first: streambary.read_measures(path).")
    elif isinstance(measures, Iterable) and not isinstance(measures, Mapping):
        found = list(measures)
    else:
        raise InputError(
            f"measures must be a list of Measure or a stack of grids, not {type(measures).__name__}."
        )
    if not found:
        raise InputError("There are no measures. Give at least one.")
    for m, measure in enumerate(found):
        if not isinstance(measure, Measure):
            raise InputError(
                f"Measure {m} is a {type(measure).__name__}. Wrap points as Measure(points), and a "
                "histogram or an image as Measure.from_grid(array)."
            )
        if measure.dimension != found[0].dimension:
            raise InputError(
                f"Mixed dimensions: {measure.name or f'measure {m}'} is {measure.dimension}-D, but "
                f"{found[0].name or 'measure 0'} is {found[0].dimension}-D. Give measures of one dimension."
            )
    return found


def _unstack(stack: Any) -> Iterator[Measure]:
    """Read a slab of measures at a time, so that a lazy stack is never whole in memory."""
    shape = tuple(stack.shape)
    if len(shape) < 2:
        raise InputError(f"A stack needs an axis of measures and then the grid's, but its shape is {shape}.")
    grid = Grid.regular(shape[1:])
    count = max(1, SLAB_BYTES // max(1, 8 * math.prod(shape[1:])))
    chunk = _chunk_along(stack, 0)
    if chunk <= count:
        count -= count % chunk
    for first in range(0, shape[0], count):
        if 8 * grid.size > SLAB_BYTES:
            slab = in_bands(stack, 0, slice(first, first + 1), lambda band: real_array(band, "The stack"))
        else:
            slab = real_array(stack[first : first + count], "The stack")
        yield from _measures_in(slab, grid, first)


def _measures_in(slab: np.ndarray, grid: Grid, first: int) -> Iterator[Measure]:
    """Small ones are checked all at once, unless one is at fault and has to be named."""
    flat = slab.reshape(len(slab), grid.size)
    is_sound = (
        len(slab) > 1 and grid.size and flat.min() >= 0 and flat.max() < np.inf and flat.any(axis=1).all()
    )
    for m, values in enumerate(flat, first):
        if is_sound:
            yield Measure.in_cells(grid, cells := values.nonzero()[0], values[cells], f"measure {m}")
        else:
            yield Measure.on_grid(slab[m - first], grid, name=f"measure {m}")


def in_bands(
    stack: Any, axis: int, layer: slice, convert: Callable[[Any], np.ndarray] = np.asarray
) -> np.ndarray:
    """A `layer` of a stack's measures along this `axis`. It is read a band of chunks at a time, and paged."""
    shape, key = list(stack.shape), [slice(None)] * len(stack.shape)
    shape[axis], down = layer.stop - layer.start, band_axis(stack.shape, axis)
    step, found = _chunk_along(stack, down), None
    for own in paged.runs(-(-shape[down] // step), step * math.prod(shape) // shape[down]):
        key[down] = slice(step * own.start, min(step * own.stop, shape[down]))
        band = convert(stack[tuple(layer if k == axis else part for k, part in enumerate(key))])
        found = paged.empty(tuple(shape), band.dtype) if found is None else found
        found[tuple(key)] = band
    assert found is not None
    return found


def band_axis(shape: tuple[int, ...], axis: int) -> int:
    """The first of a measure's own that is longer than one cell."""
    return next(k for k, size in enumerate(shape) if k != axis and size > 1)


def _chunk_along(stack: Any, axis: int) -> int:
    chunks = getattr(stack, "chunks", None)
    return max(1, int(np.max(chunks[axis]))) if chunks else 1
