"""Feasible plans near the pattern's own: the upper bound."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streambary import work
from streambary.engine.executor import FAN, Context, Executor, Sums
from streambary.engine.solver import Answer
from streambary.kernels import flow, recut
from streambary.kernels.arcs import merge
from streambary.kernels.trees import midpoint_tree
from streambary.methods.certify import answers, shares
from streambary.methods.certify.answers import Entries, atoms_of, plan_task
from streambary.methods.certify.paths import feasible_plans
from streambary.methods.working_set import curved
from streambary.methods.working_set.blocks import Divided, Settled, flattened, regrouped, with_parts
from streambary.methods.working_set.models import model_of
from streambary.methods.working_set.state import State
from streambary.problem.block import Block, Costs
from streambary.problem.support import Support
from streambary.store.refs import Arrays, Ref


@dataclass(frozen=True)
class Cuts:
    """A k-d tree of the rows, and its sums of p. `order` takes its leaves, at `points`, to the rows."""

    order: np.ndarray
    points: np.ndarray
    tree: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

    @classmethod
    def of(cls, points: np.ndarray, p: np.ndarray) -> Cuts:
        order, second, axes, cuts = midpoint_tree(np.array(points.T, order="C"))
        return cls(order, points[order], (second, axes, cuts, recut.subtree_sums(second, p[order])))

    def tiles(self, most: float) -> list[int]:
        """Where the largest subtrees with at most this many leaves start, and where the last one ends."""
        second, edges, stack = self.tree[0], [0], [(0, len(self.order))]
        while stack:
            node, size = stack.pop()
            if size <= max(most, 1):
                edges.append(edges[-1] + size)
            else:
                lower = int(second[node] - node) // 2
                stack += [(second[node], size - lower), (node + 1, lower)]
        return edges


def repaired(run: Executor, state: State, by_cuts: bool) -> Answer:
    problem, model = run.problem, model_of(run.problem)
    used, p = answers.carried(
        model.feasible(state.average), model.chooses_rows and not by_cuts, model.mass_noise
    )
    target = Target.of(state, used, p, by_cuts, problem.squared)
    plans, sums = feasible(run, state.blocks, target, _kept)
    parts = [len(block.parts) for block in state.blocks] if len(plans) > len(state.blocks) else None
    return answers.assemble(problem, target.rows, p, state.bounds, plans, sums, parts)


def made_feasible(run: Executor, state: State, by_cuts: bool = True) -> State:
    """With repaired plans for the pattern's own. Without such arcs, potentials grow without bound."""
    target = Target.of(state, *answers.carried(state.average, thin=False), by_cuts, run.problem.squared)
    return replace(state, blocks=with_parts(state.blocks, feasible(run, state.blocks, target, _merged)[0]))


@dataclass(frozen=True)
class Target:
    """The masses p that plans must have on `rows`, which are the places `used` among the pattern's `points`.

    `cuts` is their tree, if a block of whole measures needs it. Under a metric, mass is drained from the
    pattern's rows `every` instead.
    """

    points: np.ndarray
    used: np.ndarray
    rows: Support
    p: np.ndarray
    by_cuts: bool
    cuts: Cuts | None
    every: Support | None = None

    @classmethod
    def of(cls, state: State, used: np.ndarray, p: np.ndarray, by_cuts: bool, flat: bool = True) -> Target:
        rows = state.support
        if len(used) < rows.size:
            rows = Support(state.points[used], None if state.rows is None else state.rows[used])
        if by_cuts and not flat:
            return cls(state.points, used, rows, p, by_cuts, None, state.support)
        whole = by_cuts and not all(isinstance(block, Divided) for block in state.blocks)
        return cls(state.points, used, rows, p, by_cuts, Cuts.of(rows.points, p) if whole else None)

    def share(self, row: np.ndarray, mass: np.ndarray) -> Target:
        rows, p = self.rows.subset(row), mass / mass.sum()
        cuts = Cuts.of(rows.points, p) if self.by_cuts else None
        return Target(self.points, self.used[row], rows, p, self.by_cuts, cuts)


Use = Callable[[Context, Settled, np.ndarray, Entries, Target], tuple[Any, Sums]]


def feasible(run: Executor, blocks: list[Any], target: Target, use: Use) -> tuple[list[Any], Sums]:
    """Fold use(context, part, v, plans, target) over all parts, with feasible plans on `target.rows`."""
    divided, portions = [block for block in blocks if isinstance(block, Divided)], {}
    if divided:
        claims = regrouped(divided, run.map(_claim, flattened(divided), target))
        measures = [
            (b.span, [part.portion for part in b.parts], own) for b, own in zip(divided, claims, strict=True)
        ]
        del claims
        found = run.map(shares.shared, measures, target.rows, target.p)
        portions = {block.span[0]: own for block, own in zip(divided, found, strict=True)}
    items = [
        (part, block.v, share)
        for block in blocks
        for part, share in zip(block.parts, portions.get(block.span[0], [None]), strict=True)
    ]
    return run.fold(_feasible, items, target, use, fan=2 if divided else FAN)


def _claim(context: Context, part: Settled, target: Target) -> Ref:
    arcs = part.arcs.load()
    row = answers.places(target.used, len(target.points))[arcs["row"]]
    return shares.claim(context, part.block(context.problem), target.rows, row, arcs["plan"], arcs["f"])


def _feasible(
    context: Context, item: tuple[Settled, Ref, Ref | None], target: Target, use: Use
) -> tuple[Any, Sums]:
    part, arcs, share = item[0], item[0].arcs.load(), item[2].load() if item[2] else None
    block, v = part.block(context.problem), (item[1].load() if share else arcs)["v"]
    own = target.share(**share) if share else target
    if own.cuts:
        row, atom, mass = _by_cuts(context, block, arcs, v, own.used[own.cuts.order], own.cuts, own.points)
        own.cuts.order.take(row, out=row)
    elif own.every:
        row, atom, mass = curved.drained(context, block, arcs, own.every, own.rows, own.p)
    else:
        row, atom, mass = _by_paths(context, block.costs(own.rows), arcs, own)
    del arcs, own
    return use(context, part, v, (share["row"][row] if share else row, atom, mass), target)


def _kept(context: Context, part: Settled, v: np.ndarray, plans: Entries, target: Target) -> tuple[Ref, Sums]:
    return plan_task(
        context, part.block(context.problem).costs(target.rows), plans, None if part.portion else target.p
    )


def _merged(
    context: Context, part: Settled, v: np.ndarray, plans: Entries, target: Target
) -> tuple[Settled, Sums]:
    (row, atom, mass), old, size = plans, part.arcs.load(), len(target.points)
    ptr, order = flow.group(atom, len(old["f"]))
    ptr, row, plan = merge(
        ptr, target.used[row[order]].astype(np.uint32), mass[order].astype(old["plan"].dtype),
        np.arange(size), old["ptr"], old["row"], np.empty((len(old["f"]), 0), np.int32), size,
    )  # fmt: skip
    return replace(part, arcs=context.put(**old | {"ptr": ptr, "row": row.copy(), "plan": plan.copy()})), ()


def _by_paths(context: Context, costs: Costs, arcs: Arrays, target: Target) -> Entries:
    row = answers.places(target.used, len(target.points))[arcs["row"]]
    used = (arcs["plan"] > 0) & (row >= 0)
    hint: Entries = (row[used], atoms_of(arcs["ptr"])[used], arcs["plan"][used].astype(np.float64))
    return feasible_plans(context, costs, target.p, arcs["f"], hint)


def _by_cuts(
    context: Context,
    block: Block,
    arcs: Arrays,
    potentials: np.ndarray,
    leaves: np.ndarray,
    cuts: Cuts,
    every: np.ndarray,
) -> Entries:
    """Feasible plans on the tree's leaves, which are the pattern's rows `leaves` of the points `every`."""
    place, parts = answers.places(leaves, len(every)), []
    for m, (one, own) in enumerate(block.parts(1)):
        context.check()
        v, ptr = potentials[m, leaves] / one.weights[0], arcs["ptr"][own.start : own.stop + 1]
        row, atom, mass = recut.exact_columns(
            ptr,
            arcs["row"],
            arcs["plan"],
            place,
            one.masses,
            cuts.points,
            one.atoms,
            v,
            *cuts.tree[:3],
            every,
        )
        row, atom, mass = recut.recut(*cuts.tree, cuts.points, v, one.atoms, row, atom, mass)
        work.add(work.REPAIR, ptr[-1] - ptr[0] + len(row))
        atom += own.start
        parts.append((row, atom, mass))
    row, atom, mass = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    return row, atom, mass
