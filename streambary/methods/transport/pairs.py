"""The costs between two lists of points, as column generation asks for them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from streambary import attempt, work
from streambary.kernels import tabulated
from streambary.problem.block import Block
from streambary.problem.measure import Measure
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.problem.tables import slab_width

# A table with up to this many entries, which take 256 MB, is kept from one search to the next.
KEPT_ENTRIES = 32_000_000
Cheapest = tuple[np.ndarray, np.ndarray]


class Pairs(ABC):
    """Rows lie at the points `x`, and columns at `y`. Searches give the k least values and their places."""

    def __init__(self, x: np.ndarray, y: np.ndarray) -> None:
        self.x, self.y = x, y

    @abstractmethod
    def at(self, row: np.ndarray, column: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def best_columns(self, f: np.ndarray, k: int) -> Cheapest:
        """For each row, by c − f. A missing column is -1."""

    @abstractmethod
    def best_rows(self, v: np.ndarray, k: int) -> Cheapest:
        """For each column, by c − v."""

    @abstractmethod
    def subset(self, rows: np.ndarray, columns: np.ndarray) -> Pairs: ...


class TreePairs(Pairs):
    """The squared distance in up to three dimensions, where a tree prunes the searches."""

    def __init__(self, x: np.ndarray, y: np.ndarray) -> None:
        super().__init__(x, y)
        self._costs = Block(Problem([Measure(y)], np.ones(1), None), (0, 1)).costs(Support(x))

    def at(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        return self._costs.at(row, column)

    def best_columns(self, f: np.ndarray, k: int) -> Cheapest:
        values, columns = self._costs.best_atoms(f, k)
        return values[0], columns[0]

    def best_rows(self, v: np.ndarray, k: int) -> Cheapest:
        return self._costs.best_rows(v[None], k)

    def subset(self, rows: np.ndarray, columns: np.ndarray) -> Pairs:
        return TreePairs(self.x[rows], self.y[columns])


class TablePairs(Pairs):
    """Any cost. lines(rows, columns) gives the table of those, with a line for each column."""

    def __init__(
        self, x: np.ndarray, y: np.ndarray, lines: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> None:
        super().__init__(x, y)
        self._lines = lines
        self._kept: list[tuple[int, np.ndarray]] = []

    def _slabs(self) -> Iterator[tuple[int, np.ndarray]]:
        rows, width = np.arange(len(self.x)), slab_width(len(self.x))
        for index, first in enumerate(range(0, len(self.y), width)):
            attempt.check()
            if index < len(self._kept):
                yield self._kept[index]
                continue
            slab = first, self._lines(rows, np.arange(first, min(first + width, len(self.y))))
            if (first + width) * len(rows) <= KEPT_ENTRIES:
                self._kept.append(slab)
            yield slab

    def at(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        found, order = np.empty(len(row)), np.argsort(column, kind="stable")
        columns = column[order]
        for first, table in self._slabs():
            arcs = order[slice(*np.searchsorted(columns, [first, first + len(table)]))]
            found[arcs] = table[column[arcs] - first, row[arcs]]
        return found

    def best_columns(self, f: np.ndarray, k: int) -> Cheapest:
        values, columns = self._ranked(tabulated.rank_atoms, f, (1, len(self.x), k))
        return values[0], columns[0]

    def best_rows(self, v: np.ndarray, k: int) -> Cheapest:
        return self._ranked(tabulated.rank_rows, v[None], (len(self.y), k))

    def _ranked(self, rank: Callable[..., None], potential: np.ndarray, shape: tuple[int, ...]) -> Cheapest:
        values, partners = np.full(shape, np.inf), np.full(shape, -1, np.int32)
        owner = np.zeros(len(self.y), np.int64)
        for first, table in self._slabs():
            rank(table, first, owner, np.ones(1), potential, values, partners)
            work.add(work.PRICING, table.size)
        return values, partners

    def subset(self, rows: np.ndarray, columns: np.ndarray) -> Pairs:
        return TablePairs(self.x[rows], self.y[columns], lambda i, j: self._lines(rows[i], columns[j]))


def squared_pairs(x: np.ndarray, y: np.ndarray) -> Pairs:
    if x.shape[1] <= 3:
        return TreePairs(x, y)
    return TablePairs(x, y, lambda i, j: tabulated.powers(np.ascontiguousarray(x[i].T), y[j], 1.0, True))
