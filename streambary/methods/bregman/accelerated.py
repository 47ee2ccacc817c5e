"""FastIBP as printed. The paper's λ is b here, and its τ is a. Blocks hold its x̌, and leads its x̃."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from streambary.engine.executor import Context, Executor, Sums
from streambary.engine.solver import Goal, Standing
from streambary.kernels.sums import dot
from streambary.methods.bregman.projection import Rule, distance, exp, fit, log_total, weighted
from streambary.methods.bregman.solver import Iterate, Projections
from streambary.methods.transport.exact import DENSE
from streambary.methods.transport.gibbs import Gibbs
from streambary.problem.block import Block
from streambary.problem.division import Span, spans
from streambary.problem.problem import Problem
from streambary.store.refs import Ref


class Accelerated(Projections):
    """Algorithm 1."""

    arrays = 4

    def begun(self, run: Executor, bounds: list[int], earlier: list[Ref] | None, steps: int) -> Iterate:
        iterate = super().begun(run, bounds, earlier, steps)
        items = list(zip(spans(bounds), iterate.blocks, strict=True))
        leads, (phi,) = run.fold(_lead, items, iterate.log_p if earlier else None, self.rule(steps))
        return replace(iterate, leads=leads, phi=phi)

    def advance(self, run: Executor, iterate: Iterate, count: int, tol: float) -> tuple[Iterate, int, float]:
        return run.together(_advance, self.seconds, iterate, self.rule(iterate.steps), count, tol)


class Guaranteed(Projections):
    """Algorithm 2, around any solver of the entropic problem.

    Its rounding gives the barycenter Σ α π 1, and dense plans to it. The optimal plans stand in for
    those: they are sparse, and cost no more.
    """

    def __init__(self, problem: Problem, block_size: int | None, epsilon: float) -> None:
        size, atoms = problem.rows.size, int(problem.sizes.max())
        super().__init__(problem, block_size, epsilon / (4 * math.log(max(size, atoms, 2))), False)
        share = epsilon / max(4 * problem.cost.ceiling(problem), epsilon)
        self.smoothing, self.enough = share / 4, share / 2
        self.exact_plans = problem.squared or size * atoms <= DENSE

    def step(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        return super().step(run, standing, replace(goal, tol=min(goal.tol, self.enough)))

    def error(self, standing: Standing) -> float | None:
        residual = super().error(standing)
        return residual if residual is not None and residual <= self.enough else None


def _advance(
    run: Executor, iterate: Iterate, rule: Rule, count: int, tol: float
) -> tuple[Iterate, int, float]:
    parts, blocks, leads = spans(iterate.bounds), iterate.blocks, iterate.leads or []
    log_p, theta, phi = iterate.log_p, iterate.theta, iterate.phi

    def each(*refs: list[Ref]) -> list[tuple[object, ...]]:
        return list(zip(parts, *refs, strict=True))

    for taken in range(1, count + 1):
        spent = blocks + leads if taken > 1 else []
        slopes, (mean,) = run.fold(_slope, each(blocks, leads), log_p, theta, rule)
        pairs, (log_trial, phi_trial) = run.fold(_trial, each(slopes, leads), mean, theta, rule)
        trials, leads = map(list, zip(*pairs, strict=True))
        if phi_trial < phi:
            blocks, log_p = trials, log_trial
        pairs, (log_p, mean, gain) = run.fold(_project, each(blocks), log_p, rule)
        blocks, marginals = map(list, zip(*pairs, strict=True))
        (residual,) = run.fold(_residual, each(marginals), mean)[1]
        run.release(spent + slopes + trials + marginals)
        # After step 7 every plan has the mass of p.
        phi, theta = float(log_total(log_p)) - gain, theta * (math.sqrt(theta**2 + 4) - theta) / 2
        if residual <= tol:
            break
    done = replace(iterate, blocks=blocks, leads=leads, log_p=log_p, theta=theta, phi=phi, mean=mean)
    return done, taken, residual


def _gain(block: Block, b: np.ndarray, rule: Rule) -> float:
    """Σ_m α_m b·q."""
    return dot(block.weights[block.owner] * rule.masses(block), b)


def _phi(block: Block, log_marginals: np.ndarray, b: np.ndarray, rule: Rule) -> float:
    return dot(block.weights, log_total(log_marginals)) - _gain(block, b, rule)


def _lead(context: Context, item: tuple[Span, Ref], log_p: np.ndarray | None, rule: Rule) -> tuple[Ref, Sums]:
    """x̃ = x̌ at the start. Without p, a is zero."""
    block, held = Block(context.problem, item[0]), item[1].load()
    a = np.zeros_like(held["sums"]) if log_p is None else log_p - held["sums"]
    return context.put(a=a, b=held["b"]), (_phi(block, a + held["sums"], held["b"], rule),)


def _slope(
    context: Context, item: tuple[Span, Ref, Ref], log_p: np.ndarray, theta: float, rule: Rule
) -> tuple[Ref, Sums]:
    """Step 1, and the plans' marginals there."""
    block, held, lead = Block(context.problem, item[0]), item[1].load(), item[2].load()
    a = (1 - theta) * (log_p - held["sums"]) + theta * lead["a"]
    b = (1 - theta) * held["b"] + theta * lead["b"]
    kernel = Gibbs(block, rule.reg)
    logs = a + kernel.to_rows(b)
    totals = log_total(logs)
    rows, atoms = exp(logs - totals[:, None]), exp(b + kernel.to_atoms(a) - totals[block.owner])
    return context.put(a=a, b=b, rows=rows, atoms=atoms), (weighted(block, rows),)


def _trial(
    context: Context, item: tuple[Span, Ref, Ref], mean: np.ndarray, theta: float, rule: Rule
) -> tuple[tuple[Ref, Ref], Sums]:
    """Steps 2 and 3. Sums: the candidate's Σ α sums, and its φ."""
    block, slope, lead = Block(context.problem, item[0]), item[1].load(), item[2].load()
    da, db = (slope["rows"] - mean) / 4, (slope["atoms"] - rule.masses(block)) / 4
    b = slope["b"] - db
    sums = Gibbs(block, rule.reg).to_rows(b)
    kept = context.put(b=b, sums=sums), context.put(a=lead["a"] - da / theta, b=lead["b"] - db / theta)
    return kept, (weighted(block, sums), _phi(block, slope["a"] - da + sums, b, rule))


def _project(
    context: Context, item: tuple[Span, Ref], log_p: np.ndarray, rule: Rule
) -> tuple[tuple[Ref, Ref], Sums]:
    """Steps 5 and 6. The first sum is step 7."""
    block = Block(context.problem, item[0])
    a, b, sums = fit(block, item[1], log_p, rule)
    rows = exp(a + sums)
    kept = context.put(b=b, sums=sums), context.put(rows=rows)
    return kept, (weighted(block, sums), weighted(block, rows), _gain(block, b, rule))


def _residual(context: Context, item: tuple[Span, Ref], mean: np.ndarray) -> tuple[None, Sums]:
    return None, (distance(Block(context.problem, item[0]), item[1].load()["rows"], mean),)
