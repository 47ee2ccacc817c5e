"""What pricing finds, and how potentials are prepared for it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streambary import paged
from streambary.problem import precision
from streambary.problem.problem import Problem

# The share of the gap that a bound may lose to light atoms.
DISCOUNT = 0.1
# An atom is light below the mean mass over LIGHT_BELOW. None counts as lighter than LIGHTEST_PRICED, which
# keeps its potential finite.
LIGHT_BELOW, LIGHTEST_PRICED = 3, 1e-30
# Points this close, in lengths of the resolution, are one. The offset keeps round numbers off the edges.
TWINS, OFF_LATTICE = 1e-7, 0.123
# So many rows may always enter, however few there are, since they cost less than another round.
FEW_ENTERING = 200


class Quote(NamedTuple):
    """What pricing is asked for. Rows are chosen for a gap of `resolution`, for each unit of mass.

    The bound may be wanted for a gap that is some times `finer`. `drift` is a constraint's multiplier.
    """

    resolution: float
    drift: np.ndarray | None = None
    seed: int = 0
    finer: float = 1.0

    @property
    def accuracy(self) -> float:
        return self.resolution / self.finer


@dataclass(frozen=True)
class Prices:
    """`entering` holds points, or row numbers for a listed support. `reduced` is their Φ."""

    lower: float | None
    entering: np.ndarray
    reduced: np.ndarray

    def only(self, chosen: np.ndarray) -> Prices:
        return Prices(self.lower, self.entering[chosen], self.reduced[chosen])

    def thinned(self, most: int) -> Prices:
        """The best points crowd together, so half are drawn from the rest."""
        if len(self.reduced) <= most:
            return self
        order, half = np.argsort(self.reduced, kind="stable"), most // 2
        return self.only(order[np.r_[:half, np.linspace(half, len(order) - 1, half).astype(int)]])


def discounted(problem: Problem, f: np.ndarray, allowance: float) -> np.ndarray:
    """Lower the potentials of light atoms, at a cost to the bound of `allowance` at most.

    Theirs settle last. Left too high, they would make Φ negative at the heavy atoms' expense.
    None stays above its ceiling.
    """

    def each() -> Iterator[np.ndarray]:
        for own in paged.runs(len(f), 8):
            owner = np.repeat(np.arange(problem.count), np.diff(problem.starts.clip(own.start, own.stop)))
            yield discounted_in(problem, owner, problem.masses[own], f[own], allowance)

    return paged.joined(each(), f.shape, float)


def discounted_in(
    problem: Problem, owner: np.ndarray, masses: np.ndarray, f: np.ndarray, allowance: float
) -> np.ndarray:
    """For some atoms, which belong to these measures and have these masses."""
    marginals, weight = problem.marginals, precision.lowered(problem, problem.weights)[owner]
    worth = marginals.worth(marginals.capped(f, weight), weight)
    # It is 0 but for the light ones, and Σ q·lightness is at most the mean total.
    share = (
        1 / np.maximum(masses / problem.totals[owner], LIGHTEST_PRICED) - LIGHT_BELOW * problem.sizes[owner]
    )
    return np.asarray(marginals.potential(worth - allowance * (share.clip(0) / len(problem.masses)), weight))


def point_keys(problem: Problem, points: np.ndarray, cost: float) -> np.ndarray:
    """Equal for points too close to matter beside `cost`: the same tuple's mean, summed in another order."""
    return np.rint((points - problem.mean) / (TWINS * cost**0.5) + OFF_LATTICE)
