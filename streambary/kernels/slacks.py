"""The variables that an unbalanced step adds: what a column leaves out, and what a row is short of.

Both are kept as arcs are: as moves over their weights, with costs over ρ. docs/bounds.md has the formulas.
"""

from typing import Any, NamedTuple

import numpy as np

from streambary.kernels.jit import uncounted, vectorized
from streambary.kernels.lanes import above, higher, load, magnitude, root, splat

# Under KL a column's price has no limit as it empties. Below this share of its due, it follows the tangent.
EMPTIEST = 1 / 16
# A tangent serves until the column's sum has changed by this share. Beyond that, a step could overshoot.
TANGENT_REACH = 0.05


class Columnar(NamedTuple):
    """A slack for each lane of the slices, or for none: one more arc of that column, which leads to no row.

    Under KL its cost is `cost`·(1/√(1 + z) − 1), where z = `excess` − `rate`·move is the share by which the
    column sends too much. Otherwise those two are empty.
    """

    weight: np.ndarray
    anchor: np.ndarray
    cost: np.ndarray
    excess: np.ndarray
    rate: np.ndarray


class Rowwise(NamedTuple):
    """A slack for each measure and row, or for none: an arc that comes from no atom."""

    weight: np.ndarray
    anchor: np.ndarray
    cost: np.ndarray


@uncounted
def _excess(slacks: Columnar, at: int, move: Any) -> tuple[Any, Any]:
    """z after this move, and the nearest z at which the cost is curved."""
    excess = load(slacks.excess, at) - load(slacks.rate, at) * move
    return excess, higher(excess, splat(slacks.rate, EMPTIEST - 1))


@uncounted
def shifted(slacks: Columnar, at: int, now: Any, guess: Any) -> tuple[Any, Any]:
    """At the level τ, some lanes' slacks move from `now` to w − slope·τ. Returns w and the slope.

    A curved cost counts as its tangent at the move `guess`.
    """
    one, cost = splat(slacks.cost, 1), load(slacks.cost, at)
    if not len(slacks.rate):
        return now - cost, one
    excess, near = _excess(slacks, at, guess)
    side = root(one + near)
    bend = cost / ((side + side) * (one + near))
    slope = one / (one + load(slacks.rate, at) * bend)
    return guess + slope * (now - guess + cost * near / (side * (one + side)) + bend * (excess - near)), slope


@uncounted
def has_strayed(slacks: Columnar, at: int, guess: Any, move: Any) -> bool:
    """Whether some lane's move is too far from the `guess` at which its tangent was taken."""
    if not len(slacks.rate):
        return False
    before, after = _excess(slacks, at, guess)[1], _excess(slacks, at, move)[1]
    reach = splat(slacks.rate, TANGENT_REACH) * (splat(slacks.rate, 1) + before)
    return bool(above(magnitude(after - before), reach))


@vectorized
def fill(
    slacks: Rowwise, m: int, short: np.ndarray, shift: np.ndarray, sums: np.ndarray, kept: Any, anchored: bool
) -> float:
    """Step a measure's row slacks as the arcs are, and add them to its `sums`. Returns the error."""
    weight, anchor, cost, error = slacks.weight[m], slacks.anchor[m], slacks.cost[m], np.float32(0)
    for r in range(len(short)):
        w = max(short[r] + shift[r] - cost[r], -anchor[r])
        move = w - short[r]
        error += weight[r] * move * move
        short[r] = kept * (w + move) if anchored else w
        sums[r] += weight[r] * short[r]
    return float(error)
