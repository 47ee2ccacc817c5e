"""Exact transport between large point sets, by column generation from coarse to fine.

The network simplex sees only a few arcs for each point: those that a coarser problem suggests, and those that
pricing finds. It ends when pricing finds no arc that the simplex has not seen.
"""

from __future__ import annotations

import numpy as np

from streambary import attempt
from streambary.kernels import flow
from streambary.kernels.sums import dot
from streambary.kernels.trees import tree_order
from streambary.methods.transport.network_simplex import Transport, simplex, without_dust
from streambary.methods.transport.pairs import Pairs

# Points that merge into one of the next coarser level.
GROUP = 4
# A level with this few points in all is solved on every arc.
COARSEST_POINTS = 200
# Each point brings in this many of its cheapest arcs. With fewer, most problems need one more pass.
RIVALS = 10
# A coarse level only has to suggest arcs, so it ends at this gap.
COARSE_GAP = 1e-3
# The simplex resolves costs to about this share of their sum.
EXACT_GAP = 1e-10
# An arc enters only if it beats those that the simplex saw by this share of its terms, which is no rounding.
NOISE = 1e-14

Arcs = tuple[np.ndarray, np.ndarray]


def optimal_plan(
    pairs: Pairs, a: np.ndarray, b: np.ndarray, price: float | None = None, gap: float = EXACT_GAP
) -> Transport:
    """From the masses a on the rows to b on the columns. With a `price`, mass may stay out at that cost."""
    if len(a) + len(b) <= COARSEST_POINTS:
        row, column = np.indices((len(a), len(b)), np.int32).reshape(2, -1)
        arcs, f = (row, column), np.zeros(len(b))
    else:
        arcs, f = _from_coarser(pairs, a, b, price)
    plan, arcs = _generated(pairs, a, b, price, gap, arcs, f)
    if NOISE * dot(b, np.abs(plan.potential)) > gap * plan.cost:
        # A group that spanned far clusters leaves potentials so large that they have lost their digits.
        again = _generated(pairs, a, b, price, gap, arcs, np.zeros(len(b)))[0]
        plan = again if again.cost <= (1 + gap) * plan.cost else plan
    return plan


def _generated(
    pairs: Pairs, a: np.ndarray, b: np.ndarray, price: float | None, gap: float, arcs: Arcs, f: np.ndarray
) -> tuple[Transport, Arcs]:
    """From arcs that hold a feasible plan, and a guess at the columns' potentials."""
    ceiling = np.inf if price is None else price
    values, near = pairs.best_columns(f, RIVALS)
    v = values[:, 0].clip(max=ceiling)
    while True:
        attempt.check()
        far = pairs.best_rows(v, RIVALS)[1]
        row = np.concatenate([arcs[0], np.nonzero(near >= 0)[0], far[far >= 0]], dtype=np.int32)
        column = np.concatenate([arcs[1], near[near >= 0], np.nonzero(far >= 0)[0]], dtype=np.int32)
        arcs = row, column = flow.distinct(row, column, np.zeros(len(row)), len(a), len(b))[:2]
        cost = pairs.at(row, column)
        plan, v = _restricted(a, b, price, arcs, cost, values[:, 0].clip(max=ceiling), f)
        f = plan.potential
        values, near = pairs.best_columns(f, RIVALS)
        least = values[:, 0].clip(max=ceiling)
        firsts = np.searchsorted(row, np.arange(len(a)))
        seen = np.minimum.reduceat(cost - f[column], firsts).clip(max=ceiling)
        missed = seen - least > NOISE * (np.abs(least) + np.abs(f[near[:, 0]]))
        if not missed.any() or plan.cost - dot(a, least) - dot(b, f) <= gap * plan.cost:
            return plan, arcs


def _restricted(
    a: np.ndarray,
    b: np.ndarray,
    price: float | None,
    arcs: Arcs,
    cost: np.ndarray,
    v: np.ndarray,
    f: np.ndarray,
) -> tuple[Transport, np.ndarray]:
    """The best plan on these arcs, and the rows' potentials. Costs less v and f need far fewer pivots."""
    from scipy.sparse import coo_array, csr_array

    (row, column), rows, columns = arcs, len(a), len(b)
    reduced = cost - v[row] - f[column]
    if price is not None:  # A spare row and a spare column take what stays out, and meet at no cost.
        row = np.concatenate([row, np.arange(rows), np.full(columns + 1, rows)])
        column = np.concatenate([column, np.full(rows, columns), np.arange(columns + 1)])
        reduced = np.concatenate([reduced, price - v, price - f, [0.0]])
        # Each is more than the other side needs, so that they always meet and their potentials cancel.
        a, b = np.append(a, a.sum() + 2 * b.sum()), np.append(b, 2 * a.sum() + b.sum())
    total = a.sum()
    flows, dv, df = simplex(coo_array((reduced.clip(0), (row, column))), a / total, b / total)
    row, column, mass = without_dust(flows.row, flows.col, flows.data, a / total, b / total)
    real = (row < rows) & (column < columns)
    paid = 0.0 if price is None else price * total * mass[(row < rows) != (column < columns)].sum()
    order = np.flatnonzero(real)[np.argsort(row[real], kind="stable")]
    row, column, mass = row[order], column[order], total * mass[order]
    if len(mass):
        paid += dot(mass, csr_array((cost, arcs))[row, column])
    shift = dot(b, f + df) / total if price is None else df[-1]
    f = (f + df[:columns] - shift).clip(max=np.inf if price is None else price)
    return Transport(row, column, mass, float(paid), f), v + dv[:rows] + shift


def _from_coarser(pairs: Pairs, a: np.ndarray, b: np.ndarray, price: float | None) -> tuple[Arcs, np.ndarray]:
    """The arcs between the groups that a coarser plan joins, and potentials that follow from its own."""
    left, right = _Groups(pairs.x, a, len(b)), _Groups(pairs.y, b, len(a))
    coarse = optimal_plan(pairs.subset(left.heads, right.heads), left.masses, right.masses, price, COARSE_GAP)
    v = pairs.subset(np.arange(len(a)), right.heads).best_columns(coarse.potential, 1)[0][:, 0]
    ceiling = np.inf if price is None else price
    f = pairs.best_rows(v.clip(max=ceiling), 1)[0][:, 0].clip(max=ceiling)
    row, column = np.broadcast_arrays(left.members[coarse.row, :, None], right.members[coarse.column, None])
    return (row.ravel(), column.ravel()), f


class _Groups:
    """Runs of neighbours, each with the heaviest for its head. A side that is far the smaller stays whole."""

    def __init__(self, points: np.ndarray, masses: np.ndarray, others: int) -> None:
        size, order = GROUP if GROUP * len(points) > others else 1, tree_order(points)
        self.members = np.pad(order, (0, -len(order) % size), "edge").reshape(-1, size)
        self.heads = self.members[np.arange(len(self.members)), masses[self.members].argmax(axis=1)]
        self.masses = np.add.reduceat(masses[order], np.arange(0, len(order), size))
