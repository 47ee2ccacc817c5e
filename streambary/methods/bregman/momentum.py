"""IBP with Nesterov's momentum on the atoms' logarithms b, restarted whenever it stops helping.

With the rows' logarithms at their best, the dual objective φ is a convex function of b alone, and an IBP
iteration is a descent step on it in the entropy's own metric. Momentum on that step takes about the square
root of IBP's iterations, at the same two kernel products each.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streambary.engine.executor import Context, Executor, Sums
from streambary.kernels.sums import dot
from streambary.methods.bregman.projection import Rule, distance, exp, log_total, weighted
from streambary.methods.bregman.solver import Iterate, Projections
from streambary.methods.transport.gibbs import Gibbs
from streambary.problem.block import Block
from streambary.problem.division import Span, spans
from streambary.store.refs import Ref

# φ must rise by this share of its terms before that counts as more than rounding.
NOISE = 1e-13


class Momentum(Projections):
    """A block also holds the last a, and `plain`, b without momentum. θ is 1/k, k steps after a restart."""

    arrays = 2

    def advance(self, run: Executor, iterate: Iterate, count: int, tol: float) -> tuple[Iterate, int, float]:
        return run.together(_advance, self.seconds, iterate, self.rule(iterate.steps), count, tol)


def _advance(
    run: Executor, iterate: Iterate, rule: Rule, count: int, tol: float
) -> tuple[Iterate, int, float]:
    parts, blocks, log_p = spans(iterate.bounds), iterate.blocks, iterate.log_p
    theta, phi, mean, residual = iterate.theta, iterate.phi, None, np.inf
    for taken in range(1, count + 1):
        pace, spent = (1 - theta) / (1 + 2 * theta), blocks if taken > 1 else []
        items = list(zip(parts, blocks, strict=True))
        blocks, (log_p, residual, uphill, gain) = run.fold(_step, items, log_p, pace, rule)
        before, phi = phi, float(log_total(log_p)) - gain
        theta = 1.0 if uphill > 0 else theta / (1 + theta)
        if residual <= tol or not phi <= before + NOISE * (1 + abs(gain)):
            spent, items = spent + blocks, list(zip(parts, blocks, strict=True))
            blocks, (log_p, gain) = run.fold(_withdrawn, items, rule)
            theta, phi = 1.0, float(log_total(log_p)) - gain
        run.release(spent)
        if residual <= tol:
            residual, mean = _checked(run, list(zip(parts, blocks, strict=True)))
            break
    return (
        replace(iterate, blocks=blocks, log_p=log_p, theta=theta, phi=phi, mean=mean, leads=None),
        taken,
        residual,
    )


def _step(
    context: Context, item: tuple[Span, Ref], log_p: np.ndarray, pace: float, rule: Rule
) -> tuple[Ref, Sums]:
    """Sums: Σ α sums; the columns' error before the step; φ's slope along the move; and Σ α q·b."""
    block, held = Block(context.problem, item[0]), item[1].load()
    kernel, masses = Gibbs(block, rule.reg), rule.masses(block)
    a = log_p - log_total(log_p) - held["sums"]
    plain, shares = np.log(masses) - kernel.to_atoms(a), block.weights[block.owner] * masses
    excess = shares * np.expm1(np.minimum(held["b"] - plain, 700))
    move = plain - held.get("plain", held["b"])
    b = plain + pace * move
    sums = kernel.to_rows(b)
    kept = context.put(b=b, sums=sums, plain=plain, a=a)
    return kept, (weighted(block, sums), float(np.abs(excess).sum()), dot(excess, move), dot(shares, b))


def _withdrawn(context: Context, item: tuple[Span, Ref], rule: Rule) -> tuple[Ref, Sums]:
    """The last step without its momentum, which never raises φ."""
    block, held = Block(context.problem, item[0]), item[1].load()
    sums = Gibbs(block, rule.reg).to_rows(held["plain"])
    gain = dot(block.weights[block.owner] * rule.masses(block), held["plain"])
    return context.put(b=held["plain"], sums=sums, a=held["a"]), (weighted(block, sums), gain)


def _checked(run: Executor, items: list[tuple[Span, Ref]]) -> tuple[float, np.ndarray]:
    """The paper's residual, for plans with exact columns, and the mean of their row sums."""
    (mean,) = run.fold(_marginals, items, None)[1]
    return run.fold(_marginals, items, mean)[1][0], mean


def _marginals(context: Context, item: tuple[Span, Ref], mean: np.ndarray | None) -> tuple[None, Sums]:
    block, held = Block(context.problem, item[0]), item[1].load()
    rows = exp(held["a"] + held["sums"])
    return None, (weighted(block, rows) if mean is None else distance(block, rows, mean),)
