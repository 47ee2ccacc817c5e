"""The network simplex, on a whole matrix of costs or on some arcs."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from streambary import work
from streambary.errors import StreambaryError
from streambary.kernels import flow
from streambary.problem.costs import FORBIDDEN
from streambary.problem.precision import STRAY, STRAY_SHARE

DUST = 2e-16
# A barycenter's masses are right to this much, so no more than that on forbidden arcs counts as none.
FORBIDDEN_MASS = 1e-12
Potentials = tuple[np.ndarray, np.ndarray]
# Below this many arcs, with one side this narrow, our own kernel is done long before POT is imported.
SMALL, NARROW = 2_500, 24
# Costs up to this many times a typical cheapest one leave POT half its digits.
RESOLVED = 1e8
# Sparse costs are reduced ones, whose median is far above the differences that matter.
RESOLVED_SPARSE = 1e3


@dataclass(frozen=True)
class Transport:
    """The plan's entries, sorted by row, its cost, which may be infinite, and its columns' potentials."""

    row: np.ndarray
    column: np.ndarray
    mass: np.ndarray
    cost: float
    potential: np.ndarray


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
        excess = np.bincount(column, mass) - b
        work.add(
            work.REPAIR, flow.balance(row, column, costs, mass, potential, excess, len(a), DUST, 2**62)[1]
        )
        plan = mass.reshape(cost.shape)
    else:
        plan, _, potential = simplex(cost, a, b)
    used = np.nonzero(plan > 0)
    row, column, mass = without_dust(used[0], used[1], plan[used], a, b)
    allowed = cost[row, column] < FORBIDDEN
    if mass[~allowed].sum() > FORBIDDEN_MASS:
        return Transport(row, column, mass, np.inf, potential)
    row, column, mass = row[allowed], column[allowed], mass[allowed]
    return Transport(row, column, mass, float((mass * cost[row, column]).sum()), potential)


def without_dust(
    row: np.ndarray, column: np.ndarray, mass: np.ndarray, a: np.ndarray, b: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A plan's entries but for those that only rounding has made, which may lie on the dearest arcs."""
    kept = (mass > STRAY) | (mass > STRAY_SHARE * np.minimum(a[row], b[column]))
    return row[kept], column[kept], mass[kept]


def simplex(
    cost: Any, a: np.ndarray, b: np.ndarray, warm: Potentials | None = None
) -> tuple[Any, np.ndarray, np.ndarray]:
    """POT's plan, and the potentials of rows and columns. Sparse costs give a plan on only their arcs."""
    from ot import emd

    # POT resolves costs only relative to the largest. A plan that avoids all lowered costs is optimal too.
    dense = isinstance(cost, np.ndarray)
    values = cost if dense else cost.data
    largest = values.max() or 1.0
    typical = RESOLVED * _nearest(cost) if dense else RESOLVED_SPARSE * _median(values)
    size = min(largest, typical)
    while True:
        lowered = (values.clip(max=size) if size < largest else values) / size
        start = {"potentials_init": (warm[0] / size, warm[1] / size)} if warm else {}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="ot")
            given = lowered if dense else type(cost)((lowered, cost.coords), cost.shape)
            plan, log = emd(a, b, given, 2**62, log=True, check_marginals=False, **start)
        work.add_lp(values.size)
        _require_optimal(log)
        if size == largest or not (dear := _carrying(cost, plan, size)).size:
            return plan, log["u"] * size, log["v"] * size
        size = min(largest, max(RESOLVED**0.5 * size, 4 * dear.min()))


def _carrying(cost: Any, plan: Any, least: float) -> np.ndarray:
    """The costs above `least` of arcs that carry more than dust."""
    if isinstance(cost, np.ndarray):
        used, mass = cost[plan > 4 * DUST], plan[plan > 4 * DUST]
        used = used[used < FORBIDDEN] if mass[used >= FORBIDDEN].sum() <= FORBIDDEN_MASS else used
    else:
        used = cost.multiply(plan > 4 * DUST).data
    return used[used > least]


def _median(values: np.ndarray) -> float:
    return float(np.median(values[values > 0])) if values.any() else 1.0


def _nearest(cost: np.ndarray) -> float:
    """A typical cheapest arc that costs anything, from a sample of the rows."""
    sample = cost[:: 1 + len(cost) // 32]
    return float(np.median(np.where(sample > 0, sample, np.inf).min(axis=1)))


def _require_optimal(log: dict[str, object]) -> None:
    if log["warning"]:
        raise StreambaryError(f"POT could not solve a transport problem: {log['warning']}")
