"""Exact transport between two weighted point sets."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from streambary.errors import StreambaryError
from streambary.kernels import flow
from streambary.problem.block import Block
from streambary.problem.problem import Problem
from streambary.problem.support import Support

DUST = 2e-16
Potentials = tuple[np.ndarray, np.ndarray]
# Below this many arcs, with one side this narrow, our own kernel is done long before POT is imported.
SMALL, NARROW = 2_500, 24
# Above this many, POT computes costs as it goes.
DENSE = 4_000_000
# Costs up to this many times a typical cheapest one leave POT half its digits.
RESOLVED = 1e8


@dataclass(frozen=True)
class Transport:
    """The plan's entries, sorted by row, its cost, and the potentials of its columns."""

    row: np.ndarray
    column: np.ndarray
    mass: np.ndarray
    cost: float
    potential: np.ndarray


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
    if len(x) * len(y) <= DENSE:
        return transport_matrix(squared_distances(x, y), a, b)
    from ot.lp import emd2_lazy

    size = max(np.abs(x - x[0]).max(), np.abs(y - x[0]).max()) or 1.0
    log = emd2_lazy(
        (x - x[0]) / size, (y - x[0]) / size, a, b, numItermax=2**62, log=True, return_matrix=True
    )[1]
    _require_optimal(log)
    plan = log["G"].tocsr().tocoo()
    cost = (plan.data * ((x[plan.row] - y[plan.col]) ** 2).sum(axis=1)).sum()
    return Transport(plan.row, plan.col, plan.data, float(cost), log["v"] * size**2)


def transport_matrix(cost: np.ndarray, a: np.ndarray, b: np.ndarray) -> Transport:
    small = cost.size <= SMALL and min(cost.shape) <= NARROW
    if small and len(a) < len(b):  # Paths run over the columns, so those should be few.
        turned = transport_matrix(np.ascontiguousarray(cost.T), b, a)
        order, potential = (
            np.lexsort((turned.row, turned.column)),
            (cost - turned.potential[:, None]).min(axis=0),
        )
        return Transport(turned.column[order], turned.row[order], turned.mass[order], turned.cost, potential)
    if small:
        row, column = (index.ravel() for index in np.indices(cost.shape, np.int32))
        potential, costs = np.zeros(len(b)), cost.flatten()
        mass = flow.pour(row, column, costs, potential, np.array(a))
        flow.balance(row, column, costs, mass, potential, np.bincount(column, mass) - b, len(a), DUST, 2**62)
        plan = mass.reshape(cost.shape)
    else:
        plan, _, potential = simplex(cost, a, b)
    used = np.nonzero(plan > 0)
    return Transport(used[0], used[1], plan[used], float((plan[used] * cost[used]).sum()), potential)


def simplex(
    cost: Any, a: np.ndarray, b: np.ndarray, warm: Potentials | None = None
) -> tuple[Any, np.ndarray, np.ndarray]:
    """POT's plan, and the potentials of rows and columns. Sparse costs give a plan on only their arcs."""
    from ot import emd

    # POT resolves costs only relative to the largest. A plan that avoids all lowered costs is optimal too.
    largest, dense = cost.max() or 1.0, isinstance(cost, np.ndarray)
    size = min(largest, RESOLVED * _nearest(cost)) if dense else largest
    while True:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="ot")
            lowered = (cost.clip(max=size) if size < largest else cost) / size
            start = {"potentials_init": (warm[0] / size, warm[1] / size)} if warm else {}
            plan, log = emd(a, b, lowered, 2**62, log=True, check_marginals=False, **start)
        _require_optimal(log)
        if size == largest or not (dear := cost[(plan > 4 * DUST) & (cost > size)]).size:
            return plan, log["u"] * size, log["v"] * size
        size = min(largest, max(RESOLVED**0.5 * size, 4 * dear.min()))


def _nearest(cost: np.ndarray) -> float:
    """A typical cheapest arc that costs anything, from a sample of the rows."""
    sample = cost[:: 1 + len(cost) // 32]
    return float(np.median(np.where(sample > 0, sample, np.inf).min(axis=1)))


def _along_line(x: np.ndarray, a: np.ndarray, y: np.ndarray, b: np.ndarray) -> Transport:
    """In one dimension the optimal plan keeps the order."""
    left, right = np.argsort(x, kind="stable"), np.argsort(y, kind="stable")
    i, j, mass = flow.staircase(a[left], np.array([0, len(a)]), b[right], np.array([0, len(b)]), 0.0)
    # Neighbouring columns tie at the row that holds the mass between them.
    border = x[left][np.searchsorted(np.cumsum(a[left]), np.cumsum(b[right])[:-1]).clip(max=len(a) - 1)]
    potential = np.zeros(len(y))
    potential[right[1:]] = np.cumsum((border - y[right[1:]]) ** 2 - (border - y[right[:-1]]) ** 2)
    order = np.argsort(left[i], kind="stable")
    row, column, mass = left[i][order], right[j][order], mass[order]
    return Transport(row, column, mass, float((mass * (x[row] - y[column]) ** 2).sum()), potential)


def _require_optimal(log: dict[str, object]) -> None:
    if log["warning"]:
        raise StreambaryError(f"POT could not solve a transport problem: {log['warning']}")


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
    table = np.concatenate([table for _, table in block.costs(rows).tables()])
    return transport_matrix(np.ascontiguousarray(table.T), masses, shares)
