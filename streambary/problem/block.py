"""A block, the unit of work, and its costs to a set of rows. It holds whole measures, or part of one."""

from __future__ import annotations

import copy
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from streambary import work
from streambary.kernels import nearest, planes, powers, tabulated
from streambary.kernels.trees import tree_order
from streambary.problem import levels
from streambary.problem.costs import FORBIDDEN, Matrices, Power
from streambary.problem.division import Portion, Span, portion_of
from streambary.problem.measure import Grid
from streambary.problem.problem import Problem
from streambary.problem.separable import Side, transform
from streambary.problem.sites import has_sites, sites_of
from streambary.problem.support import Support
from streambary.problem.tables import SLAB_ENTRIES, slab_width


class Block:
    """Measures first to stop of a problem. Atoms and measures are numbered from 0 within it.

    With a `portion` it is part of one measure, and stands as a lighter measure of its own. `columns` are its
    atoms' places in the problem, and `within` those among the atoms of its whole measures.
    """

    def __init__(self, problem: Problem, span: Span, portion: Portion | None = None) -> None:
        first, stop = span
        self.problem, self.span, self.portion, self.count = problem, span, portion, stop - first
        base, end = int(problem.starts[first]), int(problem.starts[stop])
        self.starts, self.sizes = problem.starts[first : stop + 1] - base, problem.sizes[first:stop]
        self.weights, self.totals = problem.weights[first:stop], problem.totals[first:stop]
        own = portion_of(end - base, portion) if portion else slice(0, end - base)
        self.within: Any = own
        self.columns: Any = slice(base + own.start, base + own.stop)
        # The atoms of a grid or of a coarse level come in an order of space already.
        if portion and portion[2] and not (problem.grid or problem.coarse):
            self.columns = problem.atom_order[self.columns]
            self.within = self.columns - base
        self.masses = problem.masses[self.columns]
        if portion:
            self.starts, self.totals = np.array([0, len(self.masses)]), self.masses.sum(keepdims=True)
            self.sizes = self.starts[1:]

    def places(self, atom: np.ndarray) -> np.ndarray:
        """within[atom]."""
        return atom + self.within.start if isinstance(self.within, slice) else self.within[atom]

    @functools.cached_property
    def atoms(self) -> np.ndarray:
        return self.problem.atoms_in(self.columns)

    @property
    def cells(self) -> np.ndarray:
        return self.problem.cells[self.columns]

    @property
    def local_spacing(self) -> np.ndarray:
        return levels.local_spacing(self.problem, self.columns)

    @property
    def local_mass(self) -> np.ndarray:
        return levels.local_mass(self.problem, self.columns)

    @functools.cached_property
    def owner(self) -> np.ndarray:
        return np.repeat(np.arange(self.count), self.sizes)

    @functools.cached_property
    def order(self) -> np.ndarray:
        """The atoms measure by measure, with neighbours near each other."""
        if not isinstance(self.columns, slice):
            return np.arange(len(self.columns), dtype=np.int32)
        if self.portion:
            return tree_order(self.atoms)
        return self.problem.atom_order[self.columns] - np.int32(self.columns.start)

    def with_masses(self, masses: np.ndarray) -> Block:
        """For one measure, with other masses that add up to 1."""
        other = copy.copy(self)
        other.masses, other.totals = masses, np.ones(1)
        return other

    def parts(self, count: int) -> Iterator[tuple[Block, slice]]:
        """Smaller blocks of `count` measures, each with its atoms' place in this one."""
        if count >= self.count:
            yield self, slice(0, len(self.masses))
            return
        for first in range(0, self.count, count):
            stop = min(first + count, self.count)
            part = Block(self.problem, (self.span[0] + first, self.span[0] + stop))
            yield part, slice(int(self.starts[first]), int(self.starts[stop]))

    def costs(self, rows: Support) -> Costs:
        problem = self.problem
        if has_sites(problem) and (rows.numbers is not None or rows is problem.support):
            return Searched(self, rows)
        if not problem.squared:
            is_searched = isinstance(problem.cost, Power) and problem.dimension <= 3
            return (Powered if is_searched else Tabulated)(self, rows)
        grid = rows.grid or (problem.support.grid if problem.support and rows.numbers is not None else None)
        if grid and problem.grid and grid.monotone and problem.grid.monotone:
            cells = math.prod(map(max, grid.shape, problem.grid.shape))
            if problem.dimension <= 3 and cells <= SPARSEST_GRID * (rows.size + self.sizes.mean()):
                return Separable(self, rows, grid)
        return (Planar if problem.dimension <= 3 else Costs)(self, rows)

    def slabs(self, size: int = 0) -> Iterator[tuple[slice, slice]]:
        """Runs of atoms whose costs to all rows, or to `size`, are few: here, and in the problem."""
        first, stop, width = self.columns.start, self.columns.stop, slab_width(size or self.problem.rows.size)
        for a, b in itertools.pairwise([first, *range(first - first % width + width, stop, width), stop]):
            yield slice(a - first, b - first), slice(a, b)


# A pass over a grid costs about a tenth as much for each cell as a search does for each point.
SPARSEST_GRID = 10


class Costs:
    """The weighted costs c_rs between some rows and a block's atoms, computed when asked for."""

    def __init__(self, block: Block, rows: Support) -> None:
        self.block, self.rows = block, rows

    def tables(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of atoms with their costs, (atoms, rows), not yet weighted."""
        problem = self.block.problem
        for own, atoms in self.block.slabs(0 if problem.support else self.rows.size):
            yield own, problem.cost.table(problem, atoms, self.rows)

    def at(self, row: np.ndarray, atom: np.ndarray) -> np.ndarray:
        block = self.block
        row, atom = row.astype(np.int32, copy=False), atom.astype(np.int32, copy=False)
        return nearest.squared_lengths(self.rows.points, block.atoms, block.weights, block.owner, row, atom)

    def paid(self, row: np.ndarray, atom: np.ndarray) -> np.ndarray:
        """As `at`, but infinite on forbidden arcs."""
        block, found = self.block, self.at(row, atom)
        if block.problem.cost.reach < np.inf:
            found[found >= FORBIDDEN * block.weights[block.owner[atom]]] = np.inf
        return found

    def best_atoms(self, f: np.ndarray, k: int = 1, margin: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """The k least c_rs − f_s and their atoms, each (measures, rows, k). The first is φ_m(r).

        Those that are more than `margin` above it may be left out, or give way to others.
        """
        block, shape = self.block, (self.block.count, self.rows.size, k)
        values, atoms = np.empty(shape), np.empty(shape, np.int32)
        visited = nearest.cheapest_atoms(
            self.rows.points,
            self.rows.order,
            block.atoms,
            block.starts,
            block.weights,
            f,
            margin,
            values,
            atoms,
        )
        work.add(work.PRICING, visited)
        return values, atoms

    def best_rows(self, v: np.ndarray, k: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """The k least c_rs − v[m, r] and their rows, each (atoms, k)."""
        block, shape = self.block, (len(self.block.masses), k)
        values, rows = np.empty(shape), np.empty(shape, np.int32)
        visited = nearest.cheapest_rows(
            self.rows.points,
            block.order,
            block.atoms,
            block.starts,
            block.weights,
            np.ascontiguousarray(v),
            values,
            rows,
        )
        work.add(work.PRICING, visited)
        return values, rows

    def near_atoms(self, f: np.ndarray, k: int, margin: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """As `best_atoms`, but the runners-up need only be cheap. A missing one is -1, at infinity."""
        return self.best_atoms(f, k, margin)

    def near_rows(self, v: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        return self.best_rows(v, k)


class Planar(Costs):
    """The squared distance between clouds in up to three dimensions, searched through planes over a tree."""

    form: powers.Form | None = None

    def best_atoms(self, f: np.ndarray, k: int = 1, margin: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        rows = planes.Cloud(self.rows.points, self.rows.curve)
        return self._ranked(planes.cheapest_atoms, rows, f, (self.block.count, self.rows.size, k))

    def best_rows(self, v: np.ndarray, k: int = 1) -> tuple[np.ndarray, np.ndarray]:
        rows = planes.Cloud(self.rows.points, self.rows.order)
        return self._ranked(planes.cheapest_rows, rows, v, (len(self.block.masses), k))

    def _ranked(
        self, rank: Callable[..., int], rows: planes.Cloud, potential: np.ndarray, shape: tuple[int, ...]
    ) -> planes.Ranks:
        block, found = self.block, planes.Ranks(np.empty(shape), np.empty(shape, np.int32))
        atoms, potential = planes.Cloud(block.atoms, block.order), np.ascontiguousarray(potential)
        work.add(work.PRICING, rank(rows, atoms, block.starts, block.weights, potential, found, self.form))
        return found


class Powered(Planar):
    """Any other power of a norm, in up to three dimensions."""

    def __init__(self, block: Block, rows: Support) -> None:
        super().__init__(block, rows)
        self.form = block.problem.cost.form

    def at(self, row: np.ndarray, atom: np.ndarray) -> np.ndarray:
        block = self.block
        row, atom = row.astype(np.int32, copy=False), atom.astype(np.int32, copy=False)
        found = powers.costs(self.rows.points, row, block.atoms, atom, block.problem.cost.form)
        return np.asarray(found * block.weights[block.owner[atom]])


class Separable(Costs):
    """The squared distance between two grids, whose least values are found an axis at a time."""

    def __init__(self, block: Block, rows: Support, grid: Grid) -> None:
        super().__init__(block, rows)
        self._grid = grid

    def best_atoms(self, f: np.ndarray, k: int = 1, margin: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        return self.near_atoms(f, 1) if k == 1 else super().best_atoms(f, k, margin)

    def best_rows(self, v: np.ndarray, k: int = 1) -> tuple[np.ndarray, np.ndarray]:
        return self.near_rows(v, 1) if k == 1 else super().best_rows(v, k)

    def near_atoms(self, f: np.ndarray, k: int, margin: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        shape = self.block.count, self.rows.size, k
        values, atoms = np.empty(shape), np.empty(shape, np.int32)
        rows_side = self._rows()
        for m, own, side in self._measures():
            transform(side, f[own], rows_side, self.block.weights[m], values[m], atoms[m])
            if m:
                np.add(atoms[m], own.start, out=atoms[m], where=atoms[m] >= 0)
        return values, atoms

    def near_rows(self, v: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        shape = len(self.block.masses), k
        values, rows = np.empty(shape), np.empty(shape, np.int32)
        rows_side = self._rows()
        for m, own, side in self._measures():
            transform(rows_side, v[m], side, self.block.weights[m], values[own], rows[own])
        return values, rows

    def _rows(self) -> Side:
        rows = self.rows
        numbers = np.arange(rows.size, dtype=self._grid.index_type) if rows.numbers is None else rows.numbers
        return self._grid, numbers, lambda: rows.points

    def _measures(self) -> Iterator[tuple[int, slice, Side]]:
        block, grid = self.block, self.block.problem.grid
        assert grid
        cells = block.cells
        for m, (first, stop) in enumerate(itertools.pairwise(block.starts.tolist())):
            own = slice(first, stop)
            yield m, own, (grid, cells[own], functools.partial(self._atoms, own))

    def _atoms(self, own: slice) -> np.ndarray:
        return self.block.atoms[own]


class Searched(Costs):
    """A `Metric`, whose tree prunes the search by the triangle inequality."""

    def __init__(self, block: Block, rows: Support) -> None:
        super().__init__(block, rows)
        self._sites = sites_of(block.problem)
        self._rows, self._atoms = self._sites.of_rows(rows), self._sites.atoms[block.columns]

    def at(self, row: np.ndarray, atom: np.ndarray) -> np.ndarray:
        return self.block.weights[self.block.owner[atom]] * self._sites.costs(
            self._rows[row], self._atoms[atom]
        )

    def best_atoms(self, f: np.ndarray, k: int = 1, margin: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        found = []
        for one, own in self.block.parts(1):
            values, atoms = self._search(self._atoms[own], f[own], self._rows, one.weights[0], k)
            found.append((values, np.where(atoms < 0, atoms, atoms + np.int32(own.start))))
        return np.array([values for values, _ in found]), np.array([atoms for _, atoms in found])

    def best_rows(self, v: np.ndarray, k: int = 1) -> tuple[np.ndarray, np.ndarray]:
        parts = zip(v, self.block.parts(1), strict=True)
        found = [
            self._search(self._rows, own_v, self._atoms[own], one.weights[0], k)
            for own_v, (one, own) in parts
        ]
        return np.concatenate([values for values, _ in found]), np.concatenate([rows for _, rows in found])

    def _search(
        self,
        leaves: np.ndarray,
        potential: np.ndarray,
        asking: np.ndarray,
        weight: float,
        k: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        distinct, place = np.unique(asking, return_inverse=True)
        values, found = self._sites.cheapest(leaves, potential, self._sites.coordinates[distinct], weight, k)
        return values[place], found[place]


class Tabulated(Costs):
    """Any other cost, where geometry cannot prune the search."""

    _kept: list[tuple[slice, np.ndarray]] | None = None

    def tables(self) -> Iterator[tuple[slice, np.ndarray]]:
        if self._kept is None and len(self.block.masses) * self.rows.size <= 2 * SLAB_ENTRIES:
            self._kept = list(super().tables())
        return iter(self._kept or super().tables())

    def at(self, row: np.ndarray, atom: np.ndarray) -> np.ndarray:
        block, cost = self.block, self.block.problem.cost
        if not isinstance(cost, Matrices):
            found = cost.between(self.rows.points[row], block.atoms[atom])
        else:
            found = np.empty(len(row))
            for own, table in self.tables():
                arcs = np.flatnonzero((own.start <= atom) & (atom < own.stop))
                found[arcs] = table[atom[arcs] - own.start, row[arcs]]
        return block.weights[block.owner][atom] * found

    def best_atoms(self, f: np.ndarray, k: int = 1, margin: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        return self._ranked(tabulated.rank_atoms, f, (self.block.count, self.rows.size, k))

    def best_rows(self, v: np.ndarray, k: int = 1) -> tuple[np.ndarray, np.ndarray]:
        return self._ranked(tabulated.rank_rows, np.ascontiguousarray(v), (len(self.block.masses), k))

    def _ranked(
        self, rank: Callable[..., None], potential: np.ndarray, shape: tuple[int, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        values, partners = np.full(shape, np.inf), np.full(shape, -1, np.int32)
        for own, table in self.tables():
            rank(table, own.start, self.block.owner, self.block.weights, potential, values, partners)
            work.add(work.PRICING, table.size)
        return values, partners
