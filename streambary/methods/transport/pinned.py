"""Transport between large measures, as a barycenter problem whose masses are pinned to one of them."""

from __future__ import annotations

import numpy as np

from streambary.problem.costs import Power
from streambary.problem.levels import has_levels
from streambary.problem.problem import Problem
from streambary.problem.regions import Box, Pinned
from streambary.problem.support import Support

# Iterations to a gap of 1e-4 are quicker than exact transport beyond this many arcs for one measure, and
# this many for all. On images with the squared cost the simplex is slower, and iterations are quicker.
MEASURE_ARCS, EXACT_ARCS, EXACT_GRID_ARCS = 4_000_000, 30_000_000, 17_000_000


def is_large(problem: Problem, rows: int, sizes: np.ndarray) -> bool:
    """Whether exact transport from this many points to the problem's measures of these sizes is slow."""
    most = EXACT_GRID_ARCS if problem.grid and problem.squared else EXACT_ARCS
    return rows * int(sizes.max()) > MEASURE_ARCS and rows * int(sizes.sum()) > most


def pinned(problem: Problem, points: np.ndarray, masses: np.ndarray) -> tuple[Problem, np.ndarray]:
    """The problem with its barycenter held at these masses, and the place in `points` of each of its rows.

    Points on the measures' grid take all of that for their support, and its other rows have the place -1.
    """
    support, place, grid = Support(points), np.arange(len(points), dtype=np.int32), problem.grid
    if grid and np.array_equal(grid.points(cells := grid.locate(points)), points):
        on_grid = np.full(grid.size, -1, np.int32)
        on_grid[cells] = place
        if np.count_nonzero(on_grid >= 0) == len(points):
            support, place, masses = Support(grid), on_grid, np.bincount(cells, masses, grid.size)
    return held_at(problem, support, masses), place


def held_at(problem: Problem, support: Support, masses: np.ndarray) -> Problem:
    region = Box(masses, masses) if problem.unbalanced else Pinned(masses)
    terms = {"cost": problem.cost, "region": region, "unbalanced": problem.unbalanced}
    return Problem(problem.inputs, problem.given_weights, support, **terms)


def pinned_if_large(
    problem: Problem, points: np.ndarray, masses: np.ndarray
) -> tuple[Problem, np.ndarray] | None:
    """None if exact transport is quick, or if the pinned problem has no levels to be quick with."""
    is_sorted = problem.dimension == 1 and isinstance(problem.cost, Power) and not problem.unbalanced
    if is_sorted or not is_large(problem, len(points), problem.sizes):
        return None
    found = pinned(problem, points, masses)
    return found if has_levels(found[0]) else None
