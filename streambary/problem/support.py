"""The candidate points of a barycenter: its rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from streambary import paged
from streambary.errors import InputError
from streambary.kernels import planes, sweep
from streambary.kernels.nearest import cheapest, spatial_order
from streambary.kernels.trees import tree_order
from streambary.problem.checks import point_array
from streambary.problem.header import Raster
from streambary.problem.measure import Grid, Measure

MOST_TUPLES = 200_000
MOST_DENOMINATOR = 10_000
# A longer list is searched in parts of so many rows, each of which takes about 70 MB.
SEARCHED_ROWS = 2**20


class Support:
    """Listed points. A grid's are generated from its axes when first needed.

    If they are part of a problem's support, `numbers` are their places in it. If they stand for free space,
    no tuple's mean is further from them, squared, than `misplaced`.
    """

    misplaced = 0.0

    def __init__(self, points: np.ndarray | Grid, numbers: np.ndarray | None = None) -> None:
        self.numbers = numbers
        self.grid = points if isinstance(points, Grid) else None
        if isinstance(points, Grid):
            self.size = points.size
        else:
            self.size, self.points = len(points), np.require(points, np.float64, ["C", "W"])

    @cached_property
    def points(self) -> np.ndarray:
        assert self.grid is not None
        return self.grid.points()

    @cached_property
    def order(self) -> np.ndarray:
        """The order of an even k-d tree, in which neighbours are near each other."""
        return (
            np.arange(self.size, dtype=np.int32) if self.grid and self.size > 1e6 else tree_order(self.points)
        )

    @cached_property
    def curve(self) -> np.ndarray:
        """Another such order, which is ten times quicker to find, but whose halves overlap."""
        return spatial_order(self.points).astype(np.int32)

    @cached_property
    def tiles(self) -> tuple[np.ndarray, np.ndarray]:
        return sweep.tiles(self.points)

    def take(self, rows: np.ndarray) -> np.ndarray:
        return self.grid.points(rows) if self.grid else paged.take(self.points, rows)

    def subset(self, rows: np.ndarray) -> Support:
        return Support(self.take(rows), rows if self.numbers is None else self.numbers[rows])

    def places(self, some: Support) -> np.ndarray:
        """Of a subset among these rows, whose numbers ascend."""
        assert some.numbers is not None
        return some.numbers if self.numbers is None else np.searchsorted(self.numbers, some.numbers)

    @property
    def corners(self) -> np.ndarray:
        axes = self.grid.axes if self.grid else self.points.T
        return np.array([[axis.min(), axis.max()] for axis in axes]).T

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """The row nearest to each of some points."""
        if self.grid:
            return self.grid.locate(points)
        if self.size > SEARCHED_ROWS:
            return self._nearest_by_parts(points)
        points, level = np.array(points, order="C"), np.zeros(self.size)
        values, found = np.empty((len(points), 1)), np.empty((len(points), 1), np.int32)
        order = spatial_order(points).astype(np.int32)
        if points.shape[1] <= 3:
            own = planes.Cloud(self.points, self.order)
            planes.cheapest(planes.Cloud(points, order), own, level, 1.0, planes.Ranks(values, found), None)
        else:
            cheapest(points, order, self.points, level, 1.0, values, found)
        return found[:, 0].astype(np.int64)

    def _nearest_by_parts(self, points: np.ndarray) -> np.ndarray:
        least, found = np.full(len(points), np.inf), np.zeros(len(points), np.int64)
        for first, part in zip(range(0, self.size, SEARCHED_ROWS), self._parts, strict=True):
            own = part.nearest(points)
            squares = ((part.points[own] - points) ** 2).sum(axis=1)
            found, least = np.where(squares < least, first + own, found), np.minimum(squares, least)
            paged.release()
        return found

    @cached_property
    def _parts(self) -> list[Support]:
        """Of a long list. Their orders are paged."""
        orders, parts = paged.empty((self.size,), np.int32), []
        for first in range(0, self.size, SEARCHED_ROWS):
            own = slice(first, first + SEARCHED_ROWS)
            parts.append(part := Support(self.points[own]))
            orders[own] = part.order
            part.order = orders[own]
            paged.release()
        return parts

    def neighbours(self, count: int) -> np.ndarray:
        """For each row, up to `count` nearest rows in order, itself among them."""
        shape = self.size, min(count, self.size)
        values, found = np.empty(shape), np.empty(shape, np.int32)
        own = planes.Cloud(self.points, self.order)
        planes.cheapest(own, own, np.zeros(self.size), 1.0, planes.Ranks(values, found), None)
        return found

    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """One row for each point, with neighbours near each other, and every row's place among those."""
        order = spatial_order(self.points)
        points, new = self.points.take(order, axis=0), np.arange(self.size) == 0
        for axis in points.T:
            new[1:] |= axis[1:] != axis[:-1]
        place = np.empty(self.size, np.int64)
        place[order] = np.cumsum(new) - 1
        return order[new], place

    def __reduce__(self) -> tuple[Any, ...]:
        return Support, (self.grid or self.points, self.numbers), {"misplaced": self.misplaced}


def common_grid(measures: Sequence[Measure]) -> Grid | None:
    first = measures[0].grid
    shared = first and all(m.grid is first or (m.grid and m.grid.same(first)) for m in measures)
    return first if shared else None


def common_raster(measures: Sequence[Measure]) -> Raster | None:
    rasters = [m.header.raster if m.header else None for m in measures]
    return rasters[0] if all(r and rasters[0] and r.same(rasters[0]) for r in rasters) else None


def as_support(support: Any, measures: Sequence[Measure]) -> Support | None:
    """None for free support."""
    if isinstance(support, str):
        if support not in ("free", "input"):
            raise InputError(
                f'support must be "free", "input" or an (R, d) array of points, not {support!r}.'
            )
        return None if support == "free" else _input_support(measures)
    points = point_array(support, "The support")
    if points.shape[1] != measures[0].dimension:
        raise InputError(
            f"The support is {points.shape[1]}-D, but the measures are {measures[0].dimension}-D. "
            f"Give it the shape (R, {measures[0].dimension})."
        )
    return Support(points)


def _input_support(measures: Sequence[Measure]) -> Support:
    grid = common_grid(measures)
    if grid:
        return Support(grid)
    if raster := common_raster(measures):
        centres = raster.points()
        return Support(centres[np.isfinite(centres).all(axis=1)])
    grids = [m.grid for m in measures if m.grid]
    if len(grids) == len(measures):
        # Grids of several sizes: one may contain the others.
        axes = [np.unique(np.concatenate(each)) for each in zip(*(g.axes for g in grids), strict=True)]
        if all(len(axis) == max(g.shape[k] for g in grids) for k, axis in enumerate(axes)):
            return Support(Grid(tuple(axes), grids[0].dims, grids[0].units))
    size, d = sum(len(m.masses) for m in measures), measures[0].dimension
    each = (m.take(own) for m in measures for own in paged.runs(len(m.masses), d))
    return Support(_once_each(paged.joined(each, (size, d), float)))


def _once_each(points: np.ndarray) -> np.ndarray:
    """In the order in which they first come. A hash brings equal ones together, a run at a time."""
    count = -(-points.size // paged.RUN)
    hashes = paged.joined((_hashes(own) % count for own in paged.pieces(points)), points.shape[:1], np.int32)
    is_first = paged.zeros(hashes.shape, bool)
    for value in range(count):
        at = np.concatenate(
            [own.start + np.flatnonzero(hashes[own] == value) for own in paged.runs(len(hashes))]
        )
        is_first[at[np.unique(paged.take(points, at), axis=0, return_index=True)[1]]] = True
    kept = (points[own][is_first[own]] for own in paged.runs(*points.shape))
    return paged.joined(kept, (paged.count_nonzero(is_first), points.shape[1]), float)


def _hashes(points: np.ndarray) -> np.ndarray:
    """Knuth's multiplicative ones. Adding zero makes −0 positive."""
    found = np.zeros(len(points), np.uint64)
    for axis in (points + 0.0).view(np.uint64).T:
        found = (found ^ axis ^ (axis >> 32)) * np.uint64(0x9E3779B97F4A7C15)
    return found >> 32


def exact_support(
    clouds: Sequence[np.ndarray], weights: np.ndarray, grid: Grid | None, lattice_only: bool = False
) -> Support | None:
    """A list that holds the weighted mean of every tuple of atoms, and so a free barycenter."""
    coordinates = grid.axes if grid else list(np.concatenate(clouds).T)
    lattice = _lattice(coordinates, weights)
    rounding = sum((2.0**-51 * (len(weights) + 2) * np.abs(axis).max()) ** 2 for axis in coordinates)
    tuples = math.prod(len(cloud) for cloud in clouds)
    if lattice and (grid or lattice.size <= tuples):
        support = Support(Grid(lattice.axes, grid.dims, grid.units) if grid else lattice)
        support.misplaced = _lattice_error(coordinates, weights, lattice) + rounding
        return support
    if lattice_only or tuples > MOST_TUPLES:
        return None
    origin = clouds[0][0]
    means = np.zeros((1, len(origin)))
    for cloud, weight in zip(clouds, weights, strict=True):
        means = (means[:, None] + weight * (cloud - origin)).reshape(-1, len(origin))
    support = Support(np.unique(means + origin, axis=0))
    support.misplaced = rounding
    return support


def partial_means(clouds: Sequence[np.ndarray], weights: np.ndarray) -> Support | None:
    """The same under TV, where a row may serve only some of the measures."""
    if math.prod(len(cloud) + 1 for cloud in clouds) > MOST_TUPLES:
        return None
    origin = np.append(clouds[0][0], 0)
    moments = np.zeros((1, len(origin)))
    for cloud, weight in zip(clouds, weights, strict=True):
        own = weight * (np.column_stack([cloud, np.ones(len(cloud))]) - origin)
        moments = np.concatenate([moments, (moments[:, None] + own).reshape(-1, len(origin))])
    support = Support(np.unique(moments[1:, :-1] / moments[1:, -1:] + origin[:-1], axis=0))
    support.misplaced = (
        (2.0**-50 * (len(weights) + 2) * np.abs(np.concatenate(clouds)).max(axis=0)) ** 2
    ).sum()
    return support


def _denominator(weights: np.ndarray) -> int:
    return math.lcm(
        *(Fraction(w).limit_denominator(MOST_DENOMINATOR).denominator for w in np.unique(weights))
    )


def _lattice_error(coordinates: Sequence[np.ndarray], weights: np.ndarray, lattice: Grid) -> float:
    """Atoms and weights need only be near the multiples that the lattice takes them for."""
    finer, total = _denominator(weights), 0.0
    unevenness = np.abs(weights - np.rint(weights * finer) / finer).sum()
    for values, axis in zip(coordinates, lattice.axes, strict=True):
        cells = axis[::finer]
        off = np.abs(values - cells[Grid.of([cells]).locate(values[:, None])]).max()
        total += 4 * (off + unevenness * np.ptp(axis)) ** 2
    return total


def _lattice(coordinates: Sequence[np.ndarray], weights: np.ndarray) -> Grid | None:
    """Where atoms lie h apart and the weights are multiples of 1/K, their means lie h/K apart."""
    finer = _denominator(weights)
    if finer > MOST_DENOMINATOR or np.abs(weights * finer - np.rint(weights * finer)).max() > 1e-9:
        return None
    axes = []
    for values in map(np.unique, coordinates):
        steps = (values - values[0]) / np.diff(values).min() if len(values) > 1 else np.zeros(1)
        if steps[-1] * finer > 1e8:
            return None
        cells = round(steps[-1])
        if cells and np.abs(steps * (cells / steps[-1]) - np.rint(steps)).max() > 1e-8:
            return None
        axes.append(np.linspace(values[0], values[-1], cells * finer + 1))
    return Grid.of(axes)
