"""From coarse levels to fine: how long each is solved, and when its answer is lifted to the finest.

The scheme is that of Mérigot (2011) and Schmitzer (2016) for one transport: a level starts from the plans and
potentials of the next coarser one.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from streambary.engine.executor import Executor
from streambary.engine.memory import Needs
from streambary.engine.solver import Standing, offer
from streambary.methods.mam import sizing
from streambary.methods.mam.certifier import Certifier
from streambary.methods.mam.layouts import layout_of
from streambary.methods.mam.layouts.base import Layout
from streambary.methods.mam.multilevel import prolongation
from streambary.methods.mam.state import Pattern, State, TiledState
from streambary.methods.mam.tile import Tile
from streambary.methods.mam.tiles import lifting, refinement, retiling
from streambary.methods.pricing.prices import Quote
from streambary.problem.levels import at_depth, build_levels, children, levels, local_mass, mean_local_spacing
from streambary.problem.problem import Problem
from streambary.problem.tiling import Tiling

# A level takes at least the first number of rounds, so that its pattern has followed its potentials, and at
# most the second.
LEAST_ROUNDS, MOST_ROUNDS = 2, 14
# The first answer is lifted from the last level with this share of all atoms, which costs as much to solve.
START_SHARE = 1 / 30
# A coarse level's free rows may leave a gap of this many spacings, which finer rows close. More means that
# the level misses whole regions, such as one between two clusters.
LEVEL_GAP = 2.0


class Hierarchy:
    """Depth 0 is the problem itself. A problem without levels has only that."""

    def __init__(self, problem: Problem, block_size: int | None, certifier: Certifier) -> None:
        self.problem, self.block_size, self.certifier = problem, block_size, certifier
        self.geometry, self._is_prepared = certifier.geometry, False
        self.is_tiled = self.geometry.has_tiles and sizing.suits_tiles(problem, block_size)
        self.lifts_apart = self.geometry.lifts_apart and (
            self.is_tiled or problem.sizes.max() > sizing.LIFTED_ATOMS
        )
        self.bounds = sizing.block_bounds(problem, sizing.expected_rows(problem), block_size)

    def prepare(self, run: Executor) -> None:
        """Build what all tasks read of the levels, so that a cluster's workers are given it and need not."""
        if self._is_prepared or not self.geometry.has_levels:
            return
        build_levels(self.problem, run)
        for level in levels(self.problem)[:-1]:
            local_mass(level.problem, slice(0))
            if self.is_tiled or self.lifts_apart:
                children(level.problem)
        self._is_prepared = True

    def layout(self, state: Pattern) -> Layout[Any]:
        return layout_of(state, self.geometry)

    def priced(self, level: Executor, state: Pattern) -> Pattern:
        """A coarse level's state with the rows that enter. Free ones must gain more than finer ones will."""
        layout, spacing = self.layout(state), self.geometry.spacing(state.depth)
        if level.problem.support:
            return layout.with_cheap_rows(level, state) if self.geometry.prices_coarse_rows else state
        gain = LEVEL_GAP * spacing * mean_local_spacing(level.problem)
        found = (
            layout.with_gaining_rows(level, state, gain, spacing**0.5) if 0 < gain < float("inf") else None
        )
        return replace(found, parameters=replace(state.parameters, lacks_rows=True)) if found else state

    def level_is_solved(self, state: Pattern) -> bool:
        if not state.depth or state.is_stepping:
            return False
        if state.depth == len(levels(self.problem)) - 1:
            return True
        parameters = state.parameters
        is_ready = parameters.plans_agree and not parameters.lacks_rows
        return parameters.rounds >= (LEAST_ROUNDS if is_ready else MOST_ROUNDS)

    def descend(self, run: Executor, standing: Standing, tol: float) -> Standing:
        """From a solved level: lift its answer if that is due, and otherwise go to the next level."""
        if self._lift_is_due(standing, tol):
            return self.lift(run, standing)
        state: Pattern = standing.state
        rows = min(
            state.size * self.geometry.children(), sizing.first_rows(at_depth(state.depth - 1, self.problem))
        )
        run.expect(self.needs_at(state.depth - 1, rows, stepping=False))
        return replace(standing, state=self.refine(run, state))

    def refine(self, run: Executor, state: Pattern, least: float = prolongation.LEAST_ARC) -> Pattern:
        depth, (fine, coarse) = state.depth, levels(self.problem)[state.depth - 1 : state.depth + 1]
        if isinstance(state, State) and self._tile_count(depth - 1) == 1:
            return self.geometry.prolonged(run, state, self._bounds(depth - 1), least)
        tiling, tiles = self._retiled(run, state, depth - 1)
        tiles = refinement.refined(run, tiling, tiles, depth, least)
        return TiledState(tiling, tiles, prolongation.finer(state, coarse, fine), depth - 1, state.lifted)

    def _retiled(self, run: Executor, state: Pattern, depth: int) -> tuple[Tiling, list[Tile]]:
        """In the tiles that suit the finer level at `depth`."""
        level, fine = run.viewing(partial(at_depth, state.depth)), at_depth(depth, self.problem)
        tiles = state.tiles if isinstance(state, TiledState) else retiling.from_blocks(level, state)
        return retiling.retiled(level, tiles, sizing.tile_count(fine, self.block_size), fine)

    def lift(self, run: Executor, standing: Standing) -> Standing:
        """Both bounds from a level between rounds, which is prolonged to the finest without steps."""
        state = coarse = replace(standing.state, lifted=standing.state.depth)
        spacing, scales = self.geometry.spacing(coarse.depth), self.certifier.scales
        if self.lifts_apart:
            tiled = *self._retiled(run, coarse, 0), coarse.depth
            standing = replace(standing, state=coarse).improved(lifting.answer(run, *tiled))
            offer(standing.answer)
            resolution = min(scales.resolution(standing), spacing)
            return standing.improved(
                lower=lifting.lower_bound(run, *tiled, resolution) if resolution else None
            )
        least = prolongation.LEAST_LIFTED_ARC if coarse.depth > 1 else prolongation.LEAST_ARC
        while state.depth:
            state = self.refine(run, state, least)
        fine = replace(standing, state=state).improved(self.layout(state).repaired(run, state))
        offer(fine.answer)
        if fine.gap(self.problem):
            fine = self.certifier.priced(run, fine, Quote(min(scales.resolution(fine), spacing)))
        return replace(fine, state=coarse) if coarse.depth > 1 else fine

    def too_coarse_to_lift(self, state: Pattern) -> bool:
        """Whether the next level costs less to solve than this one does to lift."""
        return state.depth > 1 and self._cheaper(state.depth - 1) >= 1 / START_SHARE

    def _lift_is_due(self, standing: Standing, tol: float) -> bool:
        """For the first answer, and if it may meet `tol`: the gap falls as the spacing does."""
        state, every = standing.state, levels(self.problem)
        if state.lifted == len(every):
            return not self.too_coarse_to_lift(state)
        now, then = every[state.depth].spacing, every[state.lifted].spacing
        return state.depth < state.lifted and (standing.gap(self.problem) or 0.0) * now <= tol * then

    def _cheaper(self, depth: int) -> float:
        """How many times the finest level has the atoms of this one."""
        return len(self.problem.masses) / len(at_depth(depth, self.problem).masses)

    def _tile_count(self, depth: int) -> int:
        return sizing.tile_count(at_depth(depth, self.problem), self.block_size) if self.is_tiled else 1

    def _bounds(self, depth: int) -> list[int]:
        level = at_depth(depth, self.problem)
        return sizing.block_bounds(level, int(level.sizes.max()), self.block_size) if depth else self.bounds

    def needs_at(self, depth: int, rows: int, stepping: bool = True) -> Needs:
        """Of a pattern that is yet to be made."""
        level, count = at_depth(depth, self.problem), self._tile_count(depth)
        return (
            sizing.tile_needs(level, count, rows, stepping)
            if count > 1
            else sizing.needs(level, self._bounds(depth), rows, stepping)
        )

    def first_needs(self) -> Needs:
        if self.lifts_apart:
            return sizing.lift_needs(self.problem, sizing.tile_count(self.problem, self.block_size))
        return self.needs_at(0, sizing.first_rows(self.problem), not self.geometry.has_levels)

    def needs_of(self, state: Pattern, rows: int) -> Needs:
        """A coarse level must leave room for lifting its answer."""
        own = self.layout(state).needs(at_depth(state.depth, self.problem), state, rows)
        return own.at_least(self.first_needs()) if state.depth else own

    def coarse_needs(self, tol: float) -> Needs | None:
        """None unless a coarse level is likely to meet `tol` without the finest one's pattern."""
        if not (depth := sizing.last_depth(self.problem, tol) if self.lifts_apart else 0):
            return None
        while depth > 1 and self._cheaper(depth - 1) >= 1 / START_SHARE:
            depth -= 1
        return self.needs_at(depth, sizing.first_rows(at_depth(depth, self.problem))).at_least(
            self.first_needs()
        )
