"""Feasible plans near the pattern's own: the upper bound."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streambary.kernels import flow, recut
from streambary.kernels.arcs import merge
from streambary.kernels.trees import midpoint_tree
from streambary.methods import rounding
from streambary.methods.base import Answer
from streambary.methods.rounding import Entries, atoms_of, feasible_plans, plan_task
from streambary.methods.working_set.pattern import Settled
from streambary.methods.working_set.state import State
from streambary.problem.block import Block
from streambary.problem.regions import Polytope
from streambary.problem.support import Support
from streambary.runtime.executor import Executor, Site, Sums
from streambary.runtime.refs import Arrays, Ref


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
    problem, region = run.problem, run.problem.region
    masses = region.feasible(state.average) if isinstance(region, Polytope) else state.average
    used, p = rounding.carried(masses, thin=region is None and not by_cuts)
    rows = state.support
    if len(used) < len(masses):
        rows = Support(state.points[used], None if state.rows is None else state.rows[used])
    if by_cuts:
        cuts = Cuts.of(rows.points, p)
        plans, sums = run.fold(_by_cuts, state.blocks, rows, used[cuts.order], cuts, state.points)
    else:
        plans, sums = run.fold(_by_paths, state.blocks, rows, rounding.places(used, len(masses)), p)
    return rounding.assemble(problem, rows, p, state.bounds, plans, sums)


def made_feasible(run: Executor, state: State) -> State:
    """With repaired plans for the pattern's own. Without such arcs, potentials grow without bound."""
    used, p = rounding.carried(state.average, thin=False)
    cuts = Cuts.of(state.points[used], p)
    return replace(state, blocks=run.map(_feasible, state.blocks, used[cuts.order], cuts, state.points))


def _feasible(site: Site, settled: Settled, leaves: np.ndarray, cuts: Cuts, every: np.ndarray) -> Settled:
    block, old = Block(site.problem, settled.span), settled.arcs.load()
    leaf, atom, mass = recut_block(site, block, old, leaves, cuts, every)
    ptr, order = flow.group(atom, len(block.masses))
    row, plan = leaves[leaf[order]].astype(np.uint32), mass[order].astype(old["plan"].dtype)
    ptr, row, plan = merge(
        ptr, row, plan, np.arange(len(every)),
        old["ptr"], old["row"], np.empty((len(block.masses), 0), np.int32), len(every),
    )  # fmt: skip
    return Settled(settled.span, site.put(**old | {"ptr": ptr, "row": row.copy(), "plan": plan.copy()}))


def _by_paths(
    site: Site, settled: Settled, rows: Support, place: np.ndarray, p: np.ndarray
) -> tuple[Ref, Sums]:
    """`place` takes the pattern's rows to `rows`, or -1."""
    arcs, costs = settled.arcs.load(), Block(site.problem, settled.span).costs(rows)
    row = place[arcs["row"]]
    used = (arcs["plan"] > 0) & (row >= 0)
    hint: Entries = (row[used], atoms_of(arcs["ptr"])[used], arcs["plan"][used].astype(np.float64))
    return plan_task(site, costs, feasible_plans(site, costs, p, arcs["f"], hint))


def _by_cuts(
    site: Site, settled: Settled, rows: Support, leaves: np.ndarray, cuts: Cuts, every: np.ndarray
) -> tuple[Ref, Sums]:
    block = Block(site.problem, settled.span)
    row, atom, mass = recut_block(site, block, settled.arcs.load(), leaves, cuts, every)
    return plan_task(site, block.costs(rows), (cuts.order.take(row, out=row), atom, mass))


def recut_block(
    site: Site, block: Block, arcs: Arrays, leaves: np.ndarray, cuts: Cuts, every: np.ndarray
) -> Entries:
    """Feasible plans on the tree's leaves, which are the pattern's rows `leaves` of the points `every`."""
    place, parts = rounding.places(leaves, len(every)), []
    for m, (one, own) in enumerate(block.parts(1)):
        site.check()
        v, ptr = arcs["v"][m, leaves] / one.weights[0], arcs["ptr"][own.start : own.stop + 1]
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
        atom += own.start
        parts.append((row, atom, mass))
    row, atom, mass = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    return row, atom, mass
