"""The levels of the measures' distribution functions in one dimension, as integers in the levels' order."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streambary import attempt
from streambary.engine.solver import Standing, offer
from streambary.problem.precision import UNIT
from streambary.problem.problem import Problem

# A rounded level t is the bits of t up to 1/2, and ONE less the bits of 1 − t above. A light atom at either
# end then keeps all its digits.
HALF = int(np.float64(0.5).view(np.int64))
ONE = 2 * HALF
# Rounded levels this many integers apart differ only by rounding.
TIE = 4
# Exact levels take milliseconds for this many atoms, so they close any gap above the second figure.
FEW_ATOMS, ROUNDING_GAP = 5_000, 1e-11
# Bits that an exact level keeps below the least difference between two, so that the mass between is right.
SPARE_BITS = 64


class Levels(ABC):
    """The level 0 is the integer 0."""

    @abstractmethod
    def ends(self, problem: Problem, m: int) -> tuple[np.ndarray, np.ndarray]:
        """A measure's atoms from left to right, and the level at which each ends."""

    @abstractmethod
    def between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The mass between two levels."""

    @abstractmethod
    def doubt(self, problem: Problem, levels: np.ndarray) -> np.ndarray:
        """The mass by which each of these levels may be off, even if it stands for its ties."""

    @abstractmethod
    def jumps(self, problem: Problem) -> np.ndarray:
        """0, and the levels at which any measure's quantile jumps."""


class Rounded(Levels):
    def ends(self, problem: Problem, m: int) -> tuple[np.ndarray, np.ndarray]:
        order = _in_order(problem, m)
        masses = problem.masses[order].astype(np.longdouble)
        below, above = np.cumsum(masses), np.append(np.cumsum(masses[:0:-1])[::-1], 0)
        left, right = (
            np.minimum(x / below[-1], 0.5).astype(np.float64).view(np.int64) for x in (below, above)
        )
        return order, np.where(left < HALF, left, ONE - right)

    def between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        left, right = (
            [np.minimum(level, HALF).view(np.float64) for level in pair]
            for pair in ((low, high), (ONE - low, ONE - high))
        )
        return (left[1] - left[0]) + (right[0] - right[1])

    def doubt(self, problem: Problem, levels: np.ndarray) -> np.ndarray:
        error = (8 + 2 * TIE) * UNIT + 2 * int(problem.sizes.max()) * float(np.finfo(np.longdouble).eps)
        return error * np.minimum(levels, ONE - levels).view(np.float64)

    def jumps(self, problem: Problem) -> np.ndarray:
        """The last of some ties stands for those that are near it."""
        levels = np.unique(np.concatenate([self.ends(problem, m)[1] for m in range(problem.count)]))
        last = np.append(np.diff(levels) > TIE, True)
        ends = levels[last][np.cumsum(last) - last]
        return np.append(0, levels[last | (ends - levels > TIE)])


class Exact(Levels):
    """A level is its rank among all, which are found in integers from the masses as they were given.

    Two fractions that differ do so by one over the product of their denominators at least.
    """

    def __init__(self, problem: Problem) -> None:
        running = [np.cumsum(_as_integers(problem, m)) for m in range(problem.count)]
        self._bits = 2 * max(own[-1].bit_length() for own in running) + SPARE_BITS
        ends = [level for own in running for level in ((own << self._bits) // own[-1]).tolist()]
        self._values = np.array([0, *sorted(set(ends))], object)
        attempt.check()
        rank = {level: place for place, level in enumerate(self._values.tolist())}
        self._ranks = np.array([rank[level] for level in ends])

    def ends(self, problem: Problem, m: int) -> tuple[np.ndarray, np.ndarray]:
        return _in_order(problem, m), self._ranks[problem.span(m)]

    def between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return ((self._values[high] - self._values[low]) / (1 << self._bits)).astype(float)

    def doubt(self, problem: Problem, levels: np.ndarray) -> np.ndarray:
        return np.zeros(len(levels))

    def jumps(self, problem: Problem) -> np.ndarray:
        return np.arange(len(self._values))


def matched(problem: Problem, solve: Callable[[Levels], Standing], tol: float) -> Standing:
    """solve(levels) on rounded levels, and again on exact ones if their rounding leaves a gap.

    That happens where a level parts atoms that lie very far apart, since a speck of mass then costs much.
    """
    found = solve(Rounded())
    if (found.gap(problem) or 0.0) <= (min(tol, ROUNDING_GAP) if len(problem.masses) <= FEW_ATOMS else tol):
        return found
    offer(found.answer, found.lower_bound)
    return replace(solve(Exact(problem)), halt="stalled")


def _in_order(problem: Problem, m: int) -> np.ndarray:
    attempt.check()
    own = problem.span(m)
    return own.start + np.argsort(problem.atoms[own, 0], kind="stable")


def _as_integers(problem: Problem, m: int) -> np.ndarray:
    """Measure m's masses from left to right, exactly, in units of their last bit."""
    given = problem.inputs[problem.kept[m]].masses
    fraction, power = np.frexp(given[given > 0][_in_order(problem, m) - problem.starts[m]])
    return np.ldexp(fraction, 53).astype(np.int64).astype(object) << (power - power.min()).astype(object)
