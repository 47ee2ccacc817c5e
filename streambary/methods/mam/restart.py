"""The end of a round: the plans, the potentials and the residuals that are read off the iterate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streambary.engine.executor import Context, Sums
from streambary.engine.records import record
from streambary.kernels import slices, transfers
from streambary.kernels.arcs import Columns, row_sums
from streambary.kernels.sums import dot
from streambary.methods.mam.blocks import Packed, Sparse, columns_of
from streambary.methods.mam.models import Balanced
from streambary.methods.mam.polishing import Side
from streambary.methods.mam.slacks import excess_of, slacks_of
from streambary.methods.mam.step import Operands, Stepping
from streambary.methods.mam.weights import cost_scales, typical_weight
from streambary.problem.block import Block
from streambary.store.refs import Arrays


class Restart(NamedTuple):
    """How a round with this ρ ends. Empty arcs within `margin` of the cheapest stay in the pattern.

    If it has polished one `side`, the other stays as it began.
    """

    rho: float
    margin: float = np.inf
    side: Side | None = None


@record("residuals")
@dataclass(frozen=True)
class Residuals:
    """A round's primal and dual errors.

    `estimate` is the Lagrangian, whose error is the product of the primal and dual ones. `residual` is the
    share of the mass by which the plans' row sums disagree, and `distance` the paper's dist_B.
    `potential_sum` is Σ v where that need not vanish. The others are as in `Figures` and `Totals`.
    """

    estimate: float
    residual: float
    distance: float
    slackness: float
    primal_move: float
    dual_move: float
    dual_norm: float
    potential_sum: np.ndarray | None

    @classmethod
    def joined(cls, tiles: Sequence[Residuals]) -> Residuals:
        """From those of some rows each."""
        sums = {
            name: sum(getattr(own, name) for own in tiles)
            for name in ("estimate", "residual", *Figures._fields[:3])
        }
        norms = {
            name: math.hypot(*(getattr(own, name) for own in tiles)) for name in ("distance", "dual_norm")
        }
        return cls(**sums, **norms, potential_sum=None)


class Figures(NamedTuple):
    """Sums over a block's arcs. The moves are squared, in the norms of the step."""

    slackness: float  # Σ π̂ (c − v − f)
    primal_move: float
    dual_move: float
    dual_value: float  # Σ q ψ(f)


class Totals(NamedTuple):
    """Sums over the measures."""

    mass: np.ndarray  # Σ α ψ′(v) p^(m), since under KL a cell that has faded may hold anything
    square: np.ndarray  # Σ α ψ′(v) (p^(m))²
    say: np.ndarray  # Σ α ψ′(v)
    pooled: np.ndarray  # Σ p^(m)/S
    potential_sum: np.ndarray  # Σ ψ(v)
    energy: float  # Σ ‖p^(m)‖²/S
    dual_energy: float  # Σ S‖v‖²
    step_size: float  # Σ α times the one that they all share
    figures: np.ndarray

    @classmethod
    def of(
        cls, block: Block, sums: np.ndarray, v: np.ndarray, step_size: float, figures: np.ndarray
    ) -> Totals:
        """For whole measures with these row sums."""
        square, weights = sums**2, block.weights[:, None]
        say = weights * block.problem.marginals.slope(v, weights)
        return cls(
            np.einsum("mr,mr->r", say, sums),
            np.einsum("mr,mr->r", say, square),
            say.sum(axis=0),
            np.einsum("m,mr->r", 1 / block.sizes, sums),
            block.problem.marginals.worth(v, weights).sum(axis=0),
            dot(square.sum(axis=1), 1 / block.sizes),
            dot(np.einsum("mr,mr->m", v, v), block.sizes),
            step_size * float(block.weights.sum()),
            figures,
        )

    def read(self, model: Balanced, rows: np.ndarray | None, noise: float) -> tuple[np.ndarray, Residuals]:
        """The masses to go on with, and the residuals."""
        problem, figures = model.problem, Figures(*self.figures.tolist())
        mean = self.mass / self.say
        mass, p, variance = model.agreed(mean, (self.square / self.say - mean**2).clip(0), rows, noise)
        return mass, Residuals(
            figures.dual_value + figures.slackness + model.paid(self.potential_sum, p),
            float(np.sqrt(variance).sum()) / problem.total,
            max(self.energy - dot(self.pooled, self.pooled) / (1 / problem.sizes).sum(), 0) ** 0.5,
            figures.slackness,
            figures.primal_move,
            figures.dual_move,
            self.dual_energy**0.5,
            model.multiplier(self.potential_sum, p, rows),
        )


class Reading(NamedTuple):
    """π̂ and f; and on the rows that the block sees, the moves of v, and the mass that slacks make up.

    f is v's c-transform on the pattern.
    """

    columns: Columns
    f: np.ndarray
    move: np.ndarray
    short: np.ndarray | float
    step_size: float
    figures: Figures

    def arrays(self) -> Arrays:
        return self.columns._asdict() | {"f": self.f}


def restart(context: Context, packed: Packed, average: np.ndarray, how: Restart) -> tuple[Sparse, Sums]:
    block, found = packed.block(context.problem), read_off(context, packed, average, how)
    v = packed.v.load()["v"] + found.move
    sums = np.zeros(v.shape) + found.short
    row_sums(found.columns, block.owner, sums)
    totals = Totals.of(block, sums, v, found.step_size, np.array(found.figures))
    return Sparse(packed.span, context.put(**found.arrays(), v=v)), totals


def read_off(context: Context, packed: Packed, average: np.ndarray, how: Restart) -> Reading:
    """After one plain step."""
    stepping = Stepping(context, Operands.of(packed))
    stepping.run(average, 0)
    return reading(packed.block(context.problem), packed.origin.load(), stepping, how)


def reading(block: Block, origin: Arrays, stepping: Stepping, how: Restart) -> Reading:
    now, unit = stepping.now, typical_weight(block.problem)
    rho, margin, side = how
    if side == "plans":
        now.potential[:] = 0
    elif side == "potentials":
        now.plan[:] = 0
    model, place = slacks_of(block, rho, margin), stepping.place
    shift, rowwise = transfers.prolonged(stepping.transfers, now.potential), stepping.rowwise
    move, floors = model.bounded(shift, rowwise)[:, place], np.full(shift.shape, np.inf, np.float32)
    floors[: len(rowwise.weight), : rowwise.weight.shape[1]][rowwise.weight > 0] = 0
    floors[:, place[len(place) - len(origin.get("ghosts", ())) :]] = 0  # Their owners keep an arc.
    margins = margin / rho * cost_scales(block), floors.ravel()
    columns, least, sums = slices.unpack(
        columns_of(origin), stepping.slices, stepping.columnar, now.plan, shift, unit, margins
    )
    f = model.transformed(origin["f"], least)
    slackness, primal_move, dual_move, short = rho * sums[0], sums[1], sums[2], 0.0
    if block.problem.unbalanced:
        weight, rise = rowwise.weight.astype(float), shift[:, : len(place)]
        short = unit * weight * (rowwise.anchor + now.short)
        excess = excess_of(stepping.columnar, now, stepping.slices.column)
        slackness += rho * dot(short, rowwise.cost - rise) + model.unsent(columns, origin["f"], f, excess)
        primal_move += dot(weight * now.short, now.short) + dot(stepping.columnar.weight * now.left, now.left)
        dual_move, short = dual_move + dot(weight * rise, rise), short[:, place]
    value = dot(block.masses, block.problem.marginals.worth(f, block.weights[block.owner]))
    figures = Figures(slackness, primal_move, rho**2 * dual_move, value)
    return Reading(columns, f, move, short, float(now.control[0]), figures)
