"""What the default method asks of a problem's space. A solver chooses it once."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streambary.engine.executor import Executor
from streambary.methods.mam import iterate
from streambary.methods.mam.lattice import Chart
from streambary.methods.mam.state import State, TiledState
from streambary.methods.mam.tiles import pricing as tile_pricing
from streambary.methods.pricing.listed import total_price
from streambary.methods.rounding.target import ByPaths, Rounding
from streambary.problem.division import Division
from streambary.problem.levels import levels
from streambary.problem.problem import Problem


class Geometry:
    """None at all: the problem has one level, and its steps have no lattices."""

    has_levels = False
    # Whether a coarse level has few enough listed rows to price them all.
    prices_coarse_rows = False
    # Whether a coarse answer can be lifted one tile of space at a time.
    has_tiles = False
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

    def priced(self, level: Executor, state: State) -> State:
        """A coarse level's state with the rows that enter."""
        if not self.prices_coarse_rows:
            return state
        if isinstance(state, TiledState):
            f = tile_pricing.potentials(level, state.tiles, 0.0)
            return replace(state, tiles=tile_pricing.with_entering(level, state.tiling, state.tiles, f))
        price = total_price(level, state.bounds, iterate.gathered_potentials(level, state))
        return replace(state, entering=np.flatnonzero(price < 0))

    def children(self) -> int:
        """About how many rows of the next finer level a row gives."""
        raise NotImplementedError

    def prolonged(self, run: Executor, state: State, division: Division, least: float) -> State:
        """The state one level finer, in this division. Arcs under `least` times the heaviest go."""
        raise NotImplementedError
