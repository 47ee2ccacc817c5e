"""The frame of a method that stops on a residual of its own, and whose answer is its last iterate."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streambary.engine.executor import Executor
from streambary.engine.records import record
from streambary.engine.solver import Answer, Goal, Solver, Standing


@record("approximate")
@dataclass(frozen=True)
class Course:
    """`iterate` is the method's own record. The answer is that of iteration `appraised`.

    The residual last fell clearly at iteration `progressed`, to `mark`.
    """

    iterate: Any
    residual: float = np.inf
    appraised: int = -1
    mark: float = np.inf
    progressed: int = 0


class Approximate(Solver):
    """`stride` iterations make a step. An appraisal costs about as much as `appraisal_cost` of them.

    A run has stalled when its residual has not fallen for `patience` iterations and most of its length.
    """

    keeps_best = False
    stride = 10
    appraisal_cost = 1000
    patience = 10_000

    @abstractmethod
    def first(self, run: Executor) -> Any:
        """The first iterate: a `record` of arrays and blocks."""

    @abstractmethod
    def advance(self, run: Executor, iterate: Any, count: int, tol: float) -> tuple[Any, int, float]:
        """At most `count` iterations. Returns the iterate, how many were taken, and the residual."""

    @abstractmethod
    def appraise(self, run: Executor, iterate: Any) -> tuple[Answer, float | None]:
        """The iterate's barycenter with feasible plans, and a lower bound if it gives one."""

    def start(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        return replace(standing, state=Course(self.first(run)))

    def step(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        course: Course = standing.state
        iterate, count, residual = self.advance(
            run, course.iterate, min(self.stride, goal.iterations), goal.tol
        )
        if np.isnan(residual):
            return replace(standing, halt="diverged")
        course, iterations = replace(course, iterate=iterate, residual=residual), standing.iterations + count
        if residual < 0.99 * course.mark:
            course = replace(course, mark=residual, progressed=iterations)
        stalled = residual > goal.tol and iterations > 4 * course.progressed + self.patience
        standing = replace(standing, state=course, iterations=iterations, halt="stalled" if stalled else None)
        due = iterations >= 2 * course.appraised + self.appraisal_cost
        return self.finish(run, standing, goal) if due or stalled or residual <= goal.tol else standing

    def finish(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        course: Course = standing.state
        if course.appraised == standing.iterations:
            return standing
        answer, lower = self.appraise(run, course.iterate)
        state, notes = replace(course, appraised=standing.iterations), {"residual": course.residual}
        return replace(standing, answer=answer, state=state, notes=notes).improved(lower=lower)

    def residual(self, standing: Standing) -> float | None:
        return float(standing.state.residual) if standing.state else np.inf

    def error(self, standing: Standing) -> float | None:
        """A residual counts only once the answer is the iterate's."""
        course = standing.state
        return course.residual if course and course.appraised == standing.iterations else None
