"""The default method on free support above three dimensions, where it starts by matching measures in turn."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streambary.engine import routes
from streambary.engine.executor import Executor
from streambary.engine.memory import Needs
from streambary.engine.solver import Goal, Standing, Theta, offer
from streambary.methods.lp import handover
from streambary.methods.mam import start
from streambary.methods.mam.loop import WorkingSet
from streambary.methods.pricing import corners
from streambary.methods.pricing.pairwise import pairwise_bound
from streambary.methods.pricing.search import TuplePricing
from streambary.methods.start import matching
from streambary.methods.start.matching import Matching

# Matching ends with a sweep that gains less than this share of the objective.
MATCHED_GAIN = 3e-4
# Beyond the boxes' dimensions, rounds gain little on the matching. They are left out if the atoms squared,
# times the dimension, pass this: a round then takes ten seconds.
MATCHED_ONLY_WORK = 5e8
# An LP that takes no longer than this follows at once.
MATCHED_LP_SECONDS = 2.0
# What the network simplex takes for each arc, and the search of tuples for each pair of atoms.
ARC_BYTES, PAIR_BYTES = 70, 50


class Matched(WorkingSet):
    """Each sweep of the matching counts as one iteration."""

    def start(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        return self._swept(run, replace(standing, state=matching.begun(self.problem, self.hierarchy.bounds)))

    def step(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        if not isinstance(standing.state, Matching):
            return super().step(run, standing, goal)
        after = self._swept(run, replace(standing, iterations=standing.iterations + 1))
        if after.answer.objective < (1 - MATCHED_GAIN) * standing.answer.objective:
            return after
        if self._ends_with_matching():
            offer(after.answer)
            return replace(after.improved(lower=pairwise_bound(run, thorough=True)), halt="stalled")
        after = self._swept(run, after, exact=True)
        after = start.from_rough(
            run, after, after.state.bounds, self.certifier, after.state.rough(run, price=True)
        )
        return (
            handover.settled(run, after, goal.tol)
            if handover.seconds(self.problem) <= MATCHED_LP_SECONDS
            else after
        )

    def _ends_with_matching(self) -> bool:
        problem = self.problem
        slow = len(problem.masses) ** 2 * problem.dimension > MATCHED_ONLY_WORK
        return (
            slow
            and problem.dimension > corners.CORNER_DIMENSION
            and not isinstance(self.certifier.pricing, TuplePricing)
        )

    def _swept(self, run: Executor, standing: Standing, exact: bool = False) -> Standing:
        state = standing.state.swept(run, exact)
        answer = state.rough(run, price=False).answer(run, state.bounds)
        return replace(standing, state=state, notes={"dist_B": 0.0}).improved(
            answer.found_by(routes.MATCHING)
        )

    def finish(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        if isinstance(standing.state, Matching):
            return standing.improved(lower=pairwise_bound(run))
        return super().finish(run, standing, goal)

    def needs(self) -> Needs:
        return self._with_tables(super().needs())

    def first_needs(self) -> Needs:
        return self._with_tables(super().first_needs())

    def _with_tables(self, needs: Needs) -> Needs:
        problem = self.problem
        pairs = PAIR_BYTES * len(problem.masses) ** 2 * isinstance(self.certifier.pricing, TuplePricing)
        return needs.at_least(
            Needs(0, max(ARC_BYTES * matching.rows_for(problem) * int(problem.sizes.max()), pairs), 0)
        )

    def potentials(self, standing: Standing) -> np.ndarray | None:
        return None if isinstance(standing.state, Matching) else super().potentials(standing)

    def theta_points(self, standing: Standing) -> np.ndarray:
        return (
            standing.answer.points if isinstance(standing.state, Matching) else super().theta_points(standing)
        )

    def theta(self, standing: Standing, m: int, first: int, stop: int) -> Theta:
        if isinstance(standing.state, Matching):
            return standing.answer.as_theta(self.problem, m, first, stop)
        return super().theta(standing, m, first, stop)
