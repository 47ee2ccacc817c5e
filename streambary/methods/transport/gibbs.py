"""Products with the kernel K = exp(−cost/reg), for every entropic method. The cost is not weighted by α.

They are right to rounding at any reg: see kernels/gibbs.py. What is cached never changes a result.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from streambary import attempt
from streambary.kernels import gibbs, tabulated
from streambary.kernels.gibbs import LIFT, TRUSTED
from streambary.problem.block import Block
from streambary.problem.costs import Power
from streambary.problem.measure import Grid
from streambary.problem.metrics import Metric
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.problem.tables import SLAB_ENTRIES, slab_width

# A kernel with up to this many entries is kept between tasks.
KEPT_ENTRIES = 4_000_000
# Cells of grids that are multiplied together, so that they stay in the processor's cache.
BATCH_CELLS = 40_000
_KEPT: weakref.WeakKeyDictionary[Problem, dict[Any, tuple[float, Any]]] = weakref.WeakKeyDictionary()
# Some atoms, the least cost/reg of each, the rest of cost/reg, and the lifted kernel of that rest.
Tile = tuple[slice, np.ndarray, np.ndarray, np.ndarray]


def typical_cost(problem: Problem) -> float:
    """Of a unit of mass, also where the measures keep totals of their own."""
    return problem.scale / float(problem.weights @ problem.totals) if problem.keeps_mass else problem.scale


def default_reg(problem: Problem) -> float:
    """A small share of a typical cost."""
    return 0.01 * (typical_cost(problem) or 1.0)


def gibbs_bytes(problem: Problem, measures: int) -> int:
    """What a task needs for products on a block of this many measures, beside their arguments."""
    size = problem.rows.size
    if grids := _grids(problem, problem.grid, problem.rows):
        factors = sum(a * b for a, b in zip(grids[0].shape, grids[1].shape, strict=True))
        return 64 * max(BATCH_CELLS, _widest(*grids)) + 48 * factors + 8 * len(problem.masses)
    entries = size * len(problem.masses)
    return 48 * max(min(SLAB_ENTRIES, entries), size) + (16 * entries if entries <= KEPT_ENTRIES else 0)


def product_work(problem: Problem) -> np.ndarray:
    """About the nanoseconds that one product takes, for each measure."""
    size = problem.rows.size
    if grids := _grids(problem, problem.grid, problem.rows):
        return np.full(problem.count, _widest(*grids) * (10 + sum(grids[0].shape) / 10))
    return size * (10.0 + problem.sizes * (0.5 if size * len(problem.masses) <= KEPT_ENTRIES else 10))


def separable(problem: Problem) -> bool:
    return _grids(problem, problem.grid, problem.rows) is not None


def atom_cells(problem: Problem) -> np.ndarray:
    """Each atom's cell of the measures' common grid."""
    return _kept(problem, "cells", 0.0, lambda: problem.cells.astype(np.int64))


def _widest(source: Grid, target: Grid) -> int:
    return math.prod(map(max, source.shape, target.shape))


def _grids(problem: Problem, source: Grid | None, rows: Support) -> tuple[Grid, Grid] | None:
    """Both grids, if the kernel between them is a product of small kernels along the axes."""
    cost, target = problem.cost, rows.grid
    if not (source and target and isinstance(cost, Power) and cost.p == cost.norm):
        return None
    small = all(a * b <= KEPT_ENTRIES for a, b in zip(source.shape, target.shape, strict=True))
    return (source, target) if small else None


def _kept(problem: Problem, key: Any, reg: float, make: Callable[[], Any]) -> Any:
    """One value for each key, until reg changes or the problem is dropped."""
    held = _KEPT.setdefault(problem, {})
    found = held.get(key)
    if found is None or found[0] != reg:
        found = held[key] = reg, make()
    return found[1]


def _lift(x: np.ndarray) -> np.ndarray:
    """Overwrites logarithms of at most 0 by their lifted exponentials."""
    np.maximum(x, -2 * LIFT, out=x)
    x += LIFT
    return np.exp(x, out=x)


def _shifted(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each line's largest entry, and its lifted exponentials."""
    top = x.max(axis=1, keepdims=True)
    return top, _lift(x - np.where(top > -np.inf, top, 0.0))


class _Separable:
    """The kernel from one grid to another, applied an axis at a time."""

    def __init__(self, source: Grid, target: Grid, cost: Any, reg: float) -> None:
        pairs = zip(source.axes, target.axes, strict=True)
        self.costs = [np.abs(to[:, None] - start) ** cost.p / reg for start, to in pairs]
        self.factors = [_lift(-table) for table in self.costs]
        self.source, self.target = source, target
        self.batch = max(1, BATCH_CELLS // _widest(source, target))

    def __call__(self, x: np.ndarray, wanted: Any = slice(None)) -> np.ndarray:
        """From (measures, source cells) to the `wanted` of (measures × target cells)."""
        (top, sums), count = _shifted(x), len(x)
        for axis, factor in enumerate(self.factors):
            if axis:
                sums *= math.exp(-LIFT)
                np.maximum(sums, math.exp(-LIFT), out=sums)
            # The first axis is summed over, and its successor comes last.
            sums = sums.reshape(count, factor.shape[1], -1).transpose(0, 2, 1) @ factor.T
        found = sums.ravel()[wanted]
        if found.min() < TRUSTED:
            for axis in range(len(self.costs)):
                x = self.along(x, axis)
            return x.ravel()[wanted]
        np.log(found, out=found)
        found += np.repeat(top - 2 * LIFT, sums.size // count)[wanted]
        return found

    def along(self, x: np.ndarray, axis: int) -> np.ndarray:
        """One axis alone, with a shift for each line. It comes first in x[m], and last in the result."""
        attempt.check()
        cost, size = self.costs[axis], self.source.shape[axis]
        lines = np.ascontiguousarray(x.reshape(len(x), size, -1).transpose(0, 2, 1)).reshape(-1, size)
        top, scaled = _shifted(lines)
        sums = scaled @ self.factors[axis].T
        logs = np.log(sums)
        logs += top - 2 * LIFT
        gibbs.mend(lines, top.ravel(), cost, sums, logs)
        return logs.reshape(len(x), -1)


def _tiles(tables: Iterable[tuple[slice, np.ndarray]], reg: float) -> Iterator[Tile]:
    for own, table in tables:
        attempt.check()
        least = table.min(axis=1)
        rest = np.subtract(table, least[:, None], order="C")
        rest /= reg
        yield own, least / reg, rest, _lift(-rest)


def _to_atoms(tiles: Iterable[Tile], owner: np.ndarray, log_a: np.ndarray) -> np.ndarray:
    log_a = np.require(log_a, np.float64, ["C", "W"])
    return np.concatenate(
        [gibbs.tile_to_atoms(factor, rest, owner[own], log_a) - least for own, least, rest, factor in tiles]
    )


class Gibbs:
    """A block's kernel on the problem's listed support. Both products take logarithms and return them."""

    def __init__(self, block: Block, reg: float) -> None:
        problem, rows = block.problem, block.problem.rows
        self.block, self.reg, self.costs = block, reg, block.costs(rows)
        self._grids = _grids(problem, problem.grid, rows)
        self._tiles: Sequence[Tile] | None = None
        if self._grids:
            grid, lattice = self._grids
            self._out = _kept(problem, "out", reg, lambda: _Separable(grid, lattice, problem.cost, reg))
            self._back = _kept(problem, "back", reg, lambda: _Separable(lattice, grid, problem.cost, reg))
            self._cells = atom_cells(problem)[block.columns]
        elif rows.size * len(problem.masses) <= KEPT_ENTRIES:
            self._tiles = _kept(problem, block.span, reg, lambda: list(self._each_tile()))

    def to_rows(self, log_b: np.ndarray) -> np.ndarray:
        """log Σ_s K_rs b_s over each measure's atoms: from (atoms,) to (measures, rows)."""
        sums = np.full((self.block.count, self.costs.rows.size), -np.inf)
        if self._grids:
            size = self._grids[0].size
            for measures, own, places in self._batches():
                images = np.full(len(sums[measures]) * size, -np.inf)
                images[places] = log_b[own]
                sums[measures] = self._out(images.reshape(-1, size)).reshape(-1, sums.shape[1])
            return sums
        for own, least, rest, factor in self._each_tile():
            gibbs.tile_to_rows(factor, rest, self.block.owner[own], log_b[own] - least, sums)
        return sums

    def to_atoms(self, log_a: np.ndarray) -> np.ndarray:
        """log Σ_r K_rs a[m, r]: from (measures, rows) to (atoms,)."""
        if self._grids:
            return np.concatenate([self._back(log_a[some], places) for some, _, places in self._batches()])
        return _to_atoms(self._each_tile(), self.block.owner, log_a)

    def axes(self) -> tuple[_Separable, _Separable, np.ndarray]:
        """Where the problem is `separable`: the kernel to the rows, the one back, and the atoms' cells."""
        return self._out, self._back, self._cells

    def _each_tile(self) -> Iterable[Tile]:
        return self._tiles or _tiles(self.costs.tables(), self.reg)

    def _batches(self) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Some measures, their atoms, and where those lie in the measures' grids laid end to end."""
        assert self._grids
        block = self.block
        for first in range(0, block.count, self._out.batch):
            stop = min(first + self._out.batch, block.count)
            own = slice(block.starts[first], block.starts[stop])
            yield slice(first, stop), own, (block.owner[own] - first) * self._grids[0].size + self._cells[own]


def among_rows(problem: Problem, reg: float, log_d: np.ndarray) -> np.ndarray:
    """log K d, for the kernel from the support to itself. The cost must not be `Matrices`."""
    rows, cost = problem.rows, problem.cost
    if grids := _grids(problem, rows.grid, rows):
        return _kept(problem, "among", reg, lambda: _Separable(*grids, cost, reg))(log_d[None])
    width = slab_width(rows.size)

    def table(own: slice) -> np.ndarray:
        if isinstance(cost, Power):
            return tabulated.powers(rows.tiles[0], rows.points[own], cost.p / cost.norm, cost.norm == 2)
        assert isinstance(cost, Metric)
        return cost.among(rows.points[own], rows.points)

    tables = ((own, table(own)) for own in (slice(r, r + width) for r in range(0, rows.size, width)))
    tiles: Iterable[Tile] = _tiles(tables, reg)
    if rows.size**2 <= KEPT_ENTRIES:
        tiles = _kept(problem, "among", reg, lambda: list(tiles))
    return _to_atoms(tiles, np.zeros(rows.size, np.int64), log_d[None])


def among_bytes(problem: Problem) -> int:
    """What `among_rows` needs."""
    rows = problem.rows
    if grids := _grids(problem, rows.grid, rows):
        return 64 * rows.size + 32 * sum(length**2 for length in grids[0].shape)
    return 48 * max(min(SLAB_ENTRIES, rows.size**2), rows.size) + 16 * min(rows.size**2, KEPT_ENTRIES)
