"""Turn what a user passes as `measures` into a list of `Measure`."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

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
    chunk = _first_chunk(stack)
    if chunk <= count:
        count -= count % chunk
    for first in range(0, shape[0], count):
        slab = real_array(stack[first : first + count], "The stack")
        for m, values in enumerate(slab, first):
            yield Measure.on_grid(values, grid, name=f"measure {m}")


def _first_chunk(stack: Any) -> int:
    chunks = getattr(stack, "chunks", None)
    return max(1, int(np.max(chunks[0]))) if chunks else 1
