"""From the tiles of one level to those of the next finer one."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from streambary.engine.executor import Context, Executor
from streambary.kernels import arcs
from streambary.kernels.arcs import Columns
from streambary.methods.mam import rows as row_choice
from streambary.methods.mam.blocks import columns_of
from streambary.methods.mam.models import model_of
from streambary.methods.mam.multilevel import prolongation
from streambary.methods.mam.tile import Tile, TileBlock, arrays_of, atoms_at, for_rounds
from streambary.methods.mam.tiles import centres, ghosts, limits, search
from streambary.methods.mam.tiles.search import Published, Side
from streambary.problem.levels import at_depth, children_of
from streambary.problem.tiling import Tiling
from streambary.store.refs import Ref


def refined(
    run: Executor, tiling: Tiling, tiles: list[Tile], depth: int, least: float, is_closed: bool = False
) -> list[Tile]:
    """The tiles at `depth`, one level finer. Arcs under `least` times the heaviest go.

    A tile that `is_closed` has pieces of atoms, and is only to be repaired. On the finest level it gets no f.
    """
    shares = centres.letters(run.viewing(partial(at_depth, depth)), tiles, with_radii=True)
    found = run.map(
        _rows_split, list(zip(tiles, shares, strict=True)), tiling, depth, not is_closed or depth > 1
    )
    halves, families, publications = zip(*found, strict=True)
    v = Published.of(publications) if publications[0] else None
    del found, shares, publications
    halves, outboxes = zip(
        *run.map(_columns_split, halves, families, v, depth, least, is_closed), strict=True
    )
    fine = run.viewing(partial(at_depth, depth - 1))
    return limits.constrained(
        fine, fine.map(_served, list(zip(halves, ghosts.delivered(outboxes), strict=True)))
    )


def _rows_split(
    context: Context, item: tuple[Tile, list[Ref]], tiling: Tiling, depth: int, publishes: bool
) -> tuple[Tile, Ref, search.Publication | None]:
    """The tile with its finer rows, which have their parents' masses. Also each coarse row's children."""
    (tile, shares), problem = item, context.problem
    old, fine = tile.rows.load(), at_depth(depth - 1, problem)
    kept = np.flatnonzero(row_choice.loaded(old["masses"]) | model_of(problem).keeps_all_rows)
    ways, _, radii = centres.centres(at_depth(depth, problem), tile, shares, kept)
    listed = fine.support and tiling.territory(tile.index, fine.support)
    if listed and not listed.size:  # A closed tile is only sure of rows on the finest level.
        listed = fine.support
    splitting = prolongation.splitting_of(problem, depth, old["points"], kept, radii, listed)
    v = np.array(
        [
            prolongation.blended(problem, splitting, m, old["v"][m, kept], ways[m])
            for m in range(problem.count)
        ]
    )
    rows = context.put(**arrays_of(splitting.rows), v=v, parent=splitting.parent, masses=old["masses"][kept])
    publication = search.publish(context, Side.of_rows(fine, splitting.rows), v) if publishes else None
    return (
        replace(tile, rows=rows, size=splitting.rows.size),
        context.put(children=splitting.children.T),
        publication,
    )


def _columns_split(
    context: Context,
    tile: Tile,
    families: list[Ref],
    v: Published | None,
    depth: int,
    least: float,
    is_closed: bool,
) -> tuple[Tile, ghosts.Outbox]:
    """Also its shares of Σ α p^(m)."""
    coarse, fine = at_depth(depth, context.problem), at_depth(depth - 1, context.problem)
    old, parents = tile.arcs.load(), tile.block(coarse)
    numbers, parent = children_of(fine, parents.columns)
    atoms = atoms_at(fine, numbers)
    if is_closed:
        atoms["masses"] *= (parents.masses / coarse.masses[parents.columns]).take(parent)
    block = TileBlock(fine, atoms if is_closed else for_rounds(fine, atoms))
    children = np.ascontiguousarray(
        ghosts.with_ghosts(families, tile.index, old["ghosts"], "children")["children"].T
    )
    foreign = children[len(children) - len(old["ghosts"]) :]
    ids = ghosts.ids_of(ghosts.tiles_of(old["ghosts"])[:, None], foreign)[foreign >= 0]
    seen, foreign[foreign >= 0] = ghosts.numbered(tile.index, tile.size, ghosts.NO_GHOSTS, ids)
    masses = block.masses
    if fine.unbalanced:
        masses = masses * (arcs.column_sums(old["ptr"], old["plan"]) / parents.masses)[parent]
    offsets = block.atoms - parents.atoms.take(parent, axis=0)
    columns = prolongation.split_columns(columns_of(old), parent, offsets, masses, children, least)
    f = np.zeros(len(masses))
    if v:
        side = Side(fine, block.arrays)
        side.every.points = block.atoms
        found = search.cheapest(tile.index, side, v)
        f = fine.marginals.capped(found.values[:, 0], block.weights[block.owner])
        if not fine.unbalanced and len(bare := np.flatnonzero(np.diff(columns.ptr) == 0)):
            seen, row = ghosts.numbered(
                tile.index, tile.size, seen, found.ids(tile.index, found.partners[bare, 0])
            )
            columns = _with_arcs(columns, bare, row, masses[bare])
    sums = np.zeros((fine.count, tile.size + len(seen)))
    arcs.row_sums(columns, block.owner, sums)
    tile = replace(
        tile, atoms=context.put(**block.arrays), arcs=context.put(**columns._asdict(), f=f, ghosts=seen)
    )
    return tile, ghosts.shares_posted(
        context, tile.index, seen, served=(block.weights[:, None] * sums).sum(axis=0)
    )


def _with_arcs(columns: Columns, atom: np.ndarray, row: np.ndarray, mass: np.ndarray) -> Columns:
    """With some more, whose atoms ascend."""
    at, before = columns.ptr[atom], np.searchsorted(atom, np.arange(len(columns.ptr)))
    return Columns(columns.ptr + before, np.insert(columns.row, at, row), np.insert(columns.plan, at, mass))


def _served(context: Context, item: tuple[Tile, list[Ref]]) -> Tile:
    rows, masses = dict(item[0].rows.load()), ghosts.shares_added(item[1])["served"]
    parent = rows.pop("parent")
    if context.problem.unbalanced:
        masses = prolongation.shared_out(rows["masses"], parent, masses)
    return replace(item[0], rows=context.put(**rows | {"masses": masses}))
