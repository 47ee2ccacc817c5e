"""Exact transport from masses on some rows to one measure, starting from earlier potentials."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streambary import work
from streambary.engine.executor import Context
from streambary.kernels import flow, laplacian, tabulated
from streambary.kernels.sums import dot
from streambary.methods.transport.exact import DENSE, exact_plan
from streambary.methods.transport.network_simplex import DUST, SMALL, Potentials, simplex
from streambary.problem.block import Costs

# With this many atoms a row, paths over the rows are quicker than the network simplex.
LOPSIDED = 4
FIRST_ARCS = 4
# With this many, the dual is smooth enough for Newton's method to save most of the paths.
CROWDED, NEWTON_STEPS = 20, 40


@dataclass(frozen=True)
class Coupling:
    """A plan's entries, its cost, and the potentials v of the rows and f of the atoms. All weighted by α."""

    row: np.ndarray
    atom: np.ndarray
    mass: np.ndarray
    cost: float
    v: np.ndarray
    f: np.ndarray


def coupling_bytes(rows: int, atoms: int, squared: bool) -> int:
    return 90 * (min(rows * atoms, DENSE) if squared else rows * atoms) + 400 * (rows + atoms)


def couple(context: Context, costs: Costs, p: np.ndarray, warm: Potentials | None) -> Coupling:
    """`costs` are those of a block of one measure. The masses p must all be above zero. `warm` is (v, f)."""
    block, found = costs.block, None
    arcs = len(p) * len(block.masses)
    if arcs <= SMALL or LOPSIDED * len(p) <= len(block.masses):
        found = _by_paths(context, costs, p, np.zeros(len(p)) if warm is None else warm[0].copy())
    if found is None and arcs <= DENSE:
        found = _by_simplex(costs, p, warm)
    if found is None:
        plan, weight = exact_plan(block.problem, block.span[0], costs.rows, p), block.weights[0]
        f = weight * plan.potential
        found = Coupling(
            plan.row, plan.column, plan.mass, weight * plan.cost, costs.best_atoms(f)[0].ravel(), f
        )
    return found


def _nearly_balanced(context: Context, costs: Costs, p: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Damped Newton steps on the dual. The mass close to the border of two rows gives its curvature."""
    q, damping, best, kept, step = costs.block.masses, 0.03, -np.inf, v, 0 * v
    for _ in range(NEWTON_STEPS):
        context.check()
        values, rows = costs.best_rows(v[None], 2)
        value = dot(q, values[:, 0]) + dot(p, v)
        if value <= best:
            step, damping = step / 3, 4 * damping
            v = kept + step
            continue
        best, kept, lack = value, v, p - np.bincount(rows[:, 0], q, len(p))
        margin = values[:, 1] - values[:, 0]
        band = np.partition(margin, len(q) // 4)[len(q) // 4]
        if np.abs(lack).sum() <= 1.5 * len(p) / len(q) or not band > 0:
            break
        near = np.flatnonzero(margin <= band)
        weights, damping = q[near] / (2 * band), damping / 2
        step = laplacian.solve(rows[near], weights, damping * weights.sum() / len(p), lack, 60)
        v = kept + step
    return kept


def _by_paths(context: Context, costs: Costs, p: np.ndarray, v: np.ndarray) -> Coupling | None:
    """Solve on each atom's few cheapest arcs, and take more until no other arc is cheaper."""
    q, width = costs.block.masses, min(FIRST_ARCS, len(p))
    if 1 < len(p) <= len(q) / CROWDED:
        v = _nearly_balanced(context, costs, p, v)
    while len(q) * width <= max(DENSE, FIRST_ARCS * len(q)):
        context.check()
        row = costs.best_rows(v[None], width)[1].ravel()
        atom = np.repeat(np.arange(len(q), dtype=np.int32), width)
        cost = costs.at(row, atom)
        mass = flow.pour(atom, row, cost, v, q)
        # Summed in order, many masses would miss their total by more than a row may.
        excess = np.bincount(row, mass, len(p)) - p
        excess -= p * excess.sum()
        work.add(work.REPAIR, flow.balance(atom, row, cost, mass, v, excess, len(q), DUST, 2**62)[1])
        used = np.flatnonzero(mass > 0)
        row, atom, mass, cost = row[used], atom[used], mass[used], cost[used]
        if (np.abs(excess) <= np.minimum(4 * DUST * len(p), 1e-3 * p)).all():
            f, total = costs.best_rows(v[None])[0].ravel(), dot(mass, cost)
            if dot(mass, cost - v[row] - f[atom]) <= 1e-13 * (total + np.abs(v).max()):
                return Coupling(row, atom, mass, total, v, f)
        if width == len(p):
            break
        width = min(2 * width, len(p))
    return None


def _by_simplex(costs: Costs, p: np.ndarray, warm: Potentials | None) -> Coupling:
    block = costs.block
    if block.problem.squared:
        table = tabulated.powers(np.ascontiguousarray(block.atoms.T), costs.rows.points, 1.0, True)
    else:
        table = np.ascontiguousarray(np.concatenate([table for _, table in costs.tables()]).T)
    weight = block.weights[0]
    plan, v, f = simplex(table, p, block.masses, warm and (warm[0] / weight, warm[1] / weight))
    row, atom = np.divmod(np.flatnonzero(plan > 0), len(block.masses))
    mass, level = plan[row, atom], v.mean()
    return Coupling(
        row, atom, mass, weight * dot(mass, table[row, atom]), weight * (v - level), weight * (f + level)
    )
