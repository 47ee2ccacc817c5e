"""Bregman projections of a block's plans, π_rs = exp(a_r + b_s − C_rs/reg).

A block keeps `b` and `sums` = log K e^b. Projecting onto equal row sums p makes a = log p − sums,
so a is never stored.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streambary.engine.executor import Context, Sums
from streambary.methods.transport.gibbs import Gibbs
from streambary.problem.block import Block
from streambary.problem.division import Span
from streambary.store.refs import Ref


@dataclass(frozen=True)
class Rule:
    """`smoothing` is the share of each measure's mass that is spread evenly over its atoms."""

    reg: float
    smoothing: float = 0.0

    def masses(self, block: Block) -> np.ndarray:
        if not self.smoothing:
            return block.masses
        return (1 - self.smoothing) * block.masses + (self.smoothing / block.sizes)[block.owner]


def weighted(block: Block, values: np.ndarray) -> np.ndarray:
    """Σ_m α_m values[m]."""
    return np.einsum("m,m...->...", block.weights, values)


def exp(x: np.ndarray) -> np.ndarray:
    """For masses. The floor avoids subnormal numbers, which are slow."""
    floored = np.maximum(x, -600.0)
    return np.exp(floored, out=floored)


def log_total(x: np.ndarray) -> np.ndarray:
    """log Σ exp along the last axis."""
    top = x.max(axis=-1)
    return top + np.log(exp(x - top[..., None]).sum(axis=-1))


def distance(block: Block, marginals: np.ndarray, p: np.ndarray) -> float:
    """Σ_m α_m ‖marginals[m] − p‖₁."""
    return float(weighted(block, np.abs(marginals - p).sum(axis=1)))


def begin(context: Context, item: tuple[Span, Ref | None], rule: Rule) -> tuple[Ref, Sums]:
    """From zero, or from the same potentials at twice this reg. Sums: Σ α sums."""
    block = Block(context.problem, item[0])
    b = np.zeros(len(block.masses))
    if item[1] is not None:
        # Only the part of b that is a price scales with 1/reg. The rest is the atom's mass.
        b = 2 * item[1].load()["b"] - np.log(rule.masses(block))
    sums = Gibbs(block, rule.reg).to_rows(b)
    return context.put(b=b, sums=sums), (weighted(block, sums),)


def fit(block: Block, ref: Ref, log_p: np.ndarray, rule: Rule) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Project onto the row sums p, then onto the atoms' masses. Returns a, b and sums."""
    kernel, a = Gibbs(block, rule.reg), log_p - ref.load()["sums"]
    b = np.log(rule.masses(block)) - kernel.to_atoms(a)
    return a, b, kernel.to_rows(b)


def project(
    context: Context, item: tuple[Span, Ref], log_p: np.ndarray, rule: Rule, check: bool
) -> tuple[Ref, Sums]:
    """One iteration. Sums: Σ α sums, and the residual if it is to be checked."""
    block = Block(context.problem, item[0])
    a, b, sums = fit(block, item[1], log_p, rule)
    residual = distance(block, exp(a + sums), exp(log_p)) if check else np.inf
    return context.put(b=b, sums=sums), (weighted(block, sums), residual)


def atom_logs(context: Context, ref: Ref) -> np.ndarray:
    return ref.load()["b"]
