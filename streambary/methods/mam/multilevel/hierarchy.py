"""From coarse levels to fine: how long each is solved, and when its answer is lifted to the finest.

The scheme is that of Mérigot (2011) and Schmitzer (2016) for one transport: a level starts from the plans and
potentials of the next coarser one.
"""

from __future__ import annotations

from dataclasses import replace

from streambary.engine.executor import Executor
from streambary.engine.memory import Needs
from streambary.engine.solver import Standing, offer
from streambary.methods.mam import repair, sizing
from streambary.methods.mam.certifier import Certifier
from streambary.methods.mam.multilevel import prolongation, tiled
from streambary.methods.mam.state import State, TiledState
from streambary.methods.mam.tiles import refinement, retiling
from functools import partial
from streambary.problem.division import Division
from streambary.problem.levels import at_depth, levels
from streambary.problem.problem import Problem

# A level takes at least the first number of rounds, so that its pattern has followed its potentials, and at
# most the second.
LEAST_ROUNDS, MOST_ROUNDS = 2, 14
# The first answer is lifted from the last level with this share of all atoms, which costs as much to solve.
START_SHARE = 1 / 30


class Hierarchy:
    """Depth 0 is the problem itself. A problem without levels has only that."""

    def __init__(self, problem: Problem, block_size: int | None, certifier: Certifier) -> None:
        self.problem, self.block_size, self.certifier = problem, block_size, certifier
        self.geometry = certifier.geometry
        self.tiled = self.geometry.has_tiles and problem.sizes.max() > sizing.TILED_ATOMS
        self.finest = sizing.division(problem, sizing.expected_rows(problem), block_size)

    def level_is_solved(self, state: State) -> bool:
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
        state: State = standing.state
        fine = at_depth(state.depth - 1, self.problem)
        rows = min(state.size * self.geometry.children(), sizing.first_rows(fine))
        run.expect(sizing.needs(fine, self._division(state.depth - 1), rows, stepping=False))
        return replace(standing, state=self.refine(run, state))

    def refine(self, run: Executor, state: State, least: float = prolongation.LEAST_ARC) -> State:
        every, depth = levels(self.problem), state.depth
        count = sizing.tile_count(self.problem, depth - 1, self.block_size)
        if count > 1 or isinstance(state, TiledState):
            level = run.viewing(partial(at_depth, depth))
            tiles = state.tiles if isinstance(state, TiledState) else retiling.from_blocks(level, state)
            tiling, tiles = retiling.retiled(level, tiles, count, every[depth - 1].problem)
            tiles = refinement.refined(run, tiling, tiles, depth, least)
            return TiledState(tiling, tiles, prolongation.finer(state, every[depth], every[depth - 1]), depth - 1, state.lifted)
        return self.geometry.prolonged(run, state, self._division(state.depth - 1), least)

    def lift(self, run: Executor, standing: Standing) -> Standing:
        """Both bounds from a level between rounds, which is prolonged to the finest without steps."""
        state = coarse = replace(standing.state, lifted=standing.state.depth)
        spacing, scales = self.geometry.spacing(coarse.depth), self.certifier.scales
        if self.tiled and not sizing.tile_count(self.problem, 0, self.block_size) > 1:
            standing = replace(standing, state=coarse).improved(tiled.answer(run, state))
            offer(standing.answer)
            resolution = min(scales.resolution(standing), spacing)
            return standing.improved(lower=tiled.lower_bound(run, state, resolution) if resolution else None)
        least = prolongation.LEAST_LIFTED_ARC if coarse.depth > 1 else prolongation.LEAST_ARC
        while state.depth:
            state = self.refine(run, state, least)
        fine = replace(standing, state=state).improved(self.certifier.repair(run, state) if isinstance(state, TiledState) else repair.repaired(run, state, self.geometry.rounding))
        offer(fine.answer)
        if fine.gap(self.problem):
            resolution = min(scales.resolution(fine), spacing)
            fine = self.certifier.priced(run, fine, resolution)
        return replace(fine, state=coarse) if coarse.depth > 1 else fine

    def too_coarse_to_lift(self, state: State) -> bool:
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

    def _division(self, depth: int) -> Division:
        level = at_depth(depth, self.problem)
        return sizing.division(level, int(level.sizes.max()), self.block_size) if depth else self.finest

    def first_needs(self) -> Needs:
        if self.tiled:
            return sizing.tiled_needs(self.problem)
        stepping = not self.geometry.has_levels
        return sizing.needs(self.problem, self.finest, sizing.first_rows(self.problem), stepping)

    def needs_of(self, state: State, rows: int) -> Needs:
        """A coarse level must leave room for lifting its answer."""
        if isinstance(state, TiledState):
            return sizing.tile_needs(at_depth(state.depth, self.problem), len(state.tiles), rows)
        own = sizing.needs(at_depth(state.depth, self.problem), state.division, rows)
        return own.at_least(self.first_needs()) if state.depth else own

    def coarse_needs(self, tol: float) -> Needs | None:
        """None unless a coarse level is likely to meet `tol` without the finest one's pattern."""
        if not (depth := sizing.last_depth(self.problem, tol) if self.tiled else 0):
            return None
        level = at_depth(depth, self.problem)
        own = sizing.needs(level, self._division(depth), sizing.first_rows(level))
        return own.at_least(self.first_needs())
