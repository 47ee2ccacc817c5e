"""Products with the kernel K = exp(−cost/reg), for every entropic method. The cost is not weighted by α."""

from __future__ import annotations

import numpy as np

from streambary.problem.block import Block
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.problem.tables import SLAB_ENTRIES


def default_reg(problem: Problem) -> float:
    """A small share of a typical cost."""
    return 0.01 * (problem.scale or 1.0)


def gibbs_bytes(problem: Problem, measures: int) -> int:
    """What a task needs for products on a block of this many measures, beside their arguments."""
    return 40 * max(SLAB_ENTRIES, problem.rows.size)


class Gibbs:
    """A block's kernel on the problem's listed support. Both products take logarithms and return them."""

    def __init__(self, block: Block, reg: float, rows: Support | None = None) -> None:
        self.block, self.reg, self.costs = block, reg, block.costs(rows or block.problem.rows)

    def to_rows(self, log_b: np.ndarray) -> np.ndarray:
        """log Σ_s K_rs b_s over each measure's atoms: from (atoms,) to (measures, rows)."""
        from scipy.special import logsumexp

        sums = np.full((self.block.count, self.costs.rows.size), -np.inf)
        for own, table in self.costs.tables():
            terms, owner = log_b[own, None] - table / self.reg, self.block.owner[own]
            for m in np.unique(owner):
                sums[m] = np.logaddexp(sums[m], logsumexp(terms[owner == m], axis=0))
        return sums

    def to_atoms(self, log_a: np.ndarray) -> np.ndarray:
        """log Σ_r K_rs a[m, r]: from (measures, rows) to (atoms,)."""
        from scipy.special import logsumexp

        tables, owner = self.costs.tables(), self.block.owner
        return np.concatenate([logsumexp(log_a[owner[own]] - t / self.reg, axis=1) for own, t in tables])
