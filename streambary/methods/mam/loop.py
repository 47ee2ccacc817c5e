"""The default method's loop: restarted Halpern iterations of MAM on a working set of arcs.

A *round* is one restart cycle. Its steps are Algorithm 1 of the paper on the *pattern*, the arcs in use, in
kernels/pattern.py. Between rounds, column generation changes the pattern, and both bounds are renewed.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from streambary.engine.executor import Context, Executor, InTask
from streambary.engine.memory import Needs
from streambary.engine.solver import Answer, Goal, Solver, Standing, Theta
from streambary.methods.lp import handover
from streambary.methods.mam import legacy, rounds, sizing, start
from streambary.methods.mam.certifier import certifier_for
from streambary.methods.mam.hierarchy import Hierarchy
from streambary.methods.mam.matching_price import remark_if_empty
from streambary.methods.mam.multilevel import prolongation
from streambary.methods.mam.multilevel.geometries import geometry_of
from streambary.methods.mam.parameters import FIRST_RHO, LONGEST_ROUND, Parameters
from streambary.methods.mam.state import Pattern, adapted
from streambary.methods.rounding import unbalanced
from streambary.problem.levels import at_depth, levels
from streambary.problem.problem import Problem
from streambary.store.refs import mapped_refs

# From this size, each stage of a round is a step of its own.
LARGE_ARCS = 2_000_000
# About the time for each atom in a fold on a coarse level, for a step, and for each arc in that.
ATOM_SECONDS, STEP_SECONDS, ARC_SECONDS = 3e-7, 5e-5, 2e-9
# A small problem is solved as an LP once its steps have taken as long as that would, but not before this
# iteration. After a failure, iterations must grow by this factor.
HANDOVER_FROM, HANDOVER_SPACING = 1_500, 4


class WorkingSet(Solver):
    def __init__(self, problem: Problem, block_size: int | None) -> None:
        super().__init__(problem)
        self.block_size, self.certifier = block_size, certifier_for(problem, geometry_of(problem))
        self.hierarchy = Hierarchy(problem, block_size, self.certifier)

    def advance(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        """One pass of the loop, or as much as is left of it.

        It returns within a round after half a second of steps, and on a large pattern after every stage, so
        that the old pattern is let go and a stop need not wait.
        """
        hierarchy, certifier, scales = self.hierarchy, self.certifier, self.certifier.scales
        if hierarchy.level_is_solved(standing.state):  # Level
            return hierarchy.descend(run, standing, goal.tol)
        if standing.state.is_certified:  # Update the pattern
            standing = rounds.begin(run, standing, scales, hierarchy)
            if standing.state.arcs > LARGE_ARCS:
                return standing
        if standing.state.is_stepping:  # Step
            standing = rounds.take_steps(run, standing, goal.iterations, hierarchy)
            if standing.state.round.done < standing.state.round.length:
                return standing
            standing = rounds.end(run, standing, scales, hierarchy)
            if standing.state.depth or standing.state.arcs > LARGE_ARCS:
                return standing
        return certifier.certify(run, standing, goal.tol)  # Price, repair and retune

    def outset(self) -> Standing:
        return Standing(unbalanced.nothing(self.problem)) if self.problem.unbalanced else super().outset()

    def start(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        if not self.hierarchy.geometry.has_levels:
            return start.from_rough(run, standing, self.hierarchy.bounds, self.certifier)
        self.hierarchy.prepare(run)
        (state,) = run.map(_first_levels, [standing], self.block_size)
        standing = replace(standing, state=state)
        return standing if self.hierarchy.too_coarse_to_lift(state) else self.hierarchy.lift(run, standing)

    def step(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        standing = self.advance_anywhere(run, standing, goal)
        if not self.handover_is_due(standing):
            return standing
        return handover.settled(run, adapted(standing, handed_over=standing.iterations), goal.tol)

    def upgraded(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        """With a state of this release."""
        self.hierarchy.prepare(run)
        standing = legacy.upgraded(run, standing, self.block_size)
        return self.start(run, standing, goal) if standing.state is None else standing

    def advance_anywhere(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        """A coarse round is several short folds, which a cluster runs on one worker."""
        standing = self.upgraded(run, standing, goal)
        state: Pattern = standing.state
        if not state.depth or self.hierarchy.level_is_solved(state):
            return self.advance(run, standing, goal)
        seconds = ATOM_SECONDS * len(at_depth(state.depth, self.problem).masses)
        bare = replace(standing, answer=Answer(np.empty(0), np.empty(0), standing.answer.objective))
        return replace(run.together(_advance, seconds, self.block_size, bare, goal), answer=standing.answer)

    def handover_is_due(self, standing: Standing) -> bool:
        """After a certified round, if the run has stalled or has taken as long as the simplex would."""
        state, iterations = standing.state, standing.iterations
        if not standing.notes:
            return False
        spent = state.parameters.steps * (STEP_SECONDS + ARC_SECONDS * state.arcs)
        slow = spent >= handover.seconds(self.problem) and iterations >= HANDOVER_FROM
        return bool(standing.halt) or (slow and iterations >= HANDOVER_SPACING * state.parameters.handed_over)

    def finish(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        closed = legacy.upgraded(run, standing, self.block_size)
        if closed.state is None:
            return standing
        state: Pattern = closed.state
        if state.is_stepping:
            closed = rounds.end(run, closed, self.certifier.scales, self.hierarchy)
        if state.depth and (state.is_stepping or state.depth < state.lifted):
            closed = self.hierarchy.lift(run, closed)
        elif not state.depth and not state.is_certified:
            closed = self.certifier.certify(run, closed, np.inf)
        elif (
            not state.depth
            and state.parameters.repaired != state.parameters.steps
            and self.certifier.can_repair
        ):
            closed = closed.improved(self.certifier.repair(run, closed.state))
        return replace(closed, state=standing.state, halt=None)

    def resumed(self, standing: Standing, tol: float) -> Standing:
        return replace(standing, halt=None) if legacy.is_spared(standing.state) else standing

    def needs(self) -> Needs:
        return self.hierarchy.needs_at(0, sizing.expected_rows(self.problem))

    def needs_for(self, tol: float) -> Needs:
        return self.hierarchy.coarse_needs(tol) or self.needs()

    def first_needs(self) -> Needs:
        return self.hierarchy.first_needs()

    def remark(self, standing: Standing) -> str | None:
        if self.problem.support or self.problem.dimension <= 3:
            return None
        return (
            "The objective has stopped improving. Above three dimensions the lower bound can be weak, so the "
            "answer may well be better than its gap says. A listed support has a tight bound."
        )

    def caveat(self, answer: Answer) -> str | None:
        return remark_if_empty(self.problem, answer)

    def potentials(self, standing: Standing) -> np.ndarray | None:
        return self._reader(standing).potentials(standing.state) if _has_iterate(standing) else None

    def theta_points(self, standing: Standing) -> np.ndarray:
        if self.problem.support:
            return self.problem.rows.points
        return (
            self._reader(standing).points(standing.state)
            if _has_iterate(standing)
            else standing.answer.points
        )

    def theta(self, standing: Standing, m: int, first: int, stop: int) -> Theta:
        """Without an iterate on the finest level, the answer's plan stands in."""
        if not _has_iterate(standing):
            return standing.answer.as_theta(self.problem, m, first, stop)
        return self._reader(standing).theta(standing.state, m, first, stop)

    def _reader(self, standing: Standing) -> Any:
        state = standing.state
        return (
            legacy.Reader(self.problem) if isinstance(state, legacy.Earlier) else self.hierarchy.layout(state)
        )


def _has_iterate(standing: Standing) -> bool:
    return not (legacy.is_spared(standing.state) or standing.state.depth)


def _first_levels(context: Context, standing: Standing, block_size: int | None) -> Pattern:
    """Solve the levels that are small whatever the problem, and keep only the last one's blocks."""
    run = InTask(context, context.problem)
    solver, every = WorkingSet(run.problem, block_size), levels(run.problem)
    rho = FIRST_RHO * (every[-1].spacing or run.problem.scale or 1.0)
    state: Pattern = replace(prolongation.coarsest(run, Parameters(rho)), lifted=len(every))
    while state.depth > 1 and len(every[state.depth - 1].problem.masses) <= sizing.START_ATOMS:
        state = solver.hierarchy.refine(run, state)
        while not solver.hierarchy.level_is_solved(state):
            state = solver.advance(run, replace(standing, state=state), Goal(0.0, LONGEST_ROUND)).state
    return mapped_refs(state, lambda ref: context.put(**ref.load()))


def _advance(run: Executor, block_size: int | None, standing: Standing, goal: Goal) -> Standing:
    return WorkingSet(run.problem, block_size).advance(run, standing, goal)
