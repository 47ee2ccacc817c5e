"""A round in tiles, which are joined at their seams.

A *seam* is a row or a node of the lattices that several tiles see. Each of them keeps its potentials, and
after a step they add up their sums there. So the iterates are those of a pattern that is not divided.
"""

from __future__ import annotations

from dataclasses import fields, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from streambary.engine.exchanges import Joining, Overlap
from streambary.engine.executor import Context, Executor
from streambary.kernels import arcs
from streambary.kernels import pattern as kernels
from streambary.kernels.arcs import Columns
from streambary.kernels.slacks import Rowwise
from streambary.kernels.transfers import Transfers
from streambary.methods.mam import lattice, packing, pattern, restart, slacks
from streambary.methods.mam.blocks import columns_of, prefixed, unprefixed
from streambary.methods.mam.lattice import Chart, Lattices
from streambary.methods.mam.models import NO_LIMITS, model_of
from streambary.methods.mam.packing import Packing
from streambary.methods.mam.restart import Residuals, Restart, Totals
from streambary.methods.mam.step import Operands, Stepping
from streambary.methods.mam.tile import Tile, support_of
from streambary.methods.mam.tiles import ghosts
from streambary.methods.mam.weights import typical_weight
from streambary.problem.block import Block
from streambary.problem.problem import Problem
from streambary.problem.tiling import Tiling
from streambary.store.refs import Arrays, Ref


class Setting(NamedTuple):
    """What all tiles of a round share.

    Their `rows` lie in a cube from the corner `low` on, whose edge is `length`. A leaf has at `most` so many.
    """

    rows: int
    low: np.ndarray
    length: float
    most: int
    spacing: float
    rho: float
    margin: float
    step_size: float

    def chart(self, points: np.ndarray) -> Chart:
        return Chart(((points - self.low) / self.length).clip(0), np.zeros(len(self.low), bool), self.length)


class Seams(NamedTuple):
    """A tile's rows and nodes that others see too, their `slots` among all seams, and their `seers`.

    The nodes come with their whole `crowd`, and are `hanging` if any tile finds them so.
    """

    rows: np.ndarray
    nodes: np.ndarray
    slots: np.ndarray
    seers: np.ndarray
    crowd: np.ndarray
    hanging: np.ndarray


def packed(level: Executor, tiling: Tiling, tiles: list[Tile], setting: Setting) -> list[Tile]:
    """The tiles at the start of a round."""
    tiles = level.map(_centred, tiles, tiling, setting)
    seen, reports = zip(*level.map(_surveyed, tiles, [tile.rows for tile in tiles], setting), strict=True)
    seams = _seams(tiles, reports)
    tiles, shares = zip(
        *level.map(_laid_out, list(zip(tiles, seen, seams, strict=True)), setting), strict=True
    )
    return level.map(_linked, list(zip(tiles, Joining()(shares), strict=True)), setting)


def _centred(context: Context, tile: Tile, tiling: Tiling, setting: Setting) -> Tile:
    """Its rows also get the depths of their leaves, their loose cells, and the bias of a constraint."""
    problem, rows = context.problem, tile.rows.load()
    whole, model = Block(problem, (0, problem.count)), model_of(problem)
    total = pattern.worth(whole, rows["v"])
    v, loose = packing.centred(whole, rows["v"], total if model.potentials_cancel else None, setting.margin)
    rows = rows | {"v": v} | ({} if loose is None else {"loose": loose})
    rows["masses"], limits = model.limits(rows["masses"], rows.get("numbers"), total, setting.margin)
    if limits is not None:
        rows["limits"] = packing.scaled_limits(problem, limits)
    if setting.most:
        box = (np.array([tiling.low[tile.index], tiling.high[tile.index]]) - setting.low) / setting.length
        rows["depth"] = lattice.leaf_depths(setting.chart(rows["points"]), setting.most, *box)
    return replace(
        tile, rows=context.put(**rows, **({"bias": total / setting.rho} if model.projects else {}))
    )


def _surveyed(context: Context, tile: Tile, rows: list[Ref], setting: Setting) -> tuple[Ref, Arrays]:
    """Keeps all the rows that it sees, and the lattices over them. The driver learns its ghosts and nodes."""
    ids = tile.arcs.only("ghosts").load()["ghosts"]
    seen = ghosts.with_ghosts(rows, tile.index, ids, "points", "numbers", "v", "loose", "limits", "depth")
    found = lattice.rows_alone(len(seen["points"]))
    if setting.most:
        found = lattice.lattices_at(setting.chart(seen["points"]), seen.pop("depth"))
    report = {
        "ghosts": ids,
        "keys": found.keys,
        "crowd": found.crowd.astype(np.float32),
        "hanging": found.hanging,
    }
    return context.put(
        **seen, **prefixed(found.transfers), **{name: getattr(found, name) for name in _LATTICE_ARRAYS}
    ), report


_LATTICE_ARRAYS = [field.name for field in fields(Lattices) if field.name != "transfers"]


def _seams(tiles: list[Tile], reports: tuple[Arrays, ...]) -> list[Seams]:
    """Rows come first."""
    every = ghosts.joined(reports)
    rows, guests = np.unique(every["ghosts"], return_counts=True)
    _, node, seers = np.unique(every["keys"], return_inverse=True, return_counts=True)
    crowd, hanging = np.bincount(node, every["crowd"]), np.bincount(node, every["hanging"]) > 0
    slot, edges = (
        len(rows) + np.cumsum(seers > 1) - 1,
        np.searchsorted(rows, ghosts.ids_of(np.arange(len(tiles) + 1), 0)),
    )
    counts = np.append(guests + 1, seers[seers > 1])
    found, nodes = [], np.split(node, np.cumsum([len(report["keys"]) for report in reports[:-1]]))
    for tile, report, own in zip(tiles, reports, nodes, strict=True):
        mine, shared = np.arange(*edges[tile.index : tile.index + 2]), np.flatnonzero(seers[own] > 1)
        places = np.concatenate([ghosts.places_of(rows[mine]), tile.size + np.arange(len(report["ghosts"]))])
        slots = np.concatenate([mine, np.searchsorted(rows, report["ghosts"]), slot[own[shared]]])
        found.append(Seams(places, shared, slots, counts[slots], crowd[own[shared]], hanging[own[shared]]))
    return found


def _laid_out(context: Context, item: tuple[Tile, Ref, Seams], setting: Setting) -> tuple[Tile, Overlap]:
    """Its cells have only its own share of their masses and diagonals so far. Also those on its seams."""
    (tile, _, seams), seen, old = item, item[1].load(), item[0].arcs.load()
    arrays = {name: seen[name] for name in _LATTICE_ARRAYS} | {
        name: seen[name].copy() for name in ("crowd", "hanging")
    }
    lattices, rows = Lattices(transfers=unprefixed(Transfers, seen), **arrays), support_of(seen)
    lattices.crowd[seams.nodes], lattices.hanging[seams.nodes] = seams.crowd, seams.hanging
    shared = Packing(
        rows, setting.rows, np.zeros(0), setting.chart(rows.points), setting.spacing, lattices, None, None,
        setting.rho, setting.margin, setting.step_size, 0.0,
    )  # fmt: skip
    origin, slices, sums, rowwise = packing.laid_out(
        tile.block(context.problem), columns_of(old), (seen["v"], seen.get("loose")), shared
    )
    seam = np.concatenate([lattices.place[seams.rows], lattices.rows + seams.nodes]).astype(np.uint32)
    limits = seen["limits"].take(np.argsort(lattices.place), axis=1) if "limits" in seen else NO_LIMITS
    free = lattices.free_around(limits) if limits.size else np.ones(lattices.cells)
    figures = np.vstack([sums.mass, lattices.diagonal(sums), free])
    slots = np.array([seams.slots, seams.seers], np.int32)
    cells = context.put(
        **lattices.transfers._asdict(),
        **prefixed(rowwise),
        limits=limits,
        place=lattices.place,
        seam=seam,
        slots=slots,
        figures=figures,
    )
    iterate = packing.at_rest(context, slices, sums.mass.shape, rowwise, setting.step_size)
    steps = Operands(context.put(**slices), cells, iterate)
    tile = replace(tile, arcs=context.put(**origin, ghosts=old["ghosts"]), steps=steps)
    return tile, Overlap(figures[:, seam].ravel(), slots)


def _linked(context: Context, item: tuple[Tile, np.ndarray], setting: Setting) -> Tile:
    """With the whole shares and offsets. A row's owner counts its offset for all."""
    (tile, whole), problem = item, context.problem
    assert tile.steps
    cells, rows, model = dict(tile.steps.cells.load()), tile.rows.load(), model_of(problem)
    figures, unit = cells.pop("figures").copy(), typical_weight(problem)
    figures[:, cells["seam"]] = whole.reshape(len(figures), -1)
    (offset, diagonal), free = np.split(figures[:-1], 2), figures[-1]
    place, own = cells["place"], cells["place"][: tile.size]
    offset[:, own] -= rows["masses"]
    offset[:, place[tile.size :]] = 0
    offset /= unit
    cells |= prefixed(slacks.anchored(unprefixed(Rowwise, cells), offset, -offset))
    ties = None
    if model.projects:
        ties = np.zeros((2, len(place)))
        ties[0, own], ties[1, own] = 1, rows["bias"]
    cells |= packing.cell_arrays(
        1 / diagonal, offset, np.zeros(problem.count), None if ties is None else tuple(ties)
    )
    inverse = np.append(model.inverse(cells["share"].sum(axis=0, dtype=np.float64)) * (free > 0), 1).astype(
        np.float32
    )
    return replace(tile, steps=replace(tile.steps, cells=context.put(**cells, inverse=inverse)))


class TileStepping(Stepping):
    """Its overlap has a line for each measure's sums and one for the pooled ones.

    All tiles share a last slot, in which that line has the fixed-point error.
    """

    def __init__(self, context: Context, operands: Operands, tiles: int = 1) -> None:
        super().__init__(context, operands)
        cells, (count, size) = self.stored, self.cells.share.shape
        self.inverse, self.limits = cells["inverse"], cells["limits"]
        self.pooled, self.average = (context.zeros(size + 1, np.float32) for _ in range(2))
        self.pooled[:] = cells.get("pooled", 0)
        self.seam_sums = size * np.arange(count)[:, None] + cells["seam"]
        self.seam_pooled = np.append(cells["seam"], size)
        self.slots = np.column_stack([cells["slots"], [-1, tiles]])
        self.terms = np.zeros((count + 1, len(self.seam_pooled)), np.float32)

    def step(self, value: np.ndarray | None, k: int) -> Overlap:
        self.run(value, 1)
        self.terms[:-1, :-1], self.terms[-1] = (
            self.now.sums.take(self.seam_sums),
            self.pooled.take(self.seam_pooled),
        )
        return Overlap(self.terms.ravel(), self.slots)

    def _join(self, totals: np.ndarray | None) -> None:
        if totals is not None:
            lines = totals.reshape(self.terms.shape)
            self.now.sums[self.seam_sums], self.pooled[self.seam_pooled] = lines[:-1, :-1], lines[-1]

    def run(self, value: np.ndarray | None, count: int) -> np.ndarray:
        self._join(value)
        kernels.averaged(self.pooled, self.inverse, self.limits, self.average)
        self.pooled[:] = kernels.steps(self.arrays, self.average, self.inverse, self.limits, count)
        return self.pooled

    def close(self, totals: np.ndarray | None = None) -> Operands:
        self._join(totals)
        return replace(self.packed, iterate=self.context.put(**self.now._asdict(), pooled=self.pooled))


def stepped(level: Executor, tiles: list[Tile], steps: range) -> list[Tile]:
    operands, start = [tile.steps for tile in tiles if tile.steps], partial(TileStepping, tiles=len(tiles))
    operands, _ = level.lockstep(start, operands, None, None, steps, [own.load for own in operands])
    return [replace(tile, steps=own) for tile, own in zip(tiles, operands, strict=True)]


def restarted(
    level: Executor, tiles: list[Tile], how: Restart, noise: float
) -> tuple[list[Tile], Residuals, float]:
    """Also the step size."""
    halves, outboxes, sizes, figures = zip(*level.map(_read_off, tiles, how), strict=True)
    items = list(zip(halves, ghosts.delivered(outboxes), figures, strict=True))
    done, found = zip(*level.map(_agreed, items, noise), strict=True)
    return list(done), Residuals.joined(found), sizes[0]


def _read_off(context: Context, tile: Tile, how: Restart) -> tuple[Tile, ghosts.Outbox, float, np.ndarray]:
    assert tile.steps
    stepping, block, origin = TileStepping(context, tile.steps), tile.block(context.problem), tile.arcs.load()
    stepping.run(None, 0)
    found, rows = restart.reading(block, origin, stepping, how), tile.rows.load()
    sums = np.zeros(found.move.shape) + found.short
    arcs.row_sums(found.columns, block.owner, sums)
    rows = {name: rows[name] for name in ("points", "numbers") if name in rows} | {
        "v": rows["v"] + found.move[:, : tile.size]
    }
    tile = replace(
        tile,
        rows=context.put(**rows),
        arcs=context.put(**found.arrays(), ghosts=origin["ghosts"]),
        steps=None,
    )
    return (
        tile,
        ghosts.shares_posted(context, tile.index, origin["ghosts"], sums=sums),
        found.step_size,
        np.array(found.figures),
    )


def _agreed(
    context: Context, item: tuple[Tile, list[Ref], np.ndarray], noise: float
) -> tuple[Tile, Residuals]:
    """Its rows get their masses, and under a constraint its multiplier, the `drift`."""
    (tile, shares, figures), problem, rows = item, context.problem, item[0].rows.load()
    totals = Totals.of(
        Block(problem, (0, problem.count)), ghosts.shares_added(shares)["sums"], rows["v"], 0.0, figures
    )
    masses, residuals = totals.read(model_of(problem), rows.get("numbers"), noise)
    drift = {} if residuals.potential_sum is None else {"drift": residuals.potential_sum}
    return replace(tile, rows=context.put(**rows, masses=masses, **drift)), replace(
        residuals, potential_sum=None
    )


def iterate(
    problem: Problem, tiles: list[Tile], tile: Tile, how: Restart
) -> tuple[Columns, np.ndarray, np.ndarray]:
    """A tile's present plans, and v on the rows that it sees. Also their numbers, or places among all."""
    own = tile.arcs.load()
    rows = ghosts.with_ghosts([other.rows for other in tiles], tile.index, own["ghosts"], "v", "numbers")
    ids, starts = (
        ghosts.seen_ids(tile.index, tile.size, own["ghosts"]),
        np.cumsum([0, *(other.size for other in tiles)]),
    )
    names = rows["numbers"] if problem.support else starts[ghosts.tiles_of(ids)] + ghosts.places_of(ids)
    if not tile.steps:
        return columns_of(own), rows["v"], names
    now = restart.reading(tile.block(problem), own, Stepping(Context(), tile.steps), how)
    return now.columns, rows["v"] + now.move, names
