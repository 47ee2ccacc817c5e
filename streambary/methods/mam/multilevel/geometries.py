"""The geometries that have levels, and the choice among all."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from streambary.engine.executor import Executor
from streambary.kernels.sums import dot
from streambary.methods.mam import iterate
from streambary.methods.mam.geometry import Geometry
from streambary.methods.mam.lattice import Chart
from streambary.methods.mam.multilevel import prolongation, sites
from streambary.methods.mam.state import State, TiledState
from streambary.methods.mam.tiles import pricing as tile_pricing
from streambary.methods.pricing.boxes import ACCURACY, price_space
from streambary.methods.pricing.prices import DISCOUNT, discounted
from streambary.methods.rounding.cuts import ByCuts
from streambary.methods.rounding.laplacian import ByLaplacian
from streambary.problem.division import Division
from streambary.problem.levels import has_levels, levels, local_spacing
from streambary.problem.problem import Problem
from streambary.problem.sites import has_sites

# A coarse level's free rows may leave a gap of this many spacings, which finer rows close. More means that
# the level misses whole regions, such as one between two clusters.
LEVEL_GAP = 2.0


class Euclidean(Geometry):
    """A `Power` in up to three dimensions, between grids or clouds."""

    has_levels, rounding = True, ByCuts

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        gridded = problem.grid and (problem.support is None or problem.support.grid)
        self.prices_coarse_rows = (bool(gridded) or not problem.squared) and not problem.region
        # A tile is a balanced problem, which chooses its own masses.
        self.has_tiles = problem.squared and not (problem.region or problem.unbalanced)

    def chart(self, points: np.ndarray, depth: int) -> tuple[Chart, float]:
        chart = Chart.of(points)
        return chart, self.spacing(depth) / levels(self.problem)[depth].bend / chart.length**2

    def rows_move(self, depth: int) -> bool:
        """Free ones do, and on coarse levels those that no pricing finds."""
        unpriced = not self.prices_coarse_rows if depth else self.problem.support is None
        return unpriced and not self.problem.region

    def priced(self, level: Executor, state: State) -> State:
        """Free rows enter only if they gain more than the next level's finer ones will."""
        problem = level.problem
        if problem.support:
            return super().priced(level, state)
        spacing = self.spacing(state.depth)
        enough = LEVEL_GAP * spacing * np.average(local_spacing(problem, slice(None)), weights=problem.masses)
        if not 0 < enough < np.inf:
            return state
        if isinstance(state, TiledState):
            f = tile_pricing.potentials(level, state.tiles, DISCOUNT * enough)
            tiles, lower, value = tile_pricing.free_bound(level, state.tiling, state.tiles, f, (ACCURACY * enough, spacing**0.5), partial(_gaining, enough))
            if value - lower <= enough * problem.total:
                return state
            return replace(state, tiles=tiles, parameters=replace(state.parameters, lacks_rows=True))
        f = discounted(problem, iterate.gathered_potentials(level, state), DISCOUNT * enough)
        prices = price_space(level, f, ACCURACY * enough, spacing**0.5)
        if dot(problem.masses, f) - (prices.lower or 0.0) <= enough * problem.total:
            return state
        entering = prices.only(prices.reduced < -enough).thinned(len(state.points)).entering
        return replace(state, entering=entering, parameters=replace(state.parameters, lacks_rows=True))

    def children(self) -> int:
        return 1 << self.problem.dimension

    def prolonged(self, run: Executor, state: State, division: Division, least: float) -> State:
        return prolongation.prolonged(run, state, division, least)


def _gaining(enough, prices, loaded, atoms):
    return prices.only(prices.reduced < -enough).thinned(max(len(loaded), 2))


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

    def prolonged(self, run: Executor, state: State, division: Division, least: float) -> State:
        return sites.prolonged(run, state, division, least)


def geometry_of(problem: Problem) -> Geometry:
    if not has_levels(problem):
        return Geometry(problem)
    return Curved(problem) if has_sites(problem) else Euclidean(problem)
