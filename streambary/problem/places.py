"""Some points, which may be cells of a grid, and their cheapest partners among others under a `Power`."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from streambary import work
from streambary.kernels import envelope, planes, powers
from streambary.kernels.trees import tree_order
from streambary.problem import separable
from streambary.problem.block import SPARSEST_GRID
from streambary.problem.measure import Grid
from streambary.problem.problem import Problem


class Places:
    """`values` are cells of the `grid`, or without one points. `order` is that of their even k-d tree."""

    def __init__(self, values: np.ndarray, grid: Grid | None, order: np.ndarray | None = None) -> None:
        self.values, self.grid, self.size = values, grid, len(values)
        if order is not None:
            self.order = order

    @cached_property
    def points(self) -> np.ndarray:
        return self.grid.points(self.values) if self.grid else self.values

    @cached_property
    def order(self) -> np.ndarray:
        return tree_order(self.points)

    @cached_property
    def window(self) -> tuple[Grid, np.ndarray]:
        """On the grid of only the lines that they lie on."""
        assert self.grid
        cells, used = envelope.on_used_lines(self.values, np.array(self.grid.shape))
        axes = [axis[own[: len(axis)]] for axis, own in zip(self.grid.axes, used, strict=True)]
        return Grid.of(axes), cells

    def take(self, places: np.ndarray | slice) -> Places:
        found = Places(self.values[places], self.grid)
        if "points" in vars(self):
            found.points = self.points[places]
        return found


def form_of(problem: Problem) -> powers.Form | None:
    """As the kernels of planes take the cost."""
    return None if problem.squared else problem.cost.form


def are_separable(problem: Problem) -> bool:
    """Whether the rows and the atoms lie on grids between which the cost is a sum over the axes."""
    grids = problem.grid, problem.support and problem.support.grid
    return problem.squared and all(grid and grid.monotone for grid in grids)


def rank(
    problem: Problem, asking: Places, among: Places, potential: np.ndarray, weight: float, found: planes.Ranks
) -> None:
    """Fill in the least weight·cost − potential, and then some runners-up, with their places in `among`."""
    if not (asking.size and among.size):
        found.values[:], found.partners[:] = np.inf, -1
        return
    if are_separable(problem):
        source, target = among.window, asking.window
        if math.prod(map(max, source[0].shape, target[0].shape)) <= SPARSEST_GRID * (
            asking.size + among.size
        ):
            sides = (*source, lambda: among.points), potential, (*target, lambda: asking.points)
            separable.transform(*sides, weight, *found)
            return
    order = asking.order if "order" in vars(asking) else np.arange(asking.size, dtype=np.int32)
    clouds = planes.Cloud(asking.points, order), planes.Cloud(among.points, among.order)
    work.add(
        work.PRICING,
        planes.cheapest(*clouds, np.ascontiguousarray(potential), weight, found, form_of(problem)),
    )
