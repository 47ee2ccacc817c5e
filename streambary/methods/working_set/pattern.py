"""The tasks that choose the arcs of one block of the pattern."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streambary.engine.executor import Context, Sums
from streambary.kernels import arcs as arc_kernels
from streambary.kernels import flow
from streambary.methods import constants as K
from streambary.methods.certify.answers import Entries, atoms_of
from streambary.methods.working_set.blocks import Divided, Moving, Settled, measures
from streambary.methods.working_set.correction import Correction
from streambary.problem import precision
from streambary.problem.block import Block, Costs, Separable
from streambary.problem.division import Span
from streambary.problem.levels import has_levels, levels
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.store.refs import Arrays, Ref


class Margins(NamedTuple):
    """In units of cost before the weights.

    `resolution` is the size of the costs that still matter. An arc within `margin` of its column's or its
    cell's cheapest belongs to the pattern. `trust` bounds a potential's move in a round.
    `widenings` counts the arcs that each takes beyond the usual, where a run gets nowhere.
    """

    resolution: float
    margin: float
    trust: float
    widenings: int


@dataclass(frozen=True)
class Renewal:
    """The next round's rows. `moved` takes old row numbers to new ones, or -1.

    Rows that go on keep their potentials; if their points have moved, `old` holds the former ones.
    `slack` is the μ with which the round pays dist_B²/2μ in place of γ·dist_B, or 0.
    """

    rows: Support
    moved: np.ndarray
    old: Support | None
    correction: Correction | None
    margins: Margins
    rho: float
    precise: bool
    complete: bool
    slack: float

    @property
    def dearest(self) -> float:
        return K.DEAREST_PRECISE if self.precise else K.DEAREST


def first_pattern(
    context: Context, item: tuple[tuple[Span, np.ndarray], Ref], rows: Support, place: np.ndarray, cold: bool
) -> Settled:
    """`place` takes the rough barycenter's points to `rows`. A `cold` start has v = 0."""
    (span, f), plan = item[0], item[1].load()
    plan, costs = (
        {"ptr": plan["ptr"], "row": place[plan["row"]].astype(np.uint32), "plan": plan["plan"]},
        Block(context.problem, span).costs(rows),
    )
    if not cold:
        v = costs.best_atoms(f)[0][:, :, 0].copy()
    else:
        v = np.zeros((costs.block.count, rows.size))
        f = costs.best_rows(v)[0][:, 0].copy()
    return Settled(span, context.put(**plan, v=v, f=f))


def rebuild(context: Context, settled: Settled, renewal: Renewal) -> tuple[Moving, Sums]:
    """Add the cheapest arcs, and restart. Sums: Σ p^(m)/n, Σ 1/n, Σ v, and the arcs."""
    block, old, v = (
        settled.block(context.problem),
        settled.arcs.load(),
        carried(context.problem, settled, renewal),
    )
    costs, size = block.costs(renewal.rows), renewal.rows.size
    if size > K.LOPSIDED * block.sizes.mean() and not (
        renewal.correction or renewal.complete or renewal.margins.widenings
    ):
        f, far = old["f"], np.empty((len(block.masses), 0), np.int32)
    else:
        f, far = cheap_rows(costs, v, renewal)
    if renewal.complete:
        far = np.tile(np.arange(size, dtype=np.int32), (len(f), 1))
    ptr, row, plan = merged(costs, old, cheap_atoms(costs, f, v, renewal), far, v, renewal)
    del old, far
    arcs, weights, sums = packed(costs, ptr, row, plan, v, f, renewal)
    del row, plan, costs
    slack = renewal.slack * block.sizes[:, None]
    share = (1 / (weights.reshape(v.shape) + renewal.rho * slack)).astype(sums.dtype)
    offset = (slack * v if renewal.slack else v[:, :0]).astype(sums.dtype).ravel()
    sums[: len(offset)] += offset
    moving = Moving(
        settled.span,
        context.put(**arcs, share=share.ravel(), offset=offset),
        context.put(v=v, f=f),
        context.put(theta=arcs["anchor"], sums=sums, tau=np.zeros(len(arcs["column"]), sums.dtype)),
    )
    pooled = (sums.reshape(v.shape) * share).sum(axis=0)
    return moving, (pooled, share.sum(axis=0, dtype=np.float64), v.sum(axis=0), int(ptr[-1]))


def carried(problem: Problem, settled: Settled | Divided, renewal: Renewal) -> np.ndarray:
    """v on the next round's rows, and −∞ on those that enter."""
    block, old = Block(problem, settled.span), settled.v.load()["v"]
    kept = np.flatnonzero(renewal.moved >= 0)
    if renewal.correction:
        old = old + renewal.correction.at_rows(block)
    v, to = np.full((block.count, renewal.rows.size), -np.inf), renewal.moved[kept]
    v[:, to] = old[:, kept]
    if renewal.old is not None:  # A row that has moved keeps the reduced cost of its atoms' mean.
        move = renewal.rows.points[to] - renewal.old.points[kept]
        for m, way in enumerate(displacements(problem, settled, renewal.old, kept)):
            v[m, to] = old[m, kept] + block.weights[m] * np.einsum("rd,rd->r", move, move - 2 * way)
    return v


def _rivals(costs: Costs, renewal: Renewal) -> int:
    huge = (
        isinstance(costs, Separable)
        and costs.block.problem.sizes[slice(*costs.block.span)].mean() > K.HUGE_ATOMS
    )
    return (K.GRID_RIVALS if huge else K.RIVALS) + renewal.margins.widenings


def cheap_rows(costs: Costs, v: np.ndarray, renewal: Renewal) -> tuple[np.ndarray, np.ndarray]:
    """f, the c-transform of v, and each atom's rows within its margin of the cheapest, or -1."""
    values, far = costs.near_rows(v, _rivals(costs, renewal))
    f = values[:, 0].copy()
    far[values > (f + renewal.margins.margin * cost_scales(costs.block))[:, None]] = -1
    return f, far


def cheap_atoms(
    costs: Costs, f: np.ndarray, v: np.ndarray, renewal: Renewal
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's cheapest arcs, as rows and atoms. Rows that enter get their v, in place."""
    widths = renewal.margins.margin * cost_scales(costs.block)
    values, near = costs.near_atoms(f, _rivals(costs, renewal), widths.max())
    np.copyto(v, values[:, :, 0].clip(max=costs.block.problem.cost.reach), where=v == -np.inf)
    return arc_kernels.within_margins(values, near, widths)


def merged(
    costs: Costs, old: Arrays, new: tuple[np.ndarray, ...], far: np.ndarray, v: np.ndarray, renewal: Renewal
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The round's arcs as ptr, row and plan: the old ones, the `new` rows and atoms, and the `far` rows."""
    ptr, order = flow.group(new[1], len(far))
    plan = old["plan"].astype(np.float64 if renewal.precise else np.float32, copy=False)
    arcs = old["ptr"], old["row"], plan, renewal.moved, ptr, new[0].take(order).view(np.uint32)
    found = arc_kernels.merge(*arcs, far, v.shape[1])
    if np.diff(found[0]).all():
        return found
    return arc_kernels.merge(*arcs, costs.best_rows(v)[1], v.shape[1])  # An atom has lost all its rows.


def packed(
    costs: Costs,
    ptr: np.ndarray,
    row: np.ndarray,
    plan: np.ndarray,
    v: np.ndarray,
    f: np.ndarray,
    renewal: Renewal,
) -> tuple[Arrays, np.ndarray, np.ndarray]:
    """The arcs in slices, and the weight and the mass of each cell's arcs."""
    block, kind, v = costs.block, plan.dtype, np.ascontiguousarray(v)
    groups, slices, column = arc_kernels.layout(ptr, block.owner)
    weight, cost = np.append(column_weights(block), 1).astype(kind)[column], np.empty(len(row), kind)
    for first in range(0, len(f), K.PRICED_ATOMS):
        own = ptr[first : first + K.PRICED_ATOMS + 1]
        arcs, atom = slice(own[0], own[-1]), atoms_of(own) + np.int32(first)
        price = costs.at(row[arcs].view(np.int32), atom)
        arc_kernels.reduce(
            price, row[arcs], atom, block.owner, f, v, renewal.rho, renewal.dearest, cost[arcs]
        )
    cell, cost, anchor, weights, sums = arc_kernels.pack(
        groups, slices, column, ptr, row, plan, cost, weight, block.owner, v.shape[1]
    )
    masses = (np.append(block.masses, 0)[column] / weight).astype(kind)
    names = "groups", "slices", "column", "cell", "weight", "cost", "anchor", "masses"
    arrays = groups, slices, column, cell, weight, cost, anchor, masses
    return dict(zip(names, arrays, strict=True)), weights, sums.astype(kind)


def local_spacing(block: Block) -> np.ndarray | float:
    """Each atom's spacing over its level's."""
    local = levels(block.problem)[0].local if has_levels(block.problem) else None
    return 1.0 if local is None else local[block.columns]


def cost_scales(block: Block) -> np.ndarray:
    """For each atom, how much its arcs' costs differ, relative to the level's scales."""
    return block.weights[block.owner] * np.maximum(local_spacing(block), 1)


def typical_weight(problem: Problem) -> float:
    """That of a column."""
    return float(problem.count * problem.total / problem.sizes.mean())


def column_weights(block: Block) -> np.ndarray:
    """The diagonal scaling: about a column's mass, over the size of the costs that tell its arcs apart."""
    mean = (block.problem.totals / block.problem.sizes)[slice(*block.span)]
    masses = np.maximum(block.masses, K.LIGHTEST * mean[block.owner])
    masses /= np.maximum(block.weights, K.LEAST_WEIGHT * block.problem.weights.max())[block.owner]
    return masses / np.clip(local_spacing(block), *K.LOCAL_RANGE) ** K.LOCAL_POWER


def atom_potentials(context: Context, settled: Settled) -> np.ndarray:
    return settled.arcs.load()["f"]


def entries(settled: Settled) -> Entries:
    arcs = settled.arcs.load()
    used = arcs["plan"] > 0
    return arcs["row"][used], atoms_of(arcs["ptr"])[used], arcs["plan"][used].astype(np.float64)


def transform(context: Context, settled: Settled, factor: float) -> np.ndarray:
    """The c-transform of a multiple of v, which must cover the whole support."""
    costs = Block(context.problem, settled.span).costs(context.problem.rows)
    return costs.best_rows(precision.raised(context.problem, factor * settled.arcs.load()["v"]))[0][:, 0]


def displacements(
    problem: Problem, settled: Settled | Divided, rows: Support, kept: np.ndarray, only: range | None = None
) -> Iterator[np.ndarray]:
    """For each measure, the way from each row in `kept` to the mean of the atoms that it serves."""
    for m, parts in enumerate(measures(problem, settled), settled.span[0]):
        if only is not None and m not in only:
            continue
        held, pull, whole = np.zeros(rows.size), np.zeros(rows.points.shape), Block(problem, (m, m + 1))
        f = np.empty(len(whole.masses))
        for part, arcs in parts:
            # An empty arc counts a little, so that a row which this plan leaves empty has a mean too.
            trace, f[part.within] = K.EMPTY_ARC / (len(f) + 1), arcs["f"]
            arc_kernels.pulls(
                arcs["ptr"], arcs["row"], arcs["plan"], trace, part.atoms, rows.points, held, pull
            )
        held, pull = held[kept], pull[kept]
        if len(bare := np.flatnonzero(held == 0)):
            alone = Support(rows.points[kept[bare]])
            pull[bare] = whole.atoms[whole.costs(alone).best_atoms(f)[1].ravel()] - alone.points
            held[bare] = 1
        pull /= held[:, None]
        yield pull


def pull(context: Context, settled: Settled | Divided, rows: Support, kept: np.ndarray) -> tuple[None, Sums]:
    """Sum: the way from each row in `kept` to the weighted mean of its atoms."""
    ways, weights = (
        displacements(context.problem, settled, rows, kept),
        context.problem.weights[slice(*settled.span)],
    )
    return None, (sum(weight * way for weight, way in zip(weights, ways, strict=True)),)
