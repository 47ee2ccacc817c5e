"""What a method gives the runtime: how to start, take a step, and bound the optimum."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from streambary import attempt
from streambary.engine import routes
from streambary.engine.executor import Executor
from streambary.engine.memory import Needs
from streambary.engine.records import record
from streambary.errors import InputError
from streambary.problem import precision
from streambary.problem.costs import Matrices
from streambary.problem.division import locate
from streambary.problem.outcome import Variables
from streambary.problem.problem import Problem
from streambary.store.refs import Ref


@record("answer")
@dataclass(frozen=True)
class Answer:
    """A barycenter, feasible plans for it, and their cost.

    `rows` numbers the points within a listed support. plans[i] holds the arrays row, atom and mass for
    measures bounds[i] to bounds[i + 1]. With no plans there is one point, which takes everything.
    With `parts`, those measures have parts[i] plans in a row, each for some of their atoms.
    With `tiles`, plans[i] is for all measures, and counts its rows from tiles[i].
    With γ the objective includes γ·`distance`. It is infinite while no answer meets the constraint.
    `route` is set if anything but the method's own iterations found the answer, or proved its bound.
    """

    points: np.ndarray
    masses: np.ndarray
    objective: float
    rows: np.ndarray | None = None
    bounds: list[int] = field(default_factory=list)
    plans: list[Ref] = field(default_factory=list)
    distance: float = 0.0
    tiles: list[int] | None = None
    parts: list[int] | None = None
    route: str | None = None

    def plan(
        self, problem: Problem, m: int, atoms: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries of measure m's plan, or of a range of it: places in `points`, its atoms, and masses."""
        low, high, _ = atoms.indices(problem.sizes[m])
        if not self.plans:
            return (
                np.zeros(high - low, np.int32),
                np.arange(low, high),
                problem.masses[problem.span(m)][atoms],
            )
        (index, columns), parts = locate(problem, self.bounds, m), []
        counts = self.parts or [len(self.plans) if self.tiles else 1] * (index + 1)
        plans = self.plans[sum(counts[:index]) :][: counts[index]]
        for plan, first in zip(plans, self.tiles or [0] * len(plans), strict=False):
            entries = plan.load()
            own = (entries["atom"] >= columns.start + low) & (entries["atom"] < columns.start + high)
            parts.append(
                (entries["row"][own] + first, entries["atom"][own] - columns.start, entries["mass"][own])
            )
        row, atom, mass = map(np.concatenate, zip(*parts, strict=True))
        return row, atom, mass

    def entries(self, problem: Problem) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Those of all plans, some at a time: places in `points`, atoms of the whole problem, and masses."""
        if not self.plans:
            yield np.zeros(len(problem.masses), np.int32), np.arange(len(problem.masses)), problem.masses
            return
        counts = self.parts or [len(self.plans) if self.tiles else 1] * (len(self.bounds) - 1)
        starts = np.repeat(problem.starts[self.bounds[:-1]], counts)
        for plan, start, first in zip(self.plans, starts, self.tiles or [0] * len(starts), strict=False):
            own = plan.load()
            yield own["row"] + first, own["atom"] + start, own["mass"]

    def found_by(self, route: str | None) -> Answer:
        return replace(self, route=route)

    def as_theta(self, problem: Problem, m: int, first: int, stop: int) -> Theta:
        """For a method that has no iterate of its own."""
        row, atom, mass = self.plan(problem, m, slice(first, stop))
        return Theta(
            row if self.rows is None or problem.support is None else self.rows[row], atom - first, mass
        )


@record("standing")
@dataclass(frozen=True)
class Standing:
    """Where a run stands. `state` is the method's own, and None before the start.

    `notes` are the history's entries for this step. `halt` is a status that ends the run.
    With γ, `dual_norm` is the least γ for which `lower_bound` is proven.
    """

    answer: Answer
    lower_bound: float | None = 0.0
    state: Any = None
    iterations: int = 0
    notes: dict[str, float] = field(default_factory=dict)
    halt: str | None = None
    dual_norm: float = 0.0

    def improved(
        self, answer: Answer | None = None, lower: float | None = None, norm: float = 0.0
    ) -> Standing:
        """Keeps the better of each bound."""
        best = answer if answer and answer.objective < self.answer.objective else self.answer
        if lower is None or (self.lower_bound is not None and not lower > self.lower_bound):
            return replace(self, answer=best)
        return replace(self, answer=best, lower_bound=lower, dual_norm=norm)

    def gap(self, problem: Problem | float) -> float | None:
        """What the two bounds give. Given only a typical cost, it takes no objective above 0 for rounding."""
        objective = self.answer.objective
        if self.lower_bound is None or objective == np.inf:
            return None
        if objective == 0 or (isinstance(problem, Problem) and precision.vanishes(problem, objective)):
            return 0.0
        return (objective - self.lower_bound) / objective


@dataclass(frozen=True)
class Goal:
    """The tolerance, and how many more iterations a step may take."""

    tol: float
    iterations: int


@dataclass(frozen=True)
class Theta:
    """Some columns of θ, as a sparse part less a shift for each row and a level for each column."""

    row: np.ndarray
    column: np.ndarray
    value: np.ndarray
    shift: np.ndarray | None = None
    level: np.ndarray | None = None


class Solver(ABC):
    """A method bound to a problem. It keeps no state: all of that is in the `Standing`."""

    # Whether a run's answer is the cheapest that it has found, and not that of its latest iterate.
    keeps_best: ClassVar[bool] = True

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def needs(self) -> Needs:
        """Memory and disk at the expected peak, known before any work."""

    def needs_for(self, tol: float) -> Needs:
        """The same for a run that stops at this gap."""
        return self.needs()

    def first_needs(self) -> Needs:
        """What the first answer takes. Only this can refuse a run.

        A solver that starts with less than its peak calls `run.expect` before it grows.
        """
        return self.needs()

    @abstractmethod
    def start(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        """The first state."""

    @abstractmethod
    def step(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        """Some iterations, short enough to stop between. Their number must not depend on the clock."""

    def finish(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        """Bring the bounds up to date before an early stop, leaving the state as it is."""
        return standing

    def resumed(self, standing: Standing, tol: float) -> Standing:
        """A stored standing, without its `halt` if there is now a way to go on."""
        return standing

    def error(self, standing: Standing) -> float | None:
        """What `tol` is compared with."""
        return standing.gap(self.problem)

    def residual(self, standing: Standing) -> float | None:
        """The latest figure of a method that stops on one of its own, and not on the gap."""
        return None

    def theta_points(self, standing: Standing) -> np.ndarray:
        """The points of θ's rows."""
        return self.problem.rows.points

    def theta(self, standing: Standing, m: int, first: int, stop: int) -> Theta:
        """Columns first to stop of θ^(m), numbered from 0."""
        raise InputError('This method has no θ. Use plan(m), or the method "mam" or "mam-full".')

    def potentials(self, standing: Standing) -> np.ndarray | None:
        """The atoms' potentials f, for another run to start from."""
        return None

    def route(self, standing: Standing) -> str:
        """What gave the answer."""
        answer = standing.answer
        return answer.route or (routes.ITERATIONS if answer.plans else routes.START)

    def remark(self, standing: Standing) -> str | None:
        """What the user should know about a run that has stalled."""
        return None

    def caveat(self, answer: Answer) -> str | None:
        """What the user should know about a last answer, however small its gap."""
        return None

    def figures(self, standing: Standing) -> dict[str, float]:
        """The method's own entries in the summary."""
        return {}

    def outputs(self, standing: Standing) -> Variables:
        """The method's own arrays. They may be large, so they are read only when a user asks."""
        return {}

    def outset(self) -> Standing:
        """An answer that costs nothing to find, so that every stop has one: a single point."""
        problem = self.problem
        if isinstance(problem.cost, Matrices):
            rows: np.ndarray | None = np.array([problem.cost.centre])
        else:
            rows = None if problem.support is None else _central_row(problem)
        point = problem.mean[None] if rows is None else problem.rows.take(rows)
        if problem.region or problem.caps:
            lower = None if problem.region and not problem.region.convex else 0.0
            return Standing(Answer(point, np.ones(1), np.inf, rows), lower)
        cost = problem.cost.typical if isinstance(problem.cost, Matrices) else problem.cost_of(point)
        objective = precision.rounded_up(problem, cost + (problem.gamma or 0) * problem.imbalance)
        return Standing(Answer(point, np.full(1, problem.total), objective, rows, distance=problem.imbalance))


class Method(ABC):
    """A method's settings. Subclasses are frozen dataclasses.

    `serves` names the `Problem.features` that the method honours. A problem with any other is refused.
    """

    name: ClassVar[str]
    serves: ClassVar[frozenset[str]] = frozenset()

    @property
    def random(self) -> bool:
        """Whether the seed plays a part."""
        return False

    @abstractmethod
    def solver(self, problem: Problem, block_size: int | None, seed: int) -> Solver:
        """Refuses a problem that the method cannot serve."""

    def sharpening(self, problem: Problem, block_size: int | None) -> Solver:
        """The solver for `vertex=True`."""
        raise InputError(f'The method "{self.name}" cannot finish at a vertex. Use one that can: mam.')


def offer(answer: Answer | None = None, lower: float | None = None) -> None:
    """Hand in a bound from the middle of a long step. It is used only if the run stops in that step."""
    if (running := attempt.current.get()) and not running.deaf:
        running.offers.append((answer, lower))


def _central_row(problem: Problem) -> np.ndarray:
    """The row nearest to the mean. No kernel is used, since compiling one here could not be abandoned."""
    if grid := problem.rows.grid:
        cell = [np.abs(axis - x).argmin() for axis, x in zip(grid.axes, problem.mean, strict=True)]
        return np.array([np.ravel_multi_index(cell, grid.shape)])
    return np.array([((problem.rows.points - problem.mean) ** 2).sum(axis=1).argmin()])
