"""Feasible plans for a given barycenter: the proof of the upper bound."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streambary.kernels import flow
from streambary.kernels.nearest import spatial_order
from streambary.methods.base import Answer, dot
from streambary.methods.transport import DUST, simplex
from streambary.problem import precision
from streambary.problem.block import Block, Costs
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.runtime.executor import Site, Sums
from streambary.runtime.refs import Ref

# Arc visits that one repair may take. Past them, what is left is matched in order, at a higher cost.
BUDGET = 400_000_000
# Rows of plans that are repaired together, and the bytes that each takes.
CELLS = 20_000
CELL_BYTES = 450
# A barycenter with more points than this is thinned first, which bounds the repair's memory.
MOST_POINTS = 300_000
# Shortest paths are slow between two large sides, where the network simplex is quick.
EVEN_FROM, EVEN_RATIO = 400, 5
# The share of an atom's mass that may be placed before the simplex sees the rest.
SURE = 0.65
# An entry of this mass is rounding error, if it is also no more than this share of its atom and its row.
STRAY, STRAY_SHARE = 1e-15, 1e-10
# Rows and columns are scaled in turn, this often at most, until their sums are this close.
TIGHTENINGS, CLOSE = 3, 2e-13
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class _Masses:
    """The rows of a block's plans, numbered measure by measure, or its atoms."""

    masses: np.ndarray
    starts: np.ndarray


@dataclass(frozen=True)
class _Side(_Masses):
    """partners(potentials, k) gives each member's k cheapest members of the other side, with their prices."""

    partners: Callable[[np.ndarray, int], tuple[np.ndarray, np.ndarray]]


def feasible_plans(site: Site, costs: Costs, p: np.ndarray, f: np.ndarray, hint: Entries | None) -> Entries:
    """Plans (row, atom, mass) of a block with row sums p, times their measure's total, and column sums q.

    `hint` is a nearly feasible plan sorted by atom, and f nearly optimal potentials.
    """
    parts = []
    sides = sorted([len(p), int(costs.block.sizes.mean())])
    even = sides[0] >= EVEN_FROM and (sides[1] <= EVEN_RATIO * sides[0] or (hint and sides[1] == len(p)))
    for part, columns in costs.block.parts(1 if even else max(1, CELLS // len(p))):
        own = None
        if hint is not None:
            first, stop = np.searchsorted(hint[1], [columns.start, columns.stop])
            own = (hint[0][first:stop], hint[1][first:stop] - columns.start, hint[2][first:stop])
        row, atom, mass = (_by_simplex if even else _by_paths)(
            site, part.costs(costs.rows), p, f[columns], own
        )
        parts.append((row, atom + columns.start, mass))
    return _joined(*parts)


def _by_simplex(site: Site, costs: Costs, p: np.ndarray, f: np.ndarray, hint: Entries | None) -> Entries:
    """One measure. Where rows far outnumber atoms, those deep within an atom's cell simply go to it."""
    block, rows = costs.block, costs.rows
    q, sure = block.masses / block.totals[0], _empty(np.zeros(0, int), np.zeros(0, int))
    if hint and len(p) > 1.5 * len(q):
        values, near = (a[0] for a in costs.best_atoms(f, 2))
        order = np.lexsort((values[:, 0] - values[:, 1], near[:, 0]))
        atom, totals = near[order, 0], np.bincount(near[:, 0], p, len(q))
        held = np.cumsum(p[order]) - (np.cumsum(totals) - totals)[atom]
        agreed = (
            np.bincount(hint[0], hint[2] * (hint[1] == near[hint[0], 0]), len(p)) > 0.5 * p * block.totals[0]
        )
        fixed = agreed[order] & (held < SURE * q[atom] - 1e-12)
        sure, left = (order[fixed], atom[fixed], p[order[fixed]]), np.sort(order[~fixed])
        place = places(left, len(p))[hint[0]]
        hint, q = (
            (place[place >= 0], hint[1][place >= 0], hint[2][place >= 0]),
            q - np.bincount(sure[1], sure[2], len(q)),
        )
        rows = Support(rows.points[left], None if rows.numbers is None else rows.numbers[left])
    else:
        left = np.arange(len(p))
    row, atom, mass = _sparse_transport(site, block.costs(rows), p[left], q, f, hint)
    row, atom, mass = _joined(sure, (left[row], atom, mass))
    return row, atom, mass * block.totals[0]


def _sparse_transport(
    site: Site, costs: Costs, p: np.ndarray, q: np.ndarray, f: np.ndarray, hint: Entries | None
) -> Entries:
    """POT's network simplex on the cheapest arcs, and again with its own potentials."""
    from scipy.sparse import coo_array

    block, size = costs.block, len(p)
    left, right = costs.rows.order, spatial_order(block.atoms)
    rows, atoms = _Masses(p, np.array([0, size])), _Masses(q, block.starts)
    # Matching in order makes the arcs feasible, whatever else they lack.
    i, j, _ = flow.staircase(p[left], rows.starts, q[right], atoms.starts, 0.0)
    found = hint or _empty(i[:0], j[:0])
    for _ in range(2 if hint else 4):
        site.check()
        values, near = (a[0] for a in costs.best_atoms(f, 4))
        v = values[:, 0].copy()
        far = costs.best_rows(v[None], 4)[1]
        cheap = (
            _empty(np.nonzero(near >= 0)[0], near[near >= 0]),
            _empty(far.ravel(), np.indices(far.shape)[0].ravel()),
        )
        row, atom, _ = flow.distinct(*_joined(found, _empty(left[i], right[j]), *cheap), size, len(q))
        reduced = np.maximum(costs.at(row, atom) - v[row] - f[atom], 0)
        plan, potential = simplex(coo_array((reduced + 1e-9 * (reduced.max() or 1.0), (row, atom))), p, q)
        found, f = _joined((plan.row, plan.col, plan.data)), f + potential
    return _completed(found, rows, atoms, far[:, 0])


def _by_paths(site: Site, costs: Costs, p: np.ndarray, f: np.ndarray, hint: Entries | None) -> Entries:
    """The larger side gets its masses at once. The other's errors move along shortest paths of cheap arcs."""
    block, size = costs.block, costs.rows.size

    def from_cells(potential: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        values, atoms = costs.best_atoms(potential, k)
        return values.reshape(-1, k), atoms.reshape(-1, k)

    def from_atoms(potential: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        values, rows = costs.best_rows(potential.reshape(-1, size), k)
        return values, np.where(rows < 0, -1, rows + size * block.owner[:, None])

    cells = _Side(np.tile(p, block.count), np.arange(block.count + 1) * size, from_cells)
    atoms = _Side(block.masses / block.totals[block.owner], block.starts, from_atoms)
    arcs = None if hint is None else (block.owner[hint[1]] * size + hint[0], hint[1], hint[2])
    if len(cells.masses) >= len(f):
        cell, atom, mass = _repair(site, cells, atoms, lambda c, a: costs.at(c % size, a), f.copy(), arcs)
    else:
        v, arcs = from_cells(f, 1)[0].ravel(), arcs and (arcs[1], arcs[0], arcs[2])
        atom, cell, mass = _repair(site, atoms, cells, lambda a, c: costs.at(c % size, a), v, arcs)
    return cell % size, atom, mass * block.totals[block.owner[atom]]


def _repair(
    site: Site,
    sources: _Side,
    targets: _Side,
    cost: Callable[[np.ndarray, np.ndarray], np.ndarray],
    potential: np.ndarray,
    hint: Entries | None,
) -> Entries:
    values, near = sources.partners(potential, 3)
    far = targets.partners(values[:, 0].copy(), 3)[1]
    supply = sources.masses.copy()
    parts = [
        _empty(np.nonzero(near >= 0)[0], near[near >= 0]),
        _empty(far[far >= 0], np.nonzero(far >= 0)[0]),
    ]
    if hint is not None:
        held = np.bincount(hint[0], hint[2], len(supply))
        parts.append((hint[0], hint[1], hint[2] / held[hint[0]] * supply[hint[0]]))
        supply[held > 0] = 0
    arcs = _joined(*parts, (np.arange(len(supply)), near[:, 0], supply))
    del values, near, parts
    for _ in range(5):
        site.check()
        source, target, mass = arcs = flow.distinct(*arcs, len(supply), len(potential))
        excess = np.bincount(target, mass, len(potential)) - targets.masses
        shut = flow.balance(
            source, target, cost(source, target), mass, potential, excess, len(supply), DUST, BUDGET
        )
        if excess[shut].sum() <= 4 * DUST * np.count_nonzero(shut):
            break
        # Open the cheapest ways out for what is shut in, and the cheapest ways in for what lacks.
        inside = np.zeros(len(supply), bool)
        inside[source[shut[target] & (mass > 0)]] = True
        out = sources.partners(np.where(shut, -np.inf, potential), 1)[1][:, 0]
        level = np.where(inside, sources.partners(potential, 1)[0][:, 0], -np.inf)
        into = targets.partners(level, 1)[1][:, 0]
        leave, enter = np.flatnonzero(inside & (out >= 0)), np.flatnonzero(~shut & (into >= 0))
        arcs = _joined(arcs, _empty(leave, out[leave]), _empty(into[enter], enter))
    return _completed(arcs, sources, targets, far[:, 0])


def _empty(source: np.ndarray, target: np.ndarray) -> Entries:
    return source, target, np.zeros(len(source))


def _joined(*parts: Entries) -> Entries:
    source, target, mass = zip(*parts, strict=True)
    return (
        np.concatenate(source, dtype=np.int32),
        np.concatenate(target, dtype=np.int32),
        np.concatenate(mass),
    )


def completed(arcs: Entries, supply: np.ndarray, demand: np.ndarray, homes: np.ndarray) -> Entries:
    """`_completed` for one transport problem."""
    sources, targets = (_Masses(masses, np.array([0, len(masses)])) for masses in (supply, demand))
    return _completed(arcs, sources, targets, homes)


def _completed(arcs: Entries, sources: _Masses, targets: _Masses, homes: np.ndarray) -> Entries:
    """Take what overfull targets hold too much, and hand it to those that lack, in order."""
    source, target, mass = arcs
    want = targets.masses
    held = np.bincount(target, mass, len(want))
    over = np.where(held - want > 8 * DUST, 1 - want / np.maximum(held, DUST), 0.0)
    if over.any():
        freed = np.bincount(source, mass * over[target], len(sources.masses))
        rest = flow.staircase(freed, sources.starts, np.maximum(want - held, 0), targets.starts, 0.0)
        source, target, mass = _joined((source, target, mass * (1 - over[target])), rest)
        held = np.bincount(target, mass, len(want))
    # What remains is rounding error. Even a target lighter than that gets its mass.
    empty = np.flatnonzero(held == 0)
    source, target, mass = (a[mass > 0] for a in (source, target, mass))
    return _joined((source, target, mass * (want[target] / held[target])), (homes[empty], empty, want[empty]))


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
            (row, atom, mass), held[lost] = _joined((row, atom, mass), (homes, lost, q[lost])), q[lost]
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
            row, atom, mass = _joined((row, atom, mass), (lost % size, homes, wanted[lost]))
            cell, held[lost] = np.append(cell, lost), wanted[lost]
        factor = wanted[cell] / held[cell]
        if not left:
            return (row, atom, mass), np.abs(factor - 1)
        mass = mass * factor
    return (row, atom, mass), 0.0


def plan_task(site: Site, costs: Costs, entries: Entries, p: np.ndarray | None) -> tuple[Ref, Sums]:
    """Keep a block's feasible plans. Sums: their cost, and in free space the pull on each row.

    Without the rows' masses p, their sums are taken as they come.
    """
    block = costs.block
    (row, atom, mass), doubt = tightened(costs, entries, p)
    paid = costs.paid(row, atom)
    paid *= mass * (1 + doubt)
    sums: list[float | np.ndarray] = [float(paid.sum())]
    if site.problem.support is None:
        share = block.weights[block.owner[atom]] * mass
        steps = block.atoms[atom] - costs.rows.points[row]
        sums.append(np.stack([np.bincount(row, share * step, costs.rows.size) for step in steps.T], axis=1))
    atom = block.places(atom) if block.portion else atom
    return site.put(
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
    points, cost = rows.points, sums[0]
    if len(sums) > 1:
        move = sums[1] / p[:, None]
        moved = points + move
        saved = dot(p, (move**2 - (move - (moved - points)) ** 2).sum(axis=1))
        # Subtraction would lose the digits of a cost that nearly vanishes.
        if saved < 0.5 * cost:
            points, cost = moved, cost - saved
    distance = problem.imbalance * dot(p, p) ** 0.5
    objective = precision.rounded_up(problem, cost + (problem.gamma or 0) * distance)
    return Answer(
        points, p * problem.total, objective, rows.numbers, list(bounds), plans, distance, None, parts
    )


def of_tuples(site: Site, rows: Support, place: np.ndarray, tuples: np.ndarray, mass: np.ndarray) -> Answer:
    """The answer in which the atoms tuples[i] send mass[i] to the row place[i]."""
    problem, p = site.problem, np.bincount(place, mass)
    entries = np.repeat(place, problem.count), tuples.ravel(), np.repeat(mass, problem.count)
    plan, sums = plan_task(site, Block(problem, (0, problem.count)).costs(rows), entries, p)
    answer = assemble(problem, rows, p, [0, problem.count], [plan], sums)
    if problem.free and problem.support:  # The solver's own rows are an exact list.
        return replace(answer, rows=problem.rows.nearest(answer.points))
    return answer


def carried(p: np.ndarray, thin: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The rows whose mass is more than rounding error, and their masses, scaled to add up to 1."""
    rows = np.flatnonzero(p > 1e-15 * p.max())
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
