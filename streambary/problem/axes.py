"""The names and units of coordinates, and masses moved onto a grid, for every kind of output."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from streambary.problem.measure import Grid, Measure

# Atoms that are spread at once, which keeps their shares in cache.
CHUNK = 50_000


def given_names(measures: Sequence[Measure], grid: Grid | None) -> tuple[str, ...] | None:
    """The inputs' own names for their coordinates, if they have any and agree on them."""
    if grid is not None:
        return grid.dims
    found = {m.grid.dims if m.grid else m.axes and tuple(m.axes) for m in measures} - {None}
    return found.pop() or None if len(found) == 1 else None


def axis_names(measures: Sequence[Measure], grid: Grid | None) -> tuple[str, ...]:
    count = measures[0].dimension
    plain = tuple("xyz"[:count]) if count <= 3 else tuple(f"x{i}" for i in range(count))
    return given_names(measures, grid) or plain


def axis_units(measures: Sequence[Measure], grid: Grid | None) -> tuple[str, ...]:
    """One for each coordinate, empty where it is not known."""
    found = {grid.units} if grid else {m.grid.units for m in measures if m.grid}
    found = found or {m.header.units for m in measures if m.header and m.header.raster}
    return (found.pop() if len(found) == 1 else ()) or ("",) * measures[0].dimension


def spread(grid: Grid, points: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """The masses on a grid. An atom between cells is shared linearly among them."""
    values = np.zeros(grid.size)
    for first in range(0, len(masses), CHUNK):
        own = slice(first, first + CHUNK)
        for cells, share in corners(grid, points[own]):
            np.add.at(values, cells, share * masses[own])
    return values.reshape(grid.shape)


def corners(grid: Grid, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each corner around the points: its cells, and their shares."""
    sides = [_neighbours(axis, x) for axis, x in zip(grid.axes, points.T, strict=True)]
    for corner in itertools.product(*sides):
        cells, share = corner[0]
        for length, (index, part) in zip(grid.shape[1:], corner[1:], strict=True):
            cells, share = cells * length + index, share * part
        yield cells, share


def _neighbours(axis: np.ndarray, x: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The cells on either side of each x, and their shares."""
    order = np.argsort(axis, kind="stable")
    place = np.interp(x, axis[order], np.arange(len(axis)))
    low = np.floor(place).astype(np.int64)
    return [(order[low], 1 - (place - low)), (order[np.minimum(low + 1, len(axis) - 1)], place - low)]
