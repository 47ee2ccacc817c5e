"""The c-transform between the cells of two grids, on only the lines that matter."""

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
# On smaller grids, finding which lines matter takes longer than a pass over all.
CROP_CELLS = 50_000


def transform(
    source: Side, potential: np.ndarray, target: Side, weight: float, values: np.ndarray, partners: np.ndarray
) -> None:
    (grid, cells, sources), (to, places, targets) = source, target
    cells, places = cells.astype(grid.index_type, copy=False), places.astype(to.index_type, copy=False)
    potential, ranks, kept = np.ascontiguousarray(potential), values.shape[1] > 1, None
    stride = to.size // to.shape[0]
    first, last = (int(end) // stride for end in (places.min(), places.max()))
    if to.size >= CROP_CELLS and last - first < 0.75 * to.shape[0]:
        to, places = Grid.of([to.axes[0][first : last + 1], *to.axes[1:]]), places - first * stride
        grid, cells, kept = _facing(grid, cells, potential, to, weight)
        potential, sources = potential[kept], functools.partial(grid.points, cells)
    heights, members = envelope.laid_out(cells, potential, grid.size)
    heights, labels = _swept(heights, members, grid.axes, to.axes, weight)
    envelope.ranked(
        heights.ravel(), labels.ravel(), places, targets() if ranks else NO_POINTS,
        sources() if ranks else NO_POINTS, potential, weight, cells, members, _neighbours(grid.shape),
        values, partners,
    )  # fmt: skip
    if kept is not None:
        partners[...] = np.append(kept, -1)[partners]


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


def _facing(
    grid: Grid, cells: np.ndarray, potential: np.ndarray, to: Grid, weight: float
) -> tuple[Grid, np.ndarray, np.ndarray]:
    """The lines of `grid` that hold a best partner for each cell of `to`, their cells, and which those were.

    Along the first axis the best partner's line is monotone, so the two ends of `to` bound it.
    """
    stride = grid.size // grid.shape[0]
    found = envelope.facing(cells, potential, grid.axes[0], stride, to.axes[0][[0, -1]], weight)
    lines = _swept(*found, grid.axes[1:], to.axes[1:], weight)[1]
    first, stop = max(int(lines.min()) - 1, 0), int(lines.max()) + 2  # One more for the runners-up.
    kept = np.flatnonzero((first * stride <= cells) & (cells < stop * stride)).astype(np.int32)
    return Grid.of([grid.axes[0][first:stop], *grid.axes[1:]]), cells[kept] - first * stride, kept


@functools.lru_cache(maxsize=64)
def _neighbours(shape: tuple[int, ...]) -> np.ndarray:
    """What to add to a cell's number to reach those that touch it."""
    steps = np.array(list(itertools.product(*((-1, 0, 1) if n > 1 else (0,) for n in shape))))
    return np.setdiff1d(steps @ np.cumprod((1, *shape[:0:-1]))[::-1], 0)
