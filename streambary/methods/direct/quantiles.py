"""The levels of a measure's distribution function in one dimension."""

import numpy as np

from streambary import attempt
from streambary.problem.precision import UNIT
from streambary.problem.problem import Problem

# A level t is kept as an integer in the order of t: the bits of t up to 1/2, and ONE less the bits of 1 − t
# above. A light atom at either end then keeps all its digits.
HALF = int(np.float64(0.5).view(np.int64))
ONE = 2 * HALF
# Levels this many integers apart differ only by rounding.
TIE = 4


def ends(problem: Problem, m: int) -> tuple[np.ndarray, np.ndarray]:
    """A measure's atoms from left to right, and the level at which each ends."""
    attempt.check()
    own = problem.span(m)
    order = own.start + np.argsort(problem.atoms[own, 0], kind="stable")
    masses = problem.masses[order].astype(np.longdouble)
    below, above = np.cumsum(masses), np.append(np.cumsum(masses[:0:-1])[::-1], 0)
    left, right = (np.minimum(x / below[-1], 0.5).astype(np.float64).view(np.int64) for x in (below, above))
    return order, np.where(left < HALF, left, ONE - right)


def doubt(problem: Problem, levels: np.ndarray) -> np.ndarray:
    """The mass by which each of these levels may be off, even if it stands for its ties."""
    error = (8 + 2 * TIE) * UNIT + 2 * int(problem.sizes.max()) * float(np.finfo(np.longdouble).eps)
    return error * np.minimum(levels, ONE - levels).view(np.float64)


def between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The mass between two levels."""
    left, right = (
        [np.minimum(level, HALF).view(np.float64) for level in pair]
        for pair in ((low, high), (ONE - low, ONE - high))
    )
    return (left[1] - left[0]) + (right[0] - right[1])
