"""How fine the next round must be, from the present gap and the level's spacing."""

from __future__ import annotations

import numpy as np

from streambary.engine.solver import Standing
from streambary.methods.mam.geometry import Geometry
from streambary.methods.mam.pattern import Margins
from streambary.methods.mam.state import Pattern
from streambary.problem.problem import Problem

# The resolution follows the gap down to this share of the objective. Finer is lost in rounding.
FINEST_RESOLUTION = 1e-13
# Arcs within this many spacings of the cheapest belong to the pattern. Under one, a grid's falls apart.
MARGIN_SPACINGS = 1.4
# Free rows are about as dense as the gap, and rival each other. Their margin is this many gaps at most.
MARGIN_GAPS = 8
# A free row is dropped if the variance of its mass among the measures is this many times its squared mean.
# Fewer rows repay the few that pricing must find again.
DISAGREEMENT = 0.4


class Scales:
    """`coarsest` is the largest resolution, as a share of the objective."""

    def __init__(self, problem: Problem, geometry: Geometry, coarsest: float) -> None:
        self.problem, self.geometry, self.coarsest = problem, geometry, coarsest

    def resolution(self, standing: Standing) -> float:
        """The size of the costs that still matter: about the absolute gap, for each unit of mass."""
        problem, objective = self.problem, standing.answer.objective
        objective = objective if objective < problem.reach else min(objective, problem.scale)
        gap = min(objective, standing.state.parameters.predicted) - (standing.lower_bound or 0.0)
        return min(max(gap, FINEST_RESOLUTION * objective), self.coarsest * objective) / problem.total

    def margins(self, standing: Standing) -> Margins:
        problem, state = self.problem, standing.state
        spacing, parameters = self.geometry.spacing(state.depth), state.parameters
        resolution = spacing if state.depth and spacing < np.inf else self.resolution(standing)
        margin = MARGIN_SPACINGS * spacing * parameters.widening
        if spacing == np.inf:
            margin = problem.count * resolution
        elif problem.support is None and parameters.rounds:
            margin = min(margin, MARGIN_GAPS * resolution)
        return Margins(resolution, margin, parameters.widenings)

    def noise(self, state: Pattern) -> float:
        """Above this, a row's mass counts as noise."""
        return DISAGREEMENT * state.parameters.widening if self.problem.support is None else np.inf
