"""A problem at ever coarser levels, down to one atom a measure. Grids merge cells, and clouds clusters."""

from __future__ import annotations

import threading
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streambary import paged
from streambary.kernels.refine import tally
from streambary.kernels.trees import mean_tree, neighbour_squares
from streambary.problem.costs import Power
from streambary.problem.measure import Grid
from streambary.problem.merging import Halving, families
from streambary.problem.problem import Problem
from streambary.problem.regions import shares_of
from streambary.problem.sites import Sites, has_sites, sites_of
from streambary.problem.support import Support

# An axis is halved with the finest one unless its cells are this much wider already.
ASPECT = 1.5

# In smaller clouds, the way to a neighbour says more about chance than about the density there.
LOCAL_FROM = 100

# A level with under this many atoms for each measure is no better than the coarsest, which has one.
SMALLEST = 1.5

# On a coarse level, leaving mass out costs at least this many spacings. At a lower price, merging would part
# atoms that the finer levels match.
COARSE_PRICE = 1.0

_building = threading.Lock()


@dataclass(frozen=True)
class Level:
    """`parent` takes each atom to one of the next coarser level, and is empty at the coarsest.

    `spacing` is about the most by which a cost bends between neighbouring atoms: `bend` times their squared
    distance, or under a metric their cost. Clouds also have it for each atom, as `local` times that, and in
    `radius` the mean distance of its children from it, axis by axis.
    """

    problem: Problem
    parent: np.ndarray
    spacing: float
    local: np.ndarray | None = None
    radius: np.ndarray | None = None
    bend: float = 1.0
    derived: dict[str, Any] = field(default_factory=dict)


def has_levels(problem: Problem) -> bool:
    """Merging keeps only a cost between points. A flat level has 2^d times the next one's atoms."""
    plain = problem.gamma is None and not problem.caps and (not problem.region or problem.region.limits)
    return bool(plain) and (
        has_sites(problem) or (isinstance(problem.cost, Power) and problem.dimension <= 3)
    )


def levels(problem: Problem) -> list[Level]:
    """From the problem itself, at depth 0, which may be a level of another. Built once in each process."""
    with _building:
        if problem.hierarchy is None:
            build = (
                _site_levels
                if has_sites(problem)
                else _grid_levels
                if _is_gridded(problem)
                else _cloud_levels
            )
            found = build(problem)
            for level in found[1:] if problem.unbalanced else ():
                _reprice(level)
            _link([_bent(level, problem) for level in found])
    assert problem.hierarchy
    return [replace(problem.hierarchy[0], problem=problem), *problem.hierarchy[1:]]


def at_depth(depth: int, problem: Problem) -> Problem:
    return (problem.hierarchy or levels(problem))[depth].problem if depth else problem


def local_spacing(problem: Problem, atoms: slice | np.ndarray) -> np.ndarray:
    """Each of these atoms' spacing over the level's."""
    local = levels(problem)[0].local if has_levels(problem) else None
    return np.ones(len(problem.masses[atoms])) if local is None else local[atoms].astype(float)


def mean_local_spacing(problem: Problem) -> float:
    """The mean of those, by mass."""
    local = levels(problem)[0].local
    return 1.0 if local is None else float(np.average(local.astype(float), weights=problem.masses))


def local_mass(problem: Problem, atoms: slice | np.ndarray) -> np.ndarray:
    """For each of these atoms, the mean mass of those that share its grandparent."""
    finest = levels(problem)[:3]
    if len(finest) == 1:
        return problem.masses[atoms]

    def grandparents(atoms: slice | np.ndarray) -> np.ndarray:
        return np.asarray(
            finest[1].parent[finest[0].parent[atoms]] if finest[2:] else finest[0].parent[atoms]
        )

    with _building:
        if "descendants" not in (kept := finest[0].derived):
            counts = paged.zeros(finest[-1].problem.masses.shape, np.int32)
            for own in paged.runs(len(problem.masses)):
                tally(grandparents(own), counts)
            kept["descendants"] = counts
    above = grandparents(atoms)
    return np.asarray(finest[-1].problem.masses[above] / kept["descendants"][above])


def children(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The problem's atoms by their parents: where each parent's start, and their numbers."""
    fine, coarse = levels(problem)[:2]
    with _building:
        if "children" not in fine.derived:
            fine.derived["children"] = families(fine.parent, len(coarse.problem.masses))
    return fine.derived["children"]


def children_of(problem: Problem, parents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The problem's atoms that some of the next coarser level's have, and each one's place among those."""
    starts, numbers = children(problem)
    ends = starts[parents + 1]
    counts = ends - starts[parents]
    parent = np.repeat(np.arange(len(parents), dtype=np.int32), counts)
    found = numbers[(ends - np.cumsum(counts)).take(parent) + np.arange(len(parent))]
    paged.release()
    return found, parent


def _link(found: list[Level]) -> None:
    """A problem stays out of its own list, so that no cycle keeps it alive."""
    for depth, level in enumerate(found):
        level.problem.hierarchy = [replace(level, problem=None), *found[depth + 1 :]]  # type: ignore[arg-type]


def _is_gridded(problem: Problem) -> bool:
    if not (problem.grid and _merges_rows(problem)):
        return bool(problem.grid)
    rows = problem.rows.grid
    return bool(rows and (rows.same(problem.grid) or not problem.region))


def _merges_rows(problem: Problem) -> bool:
    """Only under the squared cost, and without limits, can a coarse row simply follow its atoms' mean."""
    return bool(problem.region) or not problem.squared


def _reprice(level: Level) -> None:
    problem = level.problem
    assert problem.unbalanced
    step = level.spacing ** (problem.cost.p / 2) if isinstance(problem.cost, Power) else level.spacing
    problem.unbalanced = problem.unbalanced.at(max(problem.marginals.price, COARSE_PRICE * step))


def _bent(level: Level, problem: Problem) -> Level:
    """Above p = 2 a cost bends most over the longest moves, and below it over the shortest."""
    if has_sites(problem) or problem.squared or not level.spacing:
        return level
    p = problem.cost.p
    bend = max(level.spacing ** (p / 2 - 1), problem.scale ** (1 - 2 / p) if p > 2 else 0.0)
    local = None if level.local is None else level.local ** min(p / 2, 1)
    return replace(level, spacing=bend * level.spacing, local=local, bend=bend)


def steps(grid: Grid) -> np.ndarray:
    """The mean distance between cells along each axis; infinite along one that has a single cell."""
    return np.array([np.ptp(axis) / (len(axis) - 1) if len(axis) > 1 else np.inf for axis in grid.axes])


def _grid_levels(problem: Problem) -> list[Level]:
    found: list[Level] = []
    while True:
        grid = problem.grid
        assert grid
        step = steps(grid)
        spacing = (
            float(np.mean(step[step < np.inf] ** 2)) if grid.size > 1 else found[-1].spacing if found else 0.0
        )
        if grid.size == 1:
            return [*found, Level(problem, np.zeros(0, np.int32), spacing)]
        halving = Halving.of(grid, step <= ASPECT * step.min())
        (parent, cells, masses, starts), coarse = halving.merged(problem), halving.grid
        found.append(Level(problem, parent, spacing))
        region, support = problem.region, problem.support
        problem = problem.merged(cells, masses, starts, coarse)
        problem.region = region and region.merged(halving.places(), coarse.size)
        if support is None or (support.grid and support.grid.same(grid)):
            problem.support = Support(coarse)
        elif rows := support.grid:
            while (finer := ASPECT * steps(rows) < np.minimum(steps(coarse), 2 * step.min())).any():
                rows = Halving.of(rows, finer).grid
            problem.support = Support(rows)


def _cloud_levels(problem: Problem) -> list[Level]:
    """A level has the nodes of most inertia cut, so that far clusters and outliers stay apart to the last.

    Rows that are merged are clustered like one more measure.
    """
    points, masses, starts, count = problem.atoms, problem.masses, problem.starts, problem.count
    if merges_rows := _merges_rows(problem):
        shares = (
            shares_of(problem.region) if problem.region else np.full(problem.rows.size, 1 / problem.rows.size)
        )
        points = np.concatenate([points, problem.rows.points])
        masses = np.concatenate([masses, problem.total * shares])
        starts = np.append(starts, len(points))
    order, inertia = mean_tree(np.array(np.vstack([points.T, masses]), order="C"), starts)
    points, masses, runs = points[order], masses[order], len(starts) - 1
    rank, place = (np.argsort(by, kind="stable") for by in (np.argsort(-inertia, kind="stable"), order))
    found: list[Level] = []
    radius, uneven = None, problem.sizes.max() >= LOCAL_FROM
    while len(points) > runs:
        own, rows, size = place[: starts[count]], place[starts[count] :], len(points) >> problem.dimension
        begins = rank < (size if size > SMALLEST * runs else runs)
        first, parent = np.flatnonzero(begins), np.cumsum(begins) - 1
        squares = neighbour_squares(points, starts, 2 << problem.dimension)
        spacing, local = _typical(squares[own], masses[own])
        found.append(Level(problem, parent[own].astype(np.int32), spacing, local if uneven else None, radius))
        held = np.bincount(parent, masses)
        share = masses / held[parent].clip(np.finfo(float).tiny)
        # From one of its own points, so that a cluster of one is that point exactly.
        means = points[first] + _sums(parent, share, points - points[first][parent])
        radius = _sums(parent, share, np.abs(points - means[parent]))
        points, masses, rank, place = means, held, rank[first], np.arange(len(first))
        starts = np.searchsorted(first, starts)
        atoms = starts[count]
        problem = problem.merged(points[:atoms], masses[:atoms], starts[: count + 1], None)
        if merges_rows:
            problem.support = Support(points[atoms:])
            problem.region = problem.region and problem.region.merged(
                parent[rows] - atoms, problem.support.size
            )
    return [*found, Level(problem, np.zeros(0, np.int32), found[-1].spacing if found else 0.0, None, radius)]


def _site_levels(problem: Problem) -> list[Level]:
    """Four sites at a time give way to the most central among them."""
    found: list[Level] = []
    sites = sites_of(problem)
    depth = round(np.log2(len(sites.tree.leaf)))
    while sites.depth:
        depth = max(depth - 2, 0)
        shift = sites.depth - depth
        keys, parent = np.unique(problem.owner << depth | sites.atoms >> shift, return_inverse=True)
        rows, place = np.unique(sites.rows >> shift, return_inverse=True)
        above = Sites(sites.tree, depth, keys & ((1 << depth) - 1), rows)
        spacing, local = _site_spacings(sites, above, problem.masses)
        found.append(Level(problem, parent.astype(np.int32), spacing, local))
        region, starts = problem.region, np.searchsorted(keys >> depth, np.arange(problem.count + 1))
        problem = problem.merged(above.points(above.atoms), np.bincount(parent, problem.masses), starts, None)
        problem.support, problem.sites, sites = Support(above.points(rows)), above, above
        problem.region = region and region.merged(place, len(rows))
    return [*found, Level(problem, np.zeros(0, np.int32), found[-1].spacing)]


def _site_spacings(sites: Sites, above: Sites, masses: np.ndarray) -> tuple[float, np.ndarray | None]:
    """Four points a step apart lie a step from one of them, on average."""
    shift, leaves = sites.depth - above.depth, np.unique(np.append(sites.atoms, sites.rows))
    costs = sites.tree.cost.between(sites.points(leaves), above.points(leaves >> shift))
    spread = (np.bincount(leaves >> shift, costs) / np.bincount(leaves >> shift).clip(1))[
        sites.atoms >> shift
    ]
    return _typical(spread, masses)


def _sums(parent: np.ndarray, share: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.stack([np.bincount(parent, share * column) for column in values.T], axis=1)


def _typical(spread: np.ndarray, masses: np.ndarray) -> tuple[float, np.ndarray | None]:
    if not (known := spread > 0).any():
        return 0.0, None
    typical = float(np.exp(np.average(np.log(spread[known]), weights=masses[known] + 1e-300)))
    return typical, np.where(known, spread / typical, 1.0).astype(np.float32)
