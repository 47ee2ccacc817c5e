"""A solver that runs another on a reduced problem, and translates its bounds."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from streambary import attempt
from streambary.engine.executor import Executor
from streambary.engine.memory import Needs
from streambary.engine.records import record
from streambary.engine.solver import Answer, Goal, Solver, Standing, Theta
from streambary.problem.problem import Problem
from streambary.problem.sites import building

# The reduced problem is asked for this share of the tolerance, which leaves room for rounding.
TIGHTER = 0.999


@record("reduced")
@dataclass(frozen=True)
class Inner:
    standing: Standing


def _reduced(reduce: Callable[[Problem], Problem], problem: Problem) -> Problem:
    """Built once in each process."""
    with building:
        problem.reduced = problem.reduced or reduce(problem)
    return problem.reduced


class Reduced(Solver):
    def __init__(self, problem: Problem, solver_for: Callable[[Problem], Solver]) -> None:
        super().__init__(problem)
        self.solver_for = solver_for

    @staticmethod
    @abstractmethod
    def reduce(problem: Problem) -> Problem: ...

    @abstractmethod
    def answer_from(self, run: Executor, answer: Answer) -> Answer:
        """`run` is on the reduced problem."""

    @abstractmethod
    def lower_from(self, lower: float) -> float: ...

    def potentials_from(self, f: np.ndarray) -> np.ndarray:
        return f

    def route_from(self, inner: Standing) -> str:
        return self.inner.route(inner)

    @property
    def view(self) -> Callable[[Problem], Problem]:
        return partial(_reduced, self.reduce)

    @cached_property
    def inner(self) -> Solver:
        return self.solver_for(self.view(self.problem))

    def inner_outset(self) -> Standing:
        return self.inner.outset()

    def needs(self) -> Needs:
        return self._with_answer(self.inner.needs())

    def needs_for(self, tol: float) -> Needs:
        return self._with_answer(self.inner.needs_for(tol))

    def first_needs(self) -> Needs:
        return self._with_answer(self.inner.first_needs())

    def _with_answer(self, needs: Needs) -> Needs:
        return replace(needs, driver=needs.driver + 16 * self.problem.atoms.size)

    def start(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        return self._through(self.inner.start, run, replace(standing, state=Inner(self.inner_outset())), goal)

    def step(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        return self._through(self.inner.step, run, standing, goal)

    def finish(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        return replace(self._through(self.inner.finish, run, standing, goal), state=standing.state)

    def _through(
        self, action: Callable[..., Standing], run: Executor, standing: Standing, goal: Goal
    ) -> Standing:
        before, run = standing.state.standing, run.viewing(self.view)
        with attempt.unheard():
            after = action(run, replace(before, notes={}), replace(goal, tol=TIGHTER * goal.tol))
        answer = None if after.answer is before.answer else self.answer_from(run, after.answer)
        standing = standing.improved(answer, self.lower_from(after.lower_bound or 0.0))
        if answer:  # The route may be new even if the answer is no better.
            standing = replace(standing, answer=standing.answer.found_by(self.route_from(after)))
        return replace(
            standing, state=Inner(after), iterations=after.iterations, notes=after.notes, halt=after.halt
        )

    def potentials(self, standing: Standing) -> np.ndarray | None:
        f = self.inner.potentials(standing.state.standing)
        return None if f is None else self.potentials_from(f)

    def remark(self, standing: Standing) -> str | None:
        return self.inner.remark(standing.state.standing)

    def theta_points(self, standing: Standing) -> np.ndarray:
        return standing.answer.points if self.problem.free else self.problem.rows.points

    def theta(self, standing: Standing, m: int, first: int, stop: int) -> Theta:
        return standing.answer.as_theta(self.problem, m, first, stop)
