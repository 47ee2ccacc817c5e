"""From coarse levels to fine: how long each is solved, and when its answer is lifted to the finest."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streambary.engine.executor import Executor
from streambary.engine.memory import Needs
from streambary.engine.solver import Standing, offer
from streambary.methods import constants as K
from streambary.methods.working_set import curved, iterate, lifting, refinement, repair, sizing
from streambary.methods.working_set.certifier import Certifier
from streambary.methods.working_set.state import State
from streambary.problem.division import Division
from streambary.problem.levels import at_depth, has_levels, levels
from streambary.problem.problem import Problem


class Hierarchy:
    """Depth 0 is the problem itself. A problem without levels has only that."""

    def __init__(self, problem: Problem, block_size: int | None, certifier: Certifier) -> None:
        self.problem, self.block_size, self.certifier = problem, block_size, certifier
        self.has_levels = has_levels(problem)
        self.curved = self.has_levels and not problem.squared
        self.tiled = self.has_levels and not self.curved and lifting.by_tiles(problem)
        self.finest = sizing.division(problem, sizing.expected_rows(problem), block_size)

    def level_is_solved(self, state: State) -> bool:
        """After some rounds, and more while the plans disagree, since the next level would inherit that."""
        if not state.depth or state.is_stepping:
            return False
        if state.depth == len(levels(self.problem)) - 1:
            return True
        least, cheaper = int(K.LEVEL_ROUNDS * self._effort(state.depth) ** 0.5), self._cheaper(state.depth)
        agreed = state.steering.residual <= K.LEVEL_RESIDUAL / min(cheaper**0.5, K.EFFORT)
        more = 0 if agreed or len(self.problem.masses) <= K.START_ATOMS else min(int(cheaper), K.MORE_ROUNDS)
        return state.steering.rounds >= least + more

    def round_length(self, state: State) -> int:
        longer = K.CURVED_ROUNDS if self.curved else 1
        if state.depth:
            return longer * int(K.LEVEL_STEPS * self._effort(state.depth) ** K.STEPS_POWER)
        return max(state.steering.round_length(state.arcs), longer * K.SHORTEST_ROUND)

    def descend(self, run: Executor, standing: Standing, tol: float) -> Standing:
        """From a solved level: lift its answer if that is due, and otherwise go to the next level."""
        if self._lift_is_due(standing, tol):
            return self.lift(run, standing)
        state: State = standing.state
        fine, rows = (
            at_depth(state.depth - 1, self.problem),
            len(state.points) << (2 if self.curved else self.problem.dimension),
        )
        rows = min(rows, sizing.first_rows(fine))
        run.expect(sizing.needs(fine, self._division(state.depth - 1), rows, stepping=False))
        return replace(standing, state=self.refine(run, state))

    def refine(self, run: Executor, state: State, least: float = K.LEAST_ARC) -> State:
        state = (curved.refined if self.curved else refinement.refined)(
            run, state, self._division(state.depth - 1), least
        )
        wide = self._cheaper(state.depth) >= K.WIDE_FROM
        return replace(state, steering=replace(state.steering, widenings=int(wide)))

    def lift(self, run: Executor, standing: Standing) -> Standing:
        """Both bounds from a settled level, which is refined to the finest without steps."""
        state = coarse = replace(standing.state, lifted=standing.state.depth)
        spacing, scales = levels(self.problem)[coarse.depth].spacing, self.certifier.scales
        if self.tiled:
            standing = replace(standing, state=coarse).improved(lifting.answer(run, state))
            offer(standing.answer)
            resolution = min(scales.resolution(standing), spacing)
            return standing.improved(
                lower=lifting.lower_bound(run, state, resolution) if resolution else None
            )
        while state.depth:
            state = self.refine(run, state, K.LEAST_LIFTED_ARC if coarse.depth > 1 else K.LEAST_ARC)
        fine = replace(standing, state=state).improved(repair.repaired(run, state, by_cuts=True))
        offer(fine.answer)
        if fine.gap(self.problem):
            resolution = min(scales.resolution(fine), spacing or np.inf)
            fine = self.certifier.price(run, fine, iterate.gathered_potentials(run, state), resolution)
        return replace(fine, state=coarse) if coarse.depth > 1 else fine

    def too_coarse_to_lift(self, state: State) -> bool:
        """Whether the next level costs less to solve than this one does to lift."""
        return state.depth > 1 and self._cheaper(state.depth - 1) >= 1 / K.START_SHARE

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

    def _effort(self, depth: int) -> float:
        """How many times the work of the level below the finest a coarse level gets, for each atom."""
        atoms = len(at_depth(depth, self.problem).masses)
        return min(self._cheaper(depth) ** 0.5, max(1, atoms / K.EFFORT_ATOMS) ** 0.5, K.EFFORT)

    def _division(self, depth: int) -> Division:
        level = at_depth(depth, self.problem)
        return sizing.division(level, int(level.sizes.max()), self.block_size) if depth else self.finest

    def first_needs(self) -> Needs:
        if self.tiled:
            return sizing.tiled_needs(self.problem)
        return sizing.needs(self.problem, self.finest, sizing.first_rows(self.problem), not self.has_levels)

    def needs_of(self, state: State, rows: int) -> Needs:
        """A coarse level must leave room for lifting its answer."""
        own = sizing.needs(at_depth(state.depth, self.problem), state.division, rows)
        return own.at_least(self.first_needs()) if state.depth else own

    def coarse_needs(self, tol: float) -> Needs | None:
        """None unless a coarse level is likely to meet `tol` without the finest one's pattern."""
        if not (depth := sizing.last_depth(self.problem, tol) if self.tiled else 0):
            return None
        level = at_depth(depth, self.problem)
        return sizing.needs(level, self._division(depth), sizing.first_rows(level)).at_least(
            self.first_needs()
        )
