"""Algorithm 1: accelerated mirror descent on the masses of a listed support."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streambary.engine.executor import Context, Executor, Sums
from streambary.engine.memory import Needs
from streambary.engine.records import record
from streambary.engine.solver import Answer, Standing
from streambary.kernels.sums import dot
from streambary.methods.appraisal import appraisal_bytes, appraise
from streambary.methods.approximate import Approximate
from streambary.methods.descent.coupling import couple, coupling_bytes
from streambary.methods.descent.simplex import Allowed, normalized, spread
from streambary.methods.pricing.listed import price_floor
from streambary.methods.transport.gibbs import Gibbs, gibbs_bytes, product_work
from streambary.problem import precision
from streambary.problem.block import Block
from streambary.problem.division import Span, cut_blocks, split
from streambary.problem.problem import Problem

# Sinkhorn's iteration stops at this share of the last step's length, or after this many rounds.
INNER_SHARE, INNER_ROUNDS = 0.3, 20
# A step is short enough to stop between: about this many nanoseconds, and iterations at most.
STEP_WORK, MOST_STRIDE = 2e9, 5
# Lighter rows take no part in an exact transport. They are priced afterwards.
LIGHTEST = 1e-12


@record("smoothed-descent")
@dataclass(frozen=True)
class Smoothed:
    """The logarithms of â, ã, the last a and Sinkhorn's v, the gradient at a, t₀, and t since a restart."""

    mean: np.ndarray
    lead: np.ndarray
    point: np.ndarray
    scaling: np.ndarray
    gradient: np.ndarray
    step: float
    age: int = 0
    residual: float = 1.0


@record("exact-descent")
@dataclass(frozen=True)
class Subgradients:
    """â, the cheapest a and its cost, the last potentials, and sums under the weights β.

    The sums are of the potentials, the subgradients, and their squared lengths (under β²).
    """

    mean: np.ndarray
    best: np.ndarray
    cost: float
    f: np.ndarray
    potentials: np.ndarray
    gradients: np.ndarray
    squares: float = 0.0
    age: int = 0


class _Listed(Approximate):
    def __init__(self, problem: Problem, block_size: int | None, allowed: Allowed) -> None:
        super().__init__(problem)
        work = problem.rows.size * (problem.sizes + 8.0)
        self.bounds, self.allowed = cut_blocks(work, 4e6, problem.sizes, block_size), allowed
        self.widest = int(np.diff(self.bounds).max())

    def outset(self) -> Standing:
        """A single point has no entropy, so it may be no answer."""
        standing = super().outset()
        barred = replace(standing, answer=replace(standing.answer, objective=np.inf))
        return barred if self.allowed.floor else standing

    def _needs(self, task: int) -> Needs:
        problem = self.problem
        rows, atoms = problem.rows.size, len(problem.masses)
        task = max(task, appraisal_bytes(problem, self.widest))
        return Needs(400 * rows + 100 * atoms, task, 16 * (problem.count * rows + 3 * atoms))

    def _appraised(self, run: Executor, p: np.ndarray, f: np.ndarray) -> tuple[Answer, float | None]:
        answer, lower = appraise(run, self.bounds, p, f)
        if self.allowed.floor:
            problem, floor = self.problem, price_floor(run, self.bounds, f)
            within = precision.lowered(problem, np.array(self.allowed.least(floor)))
            lower = max(lower or 0.0, precision.dual_value(problem, problem.masses, f) + float(within))
        return answer, lower


class SmoothDescent(_Listed):
    """t₀ follows the curvature met, and the momentum starts afresh when it points uphill.

    Iterates are averaged as logarithms, since the answer's masses span hundreds of orders of magnitude.
    """

    appraisal_cost = 100
    patience = 500

    def __init__(self, problem: Problem, block_size: int | None, allowed: Allowed, reg: float) -> None:
        super().__init__(problem, block_size, allowed)
        self.reg = reg
        self.stride = int(
            np.clip(STEP_WORK / (2 * INNER_ROUNDS * product_work(problem).sum()), 1, MOST_STRIDE)
        )

    def needs(self) -> Needs:
        return self._needs(gibbs_bytes(self.problem, self.widest) + 64 * self.widest * self.allowed.size)

    def first(self, run: Executor) -> Smoothed:
        even = normalized(np.zeros(self.allowed.size))
        return Smoothed(even, even, even, np.log(self.problem.masses), 0 * even, 0.1 / self.reg)

    def gradient(
        self, run: Executor, point: np.ndarray, scaling: np.ndarray, within: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Algorithm 3: +reg·log u, centred (the paper prints a minus), log v, and the marginals' error."""
        items = split(self.problem, self.bounds, scaling)
        kept, (log_u, error) = run.fold(_sinkhorn, items, point, self.reg, within)
        return self.reg * (log_u - dot(np.exp(point), log_u)), np.concatenate(kept), error

    def advance(
        self, run: Executor, iterate: Smoothed, count: int, tol: float
    ) -> tuple[Smoothed, int, float]:
        for taken in range(1, count + 1):
            iterate = self._iteration(run, iterate)
            if iterate.residual <= tol:
                return iterate, taken, iterate.residual
        return iterate, count, iterate.residual

    def _iteration(self, run: Executor, last: Smoothed) -> Smoothed:
        project, beta = self.allowed.project, 1 + last.age / 2
        point = project(last.mean + (last.lead - last.mean) / beta)
        within = INNER_SHARE * last.step * self.reg * last.residual
        gradient, scaling, error = self.gradient(run, point, last.scaling, within)
        p = np.exp(point)
        moved = p - np.exp(last.point)
        bend, length = dot(gradient - last.gradient, moved), dot(point - last.point, moved)
        # One round moves the gradient by at most reg times the change in log a, which makes this step safe.
        step, safe = min(1.1 * last.step, 1 / self.reg), 1 / (INNER_ROUNDS * self.reg)
        if bend > 0 and length > 0:
            step = min(step, max(0.7 * length / bend, last.step / 4, safe / 2))
        lead = project(last.lead - step * beta * gradient)
        mean = project(last.mean + (lead - last.mean) / beta)
        residual = float(
            np.abs(np.exp(project(point - step * gradient)) - p).sum() / (step * self.reg) + error
        )
        if error > within:
            # The gradient lags behind the masses. Momentum would feed the swing, and looking ahead damps it.
            mean = project(point - safe * (1.5 * gradient - 0.5 * last.gradient))
        elif last.age and dot(gradient, np.exp(mean) - np.exp(last.mean)) > 0:
            mean = project(point - step * gradient)
        else:
            return Smoothed(mean, lead, point, scaling, gradient, step, last.age + 1, residual)
        return Smoothed(mean, mean, point, scaling, gradient, step, 0, residual)

    def appraise(self, run: Executor, iterate: Smoothed) -> tuple[Answer, float | None]:
        problem = self.problem
        f = self.reg * problem.weights[problem.owner] * (iterate.scaling - np.log(problem.masses))
        return self._appraised(run, np.exp(iterate.point), f)


def _sinkhorn(
    context: Context, item: tuple[Span, np.ndarray], point: np.ndarray, reg: float, within: float
) -> tuple[np.ndarray, Sums]:
    block, log_v = Block(context.problem, item[0]), item[1]
    kernel, log_q = Gibbs(block, reg), np.log(block.masses)
    shares = block.weights[block.owner] * block.masses
    for _ in range(INNER_ROUNDS):
        context.check()
        log_u = point - kernel.to_rows(log_v)
        before, log_v = log_v, log_q - kernel.to_atoms(log_u)
        error = dot(shares, np.abs(np.expm1(np.minimum(before - log_v, 700))))
        if error <= max(within, 1e-15) * block.weights.sum():
            break
    return log_v, ((block.weights[:, None] * log_u).sum(axis=0), error)


class ExactDescent(_Listed):
    """No fixed t₀ converges on a piecewise linear objective, so it falls as subgradients add up.

    The residual is the gap between the cheapest iterate and the mean of the subgradients' planes.
    """

    stride = 5
    appraisal_cost = 20

    def needs(self) -> Needs:
        problem = self.problem
        return self._needs(coupling_bytes(problem.rows.size, int(problem.sizes.max()), problem.squared))

    def first(self, run: Executor) -> Subgradients:
        even, f = np.full(self.allowed.size, 1 / self.allowed.size), np.zeros(len(self.problem.masses))
        return Subgradients(even, even, np.inf, f, f, 0 * even)

    def advance(
        self, run: Executor, iterate: Subgradients, count: int, tol: float
    ) -> tuple[Subgradients, int, float]:
        taken, residual = 0, np.inf
        while taken < count and (not taken or residual > tol):
            iterate, taken = self._iteration(run, iterate), taken + 1
            weight = _weight(iterate.age)
            lower = dot(self.problem.masses, iterate.potentials / weight)
            lower += self.allowed.least(iterate.gradients / weight)
            vanishes = precision.vanishes(self.problem, iterate.cost)
            residual = 0.0 if vanishes else max(1 - lower / iterate.cost, 0.0)
        return iterate, taken, residual

    def _lead(self, gradients: np.ndarray, squares: float) -> np.ndarray:
        return np.exp(self.allowed.project(-gradients / (squares**0.5 or 1.0)))

    def _iteration(self, run: Executor, last: Subgradients) -> Subgradients:
        beta = 1 + last.age / 2
        p = last.mean + (self._lead(last.gradients, last.squares) - last.mean) / beta
        kept, (cost, gradient) = run.fold(_duals, split(self.problem, self.bounds, last.f), p)
        f, gradients = np.concatenate(kept), last.gradients + beta * gradient
        squares = last.squares + (beta * spread(p, gradient)) ** 2
        mean = last.mean + (self._lead(gradients, squares) - last.mean) / beta
        best, cost = (p, cost) if cost < last.cost else (last.best, last.cost)
        return Subgradients(mean, best, cost, f, last.potentials + beta * f, gradients, squares, last.age + 1)

    def appraise(self, run: Executor, iterate: Subgradients) -> tuple[Answer, float | None]:
        return self._appraised(run, iterate.best, iterate.potentials / (_weight(iterate.age) or 1.0))


def _weight(age: int) -> float:
    """Σ β over this many iterations."""
    return age * (age + 3) / 4


def _duals(context: Context, item: tuple[Span, np.ndarray], p: np.ndarray) -> tuple[np.ndarray, Sums]:
    rows, used = context.problem.rows, np.flatnonzero(p > LIGHTEST)
    heavy, masses = rows if len(used) == len(p) else rows.subset(used), p[used] / p[used].sum()
    f, cost, gradient = item[1].copy(), 0.0, np.zeros(len(p))
    for measure, own in Block(context.problem, item[0]).parts(1):
        context.check()
        costs = measure.costs(heavy)
        found = couple(context, costs, masses, (costs.best_atoms(f[own])[0].ravel(), f[own]))
        f[own], cost = found.f - dot(measure.masses, found.f), cost + found.cost
        gradient += measure.costs(rows).best_atoms(f[own])[0].ravel()
    return f, (cost, gradient)
