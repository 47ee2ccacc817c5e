"""Pricing of free space in many dimensions, by descent from many starts. It proves nothing."""

from __future__ import annotations

import numpy as np

from streambary.engine.executor import Context, Executor, Sums
from streambary.methods.pricing.prices import FEW_ENTERING, Prices
from streambary.problem.block import Block
from streambary.problem.division import Span, split
from streambary.problem.support import Support

# Arcs that a pass may search: about a second.
LOCAL_ARCS = 200_000_000
# Moves to the cheapest tuple's mean. By then most starts have come to rest.
DESCENTS = 3


def price_locally(run: Executor, bounds: list[int], f: np.ndarray, rows: np.ndarray, seed: int) -> Prices:
    """Above three dimensions: descend from each row and atom to the mean of its cheapest tuple."""
    problem, random = run.problem, np.random.default_rng(seed)
    pairs = rows[random.integers(len(rows), size=(2, len(f)))]
    points = np.concatenate([rows, (pairs[0] + pairs[1]) / 2, (pairs[0] + problem.atoms) / 2])
    if len(points) > (most := max(LOCAL_ARCS // len(f), FEW_ENTERING)):
        points = points[random.choice(len(points), most, replace=False)]
    for _ in range(DESCENTS):
        total, pull, held = run.fold(_descend, split(problem, bounds, f), Support(points))[1]
        pull /= held.clip(1e-300)[:, None]
        points, reduced = points + pull, total - held * (pull**2).sum(axis=1)
    return Prices(None, points[reduced < 0], reduced[reduced < 0])


def _descend(context: Context, item: tuple[Span, np.ndarray], rows: Support) -> tuple[None, Sums]:
    block = Block(context.problem, item[0])
    values, atoms = block.costs(rows).best_atoms(item[1])
    # Under TV a measure pulls only on the rows that it is to serve.
    prices = context.problem.marginals.capped(values[:, :, 0], block.weights[:, None])
    shares = block.weights[:, None] * (prices == values[:, :, 0])
    pull = sum(
        w[:, None] * (block.atoms[best[:, 0]] - rows.points) for w, best in zip(shares, atoms, strict=True)
    )
    return None, (prices.sum(axis=0), pull, shares.sum(axis=0))
