"""Blocks of whole measures. The driver has the rows, and each step sums a vector over them up a tree."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from streambary import paged
from streambary.engine.executor import Context, Executor
from streambary.engine.memory import Needs
from streambary.engine.solver import Answer, Theta
from streambary.kernels.sums import dot
from streambary.methods.mam import centroids, packing, pattern, repair, restart, rows, sizing, step
from streambary.methods.mam.blocks import Packed
from streambary.methods.mam.lattice import lattices_over
from streambary.methods.mam.layouts.base import Layout
from streambary.methods.mam.models import NO_LIMITS, model_of
from streambary.methods.mam.packing import Packing
from streambary.methods.mam.pattern import Margins, PatternUpdate
from streambary.methods.mam.restart import Residuals, Restart
from streambary.methods.mam.state import State
from streambary.methods.mam.step import Operands, Round, Stepping
from streambary.methods.mam.weights import column_weights, typical_weight
from streambary.methods.pricing.boxes import ACCURACY, price_space
from streambary.methods.pricing.listed import total_price
from streambary.methods.pricing.prices import DISCOUNT, Quote, discounted
from streambary.methods.pricing.search import pricing_for
from streambary.methods.rounding.answers import atoms_of
from streambary.problem.division import locate
from streambary.problem.problem import Problem
from streambary.problem.support import Support


class ByMeasures(Layout[State]):
    def needs(self, level: Problem, state: State, rows: int) -> Needs:
        return sizing.needs(level, state.bounds, rows)

    def begun(self, level: Executor, state: State, margins: Margins, expect: Callable[[int], None]) -> State:
        state, potential_sum = self._updated(level, state, margins, expect)
        return self._packed(level, state, potential_sum, margins)

    def _updated(
        self, level: Executor, state: State, margins: Margins, expect: Callable[[int], None]
    ) -> tuple[State, np.ndarray]:
        """Choose the rows, and add each row's and each atom's cheapest arcs. Also Σ_m ψ(v^m)."""
        problem, geometry = level.problem, self.geometry
        if geometry.has_levels and state.parameters.may_be_infeasible:
            state = repair.made_feasible(level, state, geometry.rounding)
        if state.entering is not None and not state.parameters.admits_rows:
            state = replace(state, entering=state.entering[:0])
        loaded, move = rows.staying(self.problem, state.masses, state.entering, state.depth), None
        if geometry.rows_move(state.depth):
            sums = level.fold(centroids.mean_displacements, state.blocks, state.support, loaded)[1]
            move = rows.moves(*sums)
        kept = Support(state.points.take(loaded, axis=0), None if state.rows is None else state.rows[loaded])
        new, place = rows.following(problem, problem.support, kept, move, state.entering, margins.resolution)
        moved = np.full(state.size, -1)
        moved[loaded] = place[: len(loaded)]
        expect(new.size)
        update = PatternUpdate(new, moved, None if move is None else state.support, margins)
        blocks, (potential_sum, arcs) = level.fold(pattern.update, state.blocks, update)
        masses = np.bincount(moved[loaded], state.masses[loaded], new.size)
        state = replace(state, blocks=blocks, points=new.points, rows=new.numbers, masses=masses)
        return replace(state, entering=None, arcs=arcs), potential_sum

    def _packed(self, level: Executor, state: State, potential_sum: np.ndarray, margins: Margins) -> State:
        model, parameters = model_of(level.problem), state.parameters
        chart, spacing = self.geometry.chart(state.points, state.depth)
        lattices = lattices_over(chart, level.problem.sizes.mean())
        row = np.argsort(lattices.place) if model.projects else None
        masses, limits = model.limits(state.masses, state.rows, potential_sum, margins.margin)
        shared = Packing(
            rows=state.support,
            count=state.size,
            masses=masses,
            chart=chart,
            spacing=spacing,
            lattices=lattices,
            surplus=potential_sum if model.potentials_cancel else None,
            bias=potential_sum[row] / parameters.round_rho if model.projects else None,
            rho=parameters.round_rho,
            margin=margins.margin,
            step_size=self.step_size(state, len(lattices.width) > 0),
            penalty=parameters.penalty,
        )
        blocks, (shares,) = level.fold(packing.pack, state.blocks, shared)
        inverse = np.append(model.inverse(shares), 1).astype(np.float32)
        if limits is None:
            limits = NO_LIMITS
        else:
            limits = packing.scaled_limits(level.problem, limits[:, row])
            inverse[:-1] *= lattices.free_around(limits) > 0
        return replace(
            state,
            blocks=blocks,
            masses=masses,
            round=Round(inverse, limits, np.zeros_like(inverse), parameters.round_length),
        )

    def stepped(self, level: Executor, state: State, steps: range) -> State:
        own, operands = state.round, [Operands.of(block) for block in state.blocks]
        assert own
        project = model_of(level.problem).projection(state.masses, own.inverse, typical_weight(level.problem))
        if len(operands) == 1 and not project and steps:
            ((operands[0], average),) = level.map(step.alone, operands, own, len(steps))
        else:
            pool, loads = (
                partial(step.average, own.inverse, own.limits, project),
                [one.load for one in operands],
            )
            operands, average = level.lockstep(Stepping, operands, own.average, pool, steps, loads)
        blocks = [
            replace(block, iterate=moved.iterate) for block, moved in zip(state.blocks, operands, strict=True)
        ]
        return replace(state, blocks=blocks, round=replace(own, average=average))

    def restarted(
        self, level: Executor, state: State, how: Restart, noise: float
    ) -> tuple[State, Residuals, float]:
        assert state.round
        blocks, sums = level.fold(restart.restart, state.blocks, state.round.average, how)
        totals = restart.Totals(*sums)
        masses, residuals = totals.read(model := model_of(level.problem), state.rows, noise)
        if residuals.potential_sum is not None:
            residuals = replace(residuals, potential_sum=model.on_all(residuals.potential_sum, state.rows))
        return replace(state, blocks=blocks, masses=masses), residuals, totals.step_size

    def with_cheap_rows(self, level: Executor, state: State) -> State:
        price = total_price(level, state.bounds, gathered_potentials(level, state))
        return replace(state, entering=np.flatnonzero(price < 0))

    def with_gaining_rows(self, level: Executor, state: State, gain: float, cell: float) -> State | None:
        problem = level.problem
        f = discounted(problem, gathered_potentials(level, state), DISCOUNT * gain)
        prices = price_space(level, f, ACCURACY * gain, cell)
        if dot(problem.masses, f) - (prices.lower or 0.0) <= gain * problem.total:
            return None
        return replace(state, entering=prices.only(prices.reduced < -gain).thinned(state.size).entering)

    def priced(self, run: Executor, state: State, quote: Quote) -> tuple[State, float | None]:
        return priced_at(run, state, gathered_potentials(run, state), quote)

    def repaired(self, run: Executor, state: State) -> Answer:
        return repair.repaired(run, state, self.geometry.rounding)

    def points(self, state: State) -> np.ndarray:
        return state.points

    def potentials(self, state: State) -> np.ndarray:
        return paged.joined((block.f.load()["f"] for block in state.blocks), self.problem.masses.shape, float)

    def theta(self, state: State, m: int, first: int, stop: int) -> Theta:
        problem, rho = self.problem, state.parameters.rho
        index, columns = locate(problem, state.bounds, m)
        own = state.blocks[index]
        block, v = own.block(problem), own.v.load()["v"][m - own.span[0]]
        if isinstance(own, Packed):
            now = restart.reading(
                block, own.origin.load(), Stepping(Context(), Operands.of(own)), state.parameters.restart()
            )
            arcs, v = now.columns, v + now.move[m - own.span[0]]
        else:
            arcs = own.columns()
        atom = atoms_of(arcs.ptr)
        wanted = (columns.start + first <= atom) & (atom < columns.start + stop)
        row, atom = arcs.row[wanted], atom[wanted]
        value = arcs.plan[wanted] - column_weights(block, state.size)[atom] * v[row] / rho
        return Theta(
            row if state.rows is None or problem.support is None else state.rows[row],
            atom - columns.start - first,
            value,
        )


def gathered_potentials(run: Executor, state: State) -> np.ndarray:
    """f, by tasks, so that no plan comes to the driver with it."""
    return paged.joined(run.map(pattern.atom_potentials, state.blocks), run.problem.masses.shape, float)


def priced_at(run: Executor, state: State, f: np.ndarray, quote: Quote) -> tuple[State, float | None]:
    """As `Layout.priced`, for any potentials."""
    loaded = state.points[rows.loaded(state.masses)]
    prices = pricing_for(run.problem).prices(run, state.bounds, f, loaded, quote)
    return replace(state, entering=prices.entering), prices.lower
