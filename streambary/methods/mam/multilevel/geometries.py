"""The geometries that have levels, and the choice among all."""

from __future__ import annotations

import numpy as np

from streambary.engine.executor import Executor
from streambary.methods.mam.geometry import Geometry
from streambary.methods.mam.lattice import Chart
from streambary.methods.mam.multilevel import prolongation, sites
from streambary.methods.mam.state import State
from streambary.methods.rounding.cuts import ByCuts
from streambary.methods.rounding.laplacian import ByLaplacian
from streambary.problem.levels import has_levels, levels
from streambary.problem.problem import Problem
from streambary.problem.sites import has_sites


class Euclidean(Geometry):
    """A `Power` in up to three dimensions, between grids or clouds."""

    has_levels, has_tiles, rounding = True, True, ByCuts

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        gridded = problem.grid and (problem.support is None or problem.support.grid)
        self.prices_coarse_rows = (bool(gridded) or not problem.squared) and not problem.region
        # A tile is a balanced problem, which chooses its own masses.
        self.lifts_apart = problem.squared and not (problem.region or problem.unbalanced)

    def chart(self, points: np.ndarray, depth: int) -> tuple[Chart, float]:
        chart = Chart.of(points)
        return chart, self.spacing(depth) / levels(self.problem)[depth].bend / chart.length**2

    def rows_move(self, depth: int) -> bool:
        """Free ones do, and on coarse levels those that no pricing finds."""
        unpriced = not self.prices_coarse_rows if depth else self.problem.support is None
        return unpriced and not self.problem.region

    def children(self) -> int:
        return 1 << self.problem.dimension

    def prolonged(self, run: Executor, state: State, bounds: list[int], least: float) -> State:
        return prolongation.prolonged(run, state, bounds, least)


class Curved(Geometry):
    """A `Metric`, which has sites in a tree in place of coordinates."""

    has_levels, rounding = True, ByLaplacian

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.prices_coarse_rows = not problem.region

    def chart(self, points: np.ndarray, depth: int) -> tuple[Chart, float]:
        cost = self.problem.cost
        coordinates, periods = cost.chart(points)
        if coordinates.shape[1] > 3:
            return super().chart(points, depth)
        chart = Chart.of(coordinates, periods)
        return chart, self.spacing(depth) ** (2 / cost.p) / chart.length**2

    def children(self) -> int:
        return 4

    def prolonged(self, run: Executor, state: State, bounds: list[int], least: float) -> State:
        return sites.prolonged(run, state, bounds, least)


def geometry_of(problem: Problem) -> Geometry:
    if not has_levels(problem):
        return Geometry(problem)
    return Curved(problem) if has_sites(problem) else Euclidean(problem)
