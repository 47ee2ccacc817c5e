"""The tasks that choose the arcs of one block of the pattern."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streambary.engine.executor import Context, Sums
from streambary.kernels import arcs as arc_kernels
from streambary.kernels import flow
from streambary.kernels.arcs import Columns
from streambary.kernels.planes import Ranks
from streambary.methods.mam import floods
from streambary.methods.mam.blocks import Sparse, columns_of
from streambary.methods.mam.centroids import displacements
from streambary.methods.mam.weights import cost_scales
from streambary.methods.pricing.prices import DISCOUNT, discounted_in
from streambary.methods.rounding.answers import Entries, atoms_of
from streambary.problem import precision
from streambary.problem.block import Block, Costs
from streambary.problem.division import Span
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.store.refs import Arrays, Ref

# Each cell and each atom may get this many of its cheapest arcs, those within a margin of the best.
RIVALS = 3
# With this many rows an atom, the rows' side of the pattern is what matters: an atom searches for no arcs.
LOPSIDED = 8
# An atom with under this share of its measure's mean mass is not `offered` to rows. Its discount rules it out
# anyway, and is so large that it would spoil the planes by which a search prunes.
WEIGHTLESS = 1e-5


class Margins(NamedTuple):
    """In units of cost before the weights.

    `resolution` is the size of the costs that still matter. An arc within `margin` of its column's or its
    cell's cheapest belongs to the pattern.
    `widenings` counts the arcs that each takes beyond the usual, where a run gets nowhere.
    """

    resolution: float
    margin: float
    widenings: int

    @property
    def rivals(self) -> int:
        return RIVALS + self.widenings


@dataclass(frozen=True)
class PatternUpdate:
    """The next round's rows. `moved` takes old row numbers to new ones, or -1.

    Rows that go on keep their potentials; if their points have moved, `old` holds the former ones.
    """

    rows: Support
    moved: np.ndarray
    old: Support | None
    margins: Margins


def first_pattern(
    context: Context, item: tuple[tuple[Span, np.ndarray], Ref], rows: Support, place: np.ndarray, cold: bool
) -> Sparse:
    """`place` takes the rough barycenter's points to `rows`. A `cold` start has v = 0."""
    (span, f), plan = item[0], item[1].load()
    plan = {"ptr": plan["ptr"], "row": place[plan["row"]].astype(np.uint32), "plan": plan["plan"]}
    problem, block = context.problem, Block(context.problem, span)
    costs, marginals = block.costs(rows), problem.marginals
    v = np.zeros((block.count, rows.size)) if cold else costs.best_atoms(f)[0][:, :, 0].copy()
    if problem.unbalanced:  # The plans' totals and potentials differ as they would at one point.
        _, sent, level = marginals.at_one_point(problem.totals, problem.weights)
        shares = sent[slice(*span)] / block.totals
        plan["plan"] = plan["plan"] * shares[block.owner[atoms_of(plan["ptr"])]]
        v = marginals.capped(v + level[slice(*span), None], block.weights[:, None])
    if cold or problem.unbalanced:
        f = marginals.capped(costs.best_rows(v)[0][:, 0].copy(), block.weights[block.owner])
    return Sparse(span, context.put(**plan, v=v, f=f))


def update(context: Context, sparse: Sparse, change: PatternUpdate) -> tuple[Sparse, Sums]:
    """Add the cheapest arcs. Sums: Σ ψ(v), and the arcs."""
    block, old = sparse.block(context.problem), sparse.arcs.load()
    v, costs, size = carried(context.problem, sparse, change), block.costs(change.rows), change.rows.size
    if is_lopsided(size, block.sizes) and not change.margins.widenings:
        f, far = old["f"], np.empty((len(block.masses), 0), np.int32)
    else:
        f, far = cheap_rows(costs, v, old, change)
    new = merged(costs, columns_of(old), cheap_atoms(costs, f, v, change), far, v, change)
    return Sparse(sparse.span, context.put(**new._asdict(), v=v, f=f)), (worth(block, v), len(new.row))


def worth(block: Block, v: np.ndarray) -> np.ndarray:
    """Σ_m ψ(v^m)."""
    return np.asarray(block.problem.marginals.worth(v, block.weights[:, None]).sum(axis=0))


def is_lopsided(rows: int, sizes: np.ndarray) -> bool:
    return bool(rows > LOPSIDED * sizes.mean())


def carried(problem: Problem, sparse: Sparse, change: PatternUpdate) -> np.ndarray:
    """v on the next round's rows, and −∞ on those that enter."""
    block, old, before = Block(problem, sparse.span), sparse.v.load()["v"], change.old or change.rows
    return carried_over(block, old, change, lambda rows: displacements(problem, sparse, before, rows))


def carried_over(
    block: Block, old: np.ndarray, change: PatternUpdate, ways: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """ways(rows) gives the displacements of some old rows."""
    problem, kept = block.problem, np.flatnonzero(change.moved >= 0)
    source = np.full(change.rows.size, -1)
    source[change.moved[kept]] = kept
    v = np.where(source < 0, -np.inf, old.take(source, axis=1))
    if change.old is not None:  # A row that has moved keeps the reduced cost of its atoms' mean.
        to = np.flatnonzero(source >= 0)
        move = change.rows.points.take(to, axis=0) - change.old.points.take(source[to], axis=0)
        moving = np.flatnonzero(np.einsum("rd,rd->r", move, move))
        to, move = to[moving], move[moving]
        if len(to):
            rise = block.weights[:, None] * np.einsum("rd,mrd->mr", move, move - 2 * ways(source[to]))
            v[:, to] += rise * (v[:, to] < block.weights[:, None] * problem.marginals.ceiling)
    return np.asarray(problem.marginals.capped(v, block.weights[:, None]))


def cheap_rows(
    costs: Costs, v: np.ndarray, old: Arrays, change: PatternUpdate
) -> tuple[np.ndarray, np.ndarray]:
    ranks = Ranks(*costs.near_rows(v, change.margins.rivals))
    return admitted(costs.block, ranks, old, change.moved, change.rows.size, change.margins.margin)


def admitted(
    block: Block, ranks: Ranks, old: Arrays, moved: np.ndarray, size: int, margin: float
) -> tuple[np.ndarray, np.ndarray]:
    """f, the c-transform of v, and each atom's rows within its margin of the cheapest, or -1.

    `ranks` are among `size` rows. An atom whose cheapest row does not admit it keeps its `old` f.
    """
    (values, far), problem, margins = ranks, block.problem, margin * cost_scales(block)
    f = problem.marginals.capped(values[:, 0], block.weights[block.owner])
    far[values > (f + margins)[:, None]] = -1
    gains = (old["f"] - margins)[:, None] - values
    refused = floods.refused(block.owner * size, far, gains, columns_of(old), moved)
    far[refused] = -1
    return np.where(refused[:, 0], old["f"], f), far


def cheap_atoms(
    costs: Costs, f: np.ndarray, v: np.ndarray, change: PatternUpdate
) -> tuple[np.ndarray, np.ndarray]:
    widths = change.margins.margin * cost_scales(costs.block)
    offers = offered(costs.block, f, change.margins.resolution)
    return cheap_arcs(
        costs.block, Ranks(*costs.near_atoms(offers, change.margins.rivals, widths.max())), widths, v
    )


def offered(block: Block, f: np.ndarray, resolution: float) -> np.ndarray:
    """The potentials by which rows choose their atoms. Free and coarse rows see them as pricing does.

    A light atom's potential may be far too high. A row that entered by it would seem a bargain, and would
    drag down the potentials of the heavy atoms that it has in the other measures.
    """
    problem, owner = block.problem, block.span[0] + block.owner
    if problem.support and not problem.coarse:
        return f
    found = discounted_in(problem, owner, block.masses, f, DISCOUNT * resolution)
    return np.where(block.masses < WEIGHTLESS * (problem.totals / problem.sizes)[owner], -np.inf, found)


def cheap_arcs(
    block: Block, ranks: Ranks, widths: np.ndarray, v: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's cheapest arcs, as rows and atoms. In place, v is set on rows that enter or get none."""
    (values, near), problem, weights = ranks, block.problem, block.weights
    ceilings = problem.marginals.ceiling * weights
    least, unknown = values[:, :, 0].clip(max=problem.reach), v == -np.inf
    if problem.unbalanced:
        unknown |= least - ceilings[:, None] > widths[near[:, :, 0]]
    np.copyto(v, problem.marginals.capped(least, weights[:, None]), where=unknown)
    return arc_kernels.within_margins(values, near, widths, ceilings)


def merged(
    costs: Costs,
    old: Columns,
    new: tuple[np.ndarray, ...],
    far: np.ndarray,
    v: np.ndarray,
    change: PatternUpdate,
) -> Columns:
    """The round's arcs: the old ones, the `new` rows and atoms, and the `far` rows."""
    ptr, order = flow.group(new[1], len(far))
    arcs = old, change.moved, ptr, new[0].take(order).view(np.uint32)
    found = arc_kernels.merge(*arcs, far, v.shape[1])
    if costs.block.problem.unbalanced or np.diff(found.ptr).all():
        return found
    return arc_kernels.merge(*arcs, costs.best_rows(v)[1], v.shape[1])  # An atom has lost all its rows.


def atom_potentials(context: Context, sparse: Sparse) -> np.ndarray:
    return sparse.arcs.load()["f"]


def entries(sparse: Sparse) -> Entries:
    ptr, row, plan = sparse.columns()
    return row[plan > 0], atoms_of(ptr)[plan > 0], plan[plan > 0]


def transform(context: Context, sparse: Sparse, factor: float) -> np.ndarray:
    """The c-transform of a multiple of v, which must cover the whole support."""
    costs = Block(context.problem, sparse.span).costs(context.problem.rows)
    return costs.best_rows(precision.raised(context.problem, factor * sparse.arcs.load()["v"]))[0][:, 0]
