"""The default method's loop: restarted Halpern iterations of MAM on a working set of arcs.

A *round* is one restart cycle. Its steps are Algorithm 1 of the paper on the *pattern*, the arcs in use, in
kernels/pattern.py. Between rounds, column generation changes the pattern, and both bounds are renewed.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streambary.engine.executor import Context, Executor, InTask
from streambary.engine.memory import Needs
from streambary.engine.solver import Answer, Goal, Solver, Standing, Theta
from streambary.methods import constants as K
from streambary.methods.lp import handover
from streambary.methods.working_set import iterate, refinement, rounds, sizing, start
from streambary.methods.working_set.certifier import certifier_for
from streambary.methods.working_set.hierarchy import Hierarchy
from streambary.methods.working_set.legacy import upgraded
from streambary.methods.working_set.state import State, steered
from streambary.methods.working_set.steering import Steering
from streambary.problem.levels import at_depth, levels
from streambary.problem.problem import Problem
from streambary.store.refs import mapped_refs


class WorkingSet(Solver):
    def __init__(self, problem: Problem, block_size: int | None) -> None:
        super().__init__(problem)
        self.block_size, self.certifier = block_size, certifier_for(problem)
        self.hierarchy = Hierarchy(problem, block_size, self.certifier)

    def advance(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        """One pass of the loop, or as much as is left of it.

        It returns within a round after half a second of steps, and on a large pattern after every stage, so
        that the old pattern is let go and a stop need not wait.
        """
        hierarchy, certifier, scales = self.hierarchy, self.certifier, self.certifier.scales
        if hierarchy.level_is_solved(standing.state):  # Level
            return hierarchy.descend(run, standing, goal.tol)
        if standing.state.is_certified:  # Correct and rebuild
            standing = rounds.rebuild(run, standing, scales, hierarchy)
            if standing.state.arcs > K.LARGE_ARCS:
                return standing
        if standing.state.is_stepping:  # Step
            run.expect(hierarchy.needs_of(standing.state, len(standing.state.points)))
            standing = rounds.take_steps(run, standing, goal.iterations)
            if standing.state.done < standing.state.length:
                return standing
            standing = rounds.restart(run, standing, scales)
            if standing.state.depth or standing.state.arcs > K.LARGE_ARCS:
                return standing
        return certifier.certify(run, standing, goal.tol)  # Price, repair and retune

    def start(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        if not self.hierarchy.has_levels:
            return start.from_rough(run, standing, self.hierarchy.finest.bounds, self.certifier)
        (state,) = run.map(_first_levels, [standing], self.block_size)
        standing = replace(standing, state=state)
        return standing if self.hierarchy.too_coarse_to_lift(state) else self.hierarchy.lift(run, standing)

    def step(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        standing = self.advance_anywhere(run, standing, goal)
        if not self.handover_is_due(standing):
            return standing
        return handover.settled(run, steered(standing, handed_over=standing.iterations), goal.tol)

    def advance_anywhere(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        """A coarse round is several short folds, which a cluster runs on one worker."""
        standing = upgraded(run, standing)
        state: State = standing.state
        if not state.depth or self.hierarchy.level_is_solved(state):
            return self.advance(run, standing, goal)
        seconds = K.ATOM_SECONDS * len(at_depth(state.depth, self.problem).masses)
        bare = replace(standing, answer=Answer(np.empty(0), np.empty(0), standing.answer.objective))
        return replace(run.together(_advance, seconds, self.block_size, bare, goal), answer=standing.answer)

    def handover_is_due(self, standing: Standing) -> bool:
        """After a certified round, if the run has stalled or has taken as long as the simplex would."""
        state, iterations = standing.state, standing.iterations
        if not standing.notes:
            return False
        spent = state.steering.steps * (K.STEP_SECONDS + K.ARC_SECONDS * state.arcs)
        slow = spent >= handover.seconds(self.problem) and iterations >= K.HANDOVER_FROM
        return bool(standing.halt) or (slow and iterations >= K.HANDOVER_SPACING * state.steering.handed_over)

    def finish(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        closed = upgraded(run, standing)
        state: State = closed.state
        if state.is_stepping:
            closed = rounds.restart(run, closed, self.certifier.scales)
        if state.depth and (state.is_stepping or state.depth < state.lifted):
            closed = self.hierarchy.lift(run, closed)
        elif not state.depth and not state.is_certified:
            closed = self.certifier.certify(run, closed, np.inf)
        elif not state.depth and state.steering.repaired != standing.iterations and self.problem.equal_masses:
            closed = self.certifier.repair(run, closed, np.inf).standing
        return replace(closed, state=standing.state, halt=None)

    def needs(self) -> Needs:
        return sizing.needs(self.problem, self.hierarchy.finest, sizing.expected_rows(self.problem))

    def needs_for(self, tol: float) -> Needs:
        return self.hierarchy.coarse_needs(tol) or self.needs()

    def first_needs(self) -> Needs:
        return self.hierarchy.first_needs()

    def remark(self, standing: Standing) -> str | None:
        if self.problem.support or self.problem.dimension - (not self.problem.squared) <= 3:
            return None
        return (
            "The objective has stopped improving. Above three dimensions the lower bound can be weak, so the "
            "answer may well be better than its gap says. A listed support has a tight bound."
        )

    def potentials(self, standing: Standing) -> np.ndarray | None:
        return None if standing.state.depth else iterate.potentials(self.problem, standing.state)

    def theta_points(self, standing: Standing) -> np.ndarray:
        if self.problem.support:
            return self.problem.rows.points
        return standing.answer.points if standing.state.depth else standing.state.points

    def theta(self, standing: Standing, m: int, first: int, stop: int) -> Theta:
        """On a coarse level, the answer's plan stands in."""
        if standing.state.depth:
            return standing.answer.as_theta(self.problem, m, first, stop)
        return iterate.theta(self.problem, standing.state, m, first, stop)


def _first_levels(context: Context, standing: Standing, block_size: int | None) -> State:
    """Solve the levels that are small whatever the problem, and keep only the last one's blocks."""
    run = InTask(context, context.problem)
    solver, every = WorkingSet(run.problem, block_size), levels(run.problem)
    rho = K.RHO * (every[-1].spacing or run.problem.scale or 1.0)
    state = replace(refinement.coarsest(run, Steering(rho)), lifted=len(every))
    while state.depth > 1 and len(every[state.depth - 1].problem.masses) <= K.START_ATOMS:
        state = solver.hierarchy.refine(run, state)
        while not solver.hierarchy.level_is_solved(state):
            state = solver.advance(run, replace(standing, state=state), Goal(0.0, K.LONGEST_ROUND)).state
    return mapped_refs(state, lambda ref: context.put(**ref.load()))


def _advance(run: Executor, block_size: int | None, standing: Standing, goal: Goal) -> Standing:
    return WorkingSet(run.problem, block_size).advance(run, standing, goal)
