"""Where the atoms that a tile's own rows serve lie, on average, whichever tiles have those atoms."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streambary.engine.executor import Context, Executor
from streambary.kernels.planes import Ranks
from streambary.methods.mam import centroids
from streambary.methods.mam.blocks import columns_of
from streambary.methods.mam.tile import Tile
from streambary.methods.mam.tiles import ghosts
from streambary.methods.mam.tiles.search import Side
from streambary.problem.levels import levels
from streambary.problem.places import Places, are_separable, rank
from streambary.problem.problem import Problem
from streambary.store.refs import Ref


class Centres(NamedTuple):
    """For each measure and row: the way to its atoms, and their mass. Also the rows' `centroids.radii`."""

    ways: np.ndarray
    held: np.ndarray
    radii: tuple[np.ndarray, np.ndarray] | None


def letters(level: Executor, tiles: list[Tile], with_radii: bool = False) -> list[list[Ref]]:
    """For each tile, the shares of its sums."""
    return ghosts.delivered(level.map(_pulled, tiles, [tile.rows for tile in tiles], with_radii))


def _pulled(context: Context, tile: Tile, rows: list[Ref], with_radii: bool) -> ghosts.Outbox:
    problem, own, block = context.problem, tile.arcs.load(), tile.block(context.problem)
    points = ghosts.with_ghosts(rows, tile.index, own["ghosts"], "points")["points"]
    held, pull = np.zeros((problem.count, len(points))), np.zeros((problem.count, *points.shape))
    centroids.add_pulls(block, columns_of(own), points, held, pull)
    sums = {"held": held, "pull": pull.swapaxes(1, 2)}
    if with_radii and (radius := levels(problem)[0].radius) is not None:
        mass, moment = centroids.radii(block, columns_of(own), radius[block.columns], len(points))
        sums |= {"mass": mass, "radius": moment.T}
    return ghosts.shares_posted(context, tile.index, own["ghosts"], **sums)


def centres(problem: Problem, tile: Tile, shares: list[Ref], kept: np.ndarray) -> Centres:
    """Of the rows that are `kept`, but the radii of all. A balanced plan without arcs takes the best."""
    sums = ghosts.shares_added(shares)
    held = sums["held"].take(kept, axis=1)
    ways = np.ascontiguousarray(sums["pull"].take(kept, axis=2).swapaxes(1, 2))
    ways /= np.where(held > 0, held, 1)[:, :, None]
    if not problem.unbalanced and not held.all():
        atoms, f, rows = Side(problem, tile.atoms.load()), tile.arcs.only("f").load()["f"], tile.rows.load()
        every = (
            Places(rows["numbers"], problem.rows.grid)
            if are_separable(problem)
            else Places(rows["points"], None)
        )
        for m in np.flatnonzero(~held.all(axis=1)).tolist():
            bare, among = np.flatnonzero(held[m] == 0), atoms.places(m)
            found, asking = (
                Ranks(np.empty((len(bare), 1)), np.empty((len(bare), 1), np.int32)),
                every.take(kept[bare]),
            )
            rank(problem, asking, among, atoms.part(f, m), problem.weights[m], found)
            ways[m, bare] = among.take(found.partners[:, 0]).points - asking.points if among.size else 0
    return Centres(ways, held, (sums["mass"], sums["radius"].T) if "mass" in sums else None)
