"""What a plan pays for sums that differ from p and q, and the duals of that. docs/bounds.md has the formulas.

Potentials include their measure's weight, which broadcasts against them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from streambary.problem.unbalanced import KL, TV

# Under KL, potentials stay within this many strengths of zero. Plans then carry 1e-11 of the masses.
FADED = 25.0


@dataclass(frozen=True)
class Marginals:
    """Exact ones. A unit of mass that is left out altogether costs `price`."""

    price: float = np.inf
    prices_in_ceiling: ClassVar[float] = 1.0

    @property
    def ceiling(self) -> float:
        """No potential gains from being higher than this times its weight."""
        return self.prices_in_ceiling * self.price

    def capped(self, x: np.ndarray, weights: Any) -> np.ndarray:
        return x

    def worth(self, x: np.ndarray, weights: Any) -> np.ndarray:
        """ψ(x), which a unit of mass with the potential x adds to the dual."""
        return self.capped(x, weights)

    def potential(self, worth: np.ndarray, weights: Any) -> np.ndarray:
        """The inverse of ψ below the ceiling."""
        return worth

    def slope(self, x: np.ndarray, weights: Any) -> Any:
        """ψ′ below the ceiling: the share of that mass which the plan carries."""
        return 1.0

    def levelled(self, v: np.ndarray, weights: Any, total: np.ndarray, wanted: Any = 0.0) -> np.ndarray:
        """What must be added to v, so that Σ_m ψ(v^m) goes from `total` to `wanted`."""
        return np.asarray(weights * (wanted - total))

    def at_one_point(self, totals: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The optimum if all mass lay at one point: p, each plan's row sum before ψ′, and v."""
        return 1.0, totals, np.zeros(len(totals))


class Partial(Marginals):
    """Those of TV."""

    def capped(self, x: np.ndarray, weights: Any) -> np.ndarray:
        return np.asarray(np.minimum(x, weights * self.price))

    def levelled(self, v: np.ndarray, weights: Any, total: np.ndarray, wanted: Any = 0.0) -> np.ndarray:
        """Potentials rise in proportion to their room below the price."""
        lack = wanted - total
        rise = np.divide(lack, self.price - total, out=np.zeros(len(lack)), where=lack > 0)
        return np.where(lack > 0, (weights * self.price - v) * rise, weights * lack)

    def at_one_point(self, totals: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        order = np.argsort(totals, kind="stable")
        p = totals[order[np.searchsorted(np.cumsum(weights[order]), 0.5)]]
        side = np.sign(p - totals) * (np.abs(p - totals) > np.finfo(np.float32).eps * p)
        side = np.where(side, side, -(weights @ side) / weights[side == 0].sum())
        return float(p), np.minimum(totals, p), self.price * weights * side

    def charged(self, sums: np.ndarray, masses: np.ndarray, doubt: np.ndarray) -> float:
        """At least what these sums pay before the weight, if each may be off by its `doubt`."""
        return float(self.price * (np.abs(masses - sums) + doubt).sum())


class Relaxed(Marginals):
    """Those of KL, whose strength is the price."""

    prices_in_ceiling = FADED

    def capped(self, x: np.ndarray, weights: Any) -> np.ndarray:
        return np.where(x > -np.inf, x.clip(-weights * self.ceiling, weights * self.ceiling), x)

    def worth(self, x: np.ndarray, weights: Any) -> np.ndarray:
        scale = weights * self.price
        with np.errstate(over="ignore"):
            return np.asarray(-scale * np.expm1(-x / scale))

    def potential(self, worth: np.ndarray, weights: Any) -> np.ndarray:
        scale = weights * self.price
        return np.asarray(-scale * np.log((1 - worth / scale).clip(np.exp(-FADED))))

    def slope(self, x: np.ndarray, weights: Any) -> Any:
        return np.exp(-x / (weights * self.price))

    def levelled(self, v: np.ndarray, weights: Any, total: np.ndarray, wanted: Any = 0.0) -> np.ndarray:
        """All slopes change by one factor."""
        return np.asarray(
            weights * self.price * (np.log1p(-total / self.price) - np.log1p(-wanted / self.price))
        )

    def at_one_point(self, totals: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        p = float(weights @ totals**0.5) ** 2
        return p, np.full(len(totals), p), self.capped(self.price * weights * np.log(p / totals) / 2, weights)

    def charged(self, sums: np.ndarray, masses: np.ndarray, doubt: np.ndarray) -> float:
        """At least what these sums pay before the weight, if each may be off by its `doubt`."""
        unit, some = np.finfo(float).eps, (sums > 0) & (masses > 0)
        held, due, off = sums[some], masses[some], doubt[some]
        # Near agreement the two terms cancel, so the logarithm must keep the digits of the difference.
        far = np.log(held) - np.log(due)
        logs = np.where(np.abs(far) < 1, np.log1p((held - due).clip(-0.9 * due, 2 * due) / due), far)
        wrong = np.where(np.abs(far) < 1, np.abs(logs), np.abs(np.log(held)) + np.abs(np.log(due)))
        terms = held * logs - (held - due) + 4 * unit * held * wrong + off * (np.abs(logs) + 2 * off / held)
        return float(self.price * (terms.sum() + np.where(sums > 0, np.inf, masses)[~some].sum()))


def marginals_of(model: TV | KL | None) -> Any:
    if model is None:
        return Marginals()
    return Partial(model.price) if isinstance(model, TV) else Relaxed(model.strength)
