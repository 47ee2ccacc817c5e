"""IBP, its debiased form, and the proximal loop around any such solver."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streambary.engine.executor import Executor
from streambary.engine.memory import Needs
from streambary.engine.records import record
from streambary.engine.solver import Answer, Goal, Standing
from streambary.methods.appraisal import appraisal_bytes, appraise
from streambary.methods.approximate import Approximate, Course
from streambary.methods.bregman import projection
from streambary.methods.bregman.projection import Rule, exp
from streambary.methods.transport import gibbs
from streambary.problem.division import cut_blocks, spans
from streambary.problem.problem import Problem
from streambary.store.refs import Ref

# Nanoseconds: of one product on a block, and of the products of a step.
BLOCK_WORK = 1e7
STEP_WORK = 5e8
# Proximal step k is solved to a residual of INNER/k. Past MOST_STEPS rounding error is larger than that.
INNER = 0.01
MOST_STEPS = 2**30


@record("bregman")
@dataclass(frozen=True)
class Iterate:
    """The kernel is exp(−steps·C/reg). `log_p` is the next row sum, and `log_d` the debiasing factor.

    The rest is FastIBP's: its second sequence, θ, the dual objective φ, and the mean of the row sums.
    """

    bounds: list[int]
    blocks: list[Ref]
    log_p: np.ndarray
    steps: int = 1
    log_d: np.ndarray | None = None
    leads: list[Ref] | None = None
    theta: float = 1.0
    phi: float = np.inf
    mean: np.ndarray | None = None


class Projections(Approximate):
    appraisal_cost = 2000
    # Arrays over (measures, rows) in a state, and at most as many again while a step replaces them.
    arrays = 1
    smoothing = 0.0
    exact_plans = False

    def __init__(
        self, problem: Problem, block_size: int | None, reg: float, proximal: bool, debiased: bool = False
    ) -> None:
        super().__init__(problem)
        self.reg, self.proximal, self.debiased = reg, proximal, debiased
        work = gibbs.product_work(problem)
        self.bounds = cut_blocks(work, BLOCK_WORK, problem.sizes, block_size)
        self.seconds = 2e-9 * float(work.sum())
        self.stride = int(np.clip(STEP_WORK / work.sum() / self.arrays, 1, 50))

    def needs(self) -> Needs:
        problem, most = self.problem, int(np.diff(self.bounds).max())
        size, atoms = problem.rows.size, len(problem.masses)
        block = 8 * (most * size + int(np.diff(problem.starts[self.bounds]).max()))
        task = max(
            gibbs.gibbs_bytes(problem, most) + (5 + 2 * self.arrays) * block,
            appraisal_bytes(problem, most, self.exact_plans),
        )
        driver = 8 * size * (2 * problem.dimension + 8 + 2 * len(self.bounds).bit_length()) + 60 * atoms
        driver += gibbs.among_bytes(problem) if self.debiased else 0
        plans = 16 * (problem.dimension + 2)
        return Needs(driver, task, (8 * self.arrays + plans) * (problem.count * size + atoms))

    def rule(self, steps: int) -> Rule:
        return Rule(self.reg / steps, self.smoothing)

    def first(self, run: Executor) -> Iterate:
        return self.begun(run, self.bounds, None, 1)

    def begun(self, run: Executor, bounds: list[int], earlier: list[Ref] | None, steps: int) -> Iterate:
        items = [(span, earlier[i] if earlier else None) for i, span in enumerate(spans(bounds))]
        blocks, (log_p,) = run.fold(projection.begin, items, self.rule(steps))
        return Iterate(bounds, blocks, log_p, steps, np.zeros(len(log_p)) if self.debiased else None)

    def advance(self, run: Executor, iterate: Iterate, count: int, tol: float) -> tuple[Iterate, int, float]:
        return run.together(_advance, self.seconds, iterate, self.rule(iterate.steps), count, tol)

    def appraise(self, run: Executor, iterate: Iterate) -> tuple[Answer, float | None]:
        problem, reg = self.problem, self.reg / iterate.steps
        f = (
            reg
            * problem.weights[problem.owner]
            * np.concatenate(run.map(projection.atom_logs, iterate.blocks))
        )
        p = exp(iterate.log_p - iterate.log_p.max()) if iterate.mean is None else iterate.mean
        # A proximal run stops on its gap, so its plans must be as tight as they can be.
        tight = self.proximal
        return appraise(run, iterate.bounds, p, f, None if tight else reg, self.exact_plans, tight)

    def step(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        """k exact proximal steps give the entropic plans at reg/k, so k doubles at each solve."""
        if not self.proximal:
            return super().step(run, standing, goal)
        course: Course = standing.state
        old, spent = course.iterate, []
        if course.residual <= INNER / old.steps:
            if old.steps >= MOST_STEPS:
                return replace(standing, halt="stalled")
            new = self.begun(run, old.bounds, old.blocks, 2 * old.steps)
            course = Course(new, appraised=course.appraised, progressed=standing.iterations)
            spent = [*new.blocks, *(new.leads or ())]
        inner = replace(goal, tol=INNER / course.iterate.steps)
        standing = super().step(run, replace(standing, state=course), inner)
        run.release([] if standing.state is course else spent)
        return standing

    def residual(self, standing: Standing) -> float | None:
        return None if self.proximal else super().residual(standing)

    def error(self, standing: Standing) -> float | None:
        return standing.gap(self.problem) if self.proximal else super().error(standing)


def _advance(
    run: Executor, iterate: Iterate, rule: Rule, count: int, tol: float
) -> tuple[Iterate, int, float]:
    blocks, log_p, log_d = iterate.blocks, iterate.log_p, iterate.log_d
    for taken in range(1, count + 1):
        items = list(zip(spans(iterate.bounds), blocks, strict=True))
        # The residual costs a third of an iteration.
        check = taken % 5 == 0 or taken == count
        new, (log_p, residual) = run.fold(projection.project, items, log_p, rule, check)
        run.release(blocks if taken > 1 else [])
        blocks = new
        if log_d is not None:
            log_p = log_p + log_d
            own = log_d + gibbs.among_rows(run.problem, rule.reg, log_d)
            log_d = log_d + (log_p - own) / 2
            if check:
                residual += float(np.abs(exp(own) - exp(log_p)).sum())
        if residual <= tol:
            break
    return replace(iterate, blocks=blocks, log_p=log_p, log_d=log_d), taken, residual
