"""The tasks that work on one block of the pattern: rebuild it, step on it, and settle it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from streambary.kernels import arcs as arc_kernels
from streambary.kernels import flow, pattern
from streambary.methods.base import dot
from streambary.methods.rounding import Entries, atoms_of
from streambary.methods.working_set import constants as K
from streambary.methods.working_set.blocks import Divided, Moving, Settled, measures
from streambary.methods.working_set.correction import Correction
from streambary.problem import precision
from streambary.problem.block import Block, Costs, Separable, Span
from streambary.problem.levels import has_levels, levels
from streambary.problem.problem import Problem
from streambary.problem.regions import Pinned, Polytope, Region
from streambary.problem.support import Support
from streambary.runtime.documents import record
from streambary.runtime.executor import Site, Sums
from streambary.runtime.refs import Arrays, Ref
from streambary.runtime.scattered import Scattered

# Atoms whose arcs are priced at once, so that their costs in double precision take little room.
CHUNK_ATOMS = 100_000


@record("pooling")
@dataclass(frozen=True)
class Pooling:
    """How Σ_m p^(m)/n becomes p. `total` is Σ_m 1/n, and `bias` is Σ_m v/ρ at the round's start."""

    total: np.ndarray
    bias: np.ndarray

    def average(self, region: Region | None, pooled: np.ndarray | Scattered) -> np.ndarray:
        """p, and after it the sums on the seams of divided measures."""
        rows = len(self.total)
        value = pooled.vector() if isinstance(pooled, Scattered) else pooled.copy()
        p = value[:rows]
        p -= self.bias
        p /= self.total
        if isinstance(region, Pinned | Polytope):
            p[:] = region.masses if isinstance(region, Pinned) else region.project(p, 1 / self.total)
        return value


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
    block, old, v = settled.block(site.problem), settled.arcs.load(), carried(site.problem, settled, renewal)
    costs, size = block.costs(renewal.rows), renewal.rows.size
    if size > K.LOPSIDED * block.sizes.mean() and not (
        renewal.correction or renewal.complete or renewal.scales.caution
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
        site.put(**arcs, share=share.ravel(), offset=offset),
        site.put(v=v, f=f),
        site.put(theta=arcs["anchor"], sums=sums, tau=np.zeros(len(arcs["column"]), sums.dtype)),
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
    return (K.GRID_RIVALS if huge else K.RIVALS) + renewal.scales.caution


def cheap_rows(costs: Costs, v: np.ndarray, renewal: Renewal) -> tuple[np.ndarray, np.ndarray]:
    """f, the c-transform of v, and each atom's rows within its margin of the cheapest, or -1."""
    values, far = costs.near_rows(v, _rivals(costs, renewal))
    f = values[:, 0].copy()
    far[values > (f + renewal.scales.margin * _cost_scales(costs.block))[:, None]] = -1
    return f, far


def cheap_atoms(
    costs: Costs, f: np.ndarray, v: np.ndarray, renewal: Renewal
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's cheapest arcs, as rows and atoms. Rows that enter get their v, in place."""
    margins = renewal.scales.margin * _cost_scales(costs.block)
    values, near = costs.near_atoms(f, _rivals(costs, renewal), margins.max())
    np.copyto(v, values[:, :, 0].clip(max=costs.block.problem.cost.reach), where=v == -np.inf)
    return arc_kernels.within_margins(values, near, margins)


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
    most = K.DEAREST_PRECISE if renewal.precise else K.DEAREST
    for first in range(0, len(f), CHUNK_ATOMS):
        own = ptr[first : first + CHUNK_ATOMS + 1]
        arcs, atom = slice(own[0], own[-1]), atoms_of(own) + np.int32(first)
        price = costs.at(row[arcs].view(np.int32), atom)
        arc_kernels.reduce(price, row[arcs], atom, block.owner, f, v, renewal.rho, most, cost[arcs])
    cell, cost, anchor, weights, sums = arc_kernels.pack(
        groups, slices, column, ptr, row, plan, cost, weight, block.owner, v.shape[1]
    )
    masses = (np.append(block.masses, 0)[column] / weight).astype(kind)
    names = "groups", "slices", "column", "cell", "weight", "cost", "anchor", "masses"
    arrays = groups, slices, column, cell, weight, cost, anchor, masses
    return dict(zip(names, arrays, strict=True)), weights, sums.astype(kind)


def _local_spacing(block: Block) -> np.ndarray | float:
    """Each atom's spacing over its level's."""
    local = levels(block.problem)[0].local if has_levels(block.problem) else None
    return 1.0 if local is None else local[block.columns]


def _cost_scales(block: Block) -> np.ndarray:
    """For each atom, how much its arcs' costs differ, relative to the level's scales."""
    return block.weights[block.owner] * np.maximum(_local_spacing(block), 1)  # type: ignore[no-any-return]


def column_weights(block: Block) -> np.ndarray:
    """The diagonal scaling: about a column's mass, over the size of the costs that tell its arcs apart."""
    mean = (block.problem.totals / block.problem.sizes)[slice(*block.span)]
    masses = np.maximum(block.masses, K.LIGHTEST * mean[block.owner])
    masses /= np.maximum(block.weights, K.LEAST_WEIGHT * block.problem.weights.max())[block.owner]
    return masses / np.clip(_local_spacing(block), *K.LOCAL_RANGE) ** K.LOCAL_POWER  # type: ignore[no-any-return]


class Stepping:
    """A `Moving` block whose iterate may change in place."""

    def __init__(self, site: Site, moving: Moving) -> None:
        self.site, self.moving, self.arcs = site, moving, moving.arcs.load()
        self.now = {name: array.copy() for name, array in moving.iterate.load().items()}
        self.links = moving.links.load() if moving.links else None
        self.share, measures = (self.links or self.arcs)["share"], self.arcs["groups"][:, 0]
        self.pooled = np.empty(len(self.share) // measures[-1], self.share.dtype)
        self.scratch = np.empty((2, np.diff(measures).max() * len(self.pooled) + 1), self.share.dtype)
        self.slots = self.links["slot"] + moving.slot if self.links else None

    def local(self, value: np.ndarray) -> np.ndarray:
        """p on this block's rows. A part takes the whole measure's sums on its seams for its own."""
        if self.links is None:
            return value[: len(self.pooled)]
        self.now["sums"][self.links["seam"]] = value[self.slots]
        return arc_kernels.take(value, self.links["seen"])

    def step(self, value: np.ndarray, k: int | None) -> np.ndarray | Scattered:
        """Step k of Halpern's iteration, or with None a plain projection."""
        arcs, now = self.arcs, self.now
        pattern.step(
            arcs["groups"], arcs["slices"], arcs["cell"], arcs["cost"], arcs["anchor"], arcs["weight"],
            arcs["masses"], self.share, arcs["offset"], now["theta"], now["sums"], now["tau"],
            self.scratch, self.local(value), -1.0 if k is None else 1 / (k + 2), self.pooled,
        )  # fmt: skip
        if self.links is None or self.slots is None:
            return self.pooled
        seams = self.slots, now["sums"][self.links["seam"]]
        return Scattered(len(value), [(self.links["seen"], self.pooled), seams])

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
    columns, cells, figures = read_off(site, moving, average, rho, scales)
    v, totals = moved(moving.block(site.problem), moving.v.load()["v"], cells, figures, rho, scales)
    return Settled(moving.span, site.put(**columns, v=v)), totals


def read_off(
    site: Site, moving: Moving, average: np.ndarray, rho: float, scales: Scales
) -> tuple[Arrays, Arrays, list[float]]:
    """The columns of π̂ with f; each cell's sums, move of v/ρ, share and reach; the last three `Totals`."""
    block, stepping = moving.block(site.problem), Stepping(site, moving)
    arcs, shape, p = stepping.arcs, (block.count, -1), stepping.local(average)
    share, shift = stepping.share.reshape(shape), np.zeros(len(stepping.share) + 1, average.dtype)
    move = np.multiply(p - stepping.now["sums"].reshape(shape), share, out=shift[:-1].reshape(shape))
    stepping.step(average, None)
    theta, sums = stepping.now["theta"], stepping.now["sums"].astype(np.float64)
    del stepping
    margins = scales.margin / rho * _cost_scales(block)
    ptr, row, plan, f, slackness, primal_move = _unpacked(block, arcs, theta, shift, margins)
    sums[: len(arcs["offset"])] -= arcs["offset"]
    f, cells = (
        moving.f.load()["f"] + np.float64(rho) * f,
        {"sums": sums.reshape(shape), "move": move, "share": share},
    )
    if isinstance(local := _local_spacing(block), np.ndarray):
        cells["reach"] = arc_kernels.row_maxima(ptr, row, local, block.owner, len(p))
    figures = [primal_move, rho * slackness, dot(block.masses, f)]
    return {"ptr": ptr, "row": row, "plan": plan, "f": f}, cells, figures


def moved(
    block: Block, origin: np.ndarray, cells: Arrays, figures: list[float], rho: float, scales: Scales
) -> tuple[np.ndarray, Totals]:
    """v, as far from its `origin` as is trusted, and the totals of whole measures."""
    sums, move = cells["sums"], cells["move"].astype(np.float64)
    mean = np.einsum("mr,mr->m", np.abs(move), sums) / block.totals
    trust = scales.trust / rho * block.weights
    limit = (trust + K.TRUST * np.minimum(mean, trust))[:, None] * cells.get("reach", 1.0)
    v, square = origin + rho * move, sums**2
    return origin + rho * move.clip(-limit, limit), Totals(
        np.einsum("m,mr->r", block.weights, sums),
        np.einsum("m,mr->r", block.weights, square),
        np.einsum("m,mr->r", 1 / block.sizes, sums),
        v.sum(axis=0),
        dot(square.sum(axis=1), 1 / block.sizes),
        dot(np.einsum("mr,mr->m", v, v), block.sizes),
        rho**2 * dot(move, move / cells["share"]),
        *figures,
    )


def _unpacked(
    block: Block, arcs: Arrays, theta: np.ndarray, shift: np.ndarray, margins: np.ndarray
) -> tuple[Any, ...]:
    return arc_kernels.unpack(
        arcs["groups"], arcs["slices"], arcs["column"], arcs["cell"], arcs["cost"], arcs["anchor"],
        arcs["weight"], theta, shift, block.owner, (len(shift) - 1) // block.count, margins,
    )  # fmt: skip


def iterate_columns(block: Block, moving: Moving) -> Arrays:
    """ptr and row, with θ + v/ρ as the plan."""
    arcs, now = moving.arcs.load(), moving.iterate.load()
    still, every = np.zeros(len(now["sums"]) + 1, arcs["cost"].dtype), np.full(len(block.owner), np.inf)
    ptr, row, plan, *_ = _unpacked(block, arcs, now["theta"], still, every)
    return {"ptr": ptr, "row": moving.links.load()["seen"][row] if moving.links else row, "plan": plan}


def atom_potentials(site: Site, settled: Settled) -> np.ndarray:
    return settled.arcs.load()["f"]


def entries(settled: Settled) -> Entries:
    arcs = settled.arcs.load()
    used = arcs["plan"] > 0
    return arcs["row"][used], atoms_of(arcs["ptr"])[used], arcs["plan"][used].astype(np.float64)


def transform(site: Site, settled: Settled, factor: float) -> np.ndarray:
    """The c-transform of a multiple of v, which must cover the whole support."""
    costs = Block(site.problem, settled.span).costs(site.problem.rows)
    return costs.best_rows(precision.raised(site.problem, factor * settled.arcs.load()["v"]))[0][:, 0]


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
            trace, f[part.within] = 1e-9 / (len(f) + 1), arcs["f"]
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


def pull(site: Site, settled: Settled | Divided, rows: Support, kept: np.ndarray) -> tuple[None, Sums]:
    """Sum: the way from each row in `kept` to the weighted mean of its atoms."""
    ways, weights = (
        displacements(site.problem, settled, rows, kept),
        site.problem.weights[slice(*settled.span)],
    )
    return None, (sum(weight * way for weight, way in zip(weights, ways, strict=True)),)
