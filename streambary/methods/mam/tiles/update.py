"""The next round's rows and arcs, tile by tile. They are chosen as in a pattern that is not divided."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streambary.engine.executor import Context, Executor
from streambary.kernels import arcs, flow
from streambary.kernels.planes import Ranks
from streambary.methods.mam import centroids, pattern
from streambary.methods.mam import rows as row_choice
from streambary.methods.mam.blocks import columns_of
from streambary.methods.mam.pattern import Margins, PatternUpdate
from streambary.methods.mam.tile import Tile, arrays_of, support_of
from streambary.methods.mam.tiles import centres, ghosts, search
from streambary.methods.mam.tiles.search import Publication, Published, Side
from streambary.methods.mam.weights import cost_scales
from streambary.problem.block import Block
from streambary.problem.support import Support
from streambary.problem.tiling import Tiling
from streambary.store.refs import Ref


class Choice(NamedTuple):
    """What all tiles share as they choose."""

    tiling: Tiling
    depth: int
    margins: Margins
    rows_move: bool
    admits_rows: bool


class Chosen(NamedTuple):
    """Tiles with their next rows but their old arcs, where each old row has `moved`, and `corners`."""

    tiles: list[Tile]
    moved: list[Ref]
    v: Published
    corners: np.ndarray


def with_rows(level: Executor, tiles: list[Tile], choice: Choice) -> Chosen:
    shares = centres.letters(level, tiles) if choice.rows_move else [None] * len(tiles)
    found, moved, v, corners = zip(
        *level.map(_following, list(zip(tiles, shares, strict=True)), choice), strict=True
    )
    return Chosen(list(found), list(moved), Published.of(v), np.concatenate(corners))


def with_arcs(level: Executor, chosen: Chosen, margins: Margins) -> tuple[list[Tile], int]:
    """With each atom's and each cell's cheapest arcs. Also the number of all arcs."""
    tiles: Sequence[Tile] = chosen.tiles
    moved, v = chosen.moved, chosen.v
    far, f = zip(*level.map(_cheap_rows, tiles, moved, v, margins), strict=True)
    tiles, outboxes = zip(*level.map(_cheap_atoms, tiles, v.blocks, Published.of(f), margins), strict=True)
    items = zip(tiles, far, ghosts.delivered(outboxes), strict=True)
    tiles, counts = zip(*level.map(_merged, list(items)), strict=True)
    return list(tiles), sum(counts)


def _following(
    context: Context, item: tuple[Tile, list[Ref] | None], choice: Choice
) -> tuple[Tile, Ref, Publication, np.ndarray]:
    (tile, shares), problem = item, context.problem
    own, whole = tile.rows.load(), Block(problem, (0, problem.count))
    entering = np.concatenate([ref.load()["place"] for ref in tile.entering]) if tile.entering else None
    if entering is not None and not choice.admits_rows:
        entering = entering[:0]
    old, loaded = support_of(own), row_choice.staying(problem, own["masses"], entering, choice.depth)
    move, ways = None, np.zeros(0)
    if shares:
        ways, held, _ = centres.centres(problem, tile, shares, loaded)
        move = row_choice.moves(*centroids.weighted(whole, own["v"][:, loaded], ways, held))
    listed = problem.support and choice.tiling.territory(tile.index, problem.support)
    kept = Support(old.points.take(loaded, axis=0), None if old.numbers is None else old.numbers[loaded])
    new, place = row_choice.following(problem, listed, kept, move, entering, choice.margins.resolution)
    moved = np.full(tile.size, -1)
    moved[loaded] = place[: len(loaded)]
    change = PatternUpdate(new, moved, old if shares else None, choice.margins)
    v = pattern.carried_over(whole, own["v"], change, lambda rows: ways[:, np.searchsorted(loaded, rows)])
    rows = context.put(**arrays_of(new), masses=np.bincount(moved[loaded], own["masses"][loaded], new.size))
    tile = replace(tile, rows=rows, size=new.size, entering=[])
    return tile, context.put(moved=moved), search.publish(context, Side.of_rows(problem, new), v), new.corners


def _cheap_rows(
    context: Context, tile: Tile, moves: list[Ref], v: Published, margins: Margins
) -> tuple[Ref, Publication]:
    """Keeps the new numbers of the rows that it saw, each atom's `far` rows, f, and its ghosts so far."""
    problem, old, block = context.problem, tile.arcs.load(), tile.block(context.problem)
    side, scales = Side(problem, block.arrays), cost_scales(block)
    found = search.cheapest(tile.index, side, v, margins.rivals, margins.margin * scales)
    moved = ghosts.with_ghosts(moves, tile.index, old["ghosts"], "moved")["moved"].copy()
    reached, foreign = np.zeros(len(moved), bool), slice(len(moved) - len(old["ghosts"]), len(moved))
    reached[old["row"]] = True
    staying = np.flatnonzero(reached[foreign] & (moved[foreign] >= 0))
    ids = ghosts.ids_of(ghosts.tiles_of(old["ghosts"][staying]), moved[foreign][staying])
    seen, moved[foreign.start + staying] = ghosts.numbered(tile.index, tile.size, ghosts.NO_GHOSTS, ids)
    beyond = found.partners >= tile.size
    seen, found.partners[beyond] = ghosts.numbered(
        tile.index, tile.size, seen, found.ids(tile.index, found.partners[beyond])
    )
    best = found.partners[:, 0].copy()
    f, far = pattern.admitted(block, Ranks(*found[:2]), old, moved, tile.size + len(seen), margins.margin)
    if not problem.unbalanced and len(refused := np.flatnonzero(far[:, 0] < 0)):
        ptr, row, _ = arcs.chosen(columns_of(old), refused)
        bare = refused[arcs.column_sums(ptr, (moved[row] >= 0).astype(float)) == 0]
        far[bare, 0] = best[bare]
    return context.put(moved=moved, far=far, f=f, ghosts=seen), search.publish(
        context, side, pattern.offered(block, f, margins.resolution), scale=scales.astype(np.float32)
    )


def _cheap_atoms(
    context: Context, tile: Tile, published: list[Ref], f: Published, margins: Margins
) -> tuple[Tile, ghosts.Outbox]:
    """With v on all its rows. Each cell's cheapest arcs go to the tiles that have their atoms."""
    problem, own, scales = (
        context.problem,
        published[tile.index].load(),
        f.blocks[tile.index].only("scale").load()["scale"],
    )
    side, v, rows = Side(problem, own), own["potential"].copy(), tile.rows.load()
    side.every.points = rows["points"]
    found = search.cheapest(tile.index, side, f, margins.rivals, margins.margin * problem.weights[:, None])
    widths = margins.margin * np.concatenate([scales, found.scales], dtype=float)
    row, atom = pattern.cheap_arcs(Block(problem, (0, problem.count)), Ranks(*found[:2]), widths, v)
    mine = atom < found.size
    outbox = ghosts.posted(
        context, found.foreign[atom[~mine] - found.size], id=ghosts.ids_of(tile.index, row[~mine])
    )
    outbox[tile.index] = context.put(row=row[mine], place=atom[mine])
    return replace(tile, rows=context.put(**rows, v=v)), outbox


def _merged(context: Context, item: tuple[Tile, Ref, list[Ref]]) -> tuple[Tile, int]:
    tile, own, letters = item[0], item[1].load(), [ref.load() for ref in item[2]]
    mine, others = next(one for one in letters if "row" in one), [one for one in letters if "id" in one]
    ids = np.concatenate([ghosts.NO_GHOSTS, *(one["id"] for one in others)])
    seen, row = ghosts.numbered(tile.index, tile.size, own["ghosts"], ids)
    ptr, order = flow.group(np.concatenate([one["place"] for one in (mine, *others)]), len(own["f"]))
    new = np.concatenate([mine["row"], row]).take(order).view(np.uint32)
    found = arcs.merge(
        columns_of(tile.arcs.load()), own["moved"], ptr, new, own["far"], tile.size + len(seen)
    )
    reached = np.zeros(tile.size + len(seen), bool)
    reached[: tile.size] = reached[found.row] = True
    found = found._replace(row=arcs.take((np.cumsum(reached) - 1).astype(np.uint32), found.row))
    return replace(
        tile, arcs=context.put(**found._asdict(), f=own["f"], ghosts=seen[reached[tile.size :]])
    ), len(found.row)
