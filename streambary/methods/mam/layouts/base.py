"""What the loop asks of a pattern, however it is divided."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from streambary.engine.executor import Executor
from streambary.engine.memory import Needs
from streambary.engine.solver import Answer, Theta
from streambary.methods.mam.geometry import Geometry
from streambary.methods.mam.pattern import Margins
from streambary.methods.mam.restart import Residuals, Restart
from streambary.methods.mam.state import State, TiledState
from streambary.methods.pricing.prices import Quote
from streambary.problem.problem import BY_KL, Problem

S = TypeVar("S", State, TiledState)


class Layout(ABC, Generic[S]):
    """`level` shows the problem at the state's depth, and `run` the finest, where the state then is."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, self.problem = geometry, geometry.problem

    @abstractmethod
    def needs(self, level: Problem, state: S, rows: int) -> Needs:
        """Of a round with so many rows."""

    @abstractmethod
    def begun(self, level: Executor, state: S, margins: Margins, expect: Callable[[int], None]) -> S:
        """With the next round's rows and arcs, packed. expect(rows) is called before the pattern grows."""

    @abstractmethod
    def stepped(self, level: Executor, state: S, steps: range) -> S:
        """After these steps of its round."""

    @abstractmethod
    def restarted(self, level: Executor, state: S, how: Restart, noise: float) -> tuple[S, Residuals, float]:
        """With the plans and potentials that the round has reached. Also its last step size."""

    @abstractmethod
    def with_cheap_rows(self, level: Executor, state: S) -> S:
        """The listed rows with Φ < 0 are to enter."""

    @abstractmethod
    def with_gaining_rows(self, level: Executor, state: S, gain: float, cell: float) -> S | None:
        """The free rows with Φ < −gain are to enter, one in a `cell`. None if all together gain less."""

    @abstractmethod
    def priced(self, run: Executor, state: S, quote: Quote) -> tuple[S, float | None]:
        """With the rows that enter. Also the lower bound."""

    @abstractmethod
    def repaired(self, run: Executor, state: S) -> Answer:
        """Feasible plans near the pattern's own."""

    @abstractmethod
    def points(self, state: S) -> np.ndarray:
        """Of all rows, in this process."""

    @abstractmethod
    def potentials(self, state: S) -> np.ndarray:
        """f, in this process."""

    @abstractmethod
    def theta(self, state: S, m: int, first: int, stop: int) -> Theta:
        """The plan less w·v/ρ, for each column's weight w."""

    def step_size(self, state: S, has_lattices: bool) -> float:
        """Without lattices and KL's tangents the step is MAM's own, whose full size always converges."""
        return state.parameters.step_size if has_lattices or BY_KL in self.problem.features else 1.0
