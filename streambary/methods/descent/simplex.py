"""The set Θ of allowed masses: those with an entropy of `floor` or more. Masses travel as logarithms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streambary.kernels.sums import dot


def log_total(logs: np.ndarray) -> float:
    top = logs.max()
    return float(top + np.log(np.exp(logs - top).sum()))


def normalized(logs: np.ndarray) -> np.ndarray:
    logs = logs - logs.max()
    return logs - log_total(logs)


def spread(p: np.ndarray, gradient: np.ndarray) -> float:
    """The gradient's standard deviation under p: its length in the geometry of the entropy."""
    return float(dot(p, (gradient - dot(p, gradient)) ** 2) ** 0.5)


@dataclass(frozen=True)
class Allowed:
    size: int
    floor: float = 0.0

    @property
    def uniform(self) -> bool:
        return bool(self.floor >= np.log(self.size))

    def project(self, logs: np.ndarray) -> np.ndarray:
        """The nearest in Kullback–Leibler divergence, which is a power of the masses."""
        return normalized(self._power(logs, 1.0) * logs)

    def least(self, prices: np.ndarray) -> float:
        """At most the least prices·p over Θ, by the multiplier of the entropy."""
        low, reach = float(prices.min()), float(np.ptp(prices))
        if not self.floor or not reach:
            return low
        logs = (low - prices) / reach
        power = 0.0 if self.uniform else self._power(logs, 1e12)
        if not power:
            return float(prices.mean() - 1e-14 * np.abs(prices).max()) if self.uniform else low
        rise = reach * max(0.0, (self.floor * (1 - 1e-14) - 1e-14 - log_total(power * logs)) / power)
        return low + rise - 1e-14 * (abs(low) + rise)

    def _power(self, logs: np.ndarray, most: float) -> float:
        """The highest power up to `most` that leaves enough entropy."""

        def surplus(power: float) -> float:
            scaled = normalized(power * logs)
            return -dot(np.exp(scaled), scaled) - self.floor

        if not self.floor or (not self.uniform and surplus(most) >= 0):
            return most
        if self.uniform or surplus(0.0) <= 0:
            return 0.0
        from scipy.optimize import brentq

        return float(brentq(surplus, 0.0, most, xtol=1e-300, rtol=1e-14, maxiter=500, disp=False))
