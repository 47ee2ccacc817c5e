"""How a round's marginals enter its steps: exactly, through slacks under TV, or through gains under KL.

Under KL the pattern holds a semi-coupling (Chizat, Peyré, Schmitzer and Vialard, 2018): the share of each
row's mass that is matched with each atom. Its row sums must agree as balanced plans' do, and a column pays
a concave function of a weighted sum of it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streambary.kernels import slices
from streambary.kernels.arcs import Columns, column_sums
from streambary.kernels.pattern import PADDING, Iterate
from streambary.kernels.slacks import Columnar, Rowwise
from streambary.kernels.slices import CellSums, Terms
from streambary.kernels.sums import dot
from streambary.methods.mam.weights import column_weights, cost_scales, measure_weights, typical_weight
from streambary.methods.rounding.answers import atoms_of
from streambary.problem.block import Block
from streambary.problem.marginals import FADED, Partial, Relaxed

# A column that leaves out over this share of its mass is loose, whatever its potential.
LEFT_OUT = 1e-3
# A row's slack weighs this share of all its arcs.
SLACK_SHARE = 0.3
# Under KL no arc counts as dearer than this many strengths, which keeps squared gains within float32.
DEAREST_ARC = 16.0
# And a cell's slope falls by this factor a round at most, since the steps may take it past zero.
STEEPEST_FALL = 8.0

_NONE = np.zeros(0, np.float32)
NO_COLUMNAR, NO_ROWWISE = Columnar(*[_NONE] * 5), Rowwise(*[_NONE.reshape(0, 0)] * 3)


class Scaled(NamedTuple):
    """The weights of the columns' arcs, the arcs' own terms, the slacks, and the loose ones' weights."""

    weights: np.ndarray
    terms: Terms
    slacks: Columnar
    grounding: np.ndarray


class Priced(NamedTuple):
    """A block's potentials, and its arcs' reduced costs over ρ."""

    v: np.ndarray
    f: np.ndarray
    reduced: np.ndarray
    rows: int


class Exact:
    """For a block in a round with this ρ. A slack within `margin` of its cost is *loose*: likely in use."""

    def __init__(self, block: Block, rho: float, margin: float) -> None:
        self.block, self.rho, self.margin, self.marginals = block, rho, margin, block.problem.marginals

    def scaled(self, columns: Columns, priced: Priced) -> Scaled:
        """It gives the plan its sums, in place."""
        slices.rescale(columns, priced.reduced, self.block.masses)
        terms = Terms(priced.reduced, _NONE, _NONE)
        return Scaled(column_weights(self.block, priced.rows), terms, NO_COLUMNAR, np.zeros(0))

    def row_slacks(self, v: np.ndarray, loose: np.ndarray, sums: CellSums) -> Rowwise:
        """Without their anchors. All arrays have the rows in the order of the cells. Adds to `sums`."""
        return NO_ROWWISE

    def bounded(self, shift: np.ndarray, slacks: Rowwise) -> np.ndarray:
        """The move of v, from the cells' `shift`, which is first cut off at the ceiling, in place."""
        return np.float64(self.rho) * shift

    def transformed(self, f: np.ndarray, least: np.ndarray) -> np.ndarray:
        """f, after its arcs' least cost over ρ has moved by `least`."""
        return f + np.float64(self.rho) * least

    def unsent(self, columns: Columns, old: np.ndarray, f: np.ndarray, excess: np.ndarray) -> float:
        """What the columns' slacks cost above f. `old` is the f from which their `excess` counts."""
        return 0.0


class Slackened(Exact):
    """Under TV.

    Every column and row has a slack, so no pattern is infeasible and no potential runs past the price. Only
    the loose ones count on the lattices, whose steps would otherwise be far too short.
    """

    all_rows_have_slacks = True

    def scaled(self, columns: Columns, priced: Priced) -> Scaled:
        block, q = self.block, self.block.masses
        held, dear = column_sums(columns.ptr, columns.plan), self._room(priced.f)
        loose = (dear <= self.margin * cost_scales(block)) | (held < (1 - LEFT_OUT) * q)
        sent, weights = np.where(loose, np.minimum(held, q), q), column_weights(block, priced.rows)
        slices.rescale(columns, priced.reduced, sent)
        slacks = Columnar(
            weights, (q - sent) / weights, np.minimum(dear / self.rho, slices.RANGE), _NONE, _NONE
        )
        return Scaled(weights, Terms(priced.reduced, _NONE, _NONE), slacks, loose * weights)

    def row_slacks(self, v: np.ndarray, loose: np.ndarray, sums: CellSums) -> Rowwise:
        problem, own = self.block.problem, np.s_[:, : v.shape[1]]
        weights, marginals = self.block.weights[:, None], self.marginals
        mean_row = problem.total / problem.sizes.mean() / typical_weight(problem)
        bare = mean_row / measure_weights(self.block)[:, None] / marginals.slope(v, weights)
        weight = np.where(sums.weight[own] > 0, SLACK_SHARE * sums.weight[own], bare)
        weight *= loose | self.all_rows_have_slacks
        sums.weight[own] += weight
        sums.grounded[own] += loose * weight
        room = marginals.worth(weights * marginals.ceiling, weights) - marginals.worth(v, weights)
        cost = (room / self.rho).clip(max=slices.RANGE)
        return Rowwise(*(np.ascontiguousarray(a, np.float32) for a in (weight, np.zeros_like(weight), cost)))

    def bounded(self, shift: np.ndarray, slacks: Rowwise) -> np.ndarray:
        rows = shift[:, : slacks.cost.shape[1]]
        np.minimum(rows, slacks.cost, out=rows)
        return super().bounded(rows, slacks)

    def transformed(self, f: np.ndarray, least: np.ndarray) -> np.ndarray:
        return self.marginals.capped(super().transformed(f, least), self.block.weights[self.block.owner])

    def unsent(self, columns: Columns, old: np.ndarray, f: np.ndarray, excess: np.ndarray) -> float:
        left = self.block.masses - column_sums(columns.ptr, columns.plan)
        return dot(np.where(excess > 0, left.clip(0), 0), self._room(f))

    def _room(self, f: np.ndarray) -> np.ndarray:
        return np.asarray(self.marginals.price * self.block.weights[self.block.owner] - f)


class Gained(Slackened):
    """Under KL. A row's slack serves where its slope has faded, so that no arc need reach it."""

    all_rows_have_slacks = False

    def scaled(self, columns: Columns, priced: Priced) -> Scaled:
        block, atom, slope = self.block, atoms_of(columns.ptr), self.marginals.slope
        weights = block.weights[block.owner]
        strength = self.marginals.price * weights / self.rho
        dear = np.minimum(priced.reduced / strength[atom], DEAREST_ARC)
        slopes = slope(priced.v, block.weights[:, None])[block.owner[atom], columns.row]
        gain, due = slopes * np.exp(-dear), block.masses * slope(priced.f, weights)
        # An atom that is alone is matched with α² of its mass.
        served = np.maximum(column_sums(columns.ptr, columns.plan) / block.masses, weights**2)
        own = column_weights(block, priced.rows, served)
        # The slack weighs what makes its own curvature a full step, or else as much as an arc.
        rate = np.minimum(2 / strength, own / (served * block.masses))
        excess = np.minimum(column_sums(columns.ptr, gain * columns.plan) / due - 1, slices.RANGE**0.5)
        terms = (a.astype(np.float32) for a in (strength[atom] * np.expm1(dear), gain, 1 / slopes))
        slacks = Columnar(rate * due, np.full(len(due), PADDING), strength, excess, rate)
        return Scaled(own, Terms(*terms), slacks, slacks.weight)

    def bounded(self, shift: np.ndarray, slacks: Rowwise) -> np.ndarray:
        rows, strength = shift[:, : slacks.cost.shape[1]], self.marginals.price * self.block.weights[:, None]
        whole = slacks.cost + strength / self.rho * np.exp(-FADED)
        np.minimum(rows, np.minimum(slacks.cost, whole * (1 - 1 / STEEPEST_FALL)), out=rows)
        return np.asarray(-strength * np.log1p(-rows / whole))

    def transformed(self, f: np.ndarray, least: np.ndarray) -> np.ndarray:
        weights = self.block.weights[self.block.owner]
        strength = self.marginals.price * weights
        rise = np.maximum(np.float64(self.rho) * least / strength, 1 / STEEPEST_FALL - 1)
        return self.marginals.capped(f + strength * np.log1p(rise), weights)

    def unsent(self, columns: Columns, old: np.ndarray, f: np.ndarray, excess: np.ndarray) -> float:
        weights = self.block.weights[self.block.owner]
        due, fall = (
            self.block.masses * self.marginals.slope(f, weights),
            self.marginals.slope(f - old, weights),
        )
        return dot(self.marginals.price * weights * due, (np.sqrt((1 + excess).clip(0)) / fall - 1) ** 2)


def slacks_of(block: Block, rho: float, margin: float) -> Exact:
    kinds: dict[type, type[Exact]] = {Partial: Slackened, Relaxed: Gained}
    return kinds.get(type(block.problem.marginals), Exact)(block, rho, margin)


def loose_cells(block: Block, v: np.ndarray, margin: float) -> np.ndarray | None:
    if not block.problem.unbalanced:
        return None
    return np.asarray(v >= block.weights[:, None] * (block.problem.marginals.ceiling - margin))


def by_lane(slacks: Columnar, column: np.ndarray, unit: float) -> Columnar:
    """From one slack for each column to one for each lane, with weights in `unit`s."""
    own = slacks._replace(weight=slacks.weight / unit)
    # A lane without a column must stay at rest, and a weight must not be too small for single precision.
    own.weight[own.weight < 1 / slices.RANGE] = 0
    return Columnar(*(np.append(a, 0)[column].astype(np.float32) if len(a) else _NONE for a in own))


def anchored(slacks: Rowwise, offset: np.ndarray, lack: np.ndarray) -> Rowwise:
    """With the mass that their rows `lack`, which is added to the cells' `offset`."""
    own = np.s_[: len(slacks.weight), : slacks.weight.shape[1]]
    short = np.where(slacks.weight > 0, lack[own].clip(0), 0)
    offset[own] += short
    return slacks._replace(anchor=(short / np.where(short > 0, slacks.weight, 1)).astype(np.float32))


def excess_of(slacks: Columnar, now: Iterate, column: np.ndarray) -> np.ndarray:
    """For each column: under KL the share by which it sends too much, under TV whether it leaves any out."""
    found, lanes = np.zeros(column.max() + 1), np.flatnonzero(column[: len(slacks.weight)] >= 0)
    own = slacks.excess - slacks.rate * now.left if len(slacks.rate) else slacks.anchor + now.left > 0
    found[column[lanes]] = own[lanes]
    return found
