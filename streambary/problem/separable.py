"""The c-transform between the cells of two grids, an axis at a time."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from streambary import work
from streambary.kernels import envelope
from streambary.problem.measure import Grid

# Only runners-up need the points.
NO_POINTS = np.empty((0, 0))
# A grid, some of its cells, and how to get their points.
Side = tuple[Grid, np.ndarray, Callable[[], np.ndarray]]


def transform(
    source: Side, potential: np.ndarray, target: Side, weight: float, values: np.ndarray, partners: np.ndarray
) -> None:
    (grid, cells, sources), (to, places, targets) = source, target
    cells, places = cells.astype(grid.index_type, copy=False), places.astype(to.index_type, copy=False)
    potential, ranks = np.ascontiguousarray(potential), values.shape[1] > 1
    heights, members = envelope.laid_out(cells, potential, grid.size)
    heights, labels = _swept(heights, members, grid.axes, to.axes, weight)
    envelope.ranked(
        heights.ravel(), labels.ravel(), places, targets() if ranks else NO_POINTS,
        sources() if ranks else NO_POINTS, potential, weight, cells, members, _neighbours(grid.shape),
        values, partners,
    )  # fmt: skip


def _swept(
    heights: np.ndarray,
    labels: np.ndarray,
    axes: Sequence[np.ndarray],
    to: Sequence[np.ndarray],
    weight: float,
) -> tuple[np.ndarray, np.ndarray]:
    for start, end in zip(axes[::-1], to[::-1], strict=True):
        start, end = np.ascontiguousarray(start), np.ascontiguousarray(end)  # One layout, one kernel.
        shape = -1, len(start)
        work.add(work.PRICING, heights.size)
        heights, labels = envelope.envelope(heights.reshape(shape), labels.reshape(shape), start, end, weight)
    return heights, labels


@functools.lru_cache(maxsize=64)
def _neighbours(shape: tuple[int, ...]) -> np.ndarray:
    """What to add to a cell's number to reach those that touch it."""
    steps = np.array(list(itertools.product(*((-1, 0, 1) if n > 1 else (0,) for n in shape))))
    return np.array(sorted(set((steps @ np.cumprod((1, *shape[:0:-1]))[::-1]).tolist()) - {0}), int)
