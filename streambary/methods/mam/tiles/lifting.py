"""Both bounds on the problem itself from a coarse level's tiles, with no pattern on the levels between.

The coarse plans are repaired first. What they send to a tile's rows is then a barycenter problem of its own,
which is refined and repaired in one task.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from streambary.engine.executor import Context, Executor, InTask
from streambary.engine.solver import Answer
from streambary.kernels import arcs, flow, refine
from streambary.methods.mam.blocks import columns_of
from streambary.methods.mam.multilevel.prolongation import LEAST_LIFTED_ARC, NEIGHBOURS
from streambary.methods.mam.tile import Tile, TileBlock, arrays_of, atoms_at
from streambary.methods.mam.tiles import ghosts, pricing, refinement, repair
from streambary.methods.mam.tiles.repair import Kept, Pieces
from streambary.methods.mam.tiles.search import Publication, Published
from streambary.methods.pricing.prices import DISCOUNT
from streambary.problem.levels import at_depth, children_of
from streambary.problem.support import Support
from streambary.problem.tiling import Tiling
from streambary.store.refs import Ref

# The share of a spacing that a free bound may lose to the size of its boxes. The whole gap is under one.
LIFTED_ACCURACY = 0.04


def answer(run: Executor, tiling: Tiling, tiles: list[Tile], depth: int) -> Answer:
    inboxes, total = repair.balanced_pieces(run.viewing(partial(at_depth, depth)), tiles)
    items = list(zip(tiles, inboxes, strict=True))
    del inboxes
    return repair.assembled(run, run.map(_lifted, items, total, tiling, depth))


def _lifted(context: Context, item: tuple[Tile, list[Ref]], total: float, tiling: Tiling, depth: int) -> Kept:
    problem, tile = context.problem, item[0]
    run = InTask(context, problem)
    pieces = repair.recut(run.viewing(partial(at_depth, depth)), item, total, 0.0)
    if pieces.target is None:
        return repair.kept(context, pieces)
    tile, box = _alone(run, tile, pieces), tiling.only(tile.index)
    for level in range(depth, 0, -1):
        (tile,) = refinement.refined(run, box, [tile], level, LEAST_LIFTED_ARC, is_closed=True)
    own = tile.arcs.load()
    return repair.kept(
        context,
        repair.repaired_pieces(context, tile, tile.block(problem), columns_of(own), own["f"], 1.0, 0.0),
    )


def _alone(run: Executor, tile: Tile, pieces: Pieces) -> Tile:
    """A tile that has these pieces and their feasible plans, and sees no other."""
    (block, f, target, (row, atom, mass)), v = pieces, tile.rows.load()["v"]
    assert target
    ptr, order = flow.group(atom, len(f))
    rows = run.put(**arrays_of(target.rows), v=v[:, target.used], masses=target.p * block.totals[0])
    own = run.put(ptr=ptr, row=row[order].astype(np.uint32), plan=mass[order], f=f, ghosts=ghosts.NO_GHOSTS)
    return Tile(0, target.rows.size, run.put(**block.arrays), rows, own)


def lower_bound(
    run: Executor, tiling: Tiling, tiles: list[Tile], depth: int, resolution: float
) -> float | None:
    """From the atoms' potentials, blended from the coarse level's."""
    f = Published.of(run.map(_blended, tiles, [tile.rows for tile in tiles], depth, DISCOUNT * resolution))
    if run.problem.support:
        return pricing.listed_bound(run, tiling, tiles, f, are_wanted=False)[1]
    return pricing.free_bound(
        run, tiling, tiles, f, pricing.Search(LIFTED_ACCURACY * resolution, resolution**0.5, None)
    )[1]


def _blended(context: Context, tile: Tile, rows: list[Ref], depth: int, allowance: float) -> Publication:
    problem, own = context.problem, tile.arcs.load()
    coarse, points = (
        tile.block(at_depth(depth, problem)),
        ghosts.with_ghosts(rows, tile.index, own["ghosts"], "points")["points"],
    )
    columns = columns_of(own)
    homes = arcs.heaviest_rows(columns)
    slopes = (
        2
        * coarse.weights[coarse.owner, None]
        * (coarse.atoms - arcs.column_means(columns, homes.clip(0), points))
    )
    numbers, parent = coarse.columns, np.arange(len(homes), dtype=np.int32)
    for level in range(depth - 1, -1, -1):
        numbers, place = children_of(at_depth(level, problem), numbers)
        parent = parent.take(place)
    block, f = TileBlock(problem, atoms_at(problem, numbers)), np.empty(len(numbers))
    for m in np.flatnonzero(coarse.sizes).tolist():
        old, new = (slice(*one.starts[m : m + 2].tolist()) for one in (coarse, block))
        near = Support(coarse.atoms[old]).neighbours(NEIGHBOURS[problem.dimension])
        f[new] = refine.blend(
            block.atoms[new],
            parent[new] - np.int32(old.start),
            coarse.atoms[old],
            near,
            own["f"][old],
            slopes[old],
        )
    return pricing.published(context, block, f, allowance)
