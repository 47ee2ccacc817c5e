"""The tasks that work on one block of the pattern: rebuild it, step on it, and settle it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from streambary.kernels import arcs as arc_kernels
from streambary.kernels import pattern
from streambary.methods.base import dot
from streambary.methods.rounding import Entries, atoms_of
from streambary.methods.working_set import constants as K
from streambary.methods.working_set.correction import Correction
from streambary.problem.block import Block, Separable, Span
from streambary.problem.levels import has_levels, levels
from streambary.problem.problem import Problem
from streambary.problem.regions import Pinned, Polytope, Region
from streambary.problem.support import Support
from streambary.runtime.documents import record
from streambary.runtime.executor import Site, Sums
from streambary.runtime.refs import Arrays, Ref

# Atoms whose arcs are priced at once, so that their costs in double precision take little room.
CHUNK_ATOMS = 100_000


@record("sliced-block")
@dataclass(frozen=True)
class Moving:
    """A block during a round. Only `iterate` changes from step to step.

    arcs: groups, slices, column, cell, cost, anchor, weight, masses, share, offset.
    origin: v and f at the round's start. iterate: theta, sums, tau.
    """

    span: Span
    arcs: Ref
    origin: Ref
    iterate: Ref

    def columns(self, block: Block) -> Arrays:
        """ptr, row and the potentials, with θ + v/ρ as the plan."""
        arcs, origin = self.arcs.load(), self.origin.load()
        still, every = np.zeros(origin["v"].size + 1, arcs["cost"].dtype), np.full(len(block.owner), np.inf)
        ptr, row, plan, *_ = _unpacked(block, arcs, self.iterate.load()["theta"], still, every)
        return {"ptr": ptr, "row": row, "plan": plan, **origin}


@record("settled-block")
@dataclass(frozen=True)
class Settled:
    """A block between rounds. `arcs` holds ptr, row, plan, and the potentials v and f."""

    span: Span
    arcs: Ref


@record("pooling")
@dataclass(frozen=True)
class Pooling:
    """How Σ_m p^(m)/n becomes p. `total` is Σ_m 1/n, and `bias` is Σ_m v/ρ at the round's start."""

    total: np.ndarray
    bias: np.ndarray

    def average(self, region: Region | None, pooled: np.ndarray) -> np.ndarray:
        if isinstance(region, Pinned):
            return region.masses
        p: np.ndarray = pooled - self.bias
        p /= self.total
        return region.project(p, 1 / self.total).astype(p.dtype) if isinstance(region, Polytope) else p


class Scales(NamedTuple):
    """In units of cost before the weights.

    `resolution` is the size of the costs that still matter. An arc within `margin` of its column's or its
    cell's cheapest belongs to the pattern. `trust` bounds a potential's move in a round.
    `caution` counts the arcs that each takes beyond the usual, where a run gets nowhere.
    """

    resolution: float
    margin: float
    trust: float
    caution: int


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
    scales: Scales
    rho: float
    precise: bool
    complete: bool
    slack: float


def first_pattern(
    site: Site, item: tuple[tuple[Span, np.ndarray], Ref], rows: Support, place: np.ndarray
) -> Settled:
    """`place` takes the rough barycenter's points to `rows`."""
    (span, f), plan = item[0], item[1].load()
    plan, costs = plan | {"row": place[plan["row"]].astype(np.uint32)}, Block(site.problem, span).costs(rows)
    if site.problem.gamma is None:
        v = costs.best_atoms(f)[0][:, :, 0].copy()
    else:  # The balanced problem's potentials may be far larger than γ allows.
        v = np.zeros((costs.block.count, rows.size))
        f = costs.best_rows(v)[0][:, 0].copy()
    return Settled(span, site.put(**plan, v=v, f=f))


def rebuild(site: Site, settled: Settled, renewal: Renewal) -> tuple[Moving, Sums]:
    """Add the cheapest arcs, and restart. Sums: Σ p^(m)/n, Σ 1/n, Σ v, and the arcs."""
    block, kind = Block(site.problem, settled.span), np.float64 if renewal.precise else np.float32
    ptr, row, plan, v, f = _chosen(block, settled.arcs.load(), renewal, kind)
    groups, slices, column = arc_kernels.layout(ptr, block.owner)
    weight, cost = np.append(column_weights(block), 1).astype(kind)[column], np.empty(len(row), kind)
    costs = block.costs(renewal.rows)
    for first in range(0, len(f), CHUNK_ATOMS):
        own = ptr[first : first + CHUNK_ATOMS + 1]
        arcs, atom = slice(own[0], own[-1]), atoms_of(own) + np.int32(first)
        arc_kernels.reduce(
            costs.at(row[arcs].view(np.int32), atom),
            row[arcs],
            atom,
            block.owner,
            f,
            v,
            renewal.rho,
            cost[arcs],
        )
    cell, cost, anchor, weights, sums = arc_kernels.pack(
        groups, slices, column, ptr, row, plan, cost, weight, block.owner, v.shape[1]
    )
    del row, plan, costs
    give = renewal.slack * block.sizes[:, None]
    share = (1 / (weights.reshape(v.shape) + renewal.rho * give)).astype(kind)
    offset = (give * v if renewal.slack else v[:, :0]).astype(kind).ravel()
    sums = sums.astype(kind)
    sums[: len(offset)] += offset
    masses = (np.append(block.masses, 0)[column] / weight).astype(kind)
    moving = Moving(
        settled.span,
        site.put(
            groups=groups, slices=slices, column=column, cell=cell, weight=weight, cost=cost, anchor=anchor,
            masses=masses, share=share.ravel(), offset=offset,
        ),
        site.put(v=v, f=f),
        site.put(theta=anchor, sums=sums, tau=np.zeros(len(column), kind)),
    )  # fmt: skip
    pooled = (sums.reshape(v.shape) * share).sum(axis=0)
    return moving, (pooled, share.sum(axis=0, dtype=np.float64), v.sum(axis=0), int(ptr[-1]))


def _chosen(block: Block, old: Arrays, renewal: Renewal, kind: Any) -> tuple[np.ndarray, ...]:
    """The round's arcs as ptr, row and plan, and its potentials v and f."""
    costs, size, kept = block.costs(renewal.rows), renewal.rows.size, np.flatnonzero(renewal.moved >= 0)
    carried, to = old["v"], renewal.moved[kept]
    if renewal.correction:
        carried = carried + renewal.correction.at_rows(block)
    v = np.full((block.count, size), -np.inf)
    v[:, to] = carried[:, kept]
    if renewal.old is not None:  # A row that has moved keeps the reduced cost of its atoms' mean.
        move = renewal.rows.points[to] - renewal.old.points[kept]
        for m, way in enumerate(displacements(block, old, renewal.old, kept)):
            v[m, to] = carried[m, kept] + block.weights[m] * np.einsum("rd,rd->r", move, move - 2 * way)
    margins = renewal.scales.margin * _cost_scales(block)
    rivals = (
        K.GRID_RIVALS
        if isinstance(costs, Separable) and len(margins) > K.HUGE_ATOMS * block.count
        else K.RIVALS
    )
    rivals += renewal.scales.caution
    if size > K.LOPSIDED * block.sizes.mean() and not (
        renewal.correction or renewal.complete or renewal.scales.caution
    ):
        f, far = old["f"], np.empty((len(margins), 0), np.int32)
    else:
        values, far = costs.near_rows(v, rivals)
        f = values[:, 0].copy()
        far[values > (f + margins)[:, None]] = -1
        del values
    values, near = costs.near_atoms(f, rivals, margins.max())
    np.copyto(v, values[:, :, 0], where=v == -np.inf)
    new = arc_kernels.by_atom(values, near, margins, len(f))
    del values, near, carried
    if renewal.complete:
        far = np.tile(np.arange(size, dtype=np.int32), (len(f), 1))
    arcs = old["ptr"], old["row"], old["plan"].astype(kind, copy=False), renewal.moved
    merged = arc_kernels.merge(*arcs, *new, far, size)
    if not np.diff(merged[0]).all():  # An atom has lost all its rows.
        merged = arc_kernels.merge(*arcs, *new, costs.best_rows(v)[1], size)
    return *merged, v, f


def _local_spacing(block: Block) -> np.ndarray | float:
    """Each atom's spacing over its level's."""
    local = levels(block.problem)[0].local if has_levels(block.problem) else None
    return 1.0 if local is None else local[block.columns]


def _cost_scales(block: Block) -> np.ndarray:
    """For each atom, how much its arcs' costs differ, relative to the level's scales."""
    return block.weights[block.owner] * np.maximum(_local_spacing(block), 1)  # type: ignore[no-any-return]


def column_weights(block: Block) -> np.ndarray:
    """The diagonal scaling: about a column's mass, over the size of the costs that tell its arcs apart."""
    masses = np.maximum(block.masses, (K.LIGHTEST * block.totals / block.sizes)[block.owner])
    masses /= np.maximum(block.weights, K.LEAST_WEIGHT * block.problem.weights.max())[block.owner]
    return masses / np.clip(_local_spacing(block), *K.LOCAL_RANGE) ** K.LOCAL_POWER  # type: ignore[no-any-return]


class Stepping:
    """A `Moving` block whose iterate may change in place."""

    def __init__(self, site: Site, moving: Moving) -> None:
        self.site, self.moving, self.arcs = site, moving, moving.arcs.load()
        self.now = {name: array.copy() for name, array in moving.iterate.load().items()}
        share, measures = self.arcs["share"], self.arcs["groups"][:, 0]
        self.pooled = np.empty(len(share) // measures[-1], share.dtype)
        self.scratch = np.empty((2, np.diff(measures).max() * len(self.pooled) + 1), share.dtype)

    def step(self, average: np.ndarray, k: int | None) -> np.ndarray:
        """Step k of Halpern's iteration, or with None a plain projection."""
        arcs, now = self.arcs, self.now
        pattern.step(
            arcs["groups"], arcs["slices"], arcs["cell"], arcs["cost"], arcs["anchor"], arcs["weight"],
            arcs["masses"], arcs["share"], arcs["offset"], now["theta"], now["sums"], now["tau"],
            self.scratch, average, -1.0 if k is None else 1 / (k + 2), self.pooled,
        )  # fmt: skip
        return self.pooled

    def close(self) -> Moving:
        return replace(self.moving, iterate=self.site.put(**self.now))


@record("readings")
@dataclass(frozen=True)
class Readings:
    """What a round has reached.

    `estimate` is the Lagrangian, whose error is the product of the primal and dual ones. `residual` is the
    share of the mass by which the plans' row sums disagree, and `distance` the paper's dist_B. `drift` is
    Σ v where that need not vanish. The others are as in `Totals`.
    """

    estimate: float
    residual: float
    distance: float
    slackness: float
    primal_move: float
    dual_move: float
    dual_norm: float
    drift: np.ndarray | None


class Totals(NamedTuple):
    """Sums over the blocks at the end of a round."""

    mass: np.ndarray  # Σ α p^(m)
    square: np.ndarray  # Σ α (p^(m))²
    pooled: np.ndarray  # Σ p^(m)/S
    drift: np.ndarray  # Σ v
    energy: float  # Σ ‖p^(m)‖²/S
    dual_energy: float  # Σ S‖v‖²
    dual_move: float  # ‖Δv‖²
    primal_move: float  # ‖Δπ̂‖²
    slackness: float  # Σ π̂ (c − v − f)
    dual_value: float  # Σ q f

    def read(
        self, problem: Problem, rows: np.ndarray | None, disagreement: float
    ) -> tuple[np.ndarray, Readings]:
        """p, less the rows whose measures disagree about their mass if those are only noise."""
        region, variance = problem.region, (self.square - self.mass**2).clip(0)
        if pinned := isinstance(region, Pinned):
            p = mass = region.masses[rows]
            variance += (self.mass - p) ** 2
        else:
            p, agreed = self.mass, variance <= disagreement * self.mass**2
            mass = np.where(agreed, p, 0) if p[agreed].sum() > K.AGREED_MASS else p
        paid = dot(self.drift, p) if problem.gamma is None else 0.0
        return mass, Readings(
            self.dual_value + self.slackness + paid,
            float(np.sqrt(variance).sum()) / problem.total,
            max(self.energy - dot(self.pooled, self.pooled) / (1 / problem.sizes).sum(), 0) ** 0.5,
            self.slackness,
            self.primal_move,
            self.dual_move,
            self.dual_energy**0.5,
            self.drift if problem.gamma is not None or (problem.region and not pinned) else None,
        )


def settle(
    site: Site, moving: Moving, average: np.ndarray, rho: float, scales: Scales
) -> tuple[Settled, Sums]:
    """Read π̂ and the potentials off the iterate. f is the c-transform of v on the pattern."""
    block, arcs, origin = Block(site.problem, moving.span), moving.arcs.load(), moving.origin.load()
    stepping, shape = Stepping(site, moving), origin["v"].shape
    share, shift = arcs["share"].reshape(shape), np.zeros(origin["v"].size + 1, average.dtype)
    move = np.multiply(average - stepping.now["sums"].reshape(shape), share, out=shift[:-1].reshape(shape))
    stepping.step(average, None)
    theta, sums = stepping.now["theta"], stepping.now["sums"].astype(np.float64)
    del stepping
    margins = scales.margin / rho * _cost_scales(block)
    ptr, row, plan, f, slackness, primal_move = _unpacked(block, arcs, theta, shift, margins)
    del theta
    sums[: len(arcs["offset"])] -= arcs["offset"]
    sums, f, move = sums.reshape(shape), origin["f"] + np.float64(rho) * f, move.astype(np.float64)
    mean = np.einsum("mr,mr->m", np.abs(move), sums) / block.totals
    trust = scales.trust / rho * block.weights
    limit = (trust + K.TRUST * np.minimum(mean, trust))[:, None]
    if isinstance(local := _local_spacing(block), np.ndarray):
        limit = limit * arc_kernels.row_maxima(ptr, row, local, block.owner, shape[1])
    trusted = origin["v"] + rho * move.clip(-limit, limit)
    settled = Settled(moving.span, site.put(ptr=ptr, row=row, plan=plan, v=trusted, f=f))
    v, square = origin["v"] + rho * move, sums**2
    return settled, Totals(
        mass=np.einsum("m,mr->r", block.weights, sums),
        square=np.einsum("m,mr->r", block.weights, square),
        pooled=np.einsum("m,mr->r", 1 / block.sizes, sums),
        drift=v.sum(axis=0),
        energy=dot(square.sum(axis=1), 1 / block.sizes),
        dual_energy=dot(np.einsum("mr,mr->m", v, v), block.sizes),
        dual_move=rho**2 * dot(move, move / share),
        primal_move=primal_move,
        slackness=rho * slackness,
        dual_value=dot(block.masses, f),
    )


def _unpacked(
    block: Block, arcs: Arrays, theta: np.ndarray, shift: np.ndarray, margins: np.ndarray
) -> tuple[Any, ...]:
    return arc_kernels.unpack(
        arcs["groups"], arcs["slices"], arcs["column"], arcs["cell"], arcs["cost"], arcs["anchor"],
        arcs["weight"], theta, shift, block.owner, len(arcs["share"]) // block.count, margins,
    )  # fmt: skip


def atom_potentials(site: Site, settled: Settled) -> np.ndarray:
    return settled.arcs.load()["f"]


def entries(settled: Settled) -> Entries:
    arcs = settled.arcs.load()
    used = arcs["plan"] > 0
    return arcs["row"][used], atoms_of(arcs["ptr"])[used], arcs["plan"][used].astype(np.float64)


def transform(site: Site, settled: Settled, factor: float) -> np.ndarray:
    """The c-transform of a multiple of v, which must cover the whole support."""
    costs = Block(site.problem, settled.span).costs(site.problem.rows)
    return costs.best_rows(factor * settled.arcs.load()["v"])[0][:, 0]


def displacements(block: Block, pattern: Arrays, rows: Support, kept: np.ndarray) -> Iterator[np.ndarray]:
    """For each measure, the way from each row in `kept` to the mean of the atoms that it serves."""
    for one, own in block.parts(1):
        ptr = pattern["ptr"][own.start : own.stop + 1]
        # An empty arc counts a little, so that a row which this plan leaves empty has a mean too.
        held, pull = arc_kernels.pulls(
            ptr, pattern["row"], pattern["plan"], 1e-9 / len(ptr), one.atoms, rows.points
        )
        held, pull = held[kept], pull[kept]
        if len(bare := np.flatnonzero(held == 0)):
            alone = Support(rows.points[kept[bare]])
            pull[bare] = one.atoms[one.costs(alone).best_atoms(pattern["f"][own])[1].ravel()] - alone.points
            held[bare] = 1
        yield pull / held[:, None]


def pull(site: Site, settled: Settled, rows: Support, kept: np.ndarray) -> tuple[None, Sums]:
    """Sum: the way from each row in `kept` to the weighted mean of its atoms."""
    block = Block(site.problem, settled.span)
    ways = displacements(block, settled.arcs.load(), rows, kept)
    return None, (sum(weight * way for weight, way in zip(block.weights, ways, strict=True)),)
