"""What the barycenter's masses p must obey, which decides how the plans' row sums are pooled."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from streambary.kernels.sums import dot
from streambary.problem.precision import STRAY
from streambary.problem.problem import Problem
from streambary.problem.regions import Pinned, Polytope, Region

Projection = Callable[[np.ndarray], np.ndarray]
NO_LIMITS = np.zeros((2, 0), np.float32)

# A row with over this share of the mean mass stays, however the plans disagree on it. Otherwise a round that
# ends far from agreement could leave none.
LIGHT_ROW = 0.3


class Balanced:
    """p is free, and so the row potentials add up to zero: Σ_m v^m = 0."""

    # Whether a row without mass still has potentials that matter.
    keeps_all_rows = False
    # Whether pricing brings in rows, and a repair may drop light ones.
    chooses_rows = True
    # Whether Σ_m v^m vanishes at the optimum, and whether the start leaves v at zero.
    potentials_cancel, starts_cold = True, False
    # Whether the average is projected onto the allowed p.
    projects = False
    # A row with less than this share of the heaviest one's mass holds only rounding error.
    mass_noise = STRAY

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def inverse(self, shares: np.ndarray) -> np.ndarray:
        """What makes a mean of each cell's pooled sum, given the sum of its shares."""
        return np.divide(1, shares, out=np.zeros(len(shares)), where=shares > 0)

    def projection(self, start: np.ndarray, inverse: np.ndarray, unit: float) -> Projection | None:
        """Line 4 of Algorithm 1, for moves of p from `start` that count in `unit`s."""
        return None

    def limits(
        self, masses: np.ndarray, rows: np.ndarray | None, potential_sum: np.ndarray, margin: float
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """p at a round's start, and how far it may move, down and up, if that is all of line 4."""
        return masses, None

    def standing_rows(self, among: np.ndarray | None = None) -> np.ndarray | None:
        """The rows that every pattern has, unless pricing chooses: their places `among` some, or all."""
        return (
            np.arange(self.problem.rows.size if among is None else len(among))
            if self.keeps_all_rows
            else None
        )

    def feasible(self, p: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
        return p

    def agreed(
        self, mean: np.ndarray, variance: np.ndarray, rows: np.ndarray | None, noise: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From the row sums' mean and variance over the measures: the masses to keep, p, and their variance.

        A light row whose variance is over `noise` times its squared mass is dropped.
        """
        agreed = (variance / noise <= mean**2) | (mean > LIGHT_ROW * mean.mean())
        return np.where(agreed, mean, 0), mean, variance

    def multiplier(
        self, potential_sum: np.ndarray, p: np.ndarray, rows: np.ndarray | None
    ) -> np.ndarray | None:
        """Σ_m v^m, if pricing is to keep it."""
        return None

    def on_all(self, values: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
        """A multiplier on the pattern's rows, as one on all listed rows."""
        return values

    def paid(self, potential_sum: np.ndarray, p: np.ndarray) -> float:
        """What p adds to the Lagrangian."""
        return dot(potential_sum, p)


class Penalized(Balanced):
    """With γ the row sums may differ. The balanced problem's potentials may be far larger than γ allows."""

    keeps_all_rows = starts_cold = True

    def multiplier(
        self, potential_sum: np.ndarray, p: np.ndarray, rows: np.ndarray | None
    ) -> np.ndarray | None:
        return potential_sum

    def paid(self, potential_sum: np.ndarray, p: np.ndarray) -> float:
        return 0.0


class Constrained(Balanced):
    """p lies in a polytope."""

    keeps_all_rows = projects = True
    chooses_rows = potentials_cancel = False

    def __init__(self, problem: Problem, region: Polytope) -> None:
        self.problem, self.region = problem, region

    def projection(self, start: np.ndarray, inverse: np.ndarray, unit: float) -> Projection | None:
        return partial(_projected, self.region, start, inverse[:-1], unit)

    def feasible(self, p: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
        return self.region.feasible(p)

    def multiplier(
        self, potential_sum: np.ndarray, p: np.ndarray, rows: np.ndarray | None
    ) -> np.ndarray | None:
        return potential_sum


def _projected(
    region: Polytope, start: np.ndarray, metric: np.ndarray, unit: float, move: np.ndarray
) -> np.ndarray:
    return np.asarray((region.project(start + unit * move, metric) - start) / unit)


class Boxed(Balanced):
    """Each of p's masses has its own limits. The plans see to their sum, and masked rows are left out."""

    keeps_all_rows = projects = True
    chooses_rows = potentials_cancel = False
    mass_noise = 0.0

    def __init__(self, problem: Problem, region: Region) -> None:
        assert region.limits
        self.problem, self.region, (self.lower, self.upper) = problem, region, region.limits

    def limits(
        self, masses: np.ndarray, rows: np.ndarray | None, potential_sum: np.ndarray, margin: float
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """A row near a limit is pinned to it for the round, if its multiplier is beyond the `margin`.

        Nodes among pinned rows can then carry the multiplier's long waves, as they do for a given p.
        """
        lower, upper = self.lower[rows], self.upper[rows]
        multiplier = self.multiplier(potential_sum, masses, rows)
        lower, upper = (
            np.where(multiplier < -margin, upper, lower),
            np.where(multiplier > margin, lower, upper),
        )
        start = np.where(lower == upper, lower, masses)
        return start, np.array([lower, upper]) - start

    def standing_rows(self, among: np.ndarray | None = None) -> np.ndarray | None:
        return np.flatnonzero(self.upper if among is None else self.upper[among])

    def feasible(self, p: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
        found = self.region.feasible(self.on_all(p, rows))
        assert found is not None
        return np.asarray(found[rows])

    def multiplier(self, potential_sum: np.ndarray, p: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
        """Only near a limit. Elsewhere it would cost the bound more than moving the potentials does."""
        near = np.where(potential_sum < 0, self.upper[rows] <= 2 * p, 2 * self.lower[rows] > p)
        return np.asarray(potential_sum * near)

    def on_all(self, values: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
        found = np.zeros(len(self.upper))
        found[rows] = values
        return found


class Fixed(Balanced):
    """p is given, so only the transports are sought."""

    chooses_rows, potentials_cancel = False, False
    mass_noise = 0.0

    def __init__(self, problem: Problem, region: Pinned) -> None:
        self.problem, self.masses = problem, region.masses

    def inverse(self, shares: np.ndarray) -> np.ndarray:
        return np.zeros(len(shares))

    def standing_rows(self, among: np.ndarray | None = None) -> np.ndarray | None:
        return np.flatnonzero(self.masses if among is None else self.masses[among])

    def feasible(self, p: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
        return np.asarray(self.masses[rows])

    def agreed(
        self, mean: np.ndarray, variance: np.ndarray, rows: np.ndarray | None, noise: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        p = self.masses[rows]
        return p, p, variance + (mean - p) ** 2


def model_of(problem: Problem) -> Balanced:
    if isinstance(problem.region, Pinned):
        return Fixed(problem, problem.region)
    if problem.region and problem.region.limits:
        return Boxed(problem, problem.region)
    if isinstance(problem.region, Polytope):
        return Constrained(problem, problem.region)
    return (Balanced if problem.gamma is None else Penalized)(problem)
