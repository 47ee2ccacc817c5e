"""Tiles of space. The driver has nothing over the rows, and a step sums only what lies on the seams."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from streambary import paged
from streambary.engine.executor import Executor
from streambary.engine.memory import Needs
from streambary.engine.solver import Answer, Theta
from streambary.methods.mam import sizing
from streambary.methods.mam.lattice import box_rows
from streambary.methods.mam.layouts.base import Layout
from streambary.methods.mam.models import NO_LIMITS
from streambary.methods.mam.pattern import Margins
from streambary.methods.mam.restart import Residuals, Restart
from streambary.methods.mam.state import TiledState
from streambary.methods.mam.step import Round
from streambary.methods.mam.tiles import pricing, repair, steps, update
from streambary.methods.mam.tiles.steps import Setting
from streambary.methods.mam.weights import column_weights
from streambary.methods.pricing.boxes import ACCURACY
from streambary.methods.pricing.prices import DISCOUNT, Prices, Quote
from streambary.methods.pricing.search import CELL, worth_entering
from streambary.methods.rounding.answers import atoms_of
from streambary.problem.problem import Problem
from streambary.store.refs import Ref


class ByTiles(Layout[TiledState]):
    def needs(self, level: Problem, state: TiledState, rows: int) -> Needs:
        return sizing.tile_needs(level, len(state.tiles), rows)

    def begun(
        self, level: Executor, state: TiledState, margins: Margins, expect: Callable[[int], None]
    ) -> TiledState:
        problem, tiles, parameters = level.problem, state.tiles, state.parameters
        # A repair across tiles takes as long as a level's first round. On a grid that round does without,
        # since the children of an arc join whatever it did, unless limits keep some of them apart.
        if parameters.may_be_infeasible and (parameters.rounds or problem.region or not problem.grid):
            tiles = repair.made_feasible(level, tiles, parameters.loose_margin)
        choice = update.Choice(
            state.tiling, state.depth, margins, self.geometry.rows_move(state.depth), parameters.admits_rows
        )
        chosen = update.with_rows(level, tiles, choice)
        size, corners = sum(tile.size for tile in chosen.tiles), chosen.corners
        del tiles
        expect(size)
        tiles, arcs = update.with_arcs(level, chosen, margins)
        del chosen
        chart, spacing = self.geometry.chart(corners, state.depth)
        most = box_rows(size, problem.sizes.mean(), problem.dimension)
        setting = Setting(
            size,
            corners.min(axis=0),
            chart.length,
            most,
            spacing,
            parameters.round_rho,
            margins.margin,
            self.step_size(state, most > 0),
        )
        tiles, nothing = steps.packed(level, state.tiling, tiles, setting), NO_LIMITS[0]
        return replace(
            state, tiles=tiles, round=Round(nothing, NO_LIMITS, nothing, parameters.round_length), arcs=arcs
        )

    def stepped(self, level: Executor, state: TiledState, numbers: range) -> TiledState:
        return replace(state, tiles=steps.stepped(level, state.tiles, numbers))

    def restarted(
        self, level: Executor, state: TiledState, how: Restart, noise: float
    ) -> tuple[TiledState, Residuals, float]:
        tiles, residuals, step_size = steps.restarted(level, state.tiles, how, noise)
        return replace(state, tiles=tiles), residuals, step_size

    def with_cheap_rows(self, level: Executor, state: TiledState) -> TiledState:
        return _entering(
            state,
            pricing.cheap_rows(level, state.tiling, state.tiles, pricing.potentials(level, state.tiles, 0.0)),
        )

    def with_gaining_rows(
        self, level: Executor, state: TiledState, gain: float, cell: float
    ) -> TiledState | None:
        f, search = (
            pricing.potentials(level, state.tiles, DISCOUNT * gain),
            pricing.Search(ACCURACY * gain, cell, partial(_gaining, gain)),
        )
        entering, lower, value = pricing.free_bound(level, state.tiling, state.tiles, f, search)
        return _entering(state, entering) if value - lower > gain * level.problem.total else None

    def priced(self, run: Executor, state: TiledState, quote: Quote) -> tuple[TiledState, float | None]:
        """The tiles have their own shares of a constraint's multiplier."""
        resolution = quote.resolution
        f = pricing.potentials(run, state.tiles, DISCOUNT * quote.accuracy)
        if run.problem.support:
            entering, lower = pricing.listed_bound(run, state.tiling, state.tiles, f)
        else:
            choose = partial(worth_entering, count=run.problem.count, resolution=resolution)
            search = pricing.Search(ACCURACY * quote.accuracy, (CELL * resolution) ** 0.5, choose)
            entering, lower, _ = pricing.free_bound(run, state.tiling, state.tiles, f, search)
        return _entering(state, entering), lower

    def repaired(self, run: Executor, state: TiledState) -> Answer:
        return repair.repaired(run, state.tiles, state.parameters.loose_margin)

    def points(self, state: TiledState) -> np.ndarray:
        shape = state.size, self.problem.dimension
        return paged.joined((tile.rows.load()["points"] for tile in state.tiles), shape, float)

    def potentials(self, state: TiledState) -> np.ndarray:
        f = paged.empty(self.problem.masses.shape, float)
        for tile in state.tiles:
            f[tile.atoms.load()["numbers"]] = tile.arcs.load()["f"]
            paged.release()
        return f

    def theta(self, state: TiledState, m: int, first: int, stop: int) -> Theta:
        problem, rho, found = self.problem, state.parameters.rho, []
        for tile in state.tiles:
            block = tile.block(problem)
            column = block.columns - (problem.starts[m] + first)
            if (wanted := (column >= 0) & (column < stop - first)).any():
                arcs, v, names = steps.iterate(problem, state.tiles, tile, state.parameters.restart())
                atom = atoms_of(arcs.ptr)
                row, atom, plan = (own[wanted[atom]] for own in (arcs.row, atom, arcs.plan))
                found.append(
                    (
                        names[row],
                        column[atom],
                        plan - column_weights(block, state.size)[atom] * v[m, row] / rho,
                    )
                )
        return Theta(*map(np.concatenate, zip(*found, strict=True)))


def _entering(state: TiledState, entering: list[list[Ref]]) -> TiledState:
    return replace(
        state, tiles=[replace(tile, entering=own) for tile, own in zip(state.tiles, entering, strict=True)]
    )


def _gaining(gain: float, prices: Prices, loaded: np.ndarray, atoms: int) -> Prices:
    return prices.only(prices.reduced < -gain).thinned(max(len(loaded), 2))
