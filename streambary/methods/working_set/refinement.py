"""From one level to the next finer one: each row splits into corners, as its atoms do."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from streambary.kernels import arcs, refine
from streambary.methods.working_set import constants as K
from streambary.methods.working_set.pattern import Settled, displacements
from streambary.methods.working_set.renewal import listed_once
from streambary.methods.working_set.state import State
from streambary.methods.working_set.steering import Steering
from streambary.problem.block import Block, Span, spans
from streambary.problem.levels import levels
from streambary.problem.problem import Problem
from streambary.problem.regions import Pinned
from streambary.problem.support import Support
from streambary.runtime.executor import Executor, Site, Sums
from streambary.runtime.refs import Arrays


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
    least: float


def coarsest(run: Executor, steering: Steering) -> State:
    """One atom a measure, and one row."""
    depth = len(levels(run.problem)) - 1
    problem = levels(run.problem)[depth].problem
    mean = run.problem.mean[None]
    rows = problem.support.subset(problem.support.nearest(mean)) if problem.support else Support(mean)
    block = Block(problem, (0, problem.count))
    ptr, f = (
        np.arange(problem.count + 1),
        block.costs(rows).at(np.zeros(problem.count, np.int32), block.owner),
    )
    whole = run.put(
        ptr=ptr, row=np.zeros(len(f), np.uint32), plan=problem.masses, v=np.zeros((len(f), 1)), f=f
    )
    return State(
        [0, len(f)], [Settled(block.span, whole)], rows.points, rows.numbers, np.ones(1), steering, depth
    )


def refined(run: Executor, state: State, bounds: list[int], least: float, transformed: bool = True) -> State:
    """The settled state one level finer, in the blocks `bounds`. Arcs under `least` times the heaviest go.

    Without `transformed`, the blocks lack f, which a repair by cuts does not need.
    """
    coarse, fine = levels(run.problem)[state.depth], levels(run.problem)[state.depth - 1]
    kept = np.flatnonzero(state.average > 0)
    points, d = state.points[kept], run.problem.dimension
    if coarse.radius is None:
        reach = _half_cells(coarse.problem, fine.problem, points)
    else:
        held, radius = run.fold(_radii, state.blocks, state.depth, len(state.points))[1]
        reach = radius[kept] / np.maximum(held[kept, None], 1e-300)
    corners = np.array(list(itertools.product((-1.0, 1.0), repeat=d)))[:, ::-1]
    rows, place = _distinct(fine.problem, (points[:, None] + corners * reach[:, None]).reshape(-1, d))
    children = np.full((len(state.points), 2**d), -1, np.int32)
    children[kept] = place.reshape(-1, 2**d)
    parent = np.full(rows.size, -1, np.int32)
    parent[place] = np.arange(len(place)) >> d
    if (parent < 0).any():
        parent[parent < 0] = Support(points).nearest(rows.points[parent < 0])
    neighbours = Support(points).neighbours(K.NEIGHBOURS[d])
    splitting = Splitting(state.depth, rows, children, state.points, kept, parent, neighbours, least)
    items = [
        (span, [b for b in state.blocks if b.span[0] < span[1] and span[0] < b.span[1]])
        for span in spans(bounds)
    ]
    blocks, (masses,) = run.fold(_split, items, splitting, transformed)
    if isinstance(region := fine.problem.region, Pinned):
        masses = region.masses[rows.numbers]
    ratio = fine.spacing / coarse.spacing if fine.spacing and coarse.spacing else 1.0
    steering = Steering(state.steering.rho * ratio)
    return State(bounds, blocks, rows.points, rows.numbers, masses, steering, state.depth - 1, state.lifted)


def _half_cells(coarse: Problem, fine: Problem, points: np.ndarray) -> np.ndarray:
    """Half the width of the fine cells at these points, along the axes that were halved."""
    assert coarse.grid and fine.grid
    reach = np.zeros(points.shape)
    for k, axis in enumerate(map(np.sort, fine.grid.axes)):
        if len(axis) > coarse.grid.shape[k]:
            reach[:, k] = np.interp(points[:, k], axis, np.gradient(axis) / 2)
    return reach


def _radii(site: Site, settled: Settled, depth: int, size: int) -> tuple[None, Sums]:
    level, pattern = levels(site.problem)[depth], settled.arcs.load()
    block = Block(level.problem, settled.span)
    assert level.radius is not None
    origin = np.zeros((size, site.problem.dimension))
    plan = pattern["plan"] * np.repeat(block.weights[block.owner], np.diff(pattern["ptr"]))
    return None, arcs.pulls(pattern["ptr"], pattern["row"], plan, 0.0, level.radius[block.columns], origin)


def _distinct(problem: Problem, points: np.ndarray) -> tuple[Support, np.ndarray]:
    """Rows for these points, and each one's place among them."""
    if isinstance(problem.region, Pinned):
        rows = problem.rows.subset(np.flatnonzero(problem.region.masses))
        return rows, rows.nearest(points)
    if problem.support:
        return listed_once(problem.support, problem.support.nearest(points))
    first, place = Support(points).distinct()
    return Support(points[first]), place


def _split(
    site: Site, item: tuple[Span, list[Settled]], splitting: Splitting, transformed: bool
) -> tuple[Settled, Sums]:
    """Sum: Σ α p^(m)."""
    coarse, fine = levels(site.problem)[splitting.depth], levels(site.problem)[splitting.depth - 1]
    old, block = Block(coarse.problem, item[0]), Block(fine.problem, item[0])
    pattern = _columns(old, item[1])
    ptr, row, plan = pattern["ptr"], pattern["row"], pattern["plan"]
    parent = fine.parent[block.columns] - np.int32(old.columns.start)
    offsets = old.atoms[parent]
    np.subtract(block.atoms, offsets, out=offsets)
    room = int((np.diff(ptr)[parent] << np.count_nonzero(offsets == 0, axis=1)).sum())
    new_plan = np.empty(room, np.float32)
    new_ptr, new_row = refine.split_plan(
        ptr, row, plan, parent, offsets, block.masses, splitting.children, splitting.least, new_plan
    )
    new_plan = new_plan[: len(new_row)].copy()
    del offsets, parent
    kept, v = splitting.kept, np.empty((block.count, splitting.rows.size))
    points = splitting.coarse[kept]
    for m, way in enumerate(displacements(old, pattern, Support(splitting.coarse), kept)):
        v[m] = refine.blend(
            splitting.rows.points, splitting.parent, points, splitting.neighbours, pattern["v"][m, kept],
            -2 * old.weights[m] * way, K.SHARPNESS,
        )  # fmt: skip
    f = block.costs(splitting.rows).best_rows(v)[0][:, 0].copy() if transformed else np.zeros(0)
    sums = np.zeros(v.shape)
    arcs.row_sums(new_ptr, new_row, new_plan, block.owner, sums)
    settled = Settled(block.span, site.put(ptr=new_ptr, row=new_row, plan=new_plan, v=v, f=f))
    return settled, ((block.weights[:, None] * sums).sum(axis=0),)


def _columns(block: Block, sources: list[Settled]) -> Arrays:
    """The pattern of a block's measures, from the blocks that hold them."""
    if len(sources) == 1 and tuple(sources[0].span) == tuple(block.span):
        pattern = sources[0].arcs.load()
        return pattern | {"plan": pattern["plan"].astype(np.float32, copy=False)}
    parts, starts = [], block.problem.starts
    for source in sources:
        pattern, base = source.arcs.load(), source.span[0]
        first, stop = max(base, block.span[0]), min(source.span[1], block.span[1])
        atoms = slice(starts[first] - starts[base], starts[stop] - starts[base])
        ptr, v = pattern["ptr"][atoms.start : atoms.stop + 1], pattern["v"][first - base : stop - base]
        own = slice(ptr[0], ptr[-1])
        parts.append((np.diff(ptr), pattern["row"][own], pattern["plan"][own], v, pattern["f"][atoms]))
    lengths, row, plan, v, f = map(np.concatenate, zip(*parts, strict=True))
    return {
        "ptr": np.append(0, np.cumsum(lengths)),
        "row": row,
        "plan": plan.astype(np.float32),
        "v": v,
        "f": f,
    }
