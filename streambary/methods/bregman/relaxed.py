"""IBP with both marginals relaxed by KL: the scalings of Chizat, Peyré, Schmitzer and Vialard (2018).

Plans are π_rs = exp(a_r + b_s − C_rs/reg). A block keeps `b`, and `sums` = log K e^b.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from streambary.engine import routes
from streambary.engine.executor import Context, Executor, Sums
from streambary.engine.solver import Answer, Standing, offer
from streambary.methods.appraisal import coarse_use, is_quick, plan_of
from streambary.methods.bregman.projection import exp, weighted
from streambary.methods.bregman.solver import Iterate, Projections
from streambary.methods.rounding import answers
from streambary.methods.transport.gibbs import Gibbs, separable
from streambary.problem import precision
from streambary.problem.block import Block
from streambary.problem.division import Span, spans
from streambary.problem.problem import Problem
from streambary.store.refs import Ref


class Relaxed(Projections):
    """`objective` is that of sparse plans with the entropic ones' marginals, divergences included."""

    def __init__(self, problem: Problem, block_size: int | None, reg: float, strength: float) -> None:
        super().__init__(problem, block_size, reg, proximal=False)
        # Each scaling goes 1 − `slack` of the way that a projection would.
        self.strength, self.slack = strength, reg / (strength + reg)

    def outset(self) -> Standing:
        """No barycenter at all, with no bound."""
        problem, nothing, rows = self.problem, np.zeros(0, np.int32), np.zeros(1, np.int64)
        plans = [Ref({"row": nothing, "atom": nothing, "mass": np.zeros(0)})]
        cost = precision.rounded_up(problem, self.strength * problem.weights @ problem.totals)
        return Standing(
            Answer(
                problem.rows.take(rows),
                np.zeros(1),
                cost,
                rows,
                [0, problem.count],
                plans,
                route=routes.START,
            ),
            None,
        )

    def first(self, run: Executor) -> Iterate:
        return self._scaled(run, Iterate(self.bounds, [None] * (len(self.bounds) - 1), np.zeros(0)))[0]  # type: ignore[list-item]

    def _scaled(self, run: Executor, iterate: Iterate) -> tuple[Iterate, float]:
        items = list(zip(spans(iterate.bounds), iterate.blocks, strict=True))
        blocks, (excess, moved) = run.fold(_scale, items, iterate.log_p, self.reg, self.slack)
        return replace(iterate, blocks=blocks, log_p=excess.logarithm / self.slack), moved

    def advance(self, run: Executor, iterate: Iterate, count: int, tol: float) -> tuple[Iterate, int, float]:
        for taken in range(1, count + 1):
            spent, (iterate, moved) = iterate.blocks, self._scaled(run, iterate)
            run.release(spent if taken > 1 else [])
            # The iteration contracts by (1 − slack)², so the whole way left is this many steps.
            if (residual := moved / self.slack) <= tol:
                break
        return iterate, taken, residual

    def appraise(self, run: Executor, iterate: Iterate) -> tuple[Answer, float | None]:
        used, _ = answers.carried(exp(iterate.log_p - iterate.log_p.max()), thin=False)
        items, p = list(zip(spans(iterate.bounds), iterate.blocks, strict=True)), exp(iterate.log_p[used])
        coarse_first, enough = coarse_use(self.problem, len(used), self.reg, tight=False)

        def answer(coarse: bool) -> Answer:
            plans, (cost,) = run.fold(_plans, items, used, iterate.log_p, self.reg, self.strength, coarse)
            objective = precision.rounded_up(self.problem, cost)
            offer(found := Answer(self.problem.rows.take(used), p, objective, used, iterate.bounds, plans))
            return found

        quick = answer(coarse=True) if coarse_first else None
        return quick if quick and enough else answer(coarse=False), None


class _LogSum:
    """The logarithm of a sum, as a summand."""

    def __init__(self, logarithm: np.ndarray) -> None:
        self.logarithm = logarithm

    def __add__(self, other: _LogSum) -> _LogSum:
        return _LogSum(np.logaddexp(self.logarithm, other.logarithm))


def _scale(
    context: Context, item: tuple[Span, Ref | None], log_p: np.ndarray, reg: float, slack: float
) -> tuple[Ref, Sums]:
    """Sums: Σ α (K e^b)^slack, and the mean move of b."""
    block, old = Block(context.problem, item[0]), item[1] and item[1].load()
    kernel = Gibbs(block, reg)
    a = (1 - slack) * (log_p - old["sums"]) if old else np.zeros((block.count, context.problem.rows.size))
    b = (1 - slack) * (np.log(block.masses) - kernel.to_atoms(a))
    sums, moved = kernel.to_rows(b), np.inf
    if old:
        moved = float(
            weighted(block, np.bincount(block.owner, block.masses * np.abs(b - old["b"])) / block.totals)
        )
    terms = np.log(block.weights)[:, None] + slack * sums
    return context.put(b=b, sums=sums), (_LogSum(np.logaddexp.reduce(terms)), moved)


def _plans(
    context: Context,
    item: tuple[Span, Ref],
    used: np.ndarray,
    log_p: np.ndarray,
    reg: float,
    strength: float,
    coarse: bool,
) -> tuple[Ref, Sums]:
    from scipy.special import kl_div

    problem, state, block = context.problem, item[1].load(), Block(context.problem, item[0])
    a, rows, p = (
        strength / (strength + reg) * (log_p - state["sums"]),
        problem.rows.subset(used),
        exp(log_p[used]),
    )
    sent, parts, cost = exp(state["b"] + Gibbs(block, reg).to_atoms(a)), [], 0.0
    for m, (one, own) in enumerate(block.parts(1)):
        context.check()
        got, total = exp(a[m, used] + state["sums"][m, used]), sent[own].sum()
        # The same problem, with this plan's marginal for the measure.
        marginal, shares = copy.copy(problem), got / got.sum()
        marginal.masses, marginal.totals = np.array(problem.masses), np.ones(problem.count)
        marginal.masses[one.columns] = sent[own] / total
        sending, f = Block(marginal, one.span), reg * one.weights[0] * state["b"][own]
        on_grid, exact = reg if separable(problem) else None, is_quick(one, rows)
        row, atom, mass = plan_of(context, sending, rows, shares, f, on_grid, exact, coarse)
        costs, mass = sending.costs(rows), total * mass
        apart = (
            kl_div(np.bincount(row, mass, len(p)), p).sum()
            + kl_div(np.bincount(atom, mass, len(one.masses)), one.masses).sum()
        )
        cost += float((mass * costs.paid(row, atom)).sum() + one.weights[0] * strength * apart)
        parts.append((row, atom + own.start, mass))
    row, atom, mass = answers.joined(*parts)
    return context.put(row=row, atom=atom, mass=mass), (cost,)
