"""Share the barycenter's masses among the parts of a measure, so that each can repair its own plan.

A row goes to the parts in proportion to what they send it. Then the parts' totals are put right along the
cheapest paths through the rows on their seams. The cost of that vanishes with the plan's own error.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from streambary import work
from streambary.engine.executor import Context
from streambary.kernels import flow
from streambary.methods.rounding.paths import completed
from streambary.methods.transport.network_simplex import DUST
from streambary.problem.block import Block
from streambary.problem.division import Portion, Span
from streambary.problem.support import Support
from streambary.store.refs import Ref

# Seams that cannot carry the parts' errors are widened by this many times that mass, and then again.
WIDENING = 4


def claim(
    context: Context, part: Block, rows: Support, row: np.ndarray, mass: np.ndarray, f: np.ndarray
) -> Ref:
    """What a part sends to the rows that its arcs reach, and its price there: min c − f. A row may be -1."""
    reached = np.zeros(rows.size + 1, bool)
    reached[row] = True
    seen = np.flatnonzero(reached[:-1])
    held = np.bincount(row + 1, mass, rows.size + 1)[seen + 1]
    return context.put(row=seen.astype(np.int32), held=held, price=_price(part, rows, seen, f), f=f)


def _price(part: Block, rows: Support, which: np.ndarray, f: np.ndarray) -> np.ndarray:
    return part.costs(rows.subset(which)).best_atoms(f)[0].ravel() if len(which) else np.zeros(0)


def shared(
    context: Context, item: tuple[Span, Sequence[Portion], Sequence[Ref]], rows: Support, p: np.ndarray
) -> list[Ref]:
    """For each part its rows and their masses, which add up to its share of the measure."""
    parts, claims = (
        [Block(context.problem, item[0], portion) for portion in item[1]],
        [r.load() for r in item[2]],
    )
    wanted = np.array([part.totals[0] for part in parts]) / context.problem.totals[item[0][0]]
    row, held, price = (np.concatenate([c[name] for c in claims]) for name in ("row", "held", "price"))
    part = np.repeat(np.arange(len(parts), dtype=np.int32), [len(c["row"]) for c in claims])
    if len(bare := np.flatnonzero(np.bincount(row, minlength=len(p)) == 0)):
        least, owner = np.full(len(bare), np.inf), np.zeros(len(bare), np.int32)
        for j, (one, own) in enumerate(zip(parts, claims, strict=True)):
            found = _price(one, rows, bare, own["f"])
            owner[found < least], least = j, np.minimum(found, least)
        row, part, held, price = _extended((row, part, held, price), bare, owner, least)
    mass = _in_proportion(row, held, price, p)
    if context.problem.unbalanced:  # Each part's slacks see to its total.
        return [
            context.put(row=row[own], mass=mass[own])
            for own in ((part == j) & (mass > 0) for j in range(len(parts)))
        ]
    for attempt in itertools.count(1):
        context.check()
        stuck = _balance(row, part, mass, price, wanted)
        if not stuck or len(row) == len(p) * len(parts):
            break
        arcs = row, part, mass, price
        for j, (one, own) in enumerate(zip(parts, claims, strict=True)):
            new, cost = _beyond(one, rows, own["f"], p, arcs, j, stuck * WIDENING**attempt, WIDENING**attempt)
            arcs = _extended(arcs, new, np.full(len(new), j), cost)
        row, part, mass, price = arcs
    row, part, mass = completed((row, part, mass), p, wanted, np.zeros(len(parts), np.int32))
    part, row, mass = flow.distinct(part, row, mass, len(parts), len(p))
    edges = np.searchsorted(part, np.arange(len(parts) + 1))
    return [context.put(row=row[a:b].copy(), mass=mass[a:b].copy()) for a, b in itertools.pairwise(edges)]


Arcs = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def _extended(arcs: Arcs, row: np.ndarray, part: np.ndarray, price: np.ndarray) -> Arcs:
    new = row, part, np.zeros(len(row)), price
    a, b, c, d = (np.concatenate([old, more], dtype=old.dtype) for old, more in zip(arcs, new, strict=True))
    return a, b, c, d


def _cheapest(row: np.ndarray, price: np.ndarray, size: int) -> np.ndarray:
    least = np.full(size, np.inf)
    np.minimum.at(least, row, price)
    return least


def _in_proportion(row: np.ndarray, held: np.ndarray, price: np.ndarray, p: np.ndarray) -> np.ndarray:
    """A row that is sent nothing goes to its cheapest parts."""
    empty = np.bincount(row, held, len(p)) == 0
    held = np.where(empty[row], price == _cheapest(row, price, len(p))[row], held)
    return p[row] * (held / np.bincount(row, held, len(p))[row])


def _balance(
    row: np.ndarray, part: np.ndarray, mass: np.ndarray, price: np.ndarray, wanted: np.ndarray
) -> float:
    """Reroute `mass` in place. Returns how much found no way."""
    seam = np.flatnonzero(np.bincount(row)[row] > 1)
    seam = seam[np.argsort(row[seam], kind="stable")]
    source, moved = np.unique(row[seam], return_inverse=True)[1].astype(np.int32), mass[seam]
    excess = np.bincount(part, mass, len(wanted)) - wanted
    _, visited = flow.balance(
        source, part[seam], price[seam], moved, np.zeros(len(wanted)), excess, len(seam), DUST, 2**62
    )
    work.add(work.REPAIR, visited)
    mass[seam] = moved
    # A sum of n masses is off by n roundings at worst, and then some excess has no lack to go to.
    stuck = min(excess[excess > DUST].sum(), -excess[excess < -DUST].sum())
    return float(stuck)


def _beyond(
    one: Block, rows: Support, f: np.ndarray, p: np.ndarray, arcs: Arcs, j: int, mass: float, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that part j could take over most cheaply, up to this mass or count, with its prices."""
    row, part, _, price = arcs
    own = one.costs(rows).best_atoms(f)[0].ravel()
    extra = own - _cheapest(row, price, len(p))
    extra[row[part == j]] = np.inf
    order = np.argsort(extra, kind="stable")[: len(p) - np.count_nonzero(part == j)]
    new = order[: max(count, int(np.searchsorted(np.cumsum(p[order]), mass)) + 1)]
    return new, own[new]
