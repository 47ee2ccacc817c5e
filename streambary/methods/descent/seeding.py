"""Where moving atoms start."""

import numpy as np

from streambary.engine.executor import Context
from streambary.problem.block import Block

POOL = 20_000


def shifts(block: Block) -> np.ndarray:
    """What takes each measure's mean to the barycenter's."""
    offsets = block.masses[:, None] * (block.problem.mean - block.atoms)
    return np.add.reduceat(offsets, block.starts[:-1])


def spread_points(context: Context, count: int, seed: int) -> np.ndarray:
    """k-means++ on the centred measures: draw by mass times the squared distance to earlier draws."""
    block, random = Block(context.problem, (0, context.problem.count)), np.random.default_rng(seed)
    pool, shares = block.atoms + shifts(block)[block.owner], block.weights[block.owner] * block.masses
    if len(pool) > (most := max(POOL, 4 * count)):
        pool, shares = pool[random.choice(len(pool), most, p=shares / shares.sum())], np.ones(most)
    odds, apart, chosen = shares, np.full(len(pool), np.inf), []
    for _ in range(count):
        context.check()
        chosen.append(random.choice(len(pool), p=odds / odds.sum()))
        apart = np.minimum(apart, ((pool - pool[chosen[-1]]) ** 2).sum(axis=1))
        odds = shares * apart if (shares * apart).any() else shares
    return pool[chosen]
