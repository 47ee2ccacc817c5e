"""How fine the next round must be, from the present gap and the level's spacing."""

from __future__ import annotations

import numpy as np

from streambary.engine.solver import Standing
from streambary.methods import constants as K
from streambary.methods.working_set.pattern import Margins
from streambary.methods.working_set.state import State
from streambary.problem.levels import has_levels, levels
from streambary.problem.problem import Problem


class Scales:
    """`coarsest` is the largest resolution, as a share of the objective."""

    def __init__(self, problem: Problem, coarsest: float) -> None:
        self.problem, self.coarsest, self.has_levels = problem, coarsest, has_levels(problem)
        self.large = bool(problem.sizes.mean() > K.PATH_ATOMS)
        few = problem.support is not None and problem.support.size * len(problem.masses) <= K.FULL_PATTERN
        self._complete = few and problem.cost.reach == np.inf

    def keeps_all_arcs(self, state: State) -> bool:
        return self._complete and not state.depth

    def resolution(self, standing: Standing) -> float:
        """The size of the costs that still matter: about the absolute gap."""
        problem, state, objective = self.problem, standing.state, standing.answer.objective
        objective = objective if objective < problem.cost.reach else min(objective, problem.scale)
        gap = min(objective, state.steering.predicted) - (standing.lower_bound or 0.0)
        if self.has_levels and self.large and not state.depth and state.steering.rounds:
            # The gap may still be that of a coarse level, and this one's rows are far closer.
            gap = min(gap, K.FIRST_GAP * levels(problem)[0].spacing or gap)
        return float(np.clip(gap, K.FINEST_RESOLUTION * objective, self.coarsest * objective))

    def margins(self, standing: Standing) -> Margins:
        problem, state, widening = self.problem, standing.state, standing.state.steering.widening
        spacing = (levels(problem)[state.depth].spacing if self.has_levels else 0) or np.inf
        resolution = spacing if state.depth and spacing < np.inf else self.resolution(standing)
        gaps = min(problem.count, K.MARGIN_GAPS) if self.has_levels and not problem.support else problem.count
        margin = min(gaps * resolution / problem.total, K.MARGIN_SPACINGS * spacing * widening)
        trust = np.inf if self.keeps_all_arcs(state) else K.TRUST * spacing * widening
        return Margins(resolution, margin, trust, state.steering.widenings)

    def needs_doubles(self, standing: Standing, resolution: float) -> bool:
        state = standing.state
        tight = resolution < K.SINGLE_PRECISION * max(standing.answer.objective, self.problem.scale)
        return not state.depth and (tight or state.steering.idle > K.BRIEF_PATIENCE)

    def noise(self, state: State) -> float:
        """Above this, a row's mass counts as noise. Nothing is gained by dropping a row that stays anyway."""
        kept = self.keeps_all_arcs(state)
        return K.DISAGREEMENT * (K.WIDENING**K.MOST_WIDENINGS if kept else state.steering.widening)
