"""The upper bound under TV and KL, where any plans are feasible and a repair only lowers their cost."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from streambary.engine import routes
from streambary.engine.executor import Context, Executor, Sums
from streambary.engine.solver import Answer
from streambary.kernels import flow
from streambary.kernels.arcs import Columns
from streambary.kernels.sums import dot
from streambary.methods.rounding.answers import Entries, atoms_of, joined, moved_to_means, places
from streambary.methods.rounding.target import Rounding
from streambary.problem import precision
from streambary.problem.block import Block, Costs
from streambary.problem.division import Span, spans
from streambary.problem.marginals import Relaxed
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.store.refs import Ref


class Unbalanced(Rounding):
    """A balanced `kind` of repair, between the masses that each plan is to carry.

    Where a potential is within `margin` of its ceiling, mass is left out at no loss, and so need not move.
    The plans that it gives are in the pattern's terms: under KL, semi-couplings.
    """

    def __init__(self, every: Support, used: np.ndarray, p: np.ndarray, kind: type[Rounding], margin: float):
        super().__init__(every, used, p)
        self.kind, self.margin = kind, margin

    def plans(
        self, context: Context, block: Block, columns: Columns, v: np.ndarray, f: np.ndarray
    ) -> Entries:
        place, found = places(self.used, self.every.size), []
        for m, (one, own) in enumerate(block.parts(1)):
            ptr = columns.ptr[own.start : own.stop + 1]
            row, mass = place[columns.row[ptr[0] : ptr[-1]]], columns.plan[ptr[0] : ptr[-1]]
            kept = (row >= 0) & (mass > 0)
            plain, costs = (row[kept], atoms_of(ptr)[kept], mass[kept]), one.costs(self.rows)
            if kept.any() and (repaired := self._repaired(context, one, plain, v[m], f[own])):
                plain = min(plain, repaired, key=lambda entries: _paid(costs, entries, self.p))
            found.append((plain[0], plain[1] + own.start, plain[2]))
        return joined(*found)

    def _repaired(
        self, context: Context, one: Block, entries: Entries, v: np.ndarray, f: np.ndarray
    ) -> Entries | None:
        (row, atom, mass), marginals = entries, one.problem.marginals
        near, got = one.weights[0] * (marginals.ceiling - self.margin), np.bincount(row, mass, len(self.p))
        loose, sent = v[self.used] >= near, np.bincount(atom, mass, len(f))
        wanted = np.where(loose, np.minimum(got, self.p), self.p)
        if not isinstance(marginals, Relaxed):
            # The slacks in use take up what the two totals differ by.
            more = sent.sum() - wanted.sum()
            rows = loose * ((self.p - wanted) * (got > 0) if more > 0 else wanted)
            atoms = (f >= near) * (sent if more > 0 else (one.masses - sent).clip(0) * (sent > 0))
            share = np.clip(more / (rows.sum() + atoms.sum() or np.inf), -1, 1)
            wanted, sent = wanted + share * rows, sent - share * atoms
        if not (wanted.any() and sent.any()):
            return None
        some, sending = np.flatnonzero(wanted), one.with_masses(sent / sent.sum())
        target = self.kind(self.every, self.used[some], wanted[some] / wanted.sum())
        ptr = flow.group(atom, len(f))[0]
        columns = Columns(ptr, self.used[row].astype(np.uint32), mass / sent.sum())
        row, atom, mass = target.plans(context, sending, columns, v[None], f)
        return (
            some[row].astype(np.int32),
            atom,
            mass * (wanted if isinstance(marginals, Relaxed) else sent).sum(),
        )


def best_plans(costs: Costs, entries: Entries, p: np.ndarray) -> tuple[Entries, np.ndarray]:
    """The best plans within those of the pattern, and each entry's cost."""
    block, (row, atom, mass), marginals = costs.block, entries, costs.block.problem.marginals
    paid, q, owner = costs.at(row, atom), block.masses, block.owner[atom]
    dear = paid / (marginals.price * block.weights[owner])
    if isinstance(marginals, Relaxed):
        mass = mass * np.exp(-dear)
        mass *= (np.sqrt(q) / np.sqrt(np.bincount(atom, mass, len(q)).clip(np.finfo(float).tiny)))[atom]
    else:
        mass, cell = mass * (dear < 2), owner * len(p) + row
        mass *= (q / np.maximum(np.bincount(atom, mass, len(q)), q))[atom]
        mass *= p[row] / np.maximum(np.bincount(cell, mass)[cell], p[row])
    return (row[mass > 0], atom[mass > 0], mass[mass > 0]), paid[mass > 0]


def claims(costs: Costs, entries: Entries) -> np.ndarray:
    """In proportion to which `best_plans` shares an atom's mass among its entries. None of them is zero."""
    (row, atom, mass), block = entries, costs.block
    if isinstance(marginals := block.problem.marginals, Relaxed):
        dear = costs.at(row, atom) / (marginals.price * block.weights[block.owner[atom]])
        return np.asarray((mass * np.exp(-dear)).clip(np.finfo(float).tiny))
    return mass


def _charged(problem: Problem, member: np.ndarray, mass: np.ndarray, due: np.ndarray) -> float:
    """What one side of a plan pays, before the weight. A sum of n entries has n − 1 roundings."""
    sums, terms = np.bincount(member, mass, len(due)), np.bincount(member, minlength=len(due))
    return float(problem.marginals.charged(sums, due, precision.UNIT * (terms - 1).clip(0) * sums))


def _paid(costs: Costs, entries: Entries, p: np.ndarray) -> float:
    """For one measure."""
    block, ((row, atom, mass), paid) = costs.block, best_plans(costs, entries, p)
    unsent = _charged(block.problem, row, mass, p) + _charged(block.problem, atom, mass, block.masses)
    return dot(mass, paid) + float(block.weights[0]) * unsent


def plan_task(context: Context, costs: Costs, entries: Entries, p: np.ndarray) -> tuple[Ref, Sums]:
    """Keep a block's plans. Sums: their cost, Σ α p^(m), and in free space the pull on each row."""
    (row, atom, mass), paid = best_plans(costs, entries, p)
    return keep(context, costs, (row, atom, mass), paid)


def keep(context: Context, costs: Costs, plans: Entries, paid: np.ndarray) -> tuple[Ref, Sums]:
    block, rows, (row, atom, mass) = costs.block, costs.rows, plans
    share = block.weights[block.owner[atom]] * mass
    sums: list[float | np.ndarray] = [dot(mass, paid), np.bincount(row, share, rows.size)]
    if context.problem.support is None:
        steps = block.atoms[atom] - rows.points[row]
        sums.append(np.stack([np.bincount(row, share * step, rows.size) for step in steps.T], axis=1))
    atom = block.places(atom)
    return context.put(row=row.astype(np.int32), atom=atom.astype(np.int32), mass=mass), tuple(sums)


def assemble(
    run: Executor, rows: Support, p: np.ndarray, bounds: Sequence[int], plans: list[Ref], sums: Sums
) -> Answer:
    """The answer of a fold over `plan_task`."""
    problem, (points, p, cost) = run.problem, settled(run.problem, rows, p, sums)
    items = list(zip(spans(bounds), plans, strict=True))
    objective = precision.rounded_up(problem, cost + run.fold(_left_out, items, p)[1][0])
    return Answer(points, p, objective, rows.numbers, list(bounds), plans)


def settled(
    problem: Problem, rows: Support, p: np.ndarray, sums: Sums
) -> tuple[np.ndarray, np.ndarray, float]:
    """The best points and masses for some plans, and their arcs' cost. Under KL, p is their mean sum."""
    points, (cost, served) = rows.points, sums[:2]
    if isinstance(problem.marginals, Relaxed):
        limits = problem.region and problem.region.limits
        p = served.clip(*(side[rows.numbers] for side in limits)) if limits else served
    if len(sums) > 2:
        points, cost = moved_to_means(points, np.where(served > 0, served, 1), sums[2], cost)
    return points, p, cost


def _left_out(context: Context, item: tuple[Span, Ref], p: np.ndarray) -> tuple[None, Sums]:
    plan = item[1].load()
    return None, (left_out(Block(context.problem, item[0]), (plan["row"], plan["atom"], plan["mass"]), p),)


def left_out(block: Block, plans: Entries, p: np.ndarray) -> float:
    """What a block's plans pay for their sums."""
    (row, atom, mass), paid = plans, 0.0
    edges, order = flow.group(block.owner[atom].astype(np.int32), block.count)
    for m, (one, own) in enumerate(block.parts(1)):
        mine = order[edges[m] : edges[m + 1]]
        sides = (row[mine], p), (atom[mine] - own.start, one.masses)
        paid += one.weights[0] * sum(_charged(one.problem, member, mass[mine], due) for member, due in sides)
    return paid


def nothing(problem: Problem) -> Answer:
    """No plans at all, and no more of a barycenter than its limits ask for."""
    limits, none = problem.region and problem.region.limits, np.zeros(0, np.int32)
    points, p, rows = problem.mean[None], np.zeros(1), None
    if problem.support:
        rows = np.flatnonzero(limits[0]) if limits and limits[0].any() else np.zeros(1, np.int64)
        points, p = problem.rows.take(rows), limits[0][rows] if limits else p
    cost = precision.rounded_up(
        problem, problem.marginals.price * (problem.weights @ problem.totals + p.sum())
    )
    plans = [Ref({"row": none, "atom": none, "mass": np.zeros(0)})]
    return Answer(points, p, cost, rows, [0, problem.count], plans, route=routes.START)
