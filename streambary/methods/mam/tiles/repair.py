"""Feasible plans, tile by tile.

Each column is cut into *pieces*, one for each tile that it sends mass to. Balanced plans first hand their
cheapest entries over, until each tile gets as much of each measure as its rows want. Its pieces are then a
problem of their own, which is repaired like any other.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streambary import paged
from streambary.engine.executor import Context, Executor
from streambary.engine.solver import Answer
from streambary.kernels import arcs, flow, patches
from streambary.kernels.arcs import Columns
from streambary.methods.mam.models import model_of
from streambary.methods.mam.repair import with_plans
from streambary.methods.mam.tile import Tile, TileBlock, atoms_at, support_of
from streambary.methods.mam.tiles import balance, ghosts, limits, retiling, search
from streambary.methods.mam.tiles.search import Publication, Published, Side
from streambary.methods.rounding import answers, unbalanced
from streambary.methods.rounding.answers import Entries, atoms_of
from streambary.methods.rounding.cuts import ByCuts
from streambary.methods.rounding.target import Rounding
from streambary.problem import precision
from streambary.problem.levels import levels
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.store.refs import Arrays, Ref

# A tile with under this share of all mass gets none, since handovers err by a hundredth of that.
LEAST_TILE = 1e-14
# Entries are sought for a handover within one spacing of what they pay now, and then this many times as far.
WIDENING = 8.0


class Handover(NamedTuple):
    """A tile is to move this `amount` of its columns of measure m from the rows of one tile to another's."""

    m: int
    source: int
    target: int
    amount: float


class Pieces(NamedTuple):
    """What a tile's rows get, with its f and feasible plans. Without a `target` they get nothing."""

    block: TileBlock
    f: np.ndarray
    target: Rounding | None
    plans: Entries


class Kept(NamedTuple):
    """A tile's share of an answer: so many `rows`, with masses and numbers or points, and their plans."""

    size: int
    rows: Ref
    plans: Ref
    cost: float


def repaired(run: Executor, tiles: list[Tile], margin: float) -> Answer:
    """Where an unbalanced plan's potential is within `margin` of its ceiling, it may leave mass out."""
    items, total = _with_pieces(run, tiles)
    return assembled(run, run.map(_answer, items, total, margin))


def assembled(run: Executor, found: list[Kept]) -> Answer:
    """Its rows come to the driver one tile at a time, and are paged there."""
    problem, starts = run.problem, np.cumsum([0, *(own.size for own in found)]).tolist()
    if not starts[-1]:
        return unbalanced.nothing(problem)
    points, masses = paged.empty((starts[-1], problem.dimension), float), paged.empty((starts[-1],), float)
    numbers = paged.empty((starts[-1],), np.int64) if problem.support else None
    run.secure([own.rows for own in found], run.cancelled.is_set)
    for own, span in zip(found, itertools.starmap(slice, itertools.pairwise(starts)), strict=True):
        rows = own.rows.load()
        masses[span] = rows["masses"]
        points[span] = rows["points"] if numbers is None else problem.rows.take(rows["numbers"])
        if numbers is not None:
            numbers[span] = rows["numbers"]
        paged.release()
    objective = precision.rounded_up(problem, np.sum([own.cost for own in found]))
    return Answer(
        points, masses, objective, numbers, [0, problem.count], [own.plans for own in found], tiles=starts
    )


def made_feasible(level: Executor, tiles: list[Tile], margin: float) -> list[Tile]:
    """With repaired plans for the pattern's own."""
    items, total = _with_pieces(level, tiles)
    outboxes = level.map(_returned, items, total, margin)
    del items
    return level.map(_merged, list(zip(tiles, ghosts.delivered(outboxes), strict=True)))


def _with_pieces(level: Executor, tiles: list[Tile]) -> tuple[list[tuple[Tile, list[Ref]]], float]:
    tiles = limits.constrained(level, tiles)
    inboxes, total = (
        (ghosts.delivered(level.map(_cut, tiles, [tile.rows for tile in tiles])), 1.0)
        if level.problem.unbalanced
        else balanced_pieces(level, tiles)
    )
    return list(zip(tiles, inboxes, strict=True)), total


def balanced_pieces(level: Executor, tiles: list[Tile]) -> tuple[list[list[Ref]], float]:
    """Each tile's letters, and what the masses of all rows add up to so far."""
    found, masses, centres = zip(*level.map(_used, tiles), strict=True)
    v, total = Published.of(found), float(np.sum(masses))
    entries, sums = zip(*level.map(_exact, tiles, v), strict=True)
    orders = _handovers(level.problem, sums, np.array(masses) / total, np.array(centres))
    return ghosts.delivered(level.map(_handed_over, list(zip(tiles, entries, orders, strict=True)), v)), total


def _carried(problem: Problem, masses: np.ndarray) -> np.ndarray:
    """The rows that are to have mass."""
    if problem.unbalanced:
        return np.flatnonzero(masses > 0)
    return np.flatnonzero(
        (masses > model_of(problem).mass_noise * masses.max()) & (masses.sum() > LEAST_TILE)
    )


def _used(context: Context, tile: Tile) -> tuple[Publication, float, np.ndarray]:
    """v on the rows that are to have mass, their mass, and its centre."""
    rows, v = tile.rows.load(), np.full((context.problem.count, tile.size), -np.inf)
    used = _carried(context.problem, rows["masses"])
    v[:, used] = rows["v"][:, used]
    centre = (rows["points"][used] if len(used) else rows["points"]).mean(axis=0)
    return (
        search.publish(context, Side.of_rows(context.problem, support_of(rows)), v),
        rows["masses"][used].sum(),
        centre,
    )


def _exact(context: Context, tile: Tile, v: Published) -> tuple[Ref, dict[int, np.ndarray]]:
    """Its entries on rows with mass, with exact column sums, and what each measure sends each tile."""
    problem, own, block = context.problem, tile.arcs.load(), tile.block(context.problem)
    seen, is_used = (
        own["ghosts"],
        ghosts.with_ghosts(v.blocks, tile.index, own["ghosts"], "potential")["potential"][0] > -np.inf,
    )
    kept = np.flatnonzero((own["plan"] > 0) & is_used[own["row"]])
    row, atom, mass = own["row"][kept].view(np.int32), atoms_of(own["ptr"])[kept], own["plan"][kept]
    held = np.bincount(atom, mass, len(block.masses))
    mass = block.masses[atom] * (mass / held[atom])
    if len(bare := np.flatnonzero(held == 0)):
        found = search.cheapest(tile.index, Side(problem, block.subset(bare)), v)
        seen, best = ghosts.numbered(tile.index, tile.size, seen, found.ids(tile.index, found.partners[:, 0]))
        row, atom, mass = answers.joined((row, atom, mass), (best, bare, block.masses[bare]))
    tiles, place = np.unique(np.append(tile.index, ghosts.tiles_of(seen)), return_inverse=True)
    place = np.concatenate([np.full(tile.size, place[0]), place[1:]])
    starts, order = flow.group(
        (place[row] * problem.count + block.owner[atom]).astype(np.int32), len(tiles) * problem.count
    )
    entries = {"row": row[order], "atom": atom[order], "mass": mass[order], "starts": starts, "tiles": tiles}
    # Pairwise sums, since the tiles' totals must agree to the last digits.
    sums = np.array([entries["mass"][a:b].sum() for a, b in itertools.pairwise(starts)]).reshape(
        len(tiles), -1
    )
    return context.put(**entries, ghosts=seen), dict(zip(tiles.tolist(), sums, strict=True))


def _handovers(
    problem: Problem, sums: Sequence[dict[int, np.ndarray]], masses: np.ndarray, centres: np.ndarray
) -> list[list[Handover]]:
    """For each tile. What leaves a tile's rows is first taken from that tile's own columns."""
    alive, count = np.flatnonzero(masses), len(masses)
    held, seams = np.zeros((problem.count, count)), np.zeros((count, count))
    holders: list[list[tuple[int, np.ndarray]]] = [[] for _ in sums]
    for home, sent in enumerate(sums):
        for tile, amounts in sent.items():
            held[:, tile] += amounts
            seams[home, tile] = amounts.sum() * (home != tile)
            holders[tile].insert(0 if home == tile else count, (home, amounts.copy()))
    wanted = np.outer(held.sum(axis=1), masses[alive])
    found: list[list[Handover]] = [[] for _ in sums]
    for m, flows in enumerate(
        balance.handovers(held[:, alive], wanted, seams[np.ix_(alive, alive)], centres[alive])
    ):
        for (source, target), amount in zip(
            alive[np.argwhere(flows)].tolist(), flows[flows > 0], strict=True
        ):
            for home, left in holders[source]:
                if (share := min(amount, left[m])) > 0:
                    found[home].append(Handover(m, source, target, share))
                    amount, left[m] = amount - share, left[m] - share
    return found


def _handed_over(context: Context, item: tuple[Tile, Ref, list[Handover]], v: Published) -> ghosts.Outbox:
    (tile, _, orders), own, problem = item, item[1].load(), context.problem
    block, seen, mass = tile.block(problem), own["ghosts"], own["mass"].copy()
    rows = ghosts.with_ghosts(v.blocks, tile.index, seen, "cells", "points", "potential")
    side, points, moved = Side(problem, block.arrays), Side(problem, rows).every.points, []
    side.every.points, costs = block.atoms, block.costs(Support(points))
    for m, source in sorted({order[:2] for order in orders}):
        first = int(np.searchsorted(own["tiles"], source)) * problem.count + m
        span = slice(*own["starts"][first : first + 2])
        row, atom = own["row"][span], own["atom"][span]
        giver = _Giver(side, m, atom, costs.at(row, atom) - rows["potential"][m].take(row), mass[span])
        moved += [giver.given(v, order.target, order.amount) for order in orders if order[:2] == (m, source)]
    ids, atom, given = (
        np.concatenate(part)
        for part in zip((ghosts.NO_GHOSTS, own["atom"][:0], mass[:0]), *moved, strict=True)
    )
    seen, row = ghosts.numbered(tile.index, tile.size, seen, ids)
    kept = np.flatnonzero(mass)
    entries = answers.joined((own["row"][kept], own["atom"][kept], mass[kept]), (row, atom, given))
    return _pieces_posted(context, tile, block, seen, entries, entries[2])


class _Giver:
    """Some entries of measure m, with their atoms, what they `pay` less v, and the `mass` they have left."""

    def __init__(self, side: Side, m: int, atom: np.ndarray, pay: np.ndarray, mass: np.ndarray) -> None:
        self.side, self.m, self.atom, self.pay, self.mass = side, m, atom, pay, mass
        self.most = np.full(side.size, -np.inf)
        arcs.raise_at(self.most, atom, pay)
        self.tree = side.tree(self.most, m)

    def given(self, v: Published, target: int, amount: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries whose cost less v rises least on the `target` tile's rows: ids, atoms and masses."""
        problem, m = self.side.problem, self.m
        reach, best = levels(problem)[0].spacing or problem.scale, np.empty(self.side.size, np.int32)
        leaves = self.tree[len(self.tree) // 2 :]
        while True:
            raised = leaves + reach * (np.arange(leaves.shape[1]) == patches.HEIGHT)
            for halo in search.asked(problem, v, target, {m: raised}):
                at, found = search.ranked_in(self.side, halo, 1)
                best[:] = -1
                best[at] = np.arange(len(at))
                offers = np.flatnonzero(best.take(self.atom) >= 0)
                place = best[self.atom[offers]]
                rise = found.values[place, 0] - self.pay[offers]
                is_all = len(offers) == len(self.atom)
                if is_all or self.mass[offers[rise <= reach * problem.weights[m]]].sum() >= amount:
                    order = np.argsort(rise, kind="stable")
                    offers, place, mass = offers[order], place[order], self.mass[offers[order]]
                    mass = np.minimum(mass, amount - (np.cumsum(mass) - mass))
                    offers, place, mass = offers[mass > 0], place[mass > 0], mass[mass > 0]
                    self.mass[offers] -= mass
                    return halo.ids[found.partners[place, 0]], self.atom[offers], mass
            reach *= WIDENING


def _cut(context: Context, tile: Tile, rows: list[Ref]) -> ghosts.Outbox:
    own, block = tile.arcs.load(), tile.block(context.problem)
    kept = np.flatnonzero(own["plan"] > 0)
    row, atom, mass = own["row"][kept].view(np.int32), atoms_of(own["ptr"])[kept], own["plan"][kept]
    costs = block.costs(Support(ghosts.with_ghosts(rows, tile.index, own["ghosts"], "points")["points"]))
    return _pieces_posted(
        context, tile, block, own["ghosts"], (row, atom, mass), unbalanced.claims(costs, (row, atom, mass))
    )


def _pieces_posted(
    context: Context, tile: Tile, block: TileBlock, seen: np.ndarray, entries: Entries, claims: np.ndarray
) -> ghosts.Outbox:
    """An atom's mass is shared among its pieces by its entries' `claims`. One without any stays at home."""
    (row, atom, mass), size, outbox = entries, len(block.masses), {}
    ids, held, f = (
        ghosts.seen_ids(tile.index, tile.size, seen),
        np.bincount(atom, claims, size),
        tile.arcs.only("f").load()["f"],
    )
    places, parts = ghosts.places_of(ids).view(np.uint32), {tile.index: np.zeros(0, np.int32)}
    for index, own in (parts | dict(ghosts.groups(ghosts.tiles_of(ids).take(row)))).items():
        ptr, order = flow.group(atom.take(own), size)
        own = own.take(order)
        columns = Columns(ptr, row.take(own).view(np.uint32), mass.take(own))
        atoms = np.flatnonzero((np.diff(ptr) > 0) | ((held == 0) & (index == tile.index)))
        found = retiling.enclosed(columns, atoms, places, numbers=block.columns, f=f)
        sent = arcs.column_sums(ptr, columns.plan if claims is mass else claims.take(own))[atoms]
        share = np.divide(sent, held[atoms], out=np.ones(len(atoms)), where=held[atoms] > 0)
        outbox[index] = ghosts.letter(
            context,
            found
            | {
                "masses": block.masses[atoms] * share,
                "ids": ghosts.ids_of(tile.index, atoms),
                "is_cut": share != 1,
            },
        )
    return outbox


def recut(context: Context, item: tuple[Tile, list[Ref]], total: float, margin: float) -> Pieces:
    """Their block also has the `ids` of their atoms, and whether each `is_cut`."""
    (tile, letters), problem = item, context.problem
    columns, figures = retiling.opened(problem, letters)
    block = TileBlock(
        problem,
        atoms_at(problem, figures["numbers"]) | {name: figures[name] for name in ("masses", "is_cut", "ids")},
    )
    return repaired_pieces(context, tile, block, columns, figures["f"], total, margin)


def repaired_pieces(
    context: Context,
    tile: Tile,
    block: TileBlock,
    columns: Columns,
    f: np.ndarray,
    total: float,
    margin: float,
) -> Pieces:
    problem, rows = block.problem, tile.rows.load()
    if not len(used := _carried(problem, rows["masses"])):
        return Pieces(block, f, None, (np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0)))
    p = rows["masses"][used]
    if problem.unbalanced:
        target: Rounding = unbalanced.Unbalanced(support_of(rows), used, p, ByCuts, margin)
    else:
        target, block.totals = ByCuts(support_of(rows), used, p / p.sum()), problem.totals * (p.sum() / total)
    return Pieces(block, f, target, target.plans(context, block, columns, rows["v"], f))


def _answer(context: Context, item: tuple[Tile, list[Ref]], total: float, margin: float) -> Kept:
    return kept(context, recut(context, item, total, margin))


def kept(context: Context, pieces: Pieces) -> Kept:
    (block, _, target, plans), problem = pieces, context.problem
    if target is None:
        rows = Ref({"points": np.zeros((0, problem.dimension)), "numbers": plans[0], "masses": plans[2]})
        cost = unbalanced.left_out(block, plans, plans[2]) if problem.unbalanced else 0.0
        return Kept(0, rows, context.put(row=plans[0], atom=plans[1], mass=plans[2]), cost)
    costs, points = block.costs(target.rows), target.rows.points
    if problem.unbalanced:
        plans, paid = unbalanced.best_plans(costs, plans, target.p)
        entries, sums = unbalanced.keep(context, costs, plans, paid)
        points, p, cost = unbalanced.settled(problem, target.rows, target.p, sums)
        # The pieces of an atom add up to its mass only to rounding.
        cut = (block.masses * block.weights[block.owner])[block.arrays["is_cut"]].sum()
        cost += (
            unbalanced.left_out(block, plans, p)
            + precision.relative_error(problem) * problem.marginals.price * cut
        )
    else:
        entries, (cost, *pull) = answers.plan_task(context, costs, plans, target.p)
        p = target.p * block.totals[0]
        if pull:
            points, cost = answers.moved_to_means(points, p, pull[0], cost)
    named = {"points": points} if target.rows.numbers is None else {"numbers": target.rows.numbers}
    return Kept(len(p), context.put(masses=p, **named), entries, cost)


def _returned(context: Context, item: tuple[Tile, list[Ref]], total: float, margin: float) -> ghosts.Outbox:
    block, _, target, (row, atom, mass) = recut(context, item, total, margin)
    if target is None:
        return {}
    return ghosts.posted(
        context, block.arrays["ids"][atom], id=ghosts.ids_of(item[0].index, target.used[row]), mass=mass
    )


def _merged(context: Context, item: tuple[Tile, list[Ref]]) -> Tile:
    tile, old = item[0], item[0].arcs.load()
    nothing: Arrays = {"place": np.zeros(0, np.int32), "id": ghosts.NO_GHOSTS, "mass": np.zeros(0)}
    new = ghosts.joined([nothing, *(ref.load() for ref in item[1])])
    seen, row = ghosts.numbered(tile.index, tile.size, old["ghosts"], new["id"])
    merged = with_plans(old, (row, new["place"], new["mass"]), tile.size + len(seen))
    return replace(tile, arcs=context.put(**merged._asdict(), f=old["f"], ghosts=seen))
