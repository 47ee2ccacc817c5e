"""Both bounds between grids, where the cost is a sum over the axes.

An entropic plan moves mass along one axis after another, and its potentials say where the mass lies in
between. Each line can reach that state by a monotone transport, which is sparse and costs no more.
"""

from __future__ import annotations

import numpy as np

from streambary.engine.executor import Context, Executor, Sums
from streambary.kernels import flow, lines
from streambary.kernels.sums import dot
from streambary.methods.certify.answers import Entries
from streambary.methods.certify.duals import balanced, proven
from streambary.methods.transport.gibbs import Gibbs, atom_cells
from streambary.problem.block import Block
from streambary.problem.costs import Power
from streambary.problem.division import Span, split

# Plans are given up if mending their row sums adds more than this share to their cost.
MENDING = 0.05


def glued_plan(block: Block, rows: np.ndarray, p: np.ndarray, f: np.ndarray, reg: float) -> Entries | None:
    """The plan of a block of one measure to the masses p on `rows`. None if f does not fit p."""
    kernel, support = Gibbs(block, reg), block.problem.rows
    out, back, cell = kernel.axes()
    wanted, b = np.bincount(rows, p, support.size), f / (block.weights[0] * reg)
    forward = [np.full(out.source.size, -np.inf)]
    forward[0][cell] = b
    for axis in range(len(out.costs)):
        forward.append(out.along(forward[-1][None], axis).ravel())
    backward = np.full(support.size, -np.inf)
    backward[rows] = np.log(p) - forward[-1][rows]
    # An axis that has been moved comes last. The stages are found from the end.
    stages = [wanted.reshape(-1, out.target.shape[-1])]
    for axis in range(len(out.costs) - 1, 0, -1):
        turned = backward.reshape(-1, out.target.shape[axis]).T
        backward = back.along(turned.reshape(1, -1), axis).reshape(-1, out.source.shape[axis]).T.ravel()
        logs = (forward[axis] + backward).reshape(-1, out.target.shape[axis - 1])
        stages.insert(0, _shares(logs))
    # A line that p leaves empty may still receive a trace. It is taken back below.
    stages[-1] = np.where(stages[-1].any(axis=1, keepdims=True), stages[-1], 1.0)
    atom, mass = np.arange(len(b)), np.array(block.masses)
    for length, stage in zip(out.source.shape, stages, strict=True):
        cell, atom, mass = lines.slide(cell, atom, mass, length, stage)
    held = np.bincount(cell, mass, support.size)
    kept = mass * np.minimum(wanted[cell] / held[cell], 1.0)
    freed, lack = np.bincount(atom, mass - kept, len(b)), np.maximum(wanted - held, 0)[rows]
    source, target, moved = flow.staircase(freed, np.array([0, len(b)]), lack, np.array([0, len(p)]), 0.0)
    cell, atom, kept = cell[kept > 0], atom[kept > 0], kept[kept > 0]
    if dot(moved, kernel.costs.at(rows[target], source)) > MENDING * dot(kept, kernel.costs.at(cell, atom)):
        return None
    place = np.zeros(support.size, np.int32)
    place[rows] = np.arange(len(rows))
    return (
        np.concatenate([place[cell], target]),
        np.concatenate([atom, source]),
        np.concatenate([kept, moved]),
    )


def _shares(logs: np.ndarray) -> np.ndarray:
    """Each line, up to a factor. One with no mass is even."""
    top = logs.max(axis=1, keepdims=True)
    shifted = np.subtract(logs, top, out=np.zeros_like(logs), where=top > -np.inf)
    return np.where(shifted > -36, np.exp(np.maximum(shifted, -36)), 0.0)


def grid_bound(run: Executor, bounds: list[int], f: np.ndarray) -> float | None:
    """`listed_bound`, with c-transforms an axis at a time."""
    items = split(run.problem, bounds, f)
    (total,) = run.fold(_total_price, items, fan=2)[1]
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
