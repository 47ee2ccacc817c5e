"""The tasks that work on one block of the pattern: rebuild it, step on it, and settle it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from streambary.kernels import flow, pattern
from streambary.methods.base import dot
from streambary.methods.rounding import Entries, atoms_of, feasible_plans, plan_task
from streambary.problem.block import Block, Span
from streambary.problem.problem import Problem
from streambary.problem.regions import Polytope
from streambary.problem.support import Support
from streambary.runtime.documents import record
from streambary.runtime.executor import Executor, Site, Sums
from streambary.runtime.refs import Ref

# Rounds that an arc may go without mass before it is dropped.
PATIENCE = 1


@record("pattern-block")
@dataclass(frozen=True)
class Moving:
    """A block during a round. Only `iterate` changes from step to step.

    arcs: ptr, row, cost, anchor, share, offset. origin: idle, v, f at the round's start.
    iterate: theta, sums, tau.
    """

    span: Span
    arcs: Ref
    origin: Ref
    iterate: Ref


@record("settled-block")
@dataclass(frozen=True)
class Settled:
    """A block between rounds. `arcs` holds ptr, row, plan, idle, and the potentials v and f."""

    span: Span
    arcs: Ref


@record("pooling")
@dataclass(frozen=True)
class Pooling:
    """How Σ_m p^(m)/n becomes p. `total` is Σ_m 1/n, and `bias` is Σ_m v/ρ at the round's start."""

    total: np.ndarray
    bias: np.ndarray

    def average(self, pooled: np.ndarray, problem: Problem) -> np.ndarray:
        p: np.ndarray = (pooled - self.bias) / self.total
        return (
            problem.region.project(p, 1 / self.total).astype(p.dtype)
            if isinstance(problem.region, Polytope)
            else p
        )


@dataclass(frozen=True)
class Renewal:
    """The next round's rows. `moved` takes old row numbers to new ones, or -1.

    Rows with `carried` set keep their potentials. A runner-up arc enters if within `margin` of the best.
    `slack` is the μ with which the round pays dist_B²/2μ in place of γ·dist_B, or 0.
    """

    rows: Support
    moved: np.ndarray
    carried: np.ndarray
    margin: float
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
    return Settled(span, site.put(**plan, idle=np.zeros(len(plan["row"]), np.uint8), v=v, f=f))


def rebuild(site: Site, settled: Settled, renewal: Renewal) -> tuple[Moving, Sums]:
    """Drop idle arcs, add the cheapest ones, and restart. Sums: Σ p^(m)/n, Σ 1/n, Σ v, and the arcs."""
    block, old, size = Block(site.problem, settled.span), settled.arcs.load(), renewal.rows.size
    costs, f = block.costs(renewal.rows), old["f"]
    values, near = costs.best_atoms(f, 2)
    v = values[:, :, 0].copy()
    v[:, renewal.moved[renewal.carried]] = old["v"][:, renewal.carried]
    if renewal.complete:
        atom, row = (index.ravel() for index in np.indices((len(f), size), np.int32))
    else:
        wanted = values - values[:, :, :1] <= renewal.margin * block.weights[:, None, None]
        far = costs.best_rows(v)[1][:, 0]
        row = np.concatenate([np.nonzero(wanted)[1].astype(np.int32), far])
        atom = np.concatenate([near[wanted], np.arange(len(f), dtype=np.int32)])
    del values, near
    new_ptr, order = flow.group(atom, len(f))
    ptr, row, plan, idle = pattern.merge(
        old["ptr"], old["row"], old["plan"], old["idle"], renewal.moved, PATIENCE, new_ptr, row[order], size
    )
    del old, order
    atom = atoms_of(ptr)
    cell = block.owner[atom] * size + row
    kind: Any = np.float64 if renewal.precise else np.float32
    # Less the potentials, costs are small where it matters, so that single precision is enough.
    cost = ((costs.at(row, atom) - f[atom] - v.ravel()[cell]) / renewal.rho).astype(kind)
    give = renewal.slack * block.sizes[:, None]
    share = (1 / (np.bincount(cell, minlength=v.size).reshape(v.shape) + renewal.rho * give)).astype(kind)
    offset = (give * v if renewal.slack else v[:, :0]).astype(kind)
    sums, anchor = np.bincount(cell, plan, v.size).astype(kind).reshape(v.shape), plan.astype(kind)
    sums[:, : offset.shape[1]] += offset
    moving = Moving(
        settled.span,
        site.put(ptr=ptr, row=row, cost=cost, anchor=anchor, share=share, offset=offset),
        site.put(idle=idle, v=v, f=f),
        site.put(theta=anchor, sums=sums, tau=np.zeros(len(f), kind)),
    )
    return moving, ((sums * share).sum(axis=0), share.sum(axis=0, dtype=np.float64), v.sum(axis=0), len(row))


def advance(
    run: Executor, blocks: list[Moving], average: np.ndarray, pooling: Pooling, first: int, stop: int
) -> tuple[list[Moving], np.ndarray]:
    """Steps first to stop of a round. `average` is the paper's p."""
    if len(blocks) == 1:  # Nothing to wait for between steps.
        blocks, (pooled,) = run.fold(_steps, blocks, average, pooling, first, stop)
        return blocks, pooling.average(pooled, run.problem)
    run.hold([block.arcs for block in blocks])
    for k in range(first, stop):
        spent = [block.iterate for block in blocks if k > first]
        blocks, (pooled,) = run.fold(_steps, blocks, average, None, k, k + 1)
        average = pooling.average(pooled, run.problem)
        run.release(spent)
    return blocks, average


def _steps(
    site: Site, moving: Moving, average: np.ndarray, pooling: Pooling | None, first: int, stop: int
) -> tuple[Moving, Sums]:
    block, arcs = Block(site.problem, moving.span), moving.arcs.load()
    now = {name: array.copy() for name, array in moving.iterate.load().items()}
    for k in range(first, stop):
        pooled = _step(block, arcs, now, average, 1 / (k + 2))
        if pooling:
            average = pooling.average(pooled, site.problem)
    return replace(moving, iterate=site.put(**now)), (pooled,)


def _step(
    block: Block, arcs: dict[str, np.ndarray], now: dict[str, np.ndarray], average: np.ndarray, pull: float
) -> np.ndarray:
    pooled = np.empty_like(average)
    pattern.step(
        block.starts, arcs["ptr"], arcs["row"], arcs["cost"], arcs["anchor"], block.masses, arcs["share"],
        arcs["offset"], now["theta"], now["sums"], now["tau"], average, pull, pooled,
    )  # fmt: skip
    return pooled


class Readings(NamedTuple):
    """Sums over the blocks at the end of a round."""

    mass: np.ndarray  # Σ α p^(m)
    square: np.ndarray  # Σ α (p^(m))²
    pooled: np.ndarray  # Σ p^(m)/S
    energy: float  # Σ ‖p^(m)‖²/S
    primal_move: float  # ‖Δπ̂‖²
    dual_move: float  # ‖Δv‖²
    slackness: float  # Σ π̂ (c − v − f)
    drift: np.ndarray  # Σ v
    dual_energy: float  # Σ S‖v‖²


def settle(
    site: Site, moving: Moving, average: np.ndarray, rho: float
) -> tuple[tuple[Settled, np.ndarray], Sums]:
    """Read π̂ and the potentials off the iterate. f is the c-transform of v on the pattern."""
    block, arcs, origin = Block(site.problem, moving.span), moving.arcs.load(), moving.origin.load()
    now = {name: array.copy() for name, array in moving.iterate.load().items()}
    shift = ((average - now["sums"]) * arcs["share"]).astype(np.float64)
    _step(block, arcs, now, average, -1.0)
    ptr, row, plan, sums = (
        arcs["ptr"],
        arcs["row"],
        now["theta"].astype(np.float64),
        now["sums"].astype(np.float64),
    )
    sums[:, : arcs["offset"].shape[1]] -= arcs["offset"]
    atom = atoms_of(ptr)
    reduced = arcs["cost"] - shift[block.owner[atom], row]
    least = np.minimum.reduceat(reduced, ptr[:-1])
    v, f = origin["v"] + rho * shift, origin["f"] + rho * least
    settled = Settled(moving.span, site.put(ptr=ptr, row=row, plan=plan, idle=origin["idle"], v=v, f=f))
    weighted, even = block.weights[:, None] * sums, sums / block.sizes[:, None]
    return (settled, f), Readings(
        mass=weighted.sum(axis=0),
        square=(weighted * sums).sum(axis=0),
        pooled=even.sum(axis=0),
        energy=dot(even, sums),
        primal_move=dot(plan - arcs["anchor"], plan - arcs["anchor"]),
        dual_move=rho**2 * dot(shift, shift / arcs["share"]),
        slackness=rho * dot(plan, reduced - least[atom]),
        drift=v.sum(axis=0),
        dual_energy=dot(v, v * block.sizes[:, None]),
    )


def entries(settled: Settled) -> Entries:
    arcs = settled.arcs.load()
    used = arcs["plan"] > 0
    return arcs["row"][used], atoms_of(arcs["ptr"])[used], arcs["plan"][used]


def transform(site: Site, settled: Settled, factor: float) -> np.ndarray:
    """The c-transform of a multiple of v, which must cover the whole support."""
    costs = Block(site.problem, settled.span).costs(site.problem.rows)
    return costs.best_rows(factor * settled.arcs.load()["v"])[0][:, 0]


def round_plans(
    site: Site, settled: Settled, rows: Support, place: np.ndarray, p: np.ndarray
) -> tuple[Ref, Sums]:
    """Feasible plans near π̂. `place` takes the pattern's rows to `rows`, or -1."""
    arcs, costs = settled.arcs.load(), Block(site.problem, settled.span).costs(rows)
    row = place[arcs["row"]]
    used = (arcs["plan"] > 0) & (row >= 0)
    hint: Entries = (row[used], atoms_of(arcs["ptr"])[used], arcs["plan"][used])
    return plan_task(site, costs, feasible_plans(site, costs, p, arcs["f"], hint))
