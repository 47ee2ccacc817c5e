"""The steps on one block of the pattern, and what is read off them at a restart."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from streambary.engine.executor import Context, Sums
from streambary.engine.records import record
from streambary.engine.scattered import Scattered
from streambary.kernels import arcs as arc_kernels
from streambary.kernels import pattern
from streambary.kernels.sums import dot
from streambary.methods import constants as K
from streambary.methods.working_set.blocks import Moving, Settled
from streambary.methods.working_set.models import Balanced, Projection
from streambary.methods.working_set.pattern import Margins, cost_scales, local_spacing
from streambary.problem.block import Block
from streambary.store.refs import Arrays


@record("pooling")
@dataclass(frozen=True)
class Pooling:
    """How Σ_m p^(m)/n becomes p. `total` is Σ_m 1/n, and `bias` is Σ_m v/ρ at the round's start."""

    total: np.ndarray
    bias: np.ndarray

    def average(self, project: Projection | None, pooled: np.ndarray | Scattered) -> np.ndarray:
        """p, and after it the sums on the seams of divided measures."""
        rows = len(self.total)
        value = pooled.vector() if isinstance(pooled, Scattered) else pooled.copy()
        p = value[:rows]
        p -= self.bias
        p /= self.total
        if project:
            p[:] = project(p)
        return value


class Stepping:
    """A `Moving` block whose iterate may change in place."""

    def __init__(self, context: Context, moving: Moving) -> None:
        self.context, self.moving, self.arcs = context, moving, moving.arcs.load()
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
        return replace(self.moving, iterate=self.context.put(**self.now))


@record("readings")
@dataclass(frozen=True)
class Residuals:
    """A round's primal and dual errors.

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

    def read(self, model: Balanced, rows: np.ndarray | None, noise: float) -> tuple[np.ndarray, Residuals]:
        """The masses to go on with, and the residuals."""
        problem, variance = model.problem, (self.square - self.mass**2).clip(0)
        mass, p, variance = model.agreed(self.mass, variance, rows, noise)
        return mass, Residuals(
            self.dual_value + self.slackness + model.paid(self.drift, p),
            float(np.sqrt(variance).sum()) / problem.total,
            max(self.energy - dot(self.pooled, self.pooled) / (1 / problem.sizes).sum(), 0) ** 0.5,
            self.slackness,
            self.primal_move,
            self.dual_move,
            self.dual_energy**0.5,
            model.multiplier(self.drift),
        )


def settle(
    context: Context, moving: Moving, average: np.ndarray, rho: float, margins: Margins
) -> tuple[Settled, Sums]:
    """Read π̂ and the potentials off the iterate. f is the c-transform of v on the pattern."""
    columns, cells, figures = read_off(context, moving, average, rho, margins)
    v, totals = moved(moving.block(context.problem), moving.v.load()["v"], cells, figures, rho, margins)
    return Settled(moving.span, context.put(**columns, v=v)), totals


def read_off(
    context: Context, moving: Moving, average: np.ndarray, rho: float, margins: Margins
) -> tuple[Arrays, Arrays, list[float]]:
    """The columns of π̂ with f; each cell's sums, move of v/ρ, share and reach; the last three `Totals`."""
    block, stepping = moving.block(context.problem), Stepping(context, moving)
    arcs, shape, p = stepping.arcs, (block.count, -1), stepping.local(average)
    share, shift = stepping.share.reshape(shape), np.zeros(len(stepping.share) + 1, average.dtype)
    move = np.multiply(p - stepping.now["sums"].reshape(shape), share, out=shift[:-1].reshape(shape))
    stepping.step(average, None)
    theta, sums = stepping.now["theta"], stepping.now["sums"].astype(np.float64)
    del stepping
    widths = margins.margin / rho * cost_scales(block)
    ptr, row, plan, f, slackness, primal_move = _unpacked(block, arcs, theta, shift, widths)
    sums[: len(arcs["offset"])] -= arcs["offset"]
    f, cells = (
        moving.f.load()["f"] + np.float64(rho) * f,
        {"sums": sums.reshape(shape), "move": move, "share": share},
    )
    if isinstance(local := local_spacing(block), np.ndarray):
        cells["reach"] = arc_kernels.row_maxima(ptr, row, local, block.owner, len(p))
    figures = [primal_move, rho * slackness, dot(block.masses, f)]
    return {"ptr": ptr, "row": row, "plan": plan, "f": f}, cells, figures


def moved(
    block: Block, origin: np.ndarray, cells: Arrays, figures: list[float], rho: float, margins: Margins
) -> tuple[np.ndarray, Totals]:
    """v, as far from its `origin` as is trusted, and the totals of whole measures."""
    sums, move = cells["sums"], cells["move"].astype(np.float64)
    mean = np.einsum("mr,mr->m", np.abs(move), sums) / block.totals
    trust = margins.trust / rho * block.weights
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
    block: Block, arcs: Arrays, theta: np.ndarray, shift: np.ndarray, widths: np.ndarray
) -> tuple[Any, ...]:
    return arc_kernels.unpack(
        arcs["groups"], arcs["slices"], arcs["column"], arcs["cell"], arcs["cost"], arcs["anchor"],
        arcs["weight"], theta, shift, block.owner, (len(shift) - 1) // block.count, widths,
    )  # fmt: skip


def iterate_columns(block: Block, moving: Moving) -> Arrays:
    """ptr and row, with θ + v/ρ as the plan."""
    arcs, now = moving.arcs.load(), moving.iterate.load()
    still, every = np.zeros(len(now["sums"]) + 1, arcs["cost"].dtype), np.full(len(block.owner), np.inf)
    ptr, row, plan, *_ = _unpacked(block, arcs, now["theta"], still, every)
    return {"ptr": ptr, "row": moving.links.load()["seen"][row] if moving.links else row, "plan": plan}
