"""Both bounds on the problem itself from a coarse level, chunk by chunk and without steps.

The coarse plans are repaired first. The parts of the atoms that they send to a tile of rows are then a
barycenter problem of their own, which is refined and repaired in one task.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from streambary.engine.executor import Context, Executor, InTask, Sums
from streambary.engine.solver import Answer
from streambary.kernels import arcs, flow, refine
from streambary.methods.mam import repair, sizing
from streambary.methods.mam.blocks import Sparse, columns_of, measures
from streambary.methods.mam.multilevel import prolongation
from streambary.methods.mam.state import State
from streambary.methods.pricing.boxes import ACCURACY, price_space
from streambary.methods.pricing.listed import listed_bound
from streambary.methods.pricing.prices import DISCOUNT, lightness
from streambary.methods.rounding import answers
from streambary.methods.rounding.cuts import ByCuts, Cuts
from streambary.methods.rounding.target import Rounding
from streambary.problem import precision
from streambary.problem.atoms import CHUNK_ATOMS
from streambary.problem.block import Block
from streambary.problem.division import Division, part_count
from streambary.problem.levels import at_depth, levels, restricted
from streambary.problem.support import Support
from streambary.store.refs import Ref


def answer(run: Executor, state: State) -> Answer:
    problem, level = run.problem, run.viewing(partial(at_depth, state.depth))
    target = repair.target_for(level.problem, state, ByCuts)
    assert isinstance(target, ByCuts)
    used, p = target.used, target.p
    cuts = target.cuts or Cuts.of(target.rows.points, p)
    leaves, edges = used[cuts.order], cuts.tiles(len(used) * sizing.TILE_ATOMS / len(problem.masses))
    pieces = repair.feasible(level, state.blocks, target, partial(_cut_into_tiles, cuts.order, edges))[0]
    tiles = []
    for index, (first, stop) in enumerate(itertools.pairwise(edges)):
        own = leaves[first:stop]
        rows = None if state.rows is None else state.rows[own]
        blocks = [tuple(piece[index] for piece in pieces)]
        tiles.append(
            replace(
                state,
                blocks=blocks,
                points=state.points[own],
                rows=rows,
                masses=p[cuts.order[first:stop]],
                entering=None,
            )
        )
    kept, (cost,) = run.fold(_lifted_tile, tiles)
    starts = np.cumsum([0, *(size for size, _, _ in kept)])
    points, masses = np.empty((starts[-1], problem.dimension)), np.empty(starts[-1])
    numbers = np.empty(starts[-1], np.int64) if problem.support else None
    for first, stop, (_, found, _) in zip(starts, starts[1:], kept, strict=False):
        arrays = found.load()
        points[first:stop], masses[first:stop] = arrays["points"], arrays["masses"]
        if numbers is not None:
            numbers[first:stop] = arrays["rows"]
    plans = [plan for _, _, plan in kept]
    return Answer(
        points,
        masses,
        precision.rounded_up(problem, cost),
        numbers,
        [0, problem.count],
        plans,
        tiles=starts.tolist(),
    )


def _cut_into_tiles(
    order: np.ndarray,
    edges: list[int],
    context: Context,
    part: Sparse,
    v: np.ndarray,
    plans: answers.Entries,
    target: Rounding,
) -> tuple[list[Ref], Sums]:
    """Feasible plans and potentials, tile by tile. Atoms are numbered across the level."""
    leaf, mass = answers.places(order, len(order))[plans[0]], plans[2]
    atom = part.block(context.problem).places(plans[1]) + context.problem.starts[part.span[0]]
    starts, by_tile = flow.group((np.searchsorted(edges, leaf, "right") - 1).astype(np.int32), len(edges) - 1)
    v, pieces = v[:0] if part.portion and part.portion[0] else v, []  # A measure's first part brings them.
    for index, (first, stop) in enumerate(itertools.pairwise(edges)):
        own, rows = by_tile[starts[index] : starts[index + 1]], target.used[order[first:stop]]
        pieces.append(context.put(row=leaf[own] - first, atom=atom[own], mass=mass[own], v=v[:, rows]))
    return pieces, ()


def _lifted_tile(context: Context, tile: State) -> tuple[tuple[int, Ref, Ref], Sums]:
    """Keeps the number of the tile's rows, those rows, and its plans. Sum: their cost."""
    pieces = [piece.load() for piece in tile.blocks[0]]
    row, atom, mass, v = (
        np.concatenate([piece[name] for piece in pieces]) for name in ("row", "atom", "mass", "v")
    )
    atoms, place = np.unique(atom, return_inverse=True)
    total = tile.masses.sum()
    # Scaled to mass 1, it is a problem like any other.
    problem, members = restricted(context.problem, tile.depth, atoms, np.bincount(place, mass) / total)
    run, count = InTask(context, problem), problem.count
    ptr, order = flow.group(place.astype(np.int32), len(atoms))
    f = Block(at_depth(tile.depth, problem), (0, count)).costs(tile.support).best_rows(v)[0][:, 0].copy()
    whole = Sparse(
        (0, count), run.put(ptr=ptr, row=row[order].astype(np.uint32), plan=mass[order] / total, v=v, f=f)
    )
    state = replace(tile, bounds=[0, count], blocks=[whole], masses=tile.masses / total)
    while state.depth:
        state = prolongation.prolonged(
            run, state, Division([0, count], [1]), prolongation.LEAST_LIFTED_ARC, transformed=state.depth > 1
        )
    found = repair.repaired(run, state, ByCuts)
    plan, numbers = found.plans[0].load(), {} if found.rows is None else {"rows": found.rows}
    rows = context.put(points=found.points, masses=total * found.masses, **numbers)
    plans = context.put(row=plan["row"], atom=members[plan["atom"]], mass=total * plan["mass"])
    return (len(found.masses), rows, plans), (total * found.objective,)


def lower_bound(run: Executor, state: State, resolution: float) -> float | None:
    """From the atoms' potentials, blended from the coarse level's."""
    potentials = run.map(_blended, state.blocks, state.depth, state.support, DISCOUNT * resolution)
    if run.problem.support is None:
        f = np.concatenate([f.load()["f"] for own in potentials for f in own])
        return price_space(run, f, ACCURACY * resolution, resolution**0.5).lower
    count, parts = run.problem.count, [part_count(size, sizing.PART_ATOMS) for size in run.problem.sizes]
    division = Division(list(range(count + 1)), parts)
    return listed_bound(run, division, [f for own in potentials for f in own])[0]


def _blended(context: Context, sparse: Sparse, depth: int, rows: Support, allowance: float) -> list[Ref]:
    """f on the finest level, for each of a block's measures."""
    problem, hierarchy, v, found = context.problem, levels(context.problem), sparse.v.load()["v"], []
    for m, parts in enumerate(measures(hierarchy[depth].problem, sparse)):
        one = Block(hierarchy[depth].problem, (sparse.span[0] + m, sparse.span[0] + m + 1))
        coarse, means = np.empty(len(one.masses)), np.empty(one.atoms.shape)
        for part, own in parts:
            coarse[part.within], best = (a[:, 0] for a in part.costs(rows).best_rows(v[m][None]))
            means[part.within] = arcs.column_means(columns_of(own), best.copy(), rows.points)
        slope, near = (
            2 * one.weights[0] * (one.atoms - means),
            Support(one.atoms).neighbours(prolongation.NEIGHBOURS[problem.dimension]),
        )
        columns = problem.span(one.span[0])
        f = np.empty(columns.stop - columns.start)
        for first in range(0, len(f), CHUNK_ATOMS):
            context.check()
            chunk = slice(columns.start + first, min(columns.start + first + CHUNK_ATOMS, columns.stop))
            parent: Any = chunk
            for level in hierarchy[:depth]:
                parent = level.parent[parent]
            f[first : first + CHUNK_ATOMS] = refine.blend(
                problem.atoms_in(chunk),
                parent - np.int32(one.columns.start),
                one.atoms,
                near,
                coarse,
                slope,
            )
        f -= allowance * lightness(problem, one.span[0], problem.masses[columns])
        found.append(context.put(f=f))
    return found
