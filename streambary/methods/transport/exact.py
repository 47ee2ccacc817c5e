"""Exact transport between two weighted point sets, by whichever way is quickest for their size and cost."""

import numpy as np

from streambary.kernels import flow, tabulated
from streambary.methods.transport.network_simplex import Transport, transport_matrix, without_dust
from streambary.methods.transport.pairs import KEPT_ENTRIES, Pairs, TablePairs, squared_pairs
from streambary.methods.transport.sparse import optimal_plan
from streambary.problem.block import Block
from streambary.problem.costs import Power
from streambary.problem.metrics import Metric
from streambary.problem.problem import Problem
from streambary.problem.support import Support

# From this many points in all, column generation is quicker than the simplex on every arc.
SPARSE_FROM = 900
# The bytes that the simplex takes for each arc, and column generation for each point.
ARC_BYTES, POINT_BYTES = 70, 4_000
# The most arcs that a task's memory holds for the simplex.
DENSE = 4_000_000


def squared_distances(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """By differences, which stay accurate far from the origin."""
    cost = np.zeros((len(x), len(y)))
    for a, b in zip(x.T, y.T, strict=True):
        cost += np.subtract.outer(a, b) ** 2
    return cost


def transport(x: np.ndarray, a: np.ndarray, y: np.ndarray, b: np.ndarray) -> Transport:
    """The optimal plan between masses a on x and b on y, both of total 1, under the squared distance."""
    if x.shape[1] == 1:
        return _along_line(x[:, 0], a, y[:, 0], b)
    if len(x) + len(y) < SPARSE_FROM:
        return transport_matrix(squared_distances(x, y), a, b)
    return optimal_plan(squared_pairs(x, y), a, b)


def transport_bytes(rows: int, columns: int, dimension: int) -> int:
    """What `transport` takes."""
    if rows + columns < SPARSE_FROM:
        return ARC_BYTES * rows * columns
    return POINT_BYTES * (rows + columns) + 8 * min(rows * columns, KEPT_ENTRIES) * (dimension > 3)


def _along_line(x: np.ndarray, a: np.ndarray, y: np.ndarray, b: np.ndarray) -> Transport:
    """In one dimension the optimal plan keeps the order."""
    left, right = np.argsort(x, kind="stable"), np.argsort(y, kind="stable")
    i, j, mass = flow.staircase(a[left], np.array([0, len(a)]), b[right], np.array([0, len(b)]), 0.0)
    # Neighbouring columns tie at the row that holds the mass between them.
    border = x[left][np.searchsorted(np.cumsum(a[left]), np.cumsum(b[right])[:-1]).clip(max=len(a) - 1)]
    potential = np.zeros(len(y))
    potential[right[1:]] = np.cumsum((border - y[right[1:]]) ** 2 - (border - y[right[:-1]]) ** 2)
    order = np.argsort(left[i], kind="stable")
    row, column, mass = without_dust(left[i][order], right[j][order], mass[order], a, b)
    return Transport(row, column, mass, float((mass * (x[row] - y[column]) ** 2).sum()), potential)


def sampled(masses: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `count` atoms, drawn at even steps of mass, and the shares that they stand for."""
    running = np.cumsum(masses)
    picked, times = np.unique(
        np.searchsorted(running, (np.arange(count) + 0.5) * (running[-1] / count)), return_counts=True
    )
    return picked, times / count


def is_tabulated(problem: Problem, rows: Support) -> bool:
    """Other costs exist only on the support. Points off it are moved under the squared one."""
    return not problem.squared and (
        problem.support is None or rows.numbers is not None or rows is problem.support
    )


def exact_plan(problem: Problem, m: int, rows: Support, masses: np.ndarray) -> Transport:
    """Optimal transport from masses on some rows to measure m scaled to 1, under the problem's cost."""
    block = Block(problem, (m, m + 1))
    shares = block.masses / block.totals[0]
    if not is_tabulated(problem, rows):
        return transport(rows.points, masses, block.atoms, shares)
    if rows.size + len(shares) < SPARSE_FROM or problem.cost.reach < np.inf:
        return transport_matrix(np.ascontiguousarray(_table(block, rows).T), masses, shares)
    return optimal_plan(_pairs(block, rows), masses, shares)


def partial_cost(problem: Problem, m: int, rows: Support, masses: np.ndarray, price: float) -> float:
    """The least cost from masses on some rows to measure m as it is, if mass may stay out at `price`."""
    block = Block(problem, (m, m + 1))
    return optimal_plan(_pairs(block, rows, 4 * price), masses, block.masses, price).cost


def _table(block: Block, rows: Support) -> np.ndarray:
    return np.concatenate([table for _, table in block.costs(rows).tables()])


def _pairs(block: Block, rows: Support, cap: float = np.inf) -> Pairs:
    """No entry of a user's matrix is read as more than `cap`."""
    cost, x, y = block.problem.cost, rows.points, block.atoms
    if block.problem.squared:
        return squared_pairs(x, y)
    if isinstance(cost, Metric):
        return TablePairs(x, y, lambda i, j: cost.among(y[j], x[i]))
    if isinstance(cost, Power):
        form = cost.p / cost.norm, cost.norm == 2
        return TablePairs(x, y, lambda i, j: tabulated.powers(np.ascontiguousarray(x[i].T), y[j], *form))
    table = _table(block, rows).clip(max=cap)
    return TablePairs(x, y, lambda i, j: table[np.ix_(j, i)])
