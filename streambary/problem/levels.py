"""A problem at ever coarser levels, down to one atom a measure. Grids merge cells, and clouds clusters."""

from __future__ import annotations

import threading
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streambary import paged
from streambary.kernels.refine import tally
from streambary.problem import clusters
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
    if problem.hierarchy is None:
        with _building:
            build_levels(problem, clusters.InTurn())
    assert problem.hierarchy
    return [replace(problem.hierarchy[0], problem=problem), *problem.hierarchy[1:]]


def build_levels(problem: Problem, run: clusters.Tasks) -> None:
    """Unless it has them. Those of large clouds are made by tasks."""
    if problem.hierarchy is not None:
        return
    if has_sites(problem):
        found = _site_levels(problem)
    else:
        found = _grid_levels(problem) if _is_gridded(problem) else _cloud_levels(problem, run)
    for level in found[1:] if problem.unbalanced else ():
        _reprice(level)
    _link([_bent(level, problem) for level in found])


def at_depth(depth: int, problem: Problem) -> Problem:
    return (problem.hierarchy or levels(problem))[depth].problem if depth else problem


def local_spacing(problem: Problem, atoms: slice | np.ndarray) -> np.ndarray:
    """Each of these atoms' spacing over the level's."""
    local = levels(problem)[0].local if has_levels(problem) else None
    return np.ones(len(problem.masses[atoms])) if local is None else paged.take(local, atoms).astype(float)


def mean_local_spacing(problem: Problem) -> float:
    """The mean of those, by mass."""
    local = levels(problem)[0].local
    if local is None:
        return 1.0
    sums = [(local[own] * problem.masses[own]).sum() for own in paged.runs(len(local))]
    return float(np.sum(sums)) / paged.total(problem.masses)


def local_mass(problem: Problem, atoms: slice | np.ndarray) -> np.ndarray:
    """For each of these atoms, the mean mass of those that share its grandparent."""
    finest = levels(problem)[:3]
    if len(finest) == 1:
        return problem.masses[atoms]

    def grandparents(atoms: slice | np.ndarray) -> np.ndarray:
        parents = paged.take(finest[0].parent, atoms)
        return np.asarray(finest[1].parent[parents] if finest[2:] else parents)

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
    """A problem stays out of its own list, so that no cycle keeps it alive. The finest gets its own last."""
    for depth, level in reversed(list(enumerate(found))):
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
        problem.region = region and region.merged(halving.parents(), coarse.size)
        if support is None or (support.grid and support.grid.same(grid)):
            problem.support = Support(coarse)
        elif rows := support.grid:
            while (finer := ASPECT * steps(rows) < np.minimum(steps(coarse), 2 * step.min())).any():
                rows = Halving.of(rows, finer).grid
            problem.support = Support(rows)


def _cloud_levels(problem: Problem, run: clusters.Tasks) -> list[Level]:
    """Rows that are merged are clustered like one more measure."""
    cloud, count = clusters.Cloud(problem.atoms, problem.masses, problem.starts), problem.count
    if merges_rows := _merges_rows(problem):
        cloud = _with_rows(problem)
    found: list[Level] = []
    radius, uneven = None, problem.sizes.max() >= LOCAL_FROM
    for parent, squares, (points, masses, starts), next_radius in clusters.merges(cloud, run):
        fine, atoms = len(problem.masses), starts[count]
        spacing, local = _typical(squares[:fine], problem.masses)
        found.append(Level(problem, parent[:fine], spacing, local if uneven else None, radius))
        problem, radius = (
            problem.merged(points[:atoms], masses[:atoms], starts[: count + 1], None),
            next_radius,
        )
        if merges_rows:
            problem.support = Support(points[atoms:])
            problem.region = problem.region and problem.region.merged(
                parent[fine:] - atoms, problem.support.size
            )
    return [*found, Level(problem, np.zeros(0, np.int32), found[-1].spacing if found else 0.0, None, radius)]


def _with_rows(problem: Problem) -> clusters.Cloud:
    rows, size = problem.rows, len(problem.masses) + problem.rows.size
    shares = shares_of(problem.region) if problem.region else np.full(rows.size, 1 / rows.size)
    return clusters.Cloud(
        paged.joined(
            [*paged.pieces(problem.atoms), *paged.pieces(rows.points)], (size, problem.dimension), float
        ),
        paged.joined([*paged.pieces(problem.masses), problem.total * shares], (size,), float),
        np.append(problem.starts, size),
    )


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


def _typical(spread: np.ndarray, masses: np.ndarray) -> tuple[float, np.ndarray | None]:
    """The geometric mean of those above zero, and each one's ratio to that."""
    logarithms = total = 0.0
    for own in paged.runs(len(spread)):
        weights = masses[own][known := spread[own] > 0] + 1e-300
        logarithms, total = logarithms + (np.log(spread[own][known]) * weights).sum(), total + weights.sum()
    if not total:
        return 0.0, None
    typical = float(np.exp(logarithms / total))
    return typical, paged.computed(lambda own: np.where(own > 0, own / typical, 1.0), spread, np.float32)
