"""Two solvers for one problem, of which a run goes on with the one that its state belongs to."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from streambary.engine.executor import Executor
from streambary.engine.memory import Needs
from streambary.engine.solver import Goal, Solver, Standing, Theta


class Switch(Solver):
    """A new run starts with `first`, whose states are of the type `own`.

    `other` makes the solver for any other state, such as that of a store which an earlier release began.
    """

    def __init__(self, first: Solver, own: type, other: Callable[[], Solver]) -> None:
        super().__init__(first.problem)
        self.first, self.own, self._other = first, own, other

    @cached_property
    def other(self) -> Solver:
        return self._other()

    def solver_of(self, state: Any) -> Solver:
        return self.first if state is None or isinstance(state, self.own) else self.other

    def needs(self) -> Needs:
        return self.first.needs()

    def needs_for(self, tol: float) -> Needs:
        return self.first.needs_for(tol)

    def first_needs(self) -> Needs:
        return self.first.first_needs()

    def start(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        return self.first.start(run, standing, goal)

    def step(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        return self.solver_of(standing.state).step(run, standing, goal)

    def finish(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        return self.solver_of(standing.state).finish(run, standing, goal)

    def resumed(self, standing: Standing, tol: float) -> Standing:
        return self.solver_of(standing.state).resumed(standing, tol)

    def error(self, standing: Standing) -> float | None:
        return self.solver_of(standing.state).error(standing)

    def theta_points(self, standing: Standing) -> np.ndarray:
        return self.solver_of(standing.state).theta_points(standing)

    def theta(self, standing: Standing, m: int, first: int, stop: int) -> Theta:
        return self.solver_of(standing.state).theta(standing, m, first, stop)

    def potentials(self, standing: Standing) -> np.ndarray | None:
        return self.solver_of(standing.state).potentials(standing)

    def remark(self, standing: Standing) -> str | None:
        return self.solver_of(standing.state).remark(standing)
