"""Prices for mass that a plan leaves out. With either, masses are taken as given."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from streambary.errors import InputError
from streambary.problem.checks import number


@dataclass(frozen=True)
class TV:
    """Each plan's marginals may fall short of p and of q, at α_m·price for each unit on either side.

    This is the barycenter of Heinemann, Klatt and Munk (2022), with price = C²/2. No mass moves at a cost
    above twice the price.
    """

    price: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "price", _moderate(self.price, "TV's price"))

    def at(self, price: float) -> TV:
        return TV(price)


@dataclass(frozen=True)
class KL:
    """Each plan pays α_m·strength times the Kullback–Leibler divergences of its marginals from p and q."""

    strength: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "strength", _moderate(self.strength, "KL's strength"))

    def at(self, price: float) -> KL:
        return KL(price)


def _moderate(value: Any, what: str) -> float:
    if not 1e-100 < number(value, what) < 1e100:
        raise InputError(f"{what} is extreme: {value:g}. Rescale the points.")
    return float(value)
