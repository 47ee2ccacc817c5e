"""The variables that an unbalanced step adds: what a column leaves out, and what a row is short of.

Both are kept as arcs are: as moves over their weights, with costs over ρ. docs/bounds.md has the formulas.
"""

from typing import Any, NamedTuple

import numpy as np

from streambary.kernels.jit import uncounted, vectorized
from streambary.kernels.lanes import higher, load, root, splat

# Under KL a column's price has no limit as it empties. Below this share of its due, it follows the tangent.
EMPTIEST = 1 / 16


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
def shifted(slacks: Columnar, left: np.ndarray, at: int) -> tuple[Any, Any]:
    """At the level τ, some lanes' slacks move to w − slope·τ. Returns w and the slope.

    A curved cost counts as its tangent at the present move, which leaves the fixed points as they are.
    """
    one, now, cost = splat(left, 1), load(left, at), load(slacks.cost, at)
    if not len(slacks.rate):
        return now - cost, one
    rate = load(slacks.rate, at)
    excess = load(slacks.excess, at) - rate * now
    near = higher(excess, splat(left, EMPTIEST - 1))
    side = root(one + near)
    bend = cost / ((side + side) * (one + near))
    slope = one / (one + rate * bend)
    return now + slope * (cost * near / (side * (one + side)) + bend * (excess - near)), slope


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
