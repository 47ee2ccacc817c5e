"""From one level to the next finer one: each row splits into corners, as its atoms do."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from streambary.engine.executor import Context, Executor, Sums
from streambary.kernels import arcs, refine
from streambary.kernels.arcs import Columns
from streambary.methods.mam.blocks import Sparse, columns_of
from streambary.methods.mam.centroids import displacements, radii
from streambary.methods.mam.models import model_of
from streambary.methods.mam.parameters import Parameters
from streambary.methods.mam.rows import listed_once, loaded
from streambary.methods.mam.state import Pattern, State
from streambary.problem.block import Block
from streambary.problem.division import Span, spans
from streambary.problem.levels import Level, at_depth, levels
from streambary.problem.problem import Problem
from streambary.problem.support import Support

# An atom's children inherit the arcs with this share of its heaviest one's mass. Lighter ones only crowd
# the pattern. An answer that is merely lifted takes fewer still, to be small.
LEAST_ARC, LEAST_LIFTED_ARC = 0.1, 0.5
# Coarse rows from which a fine row's potential is blended: the cells that touch, by dimension.
NEIGHBOURS = {1: 3, 2: 9, 3: 19}


@dataclass(frozen=True)
class Splitting:
    """`children` takes each coarse row and corner to one of `rows`, and `parent` takes those back.

    Only the coarse rows `kept`, at `points`, have children. `parent` and `neighbours` count among them.
    """

    depth: int
    rows: Support
    children: np.ndarray
    coarse: np.ndarray
    kept: np.ndarray
    parent: np.ndarray
    neighbours: np.ndarray


def coarsest(run: Executor, parameters: Parameters) -> State:
    """One atom a measure, and one row."""
    depth = len(levels(run.problem)) - 1
    problem = levels(run.problem)[depth].problem
    mean = run.problem.mean[None]
    rows = problem.support.subset(problem.support.nearest(mean)) if problem.support else Support(mean)
    block = Block(problem, (0, problem.count))
    p, sent, v = problem.marginals.at_one_point(problem.totals, problem.weights)
    f = block.costs(rows).at(np.zeros(problem.count, np.int32), block.owner) - v
    plan = {"ptr": np.arange(len(f) + 1), "row": np.zeros(len(f), np.uint32), "plan": sent}
    whole = Sparse(block.span, run.put(**plan, v=v[:, None], f=problem.marginals.capped(f, problem.weights)))
    return State([0, len(f)], [whole], rows.points, rows.numbers, np.full(1, p), parameters, depth)


def finer(state: Pattern, coarse: Level, fine: Level) -> Parameters:
    """ρ follows the costs between neighbours, or the price if that is less.

    Off a grid, clusters and outliers may lie any number of spacings apart, so no ρ counts as too high.
    """
    before, after = (min(level.spacing, level.problem.marginals.price) for level in (coarse, fine))
    widest = before if coarse.problem.grid else np.inf
    return state.parameters.finer(widest, after / before if after and before else 1.0)


def repriced(v: np.ndarray, coarse: Problem, fine: Problem, weights: np.ndarray) -> np.ndarray:
    """Potentials for a level that may have a lower price."""
    if not fine.unbalanced:
        return v
    return np.asarray(fine.marginals.capped(v * (fine.marginals.price / coarse.marginals.price), weights))


def inherited(coarse: Problem, fine: Level, columns: Any, sums: np.ndarray) -> np.ndarray:
    """What some fine columns are to hold, given the `sums` of their parents' columns."""
    masses = fine.problem.masses[columns]
    return masses * (sums / coarse.masses[fine.parent[columns]]) if coarse.unbalanced else masses


def shared_out(p: np.ndarray, parent: np.ndarray, served: np.ndarray) -> np.ndarray:
    """The coarse rows' masses among their children, as the plans serve those, or else evenly."""
    served = np.where(np.bincount(parent, served)[parent] > 0, served, 1.0)
    return np.asarray(p[parent] * (served / np.bincount(parent, served)[parent]))


def prolonged(run: Executor, state: State, bounds: list[int], least: float) -> State:
    """The state one level finer, in these blocks. Arcs under `least` times the heaviest go."""
    coarse, fine = levels(run.problem)[state.depth], levels(run.problem)[state.depth - 1]
    kept = np.flatnonzero(loaded(state.masses) | model_of(run.problem).keeps_all_rows)
    sums = (
        None if coarse.radius is None else run.fold(_radii, state.blocks, state.depth, len(state.points))[1]
    )
    splitting = splitting_of(run.problem, state.depth, state.points, kept, sums, fine.problem.support)
    rows, parent = splitting.rows, splitting.parent
    blocks, (masses,) = run.fold(_split, with_sources(state, bounds), splitting, least)
    if fine.problem.unbalanced:
        masses = shared_out(state.masses[kept], parent, masses)
    if fine.problem.region:
        masses = model_of(fine.problem).feasible(masses, rows.numbers)
    parameters = finer(state, coarse, fine)
    return State(bounds, blocks, rows.points, rows.numbers, masses, parameters, state.depth - 1, state.lifted)


def splitting_of(
    problem: Problem,
    depth: int,
    coarse_points: np.ndarray,
    kept: np.ndarray,
    sums: Sums | None,
    listed: Support | None,
) -> Splitting:
    """Into some of the rows `listed`, or free ones. A cloud's rows need their `centroids.radii`."""
    fine, coarse = (level.problem for level in levels(problem)[depth - 1 : depth + 1])
    points, d = coarse_points[kept], problem.dimension
    if sums is None:
        reach = _half_cells(coarse, fine, points)
    else:
        reach = sums[1][kept] / np.maximum(sums[0][kept, None], 1e-300)
    corners = np.array(list(itertools.product((-1.0, 1.0), repeat=d)))[:, ::-1]
    rows, place = _distinct(fine, listed, (points[:, None] + corners * reach[:, None]).reshape(-1, d))
    children = np.full((len(coarse_points), 2**d), -1, np.int32)
    children[kept] = place.reshape(-1, 2**d)
    parent = np.full(rows.size, -1, np.int32)
    parent[place] = np.arange(len(place)) >> d
    if (parent < 0).any():
        parent[parent < 0] = Support(points).nearest(rows.points[parent < 0])
    neighbours = Support(points).neighbours(NEIGHBOURS[d])
    return Splitting(depth, rows, children, coarse_points, kept, parent, neighbours)


def _half_cells(coarse: Problem, fine: Problem, points: np.ndarray) -> np.ndarray:
    """Half the width of the fine cells at these points, along the axes that were halved."""
    assert coarse.grid and fine.grid
    reach = np.zeros(points.shape)
    for k, axis in enumerate(map(np.sort, fine.grid.axes)):
        if len(axis) > coarse.grid.shape[k]:
            reach[:, k] = np.interp(points[:, k], axis, np.gradient(axis) / 2)
    return reach


def _radii(context: Context, sparse: Sparse, depth: int, size: int) -> tuple[None, Sums]:
    level = levels(context.problem)[depth]
    assert level.radius is not None
    block = sparse.block(level.problem)
    return None, radii(block, sparse.columns(), level.radius[block.columns], size)


def _distinct(problem: Problem, listed: Support | None, points: np.ndarray) -> tuple[Support, np.ndarray]:
    """Rows for these points, and each one's place among them."""
    if listed is None:
        first, place = Support(points).distinct()
        return Support(points[first]), place
    if (numbers := model_of(problem).standing_rows(listed.numbers)) is not None:
        rows = listed.subset(numbers)
        return rows, rows.nearest(points)
    return listed_once(listed, listed.nearest(points))


def with_sources(state: State, bounds: list[int]) -> list[tuple[Span, list[Sparse]]]:
    """Each finer block, with the coarse ones that have its measures."""
    return [
        (span, [b for b in state.blocks if b.span[0] < span[1] and span[0] < b.span[1]])
        for span in spans(bounds)
    ]


def _potentials(whole: Problem, span: Span, sources: list[Any], splitting: Splitting) -> np.ndarray:
    """v on the finer rows, from its values and slopes on the coarse ones."""
    problem, kept, coarse = at_depth(splitting.depth, whole), splitting.kept, Support(splitting.coarse)
    v = np.empty((span[1] - span[0], splitting.rows.size))
    for source in sources:
        old = source.v.load()["v"]
        shared = max(span[0], source.span[0]), min(span[1], source.span[1])
        for m, ways in enumerate(displacements(problem, source, coarse, kept, shared), shared[0]):
            v[m - span[0]] = blended(whole, splitting, m, old[m - source.span[0], kept], ways)
    return v


def blended(whole: Problem, splitting: Splitting, m: int, values: np.ndarray, ways: np.ndarray) -> np.ndarray:
    """Measure m's v on the finer rows, from its `values` and its displacements on those that are kept."""
    fine, coarse = at_depth(splitting.depth - 1, whole), at_depth(splitting.depth, whole)
    weight, points = coarse.weights[m], splitting.coarse.take(splitting.kept, axis=0)
    slopes = weight * coarse.cost.slopes(ways, np.zeros(1))
    slopes[values >= weight * coarse.marginals.ceiling] = 0
    v = refine.blend(splitting.rows.points, splitting.parent, points, splitting.neighbours, values, slopes)
    return repriced(v, coarse, fine, weight)


def split_columns(
    old: Columns,
    parent: np.ndarray,
    offsets: np.ndarray,
    masses: np.ndarray,
    children: np.ndarray,
    least: float,
) -> Columns:
    """Those of atoms with these `masses`, which lie so far from their parents."""
    plan = np.empty(int((np.diff(old.ptr)[parent] << np.count_nonzero(offsets == 0, axis=1)).sum()))
    ptr, row = refine.split_plan(*old, parent, offsets, masses, children, least, plan)
    return Columns(ptr, row, plan[: len(row)].copy())


def _split(
    context: Context, item: tuple[Span, list[Sparse]], splitting: Splitting, least: float
) -> tuple[Sparse, Sums]:
    """Sum: Σ α p^(m)."""
    span, sources = item
    coarse, fine = at_depth(splitting.depth, context.problem), levels(context.problem)[splitting.depth - 1]
    block = Block(fine.problem, span)
    parent = fine.parent[block.columns]
    parents = slice(int(parent.min()), int(parent.max()) + 1)
    (ptr, row, plan), parent = _columns(coarse, sources, parents), parent - np.int32(parents.start)
    offsets = coarse.atoms_in(parents)[parent]
    np.subtract(block.atoms, offsets, out=offsets)
    masses = inherited(coarse, fine, block.columns, arcs.column_sums(ptr, plan)[parent])
    new = split_columns(Columns(ptr, row, plan), parent, offsets, masses, splitting.children, least)._asdict()
    del offsets, parent
    v = _potentials(context.problem, span, sources, splitting)
    f = fine.problem.marginals.capped(
        block.costs(splitting.rows).best_rows(v)[0][:, 0].copy(), block.weights[block.owner]
    )
    sums = np.zeros(v.shape)
    arcs.row_sums(columns_of(new), block.owner, sums)
    return Sparse(span, context.put(**new, f=f, v=v)), ((block.weights[:, None] * sums).sum(axis=0),)


def _columns(
    problem: Problem, blocks: list[Sparse], atoms: slice
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """ptr, row and plan for a range of a coarse level's atoms, from the blocks that hold them."""
    found = []
    for block in blocks:
        own = block.block(problem).columns
        first, stop = max(own.start, atoms.start) - own.start, min(own.stop, atoms.stop) - own.start
        if first < stop:
            pattern = block.arcs.load()
            ptr = pattern["ptr"][first : stop + 1]
            found.append((np.diff(ptr), pattern["row"][ptr[0] : ptr[-1]], pattern["plan"][ptr[0] : ptr[-1]]))
    lengths, row, plan = map(np.concatenate, zip(*found, strict=True))
    return np.append(0, np.cumsum(lengths)), row, plan
