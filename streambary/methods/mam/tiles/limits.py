"""Limits on the barycenter's masses, tile by tile. Only their sum ties the tiles together."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streambary.engine.executor import Context, Executor
from streambary.methods.mam.tile import Tile
from streambary.problem.problem import Problem
from streambary.problem.regions import Polytope, below_rounding, water_level
from streambary.store.refs import Ref

# A tile describes its multipliers by so many quantiles. The bound loses the square of their spacing.
QUANTILES = 256
# Each of Newton's steps is a graph, so they end once this share of the missing mass is left, or at so many.
LEFT_MISS, NEWTON_STEPS = 0.01, 6


def constrained(level: Executor, tiles: list[Tile]) -> list[Tile]:
    """With allowed masses near their own."""
    if not level.problem.region:
        return tiles
    scaling = _scaling(level, tiles) if isinstance(level.problem.region, Polytope) else (1.0, np.zeros(3))
    return level.map(_allowed, tiles, *scaling)


def _scaling(level: Executor, tiles: list[Tile]) -> tuple[float, np.ndarray]:
    """A factor for all masses, by Newton's method, and the shares of their `_rooms` that then make the sum 1.

    The factor lifts rows just under a cap to it, so what is clipped mostly stays where it was.
    """
    factor, misses = 1.0, []
    while True:
        mass, down, near, far, slope = np.sum(level.map(_room_sums, tiles, factor), axis=0)
        misses.append(abs(1 - mass))
        if not slope or misses[-1] <= LEFT_MISS * misses[0] or len(misses) > NEWTON_STEPS:
            break
        factor = np.clip(factor + (1 - mass) / slope, factor / 2, 2 * factor)
    needs, rooms = np.array([mass - 1, 1 - mass, 1 - mass - near]), np.array([-down, near, far])
    return factor, np.divide(needs, rooms, out=np.zeros(3), where=rooms > 0).clip(0, 1)


def _limits(problem: Problem, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    assert problem.region and problem.region.limits
    lower, upper = problem.region.limits
    return lower[numbers], upper[numbers]


def _rooms(masses: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The masses within their limits, and three ways for them to move.

    They may fall, or rise to twice themselves, or else further. So empty rows stay so where they can.
    """
    p = masses.clip(lower, upper)
    near = np.minimum(upper - p, p)
    return np.array([p, lower - p, near, upper - p - near])


def _room_sums(context: Context, tile: Tile, factor: float) -> np.ndarray:
    """Also the first sum's slope in the factor."""
    rows = tile.rows.only("masses", "numbers").load()
    rooms = _rooms(scaled := factor * rows["masses"], *_limits(context.problem, rows["numbers"]))
    return np.append(rooms.sum(axis=1), rows["masses"][rooms[0] == scaled].sum())


def _allowed(context: Context, tile: Tile, factor: float, shares: np.ndarray) -> Tile:
    rows = tile.rows.load()
    p, limits = factor * rows["masses"], _limits(context.problem, rows["numbers"])
    if shares.any():
        p = np.einsum("k,kr->r", np.append(1, shares), _rooms(p, *limits))
    return replace(tile, rows=context.put(**rows | {"masses": p.clip(*limits)}))


class Multiplier(NamedTuple):
    """Σ_m v^m on a tile's listed rows, in a `block`.

    The rows up to each of its `quantiles` have so much more `room` between their limits. Their lower limits
    add up to `least`.
    """

    block: Ref
    quantiles: np.ndarray
    room: np.ndarray
    least: float


def multiplier(context: Context, numbers: np.ndarray, drift: np.ndarray) -> Multiplier:
    (lower, upper), values = _limits(context.problem, numbers), np.unique(drift)
    quantiles = values[:: -max(len(values) // QUANTILES, 1)][::-1]
    # Most rows are at no limit, and have none.
    quantiles = np.union1d(quantiles, [0.0, values[values < 0].max(initial=values[0])])
    room = np.bincount(np.searchsorted(quantiles, drift), upper - lower, len(quantiles))
    return Multiplier(context.put(numbers=numbers, drift=drift), quantiles, room, lower.sum())


def least(run: Executor, multipliers: list[Multiplier]) -> float:
    """As `Region.least`. Any price for the masses' sum gives a bound, so a near one will do."""
    blocks, quantiles, room, lowest = zip(*multipliers, strict=True)
    price = 0.0
    if isinstance(run.problem.region, Polytope):
        price = water_level(np.concatenate(quantiles), np.concatenate(room), 1 - sum(lowest))
    return below_rounding(np.array([price, *run.map(_least, blocks, price)]))


def _least(context: Context, block: Ref, price: float) -> float:
    own = block.load()
    (lower, upper), net = _limits(context.problem, own["numbers"]), own["drift"] - price
    return below_rounding(net * np.where(net < 0, upper, lower))
