"""Give a level's rows and columns to other tiles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streambary.engine.executor import Context, Executor
from streambary.kernels import arcs, flow
from streambary.kernels.arcs import Columns
from streambary.methods.mam.blocks import Sparse, columns_of
from streambary.methods.mam.models import model_of
from streambary.methods.mam.state import State
from streambary.methods.mam.tile import Tile, arrays_of, atoms_at, for_rounds
from streambary.methods.mam.tiles import ghosts
from streambary.methods.mam.tiles.ghosts import Outbox
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.problem.tiling import Tiling
from streambary.store.refs import Arrays, Ref

# So many atoms are sampled for each tile, which makes the tiles equal to a few per cent.
SAMPLES = 512


def from_blocks(level: Executor, state: State, v: list[Ref] | None = None) -> list[Tile]:
    """Blocks of measures as tiles that are only fit to be given out. The first has all the rows."""
    (rows,) = level.map(_all_rows, [v or [block.v for block in state.blocks]], state.support, state.masses)
    return level.map(_as_tile, list(enumerate(state.blocks)), rows, state.size)


def ready(context: Context, tile: Tile) -> Tile:
    """For a round on its own level."""
    return replace(tile, atoms=context.put(**for_rounds(context.problem, tile.atoms.load())))


def _all_rows(context: Context, v: list[Ref], rows: Support, masses: np.ndarray) -> Ref:
    return context.put(
        **arrays_of(rows), v=np.concatenate([own.only("v").load()["v"] for own in v]), masses=masses
    )


def _as_tile(context: Context, item: tuple[int, Sparse], rows: Ref, size: int) -> Tile:
    (index, sparse), problem = item, context.problem
    block, seen = sparse.block(problem), np.arange(size if index else 0)
    numbers = problem.starts[block.span[0]] + block.places(np.arange(len(block.masses)))
    if index:
        rows = Ref(rows.ask(ghosts.taken, ghosts.NO_GHOSTS))
    own = context.put(**sparse.columns()._asdict(), f=sparse.f.load()["f"], ghosts=seen)
    return Tile(
        index, size - len(seen), context.put(**atoms_at(problem, numbers.astype(np.int32))), rows, own
    )


def retiled(level: Executor, tiles: list[Tile], count: int, fine: Problem) -> tuple[Tiling, list[Tile]]:
    """Into `count` tiles at most, each of which also has some of the `fine` problem's listed rows."""
    problem, rows = level.problem, [tile.rows for tile in tiles]
    stride = max(len(problem.masses) // (SAMPLES * count), 1)
    homes = np.concatenate(level.map(_sampled, tiles, rows, stride))
    homes, near = _with_listed(fine, homes) if fine.support and len(homes) else (homes, homes)
    grid = problem.support.grid if problem.support else None
    tiling = Tiling.of(np.minimum(homes, near), np.maximum(homes, near), count, grid)
    routes, outboxes, sizes = zip(*level.map(_rows_sent, tiles, tiling), strict=True)
    firsts, count = np.cumsum(sizes, axis=0) - sizes, len(tiling.low)
    columns = level.map(_columns_sent, tiles, routes, firsts, tiling)
    inboxes = zip(
        range(count), ghosts.delivered(outboxes, count), ghosts.delivered(columns, count), strict=True
    )
    return tiling, level.map(_gathered, list(inboxes))


def _with_listed(fine: Problem, homes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those whose nearest listed row may have mass, and that row. If there are none, all look further."""
    model, listed = model_of(fine), fine.rows
    nearest = listed.nearest(homes)
    if (kept := model.standing_rows(nearest)) is None:
        return homes, listed.take(nearest)
    if len(kept):
        return homes[kept], listed.take(nearest[kept])
    numbers = model.standing_rows()
    assert numbers is not None
    listed = listed.subset(numbers)
    return homes, listed.take(listed.nearest(homes))


def _sampled(context: Context, tile: Tile, rows: list[Ref], stride: int) -> np.ndarray:
    """The points to which some of its atoms send most."""
    own = tile.arcs.load()
    points = ghosts.with_ghosts(rows, tile.index, own["ghosts"], "points")["points"]
    # Multiples of the golden ratio meet no period of a grid.
    picked = np.arange(1, 2 + len(own["f"]) // stride) * (5**0.5 - 1) / 2 % 1 * len(own["f"])
    homes = arcs.heaviest_rows(arcs.chosen(columns_of(own), picked.astype(np.int32)))
    return np.asarray(points[homes[homes >= 0]])


def _rows_sent(context: Context, tile: Tile, tiling: Tiling) -> tuple[Ref, Outbox, np.ndarray]:
    """Also each row's new tile and its place in the letter there, and the sizes of the letters."""
    rows = tile.rows.load()
    to, place, outbox = tiling.locate(rows["points"]), np.empty(tile.size, np.int32), {}
    for index, own in ghosts.groups(to):
        place[own] = np.arange(len(own))
        outbox[index] = ghosts.letter(context, ghosts.taken(rows, own, ("points", "numbers", "v", "masses")))
    return context.put(to=to, place=place), outbox, np.bincount(to, minlength=len(tiling.low))


def _columns_sent(
    context: Context, tile: Tile, routes: Sequence[Ref], firsts: np.ndarray, tiling: Tiling
) -> Outbox:
    own, block = tile.arcs.load(), tile.block(context.problem)
    route, columns = ghosts.with_ghosts(routes, tile.index, own["ghosts"], "to", "place"), columns_of(own)
    sender = ghosts.tiles_of(ghosts.seen_ids(tile.index, tile.size, own["ghosts"]))
    ids, homes = (
        ghosts.ids_of(route["to"], firsts[sender, route["to"]] + route["place"]),
        arcs.heaviest_rows(columns),
    )
    to = route["to"][homes]
    if len(bare := np.flatnonzero(homes < 0)):
        to[bare] = tiling.locate(block.atoms[bare])
    return {
        index: ghosts.letter(context, enclosed(columns, atoms, ids, numbers=block.columns, f=own["f"]))
        for index, atoms in ghosts.groups(to)
    }


def enclosed(columns: Columns, atoms: np.ndarray, names: np.ndarray, **figures: np.ndarray) -> Arrays:
    """The columns of some atoms for a letter, with other `names` for the rows, and those atoms' figures."""
    ptr, row, plan = arcs.chosen(columns, atoms)
    return {"lengths": np.diff(ptr).astype(np.int32), "row": names[row], "plan": plan} | ghosts.taken(
        figures, atoms
    )


def opened(problem: Problem, letters: Sequence[Ref]) -> tuple[Columns, Arrays]:
    """The columns in some letters, measure by measure, and their atoms' figures."""
    found = ghosts.joined([ref.load() for ref in letters])
    columns = Columns(np.append(0, np.cumsum(found.pop("lengths"))), found.pop("row"), found.pop("plan"))
    owner = np.searchsorted(problem.starts[1:].astype(np.int32), found["numbers"], "right").astype(np.int32)
    order = flow.group(owner, problem.count)[1]
    return arcs.chosen(columns, order), ghosts.taken(found, order)


def _gathered(context: Context, item: tuple[int, list[Ref], list[Ref]]) -> Tile:
    index, rows = item[0], ghosts.joined([ref.load() for ref in item[1]])
    (ptr, ids, plan), figures = opened(context.problem, item[2])
    seen, row = ghosts.numbered(index, size := len(rows["masses"]), ghosts.NO_GHOSTS, ids)
    own = context.put(ptr=ptr, row=row.view(np.uint32), plan=plan, f=figures["f"], ghosts=seen)
    return Tile(
        index, size, context.put(**atoms_at(context.problem, figures["numbers"])), context.put(**rows), own
    )
