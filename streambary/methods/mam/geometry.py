"""What the default method asks of a problem's space. A solver chooses it once."""

from __future__ import annotations

import numpy as np

from streambary.engine.executor import Executor
from streambary.methods.mam.lattice import Chart
from streambary.methods.mam.state import State
from streambary.methods.rounding.target import ByPaths, Rounding
from streambary.problem.levels import levels
from streambary.problem.problem import Problem


class Geometry:
    """None at all: the problem has one level, and its steps have no lattices."""

    has_levels = False
    # Whether a coarse level has few enough listed rows to price them all.
    prices_coarse_rows = False
    # Whether a pattern can be divided into tiles of space, and whether each can lift a coarse answer alone.
    has_tiles = lifts_apart = False
    # How plans are repaired in n log n time, where there is a way.
    rounding: type[Rounding] = ByPaths

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def spacing(self, depth: int) -> float:
        """The cost between neighbouring atoms of a level. It is infinite if that is not known."""
        return (levels(self.problem)[depth].spacing if self.has_levels else 0.0) or np.inf

    def chart(self, points: np.ndarray, depth: int) -> tuple[Chart, float]:
        """Of some rows, and the squared distance in it between neighbouring atoms."""
        return Chart.blank(len(points)), np.inf

    def rows_move(self, depth: int) -> bool:
        """Whether rows follow their atoms' means between rounds."""
        return False

    def children(self) -> int:
        """About how many rows of the next finer level a row gives."""
        raise NotImplementedError

    def prolonged(self, run: Executor, state: State, bounds: list[int], least: float) -> State:
        """The state one level finer, in these blocks. Arcs under `least` times the heaviest go."""
        raise NotImplementedError
