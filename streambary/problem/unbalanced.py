"""Prices for mass that a plan leaves out. With either, masses are taken as given."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from streambary.errors import InputError
from streambary.problem.checks import number
from streambary.problem.support import Support


@dataclass(frozen=True)
class TV:
    """Each plan's marginals may fall short of p and of q, at α_m·price for each unit on either side.

    This is the barycenter of Heinemann, Klatt and Munk (2022), with price = C²/2. No mass moves at a cost
    above twice the price.
    """

    price: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "price", _moderate(self.price, "TV's price"))


@dataclass(frozen=True)
class KL:
    """Each plan pays α_m·strength times the Kullback–Leibler divergences of its marginals from p and q."""

    strength: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "strength", _moderate(self.strength, "KL's strength"))


def _moderate(value: Any, what: str) -> float:
    if not 1e-100 < number(value, what) < 1e100:
        raise InputError(f"{what} is extreme: {value:g}. Rescale the points.")
    return float(value)


@dataclass(frozen=True, eq=False)
class Spare:
    """The cost that makes TV a balanced problem: `real`'s own, and `price` to or from a spare point.

    Each measure ends in a spare atom, and a listed support in a spare row. They hold the mass that is left
    out, and meet at no cost. A last coordinate marks them, and is 0 on real points.
    """

    real: Any
    price: float
    point: np.ndarray
    reach: ClassVar[float] = np.inf

    @property
    def p(self) -> float:
        return getattr(self.real.cost, "p", 1.0)

    @property
    def roundings(self) -> int:
        return getattr(self.real.cost, "roundings", 0)

    def real_rows(self, rows: Support) -> tuple[np.ndarray, Support]:
        """Their places among `rows`, and themselves in the real problem."""
        kept = np.flatnonzero(rows.points[:, -1] == 0)
        if self.real.support is None:  # Also where the means of all tuples stand for free space.
            return kept, Support(rows.points[kept, :-1])
        return kept, self.real.support if rows.numbers is None else self.real.support.subset(
            rows.numbers[kept]
        )

    def table(self, problem: Any, atoms: slice, rows: Support) -> np.ndarray:
        (kept, own), real = self.real_rows(rows), problem.atoms[atoms, -1] == 0
        table = np.where(real[:, None] | (rows.points[:, -1] == 0), self.price, 0.0)
        first = atoms.start - int(problem.owner[atoms.start])
        if real.any() and len(kept):
            table[np.ix_(real, kept)] = self.real.cost.table(self.real, slice(first, first + real.sum()), own)
        return table

    def means(self, problem: Any, picks: np.ndarray) -> np.ndarray:
        """The cheapest point for each tuple: the mean of its real atoms, or the spare row."""
        atoms = problem.atoms[picks]
        shares = problem.weights * (atoms[:, :, -1] == 0)
        total, origin = shares.sum(axis=1), atoms[np.arange(len(atoms)), shares.argmax(axis=1)]
        means = (
            origin + np.einsum("tm,tmd->td", shares, atoms - origin[:, None]) / total.clip(1e-300)[:, None]
        )
        spread = np.einsum("tm,tm->t", shares, ((atoms - means[:, None]) ** 2).sum(axis=2))
        return np.where((spread + self.price * (1 - total) < self.price * total)[:, None], means, self.point)
