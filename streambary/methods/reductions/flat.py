"""Atoms that span three dimensions or fewer, solved within that span."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from streambary.engine.executor import Executor
from streambary.engine.solver import Answer, Goal, Solver, Standing
from streambary.methods.reductions.base import Inner, Reduced
from streambary.problem import precision
from streambary.problem.measure import Measure
from streambary.problem.problem import Problem

# Atoms lie in a span if they are this close to it, squared and as a share of their extent. Data that was
# turned in single precision is.
FLATNESS = 1e-12


def span_of(problem: Problem) -> tuple[np.ndarray, float] | None:
    """An orthonormal basis about the mean, and the largest squared distance from its span."""
    rest = problem.atoms - problem.mean
    basis: list[np.ndarray] = []
    squares = np.einsum("sd,sd->s", rest, rest)
    extent = squares.max()
    while extent and len(basis) < 3:
        way = rest[squares.argmax()]
        for known in basis:
            way = way - (way * known).sum() * known
        basis.append(way / (way * way).sum() ** 0.5)
        rest = rest - np.einsum("sd,d->s", rest, basis[-1])[:, None] * basis[-1]
        squares = np.einsum("sd,sd->s", rest, rest)
        if squares.max() <= FLATNESS * extent:
            return np.array(basis), float(squares.max())
    return None


class Flat(Reduced):
    """Projecting lengthens no arc, so a bound within the span holds outside it.

    `whole` goes on with a run that was begun in all the dimensions.
    """

    def __init__(self, problem: Problem, solver_for: Callable[[Problem], Solver], whole: Solver) -> None:
        super().__init__(problem, solver_for)
        self.whole = whole

    @staticmethod
    def reduce(problem: Problem) -> Problem:
        span = span_of(problem)
        assert span
        points = np.einsum("sd,kd->sk", problem.atoms - problem.mean, span[0])
        measures = [
            Measure(points[own], problem.masses[own]) for own in map(problem.span, range(problem.count))
        ]
        return Problem(measures, problem.weights, None)

    @cached_property
    def _span(self) -> Any:
        return span_of(self.problem)

    @cached_property
    def _error(self) -> float:
        """How far rounding may move a point on its way into the span or out."""
        problem = self.problem
        reach = np.linalg.norm(problem.atoms - problem.mean, axis=1).max()
        return float(precision.UNIT * (8 * problem.dimension * reach + 2 * np.linalg.norm(problem.mean)))

    def answer_from(self, run: Executor, answer: Answer) -> Answer:
        points = self.problem.mean + np.einsum("rk,kd->rd", answer.points, self._span[0])
        objective = ((answer.objective + self._span[1]) ** 0.5 + 2 * self._error) ** 2
        return replace(
            answer, points=points, objective=precision.rounded_up(self.problem, objective), rows=None
        )

    def lower_from(self, lower: float) -> float:
        return float(
            max(max(lower, 0.0) ** 0.5 - self._error, 0.0) ** 2 * (1 - precision.relative_error(self.problem))
        )

    def step(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        return (super().step if isinstance(standing.state, Inner) else self.whole.step)(run, standing, goal)

    def finish(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        return (super().finish if isinstance(standing.state, Inner) else self.whole.finish)(
            run, standing, goal
        )

    def remark(self, standing: Standing) -> str | None:
        return None

    def potentials(self, standing: Standing) -> np.ndarray | None:
        if isinstance(standing.state, Inner):
            return self.inner.potentials(standing.state.standing)
        return self.whole.potentials(standing)
