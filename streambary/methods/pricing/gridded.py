"""The lower bound between grids, where the cost is a sum over the axes."""

from __future__ import annotations

import numpy as np

from streambary.engine.executor import Context, Executor, Sums
from streambary.kernels import lines
from streambary.methods.pricing.listed import balanced, proven
from streambary.methods.transport.gibbs import atom_cells
from streambary.problem.block import Block
from streambary.problem.costs import Power
from streambary.problem.division import Span, split


def grid_bound(run: Executor, bounds: list[int], f: np.ndarray) -> float | None:
    """`listed_bound`, with c-transforms an axis at a time."""
    items = split(run.problem, bounds, f)
    (total,) = run.fold(_total_price, items)[1]
    return proven(run.problem, np.concatenate(run.map(_transform, items, total)), np.zeros(1))


class _Transforms:
    def __init__(self, block: Block) -> None:
        problem, cost = block.problem, block.problem.cost
        assert problem.grid and problem.rows.grid and isinstance(cost, Power)
        self.block, self.size, self.cells = block, problem.grid.size, atom_cells(problem)[block.columns]
        pairs = zip(problem.grid.axes, problem.rows.grid.axes, strict=True)
        self.tables = [np.abs(start[:, None] - to) ** cost.p for start, to in pairs]

    def own(self, m: int) -> slice:
        return slice(self.block.starts[m], self.block.starts[m + 1])

    def to_rows(self, m: int, f: np.ndarray) -> np.ndarray:
        """φ_m."""
        x = np.full(self.size, np.inf)
        x[self.cells[self.own(m)]] = -f[self.own(m)]
        return self._least(m, x, self.tables)

    def to_atoms(self, m: int, v: np.ndarray) -> np.ndarray:
        return self._least(m, -v, [table.T for table in self.tables])[self.cells[self.own(m)]]

    def _least(self, m: int, x: np.ndarray, tables: list[np.ndarray]) -> np.ndarray:
        for table in tables:
            x = lines.least_sums(
                x.reshape(len(table), -1), np.multiply(self.block.weights[m], table, order="C")
            )
        return x.ravel()


def _total_price(context: Context, item: tuple[Span, np.ndarray]) -> tuple[None, Sums]:
    each = _Transforms(Block(context.problem, item[0]))
    return None, (sum(each.to_rows(m, item[1]) for m in range(each.block.count)),)


def _transform(context: Context, item: tuple[Span, np.ndarray], total: np.ndarray) -> np.ndarray:
    each = _Transforms(Block(context.problem, item[0]))
    prices = (each.to_rows(m, item[1])[None] for m in range(each.block.count))
    v = (balanced(context.problem, own, each.block.weights[[m]], total)[0] for m, own in enumerate(prices))
    return np.concatenate([each.to_atoms(m, own) for m, own in enumerate(v)])
