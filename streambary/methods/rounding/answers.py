"""From feasible plans to an answer: the proof of the upper bound."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from streambary.engine.executor import Context, Sums
from streambary.engine.solver import Answer
from streambary.kernels.sums import dot
from streambary.problem import precision
from streambary.problem.block import Costs
from streambary.problem.precision import STRAY, STRAY_SHARE
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.store.refs import Ref

# A barycenter with more points than this is thinned first, which bounds the repair's memory.
MOST_POINTS = 300_000
# Rows and columns are scaled in turn, this often at most, until their sums are this close.
TIGHTENINGS, CLOSE = 3, 2e-13
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]


def joined(*parts: Entries) -> Entries:
    source, target, mass = zip(*parts, strict=True)
    return (
        np.concatenate(source, dtype=np.int32),
        np.concatenate(target, dtype=np.int32),
        np.concatenate(mass),
    )


def tightened(costs: Costs, entries: Entries, p: np.ndarray | None) -> tuple[Entries, np.ndarray | float]:
    """The plans with sums that are right relative to each mass, and each entry's share that is in doubt.

    A repair errs by about 1e-16 of all the mass. That may be much of a light atom or row, whose arcs may be
    dear, and on a dear arc it may be all that an entry carries.
    """
    block, size, (row, atom, mass) = costs.block, costs.rows.size, entries
    q, dust = block.masses, np.flatnonzero(mass <= STRAY)
    if len(dust):
        lighter = q[atom[dust]] if p is None else np.minimum(q[atom[dust]], p[row[dust]])
        kept = np.ones(len(mass), bool)
        kept[dust[mass[dust] <= STRAY_SHARE * lighter]] = False
        row, atom, mass = row[kept], atom[kept], mass[kept]
    wanted = None if p is None else np.outer(block.totals, p).ravel()
    for left in reversed(range(TIGHTENINGS)):
        held = np.bincount(atom, mass, len(q))
        if len(lost := np.flatnonzero(held == 0)):
            homes = costs.best_rows(np.zeros((block.count, size)))[1][lost, 0]
            (row, atom, mass), held[lost] = joined((row, atom, mass), (homes, lost, q[lost])), q[lost]
        if (np.abs(held - q) > CLOSE * q).any():
            mass = mass * (q / held)[atom]
        if wanted is None:
            break
        cell = block.owner[atom] * size + row if block.count > 1 else row
        held = np.bincount(cell, mass, len(wanted))
        if (np.abs(held - wanted) <= CLOSE * wanted).all():
            break
        if len(lost := np.flatnonzero((held == 0) & (wanted > 0))):
            homes = costs.best_atoms(np.zeros(len(q)))[1].ravel()[lost]
            row, atom, mass = joined((row, atom, mass), (lost % size, homes, wanted[lost]))
            cell, held[lost] = np.append(cell, lost), wanted[lost]
        factor = wanted[cell] / held[cell]
        if not left:
            return (row, atom, mass), np.abs(factor - 1)
        mass = mass * factor
    return (row, atom, mass), 0.0


def plan_task(context: Context, costs: Costs, entries: Entries, p: np.ndarray | None) -> tuple[Ref, Sums]:
    """Keep a block's feasible plans. Sums: their cost, and in free space the pull on each row.

    Without the rows' masses p, their sums are taken as they come.
    """
    block = costs.block
    (row, atom, mass), doubt = tightened(costs, entries, p)
    paid = costs.paid(row, atom)
    paid *= mass * (1 + doubt)
    sums: list[float | np.ndarray] = [float(paid.sum())]
    if context.problem.support is None:
        share = block.weights[block.owner[atom]] * mass
        steps = block.atoms[atom] - costs.rows.points[row]
        sums.append(np.stack([np.bincount(row, share * step, costs.rows.size) for step in steps.T], axis=1))
    atom = block.places(atom)
    return context.put(
        row=row.astype(np.int32, copy=False), atom=atom.astype(np.int32, copy=False), mass=mass
    ), tuple(sums)


def assemble(
    problem: Problem,
    rows: Support,
    p: np.ndarray,
    bounds: Sequence[int],
    plans: list[Ref],
    sums: Sums,
    parts: list[int] | None = None,
) -> Answer:
    """The answer of a fold over `plan_task`. In free space each point moves to the mean of its atoms."""
    points, cost = (
        moved_to_means(rows.points, p, sums[1], sums[0]) if len(sums) > 1 else (rows.points, sums[0])
    )
    distance = problem.imbalance * dot(p, p) ** 0.5
    objective = precision.rounded_up(problem, cost + (problem.gamma or 0) * distance)
    return Answer(
        points, p * problem.total, objective, rows.numbers, list(bounds), plans, distance, None, parts
    )


def moved_to_means(
    points: np.ndarray, held: np.ndarray, pull: np.ndarray, cost: float
) -> tuple[np.ndarray, float]:
    """Free rows that hold these masses, by the measures' weights, and the plans' cost from there."""
    move = pull / held[:, None]
    moved = points + move
    saved = dot(held, (move**2 - (move - (moved - points)) ** 2).sum(axis=1))
    # Subtraction would lose the digits of a cost that nearly vanishes.
    return (moved, cost - saved) if saved < 0.5 * cost else (points, cost)


def carried(p: np.ndarray, thin: bool = True, noise: float = STRAY) -> tuple[np.ndarray, np.ndarray]:
    """The rows whose mass is over `noise` times the largest, and their masses, scaled to add up to 1."""
    rows = np.flatnonzero(p > noise * p.max())
    if len(rows) <= MOST_POINTS or not thin:
        return rows, p[rows] / p[rows].sum()
    running = np.cumsum(p[rows])
    marks = (np.arange(MOST_POINTS) + 0.5) * (running[-1] / MOST_POINTS)
    picked, counts = np.unique(np.searchsorted(running, marks), return_counts=True)
    return rows[picked], counts / MOST_POINTS


def places(rows: np.ndarray, size: int) -> np.ndarray:
    """For each of `size` rows its place in `rows`, or -1."""
    place = np.full(size, -1, np.int32)
    place[rows] = np.arange(len(rows))
    return place


def atoms_of(ptr: np.ndarray) -> np.ndarray:
    """The column of each entry of compressed columns."""
    return np.repeat(np.arange(len(ptr) - 1, dtype=np.int32), np.diff(ptr))
