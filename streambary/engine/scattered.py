"""A summand that has values in only some places of a long vector."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streambary.kernels.arcs import add_at

# Patches are added up once they hold this many times the vector's length. Sooner would cost a pass over it
# for each measure, and later would send more than the vector between workers.
CROWDED = 1.5


@dataclass(frozen=True)
class Scattered:
    """A patch is places, as a slice or an array, with their values. A plain vector adds from place 0 on."""

    size: int
    patches: list[tuple[slice | np.ndarray, np.ndarray]]

    __array_ufunc__ = None  # So that array + Scattered comes to __radd__.

    def __add__(self, other: Scattered | np.ndarray) -> Scattered:
        more = other.patches if isinstance(other, Scattered) else [(slice(len(other)), other)]
        both = Scattered(self.size, self.patches + more)
        crowded = sum(len(values) for _, values in both.patches) > CROWDED * self.size
        return Scattered(self.size, [(slice(None), both.vector())]) if crowded else both

    __radd__ = __add__

    def vector(self) -> np.ndarray:
        """The caller may change it."""
        total = np.zeros(self.size, self.patches[0][1].dtype)
        for places, values in self.patches:
            if isinstance(places, slice):
                total[places] += values
            else:
                add_at(total, places, values)
        return total


def as_vector(total: Scattered | np.ndarray) -> np.ndarray:
    return total.vector() if isinstance(total, Scattered) else total
