"""The simplex method with flows and prices of hundreds of bits, for small problems over wide scales.

A column is a *tuple*, one atom of each measure, on one row. So the LP has one constraint an atom, and its
matrix holds only zeros and ones, whatever the scales. The basis is factored in floating point. Flows and
prices are integers, refined until their exact residuals vanish, and every decision is taken on those.
"""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from streambary import work
from streambary.problem.precision import UNIT

# Bits that are kept below the last one of the lightest mass, and of the lowest cost.
SPARE_BITS = 128
# An integer below this is noise of the refinement. The masses are perturbed by up to the second, so that no
# pivot is degenerate.
NOISE, PERTURBATION = 2**24, 2**60
# A smaller entry of the entering column is a rounded zero.
LEAST_PIVOT = 1e-10
# Columns that one pass of pricing in floating point suggests.
SUGGESTED = 8
# A flow that the rounding of the masses could undo is dropped, if its atoms lose no more than this share.
DUST_SHARE = 1e-11

_as_integers = np.frompyfunc(int, 1, 1)


def _last_bit(values: np.ndarray) -> int:
    """Every value is a multiple of 2 to this power."""
    return int(np.frexp(values[values > 0].min(initial=1e300))[1]) - 53


def _integers(values: np.ndarray, exponent: int) -> np.ndarray:
    """values / 2^exponent, exactly."""
    fraction, power = np.frexp(values)
    shifts = (power - 53 - exponent).clip(0).astype(object)
    return _as_integers(np.ldexp(fraction, 53)) << shifts


def _refined(
    x: np.ndarray, residual: Callable[[np.ndarray], np.ndarray], solve: Callable[..., np.ndarray]
) -> np.ndarray:
    """Each pass gains about 45 bits."""
    size = math.inf
    while NOISE / 1024 < (largest := np.abs(left := residual(x)).max()) < size:
        size, shift = largest, max(largest.bit_length() - 62, 0)
        x = x + (_as_integers(np.rint(solve((left >> shift).astype(float)))) << shift)
    return x


def staircase(atoms: Sequence[np.ndarray], masses: Sequence[np.ndarray]) -> np.ndarray:
    """The tuples that match each measure's atoms in order: the one whose atom runs out first moves on."""
    levels = np.concatenate([np.cumsum(own[:-1]) for own in masses])
    mover = np.repeat(np.arange(len(atoms)), [len(own) - 1 for own in atoms])[
        np.argsort(levels, kind="stable")
    ]
    return np.stack([own[np.append(0, np.cumsum(mover == m))] for m, own in enumerate(atoms)], axis=1)


class Simplex:
    """`masses` are each measure's, as given. The first basis matches the atoms in the given `orders`.

    `table` has each row's weighted costs to all atoms. Basic column i is `tuples[i]` on the row `rows[i]`.
    The heaviest atom of each later measure has no constraint, since the others imply it.
    """

    def __init__(self, masses: Sequence[np.ndarray], orders: Sequence[np.ndarray], table: np.ndarray) -> None:
        self.starts = np.cumsum([0, *map(len, masses)])
        self.table, self.exponent = table, _last_bit(table) - SPARE_BITS
        self.exact: dict[int, np.ndarray] = {}
        given = [_integers(own, _last_bit(own)) for own in masses]
        self.unit = max(own.sum() for own in given) << SPARE_BITS
        self.masses = np.concatenate([self._scaled(own, m) for m, own in enumerate(given)])
        self.constrained = np.ones(self.starts[-1], bool)
        self.constrained[(self.starts[:-1] + [own.argmax() for own in masses])[1:]] = False
        atoms = [first + order for first, order in zip(self.starts, orders, strict=False)]
        self.tuples = staircase(atoms, [self.masses[own] for own in atoms])
        self.rows = np.array([table[:, atoms].sum(axis=1).argmin() for atoms in self.tuples])
        self.costs = np.array(
            [self._costs(r)[t].sum() for r, t in zip(self.rows, self.tuples, strict=True)], object
        )
        self.flows, self.prices = np.zeros(len(self.rows), object), np.zeros(self.starts[-1], object)
        self._factor()

    def _scaled(self, masses: np.ndarray, seed: int) -> np.ndarray:
        draw = random.Random(seed)
        scaled = masses * self.unit // masses.sum() + [draw.randrange(PERTURBATION) for _ in masses]
        scaled[masses.argmax()] += self.unit - scaled.sum()
        return scaled

    def _costs(self, row: int) -> np.ndarray:
        if row not in self.exact:
            self.exact[row] = _integers(self.table[row], self.exponent)
        return self.exact[row]

    def _factor(self) -> None:
        """And bring the flows and the prices up to date."""
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        own, kept = self.constrained, self.constrained[self.tuples]
        lines, ptr = (np.cumsum(own) - 1)[self.tuples[kept]], np.append(0, np.cumsum(kept.sum(axis=1)))
        self.basis = splu(csc_array((np.ones(len(lines)), lines, ptr), (len(kept), len(kept))))

        def unsent(flows: np.ndarray) -> np.ndarray:
            left = self.masses.copy()
            np.subtract.at(left, self.tuples, flows[:, None])
            return left[own]

        def unpaid(prices: np.ndarray) -> np.ndarray:
            self.prices[own] = prices
            return self.costs - self.prices[self.tuples].sum(axis=1)

        self.flows = _refined(self.flows, unsent, self.basis.solve)
        _refined(self.prices[own], unpaid, lambda right: self.basis.solve(right, "T"))

    def close(self) -> None:
        """Free the factors on this thread, even if a traceback keeps the rest alive."""
        del self.basis

    def add_rows(self, table: np.ndarray) -> None:
        if (finer := self.exponent - (_last_bit(table) - SPARE_BITS)) > 0:
            self.prices, self.costs = self.prices << finer, self.costs << finer
            self.exponent, self.exact = self.exponent - finer, {}
            self._factor()
        self.table = np.concatenate([self.table, table])

    def potentials(self) -> np.ndarray:
        """f, correctly rounded."""
        return ((self.prices << max(self.exponent, 0)) / (1 << max(-self.exponent, 0))).astype(float)

    def optimize(self, check: Callable[[], None]) -> None:
        """Until no tuple on any row of the table lowers the cost."""
        work.add_lp(self.table.size)
        while self._entered(self._suggested()) or self._entered(self._doubted()):
            work.add(work.PRICING, self.table.size)
            check()

    def _suggested(self) -> Iterator[tuple[int, np.ndarray]]:
        scores = self.table - self.potentials()
        total = np.minimum.reduceat(scores, self.starts[:-1], axis=1).sum(axis=1)
        return ((row, scores[row]) for row in np.argsort(total, kind="stable")[:SUGGESTED].tolist())

    def _doubted(self) -> Iterator[tuple[int, np.ndarray]]:
        """The rows for which floats cannot tell, with their exact reduced costs."""
        f = self.potentials()
        scores = self.table - f - 8 * UNIT * len(self.starts) * (self.table + np.abs(f))
        floor = np.minimum.reduceat(scores, self.starts[:-1], axis=1).sum(axis=1)
        return ((row, self._costs(row) - self.prices) for row in np.flatnonzero(floor < 0).tolist())

    def _entered(self, candidates: Iterator[tuple[int, np.ndarray]]) -> bool:
        count = 0
        for row, scores in candidates:
            atoms = np.array([first + scores[first:stop].argmin() for first, stop in pairwise(self.starts)])
            if (cost := self._costs(row)[atoms].sum()) - self.prices[atoms].sum() < -NOISE:
                self._pivot(row, atoms, cost)
                if (count := count + 1) == SUGGESTED:
                    break
        return count > 0

    def _pivot(self, row: int, atoms: np.ndarray, cost: int) -> None:
        way = self.basis.solve(np.bincount(atoms, minlength=len(self.masses))[self.constrained].astype(float))
        rising = np.flatnonzero(way > LEAST_PIVOT)
        ratios = (self.flows[rising] << 64) // _as_integers(np.ldexp(way[rising], 64))
        # Flows that tie in floating point differ by their perturbations, so those few are refined too.
        near = rising[ratios <= ratios.min() + (abs(ratios.min()) >> 30)]
        leaving = near[0] if len(near) == 1 else self._first_empty(near, atoms)
        self.tuples[leaving], self.rows[leaving], self.costs[leaving] = atoms, row, cost
        self._factor()

    def _first_empty(self, near: np.ndarray, atoms: np.ndarray) -> int:
        def unsent(way: np.ndarray) -> np.ndarray:
            left = np.zeros(len(self.masses), object)
            left[atoms] = self.unit
            np.subtract.at(left, self.tuples, way[:, None])
            return left[self.constrained]

        way = _refined(np.zeros(len(self.flows), object), unsent, self.basis.solve)
        return int(near[(self.flows[near] * self.unit // way[near]).argmin()])

    def solution(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The rows, tuples and masses in use, and a bound on the optimum over the table's rows."""
        mass, masses = ((x / self.unit).astype(float) for x in (self.flows, self.masses))
        used = mass > DUST_SHARE * masses[self.tuples].min(axis=1)
        for i in np.flatnonzero(~used & (self.flows > len(mass) * PERTURBATION)):
            line = self.basis.solve(np.eye(1, len(mass), int(i))[0], "T")
            used[i] = mass[i] > 4 * UNIT * (np.abs(line) * masses[self.constrained]).sum()
        paid = mass * self.table[self.rows[:, None], self.tuples].sum(axis=1)
        # The prices' value is the flows' cost, whatever their signs. Dropping dust can only make it safer.
        lower = math.fsum(paid[used | (mass < -4 * UNIT)]) - math.ldexp(2 * NOISE, self.exponent)
        return self.rows[used], self.tuples[used], mass[used], lower
