"""An answer's density, from its plans."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from functools import partial

import numpy as np

from streambary import paged
from streambary.engine import memory
from streambary.engine.solver import Answer
from streambary.methods.rounding.answers import Entries, joined, places
from streambary.problem import density
from streambary.problem.measure import Grid
from streambary.problem.problem import BY_KL, BY_TV, Problem
from streambary.problem.sheets import Sheet, on_sheet
from streambary.problem.support import Support, common_raster
from streambary.store.refs import Ref

# More measures add nothing that can be seen to the detail.
GUIDING = 16
# A large grid is drawn in windows of about this many cells. Each cell takes so many bytes, and more a guide.
WINDOW_CELLS, CELL_BYTES, GUIDE_BYTES = 2**17, 700, 40


def has_patches(problem: Problem) -> bool:
    """Not on a support of the user's, nor under a constraint but a mask, which smoothing would break."""
    inputs = problem.support is None or problem.free or problem.support.grid or common_raster(problem.inputs)
    return bool(inputs) and (problem.region is None or _mask(problem) is not None) and problem.caps is None


def _mask(problem: Problem) -> np.ndarray | None:
    """The cells of the grid that may have mass, if the constraint says no more than that."""
    if not (problem.region and problem.region.limits and problem.rows.grid):
        return None
    lower, upper = problem.region.limits
    is_open = upper >= (np.inf if problem.unbalanced else 1)
    if lower.any() or upper[~is_open].any():
        return None
    return np.asarray(is_open.reshape(problem.rows.grid.shape))


def patch_density(
    problem: Problem, answer: Answer, sheet: Sheet, limits: tuple[int, int] | None = None
) -> np.ndarray:
    """`limits` are the memory and the threads that it may use."""
    measures = [problem.inputs[m] for m in problem.kept]
    if isinstance(sheet, Grid) and len(sheet.shape) == 1 and not problem.features:
        return density.on_line(sheet, measures, problem.weights)
    if (len(sheet.shape) == 1 and not isinstance(sheet, Grid)) or not paged.count_nonzero(answer.masses):
        return on_sheet(sheet, answer.points, answer.masses)
    # Evenly by weight, so that heavy measures count more often.
    levels = (np.arange(GUIDING) + 0.5) / GUIDING
    chosen, counts = np.unique(np.searchsorted(np.cumsum(problem.weights), levels), return_counts=True)
    shares = (
        dict(enumerate(problem.weights))
        if problem.count <= GUIDING
        else dict(zip(chosen, counts, strict=True))
    )
    if answer.tiles and sheet is problem.grid and len(windows := _windows(sheet.shape)) > 1:
        return _in_windows(
            problem, answer, shares, windows, limits or (memory.memory_cap(None), memory.cores())
        )
    plans = (density.Plan(measures[m], share, *answer.plan(problem, m)) for m, share in shares.items())
    return density.from_plans(
        sheet, _centres(problem, answer.points, answer.entries(problem)), answer.masses, plans, _mask(problem)
    )


def _centres(problem: Problem, points: np.ndarray, plans: Iterable[Entries]) -> np.ndarray:
    """Each atom at the mean of where it goes, which undoes its rounding to a cell."""
    if problem.features - {BY_TV, BY_KL} or problem.free:
        return points
    moments = np.zeros((problem.dimension + 1, len(points)))
    for row, atom, mass in plans:
        share = mass * problem.weights[np.searchsorted(problem.starts.astype(atom.dtype), atom, "right") - 1]
        targets = problem.grid.points(problem.cells[atom]) if problem.grid else problem.atoms[atom]
        for moment, values in zip(moments, [*targets.T, 1.0], strict=True):
            moment += np.bincount(row, share * values, len(moment))
    return np.divide(moments[:-1], moments[-1], out=points.T.copy(), where=moments[-1] > 0).T


def _windows(shape: tuple[int, ...]) -> list[np.ndarray]:
    """The first and the stop of each along each axis."""
    side = max(WINDOW_CELLS ** (1 / len(shape)), 3 * density.HALO)
    edges = [
        itertools.pairwise(np.linspace(0, size, math.ceil(size / side - 1e-9) + 1).astype(int))
        for size in shape
    ]
    return [np.array(own).T for own in itertools.product(*edges)]


def _in_windows(
    problem: Problem,
    answer: Answer,
    shares: dict[int, float],
    windows: list[np.ndarray],
    limits: tuple[int, int],
) -> np.ndarray:
    """For an answer in tiles, as a Dask graph. A window reads only the tiles that it overlaps."""
    import dask

    assert problem.grid
    drawing = _Drawing(problem, answer, shares)
    cells = max(
        np.prod(np.minimum(stop - first + 2 * density.HALO, problem.grid.shape)) for first, stop in windows
    )
    task = int(cells) * (CELL_BYTES + GUIDE_BYTES * len(shares))
    draw = partial(memory.within, limits[0], task, drawing.draw)
    tasks = [
        dask.delayed(draw, name=f"density-{i}", traverse=False)(window) for i, window in enumerate(windows)
    ]
    sums = dask.compute(
        *tasks, scheduler="threads", num_workers=memory.threads_within(memory.Needs(0, task, 0), *limits)
    )
    factor = paged.total(answer.masses) / np.sum(sums)
    for piece in paged.pieces(drawing.values):
        piece *= factor
    return drawing.values


class _Drawing:
    def __init__(self, problem: Problem, answer: Answer, shares: dict[int, float]) -> None:
        assert problem.grid and answer.tiles
        self.problem, self.grid, self.answer, self.shares = problem, problem.grid, answer, shares
        self.values, self.mask = paged.zeros(self.grid.shape, float), _mask(problem)
        self.pictures = {m: self._picture(m) for m in shares}
        self.tiles = [
            (slice(*ends), plan)
            for ends, plan in zip(itertools.pairwise(answer.tiles), answer.plans, strict=True)
            if ends[0] < ends[1]
        ]
        self.boxes = np.array([self._box(own) for own, _ in self.tiles])

    def _picture(self, m: int) -> tuple[np.ndarray, float]:
        """A measure's masses on the grid, and the greatest."""
        masses, cells = (own[self.problem.span(m)] for own in (self.problem.masses, self.problem.cells))
        picture = masses
        if (
            any((cells[own] != np.arange(own.start, own.stop)).any() for own in paged.runs(len(cells)))
            or len(cells) < self.grid.size
        ):
            picture = paged.zeros((self.grid.size,), float)
            for own in paged.runs(len(cells)):
                np.add.at(picture, cells[own], masses[own])
        return picture.reshape(self.grid.shape), paged.largest(picture)

    def _box(self, rows: slice) -> np.ndarray:
        corners = self.grid.indices(Support(self.answer.points[rows]).corners)
        paged.release()
        return np.sort(corners, axis=0)

    def draw(self, window: np.ndarray) -> float:
        """Fill in its values, and return their sum."""
        low, high = (window[0] - density.HALO).clip(0), np.minimum(window[1] + density.HALO, self.grid.shape)
        near = (self.boxes[:, 1] >= low).all(axis=1) & (self.boxes[:, 0] <= high - 1).all(axis=1)
        found = [self._within(*tile, low, high) for tile in itertools.compress(self.tiles, near)]
        if not any(own[1].any() for own in found):
            return 0.0
        index, masses, plans = zip(*found, strict=True)
        firsts = np.cumsum([0, *map(len, masses[:-1])])

        def sent(m: int) -> density.Sent:
            row, atom, mass = joined(
                *((own[m][0] + first, *own[m][1:]) for own, first in zip(plans, firsts, strict=True))
            )
            target = np.column_stack(np.unravel_index(self.problem.cells[atom], self.grid.shape))
            paged.release()
            return density.Sent(*self.pictures[m], self.shares[m], row, target, mass)

        cells, mask = (
            Grid.regular(high - low, origin=low),
            None if self.mask is None else self.mask[tuple(map(slice, low, high))],
        )
        values = density.in_window(
            cells, np.concatenate(index), np.concatenate(masses), map(sent, self.shares), mask
        )
        self.values[tuple(map(slice, *window))] = values = values[tuple(map(slice, *(window - low)))]
        paged.release()
        return float(values.sum())

    def _within(
        self, rows: slice, plan: Ref, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, dict[int, Entries]]:
        """A tile's atoms between two corners: their places in cells, masses, and the guides' entries."""
        problem, points, own = self.problem, self.answer.points[rows], plan.load()
        index = self.grid.indices(points)
        used = np.flatnonzero(((low <= index) & (index <= high - 1)).all(axis=1))
        row = places(used, len(points)).take(own["row"])
        kept = np.flatnonzero(row >= 0)
        entries = row.take(kept), own["atom"].take(kept), own["mass"].take(kept)
        paged.release()
        index = self.grid.indices(_centres(problem, points[used], [entries])).clip(low, high - 1)
        guides = {
            m: np.flatnonzero((problem.starts[m] <= entries[1]) & (entries[1] < problem.starts[m + 1]))
            for m in self.shares
        }
        return (
            index,
            self.answer.masses[rows][used],
            {m: (entries[0][at], entries[1][at], entries[2][at]) for m, at in guides.items()},
        )
