"""The lower bound and the rows that enter, tile by tile. Each tile prices its own box."""

from __future__ import annotations

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from streambary.engine.executor import Context, Executor
from streambary.kernels import flow, patches
from streambary.methods.mam.tile import Tile, TileBlock, support_of
from streambary.methods.mam.tiles import ghosts, limits, search
from streambary.methods.mam.tiles.search import Publication, Published, Side
from streambary.methods.pricing import boxes, listed
from streambary.methods.pricing.prices import Prices, discounted_in
from streambary.problem import precision
from streambary.problem.levels import levels
from streambary.problem.problem import Problem
from streambary.problem.regions import Pinned
from streambary.problem.support import Support
from streambary.problem.tiling import Tiling
from streambary.store.refs import Ref

# A free box first takes the atoms that come within this many spacings of the cheapest somewhere in it.
FIRST_REACH = 8.0

# choose(prices, the points with mass, the number of atoms) gives those that enter.
Choose = Callable[[Prices, np.ndarray, int], Prices]


def potentials(level: Executor, tiles: list[Tile], allowance: float) -> Published:
    """f, less what light atoms are allowed to cost the bound."""
    return Published.of(level.map(_discounted, tiles, allowance))


def _discounted(context: Context, tile: Tile, allowance: float) -> Publication:
    return published(context, tile.block(context.problem), tile.arcs.only("f").load()["f"], allowance)


def published(context: Context, block: TileBlock, f: np.ndarray, allowance: float) -> Publication:
    """With the atoms' masses, which is all that pricing needs of them."""
    problem = context.problem
    if allowance:
        f = discounted_in(problem, block.owner, block.masses, f, allowance)
    side = Side(problem, block.arrays)
    if "atoms" in vars(block):
        side.every.points = block.atoms
    return search.publish(context, side, f, masses=block.masses)


def cheap_rows(level: Executor, tiling: Tiling, tiles: list[Tile], f: Published) -> list[list[Ref]]:
    """For each tile, the listed rows that have Φ < 0."""
    return [found[0] for found in level.map(_row_prices, tiles, tiling, f, False)]


def listed_bound(
    run: Executor, tiling: Tiling, tiles: list[Tile], f: Published, are_wanted: bool = True
) -> tuple[list[list[Ref]], float | None]:
    """Also those rows, and the ones that are some atom's cheapest, if they `are_wanted`."""
    problem = run.problem
    cheap, v, multipliers = zip(*run.map(_row_prices, tiles, tiling, f, True), strict=True)
    values, outboxes = zip(
        *run.map(_transformed, list(enumerate(f.blocks)), Published.of(v), are_wanted), strict=True
    )
    least = limits.least(run, list(multipliers)) if problem.region else 0.0
    entering = [own + more for own, more in zip(cheap, ghosts.delivered(outboxes), strict=True)]
    return entering, listed.proven_sum(problem, float(np.sum(values)), least)


def _row_prices(
    context: Context, tile: Tile, tiling: Tiling, f: Published, for_bound: bool
) -> tuple[list[Ref], Publication | None, limits.Multiplier | None]:
    """For a bound also v on its territory, and under a constraint by how much those do not cancel."""
    problem = context.problem
    rows = tiling.territory(tile.index, problem.rows)
    assert rows.numbers is not None
    prices = search.cheapest(tile.index, side := Side.of_rows(problem, rows), f).values[:, :, 0]
    total = listed.summed_prices(problem, prices, problem.weights)
    cheap = Prices(None, np.flatnonzero(total < 0), total[total < 0])
    if for_bound:
        cheap = cheap.thinned(int(f.sizes[tile.index]) + 2)
    entering = [context.put(place=cheap.entering.astype(np.int32))]
    if not for_bound:
        return entering, None, None
    drift = total if isinstance(problem.region, Pinned) else np.zeros(rows.size)
    if problem.region and "drift" in (own := tile.rows.load()):
        drift[rows.places(support_of(own))] = own["drift"]
    v = listed.balanced(problem, prices, problem.weights, total, drift)
    multiplier = None
    if problem.region and problem.region.limits:
        v[:, problem.region.limits[1][rows.numbers] == 0] = -np.inf
        multiplier = limits.multiplier(context, rows.numbers, drift)
    return entering, search.publish(context, side, v), multiplier


def _transformed(
    context: Context, item: tuple[int, Ref], v: Published, are_wanted: bool
) -> tuple[float, ghosts.Outbox]:
    (index, own), problem = (item[0], item[1].load()), context.problem
    found, block = search.cheapest(index, Side(problem, own), v), TileBlock(problem, own)
    f = np.minimum(found.values[:, 0], block.weights[block.owner] * problem.marginals.ceiling)
    value, is_served = listed.transformed_value(block, f)
    wanted = np.zeros(found.size + len(found.foreign), bool)
    wanted[found.partners[is_served, 0]] = are_wanted
    return value, ghosts.posted(context, found.ids(index, np.flatnonzero(wanted)))


class Search(NamedTuple):
    """Of free space. One point at most is found in each `cell`, and `choose` says which enter, if any do."""

    accuracy: float
    cell: float
    choose: Choose | None


def free_bound(
    level: Executor, tiling: Tiling, tiles: list[Tile], f: Published, how: Search
) -> tuple[list[list[Ref]], float, float]:
    """The points that enter, the bound, and Σ q·f, which that would be if no row were cheap."""
    roots, d = f.crowns[:, :, 1], level.problem.dimension
    some = roots[:, :, patches.HEIGHT, None] > -np.inf
    low = np.where(some, roots[:, :, :d] - roots[:, :, 3 : 3 + d], np.inf).min(axis=1)
    high = np.where(some, roots[:, :, :d] + roots[:, :, 3 : 3 + d], -np.inf).max(axis=1)
    hull = boxes.hull_of_means(level.problem, low.T, high.T)
    entering, outboxes = zip(*level.map(_box_searched, tiles, tiling, f, hull, how), strict=True)
    lower, value = np.sum(
        level.map(_penalized, list(zip(f.blocks, ghosts.delivered(outboxes), strict=True))), axis=0
    )
    return list(entering), float(lower), float(value)


def _box_searched(
    context: Context,
    tile: Tile,
    tiling: Tiling,
    f: Published,
    hull: tuple[np.ndarray, np.ndarray],
    how: Search,
) -> tuple[list[Ref], ghosts.Outbox]:
    """The points that enter from within the `hull` of all means. Penalties go to their atoms' tiles.

    An atom that is left out costs `reach` more than another all over the box. That is enough while no
    penalty is as large.
    """
    problem, own = context.problem, f.blocks[tile.index].load()
    # Boxes overlap by the rounding of their corners, and more than that of their way from the mean.
    spare = precision.relative_error(problem) * np.maximum(np.abs(hull[0]), np.abs(hull[1]))
    low, high = (
        np.maximum(tiling.low[tile.index], hull[0]) - spare,
        np.minimum(tiling.high[tile.index], hull[1]) + spare,
    )
    if (low > high).any():
        return [], {}
    side, box = (
        Side(problem, own),
        boxes.box_between(problem, *boxes.centred(problem, np.array([low, high]))[:, :3]),
    )
    trees, reach = _cheapest_over(problem, tile.index, low, high, f), FIRST_REACH * levels(problem)[0].spacing
    owner = np.repeat(np.arange(problem.count, dtype=np.int32), np.diff(own["starts"]))
    while True:
        raised = [tree + reach * (np.arange(tree.shape[1]) == patches.HEIGHT) for tree in trees]
        near = [(owner, ghosts.ids_of(tile.index, np.arange(side.size)), side.every.points, own["potential"])]
        for halo in search.halos(problem, tile.index, raised, f):
            near.append(
                (np.full(len(halo.ids), halo.m, np.int32), halo.ids, halo.places.points, halo.potential)
            )
        measure, ids, points, values = map(np.concatenate, zip(*near, strict=True))
        starts, order = flow.group(measure, problem.count)
        atoms = boxes.centred(problem, points.take(order, axis=0))
        penalty, found, _ = boxes.searched(problem, atoms, values[order], starts, box, how[:2])
        if (needed := -(penalty / problem.weights[measure[order]]).min()) <= reach:
            break
        reach = 2 * needed
    entering, charged = [], np.flatnonzero(penalty)
    if how.choose:
        rows, prices = (
            tile.rows.load(),
            Prices(None, found[:, : problem.dimension] + problem.mean, found[:, 3]),
        )
        entering.append(
            context.put(place=how.choose(prices, rows["points"][rows["masses"] > 0], side.size).entering)
        )
    return entering, ghosts.posted(context, ids[order[charged]], penalty=penalty[charged])


def _cheapest_over(
    problem: Problem, index: int, low: np.ndarray, high: np.ndarray, f: Published
) -> list[np.ndarray]:
    """For each measure, a tree above φ all over a box.

    Each patch takes the atom that is cheapest at its centre. That one's cost is convex, so a plane above it
    at the corners is above it throughout.
    """
    d, count = len(low), f.blocks[index].load()["edges"].shape[1] - 1
    centres, half = ((low + high) / 2)[None], (high - low) / 2
    while len(centres) < count:
        step = np.eye(d)[half.argmax()] * half / 2
        centres, half = np.stack([centres - step, centres + step], axis=1).reshape(-1, d), half - step
    found = search.cheapest(index, Side.of_rows(problem, Support(centres)), f)
    atoms = ghosts.with_ghosts(f.blocks, index, found.foreign, "cells", "points", "potential")
    signs = 2 * np.indices((2,) * d).reshape(d, -1).T - 1
    corners = centres[:, None] + signs * (half + precision.relative_error(problem) * np.abs(centres[:, None]))
    order, trees = np.arange(count << d, dtype=np.int32), []
    for weight, values, best in zip(
        problem.weights, found.values[:, :, 0], found.partners[:, :, 0], strict=True
    ):
        points = problem.grid.points(atoms["cells"][best]) if problem.grid else atoms["points"][best]
        above = weight * ((corners - points[:, None]) ** 2).sum(axis=2) - atoms["potential"][best, None]
        above[values >= weight * problem.marginals.ceiling] = weight * problem.marginals.ceiling
        trees.append(
            patches.tree(corners.reshape(-1, d), above.ravel(), weight, order, np.arange(count + 1) << d)
        )
    return trees


def _penalized(context: Context, item: tuple[Ref, list[Ref]]) -> tuple[float, float]:
    problem, (masses, f) = context.problem, item[0].ask(itemgetter("masses", "potential"))
    penalty = np.zeros(len(f))
    for own in (ref.load() for ref in item[1]):
        penalty[own["place"]] = np.minimum(penalty[own["place"]], own["penalty"])
    return precision.dual_value(problem, masses, f + penalty), float((masses * f).sum())
