"""After a round on the finest level: price, repair, retune, and see whether the run still gets anywhere."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streambary.engine.executor import Executor
from streambary.engine.solver import Answer, Standing, offer
from streambary.kernels.sums import dot
from streambary.methods.mam import crossover, pattern, repair, sizing
from streambary.methods.mam.geometry import Geometry
from streambary.methods.mam.layouts import layout_of
from streambary.methods.mam.layouts.by_measures import gathered_potentials, priced_at
from streambary.methods.mam.parameters import BRIEF_PATIENCE, LEAST_PENALTY, PATIENCE, Parameters
from streambary.methods.mam.polishing import POLISHING_GAIN, Errors, Side
from streambary.methods.mam.restart import Residuals
from streambary.methods.mam.scales import Scales
from streambary.methods.mam.state import Pattern, State, adapted, updated
from streambary.methods.mam.weights import typical_weight
from streambary.methods.pricing import corners
from streambary.methods.pricing.listed import proven
from streambary.methods.pricing.pairwise import pairwise_bound
from streambary.methods.pricing.prices import Quote
from streambary.methods.pricing.search import CornerPricing, pricing_for
from streambary.methods.rounding import penalized
from streambary.methods.rounding.target import ByPaths
from streambary.methods.start.tuning import first_rho
from streambary.problem import precision
from streambary.problem.problem import Problem

# The resolution is this share of the objective at most, since a coarser one would pick rows at random.
# A heuristic's gap stays wide, so its resolution has a cap of its own.
COARSEST_RESOLUTION, HEURISTIC_RESOLUTION = 0.05, 1e-3
# Of what the lower bound loses, ρ answers for this share at least. The rest is for lack of rows and arcs.
PRICED_SHARE = 0.25
# On a pattern with this few cells, paths are quick whatever the plans.
FEW_CELLS = 2_000
# A gap below this share of the objective is at rounding level.
ROUNDING_LEVEL = 1e-12
# With γ, μ starts from this share of its upper limit.
FIRST_PENALTY = 0.3


class Certifier:
    """For pricing that is exact, and so gives the lower bound."""

    coarsest_resolution = COARSEST_RESOLUTION

    def __init__(self, problem: Problem, geometry: Geometry) -> None:
        self.problem, self.pricing = problem, pricing_for(problem)
        self.geometry, self.can_repair = geometry, problem.gamma is None or problem.equal_masses
        self.scales = Scales(problem, self.geometry, self.coarsest_resolution)
        # Unbalanced plans cannot stay as they were, since a round keeps no record of their slacks.
        self.polishable: tuple[Side, ...] = ("plans",) if problem.unbalanced else ("plans", "potentials")

    def certify(self, run: Executor, standing: Standing, tol: float) -> Standing:
        residuals: Residuals = standing.state.residuals
        parameters: Parameters = standing.state.parameters
        standing = updated(standing, phase="certified", residuals=None)
        standing = replace(standing, notes={"dist_B": residuals.distance, "rho": parameters.rho})
        if parameters.polishes == "plans":
            standing = self._polished_answer(run, standing, residuals, tol)
            return self._with_polishing(standing, residuals, tol)
        standing, estimate = self._bound(run, standing, residuals)
        predicted = self._predicted(standing, estimate)
        promising = self._is_promising(standing, predicted, tol)
        standing = adapted(standing, predicted=predicted)
        if self.can_repair and (promising or parameters.repair_due()):
            standing = self._answer(run, standing, estimate, tol, promising)
        if not parameters.polishes:
            standing = self._judge(run, self._retune(standing, residuals, estimate))
        return self._with_polishing(standing, residuals, tol)

    def first_bound(self, run: Executor, standing: Standing, f: np.ndarray) -> Standing:
        if standing.gap(self.problem) == 0:
            return standing
        return self.priced_at(run, standing, f)

    def first_penalty(self) -> float:
        return 0.0

    def priced(self, run: Executor, standing: Standing, quote: Quote) -> Standing:
        """With the lower bound of the state's potentials, and the rows that enter."""
        state, lower = layout_of(standing.state, self.geometry).priced(run, standing.state, quote)
        return replace(standing, state=state).improved(lower=lower)

    def priced_at(self, run: Executor, standing: Standing, f: np.ndarray) -> Standing:
        """The same for other potentials, and a pattern that is divided by measures."""
        state, lower = priced_at(
            run, standing.state, f, Quote(self.scales.resolution(standing), None, standing.iterations)
        )
        return replace(standing, state=state).improved(lower=lower)

    def repair(self, run: Executor, state: Pattern) -> Answer:
        """Shortest paths give the cheapest plans for the masses, but take long between large sides.

        Where an atom has many rows, the geometry's own repair moves mass far from the edges of its cell.
        """
        sizes = self.problem.sizes
        is_lopsided = sizes.mean() <= sizing.PATH_ATOMS and pattern.is_lopsided(state.size, sizes)
        if isinstance(state, State) and (is_lopsided or state.size * self.problem.count <= FEW_CELLS):
            return repair.repaired(run, state, ByPaths)
        return layout_of(state, self.geometry).repaired(run, state)

    def _bound(self, run: Executor, standing: Standing, residuals: Residuals) -> tuple[Standing, float]:
        """Also the estimate of the optimum."""
        finer = POLISHING_GAIN if standing.state.parameters.polishes == "potentials" else 1.0
        quote = Quote(self.scales.resolution(standing), residuals.potential_sum, standing.iterations, finer)
        return self.priced(run, standing, quote), residuals.estimate

    def _predicted(self, standing: Standing, estimate: float) -> float:
        """The objective that a repair would give. The estimate may cross the bound by chance."""
        parameters, lower = standing.state.parameters, standing.lower_bound or 0.0
        # A repair that came out below the estimate showed only the estimate's own error.
        added = max(parameters.excess, 0.0) * parameters.residual
        return float(lower + abs(estimate - lower) + added)

    def _is_promising(self, standing: Standing, predicted: float, tol: float) -> bool:
        return (
            predicted - (standing.lower_bound or 0.0) <= tol * predicted
            or standing.state.parameters.stalling()
        )

    def _answer(
        self, run: Executor, standing: Standing, estimate: float, tol: float, promising: bool
    ) -> Standing:
        """Repair, and learn from its cost how the objective follows the primal residual."""
        problem, parameters, reach = self.problem, standing.state.parameters, self.problem.reach
        answer = self.repair(run, standing.state)
        excess = (answer.objective - estimate) / parameters.residual if parameters.residual else 0.0
        standing = adapted(standing.improved(answer), repaired=parameters.steps, excess=min(excess, reach))
        if excess <= reach and answer.objective < np.inf:
            standing = adapted(standing, predicted=np.inf)
        elif promising and (standing.gap(problem) or np.inf) > tol:
            # It had to take remote arcs, which says nothing of how near the iterate is.
            standing = self._cross_over(run, standing)
        return standing

    def _polished_answer(
        self, run: Executor, standing: Standing, residuals: Residuals, tol: float
    ) -> Standing:
        """The potentials are as they were, so they are priced only for the sake of another round."""
        standing = standing.improved(self.repair(run, standing.state))
        standing = adapted(standing, repaired=standing.state.parameters.steps, predicted=np.inf)
        gap = standing.gap(self.problem)
        return standing if gap is not None and gap <= tol else self._bound(run, standing, residuals)[0]

    def _with_polishing(self, standing: Standing, residuals: Residuals, tol: float) -> Standing:
        """Polishing the potentials removes slackness, so it cannot help a bound that mostly lacks free rows.

        Nor would any potentials suit plans that are about to be repaired.
        """
        (objective, lower), parameters = self._bounds(standing), standing.state.parameters
        errors = Errors.of(lower, (parameters.estimate, residuals.estimate), objective, tol)
        if not parameters.polishes:
            parameters = replace(parameters, estimate=residuals.estimate)
        is_for_rows = self.problem.support is None and residuals.slackness < PRICED_SHARE * errors.dual
        is_futile = is_for_rows or parameters.may_be_infeasible
        sides = tuple(side for side in self.polishable if side == "plans" or not is_futile)
        return updated(standing, parameters=parameters.with_polishing(errors, sides))

    def _cross_over(self, run: Executor, standing: Standing) -> Standing:
        state: Pattern = standing.state
        if not isinstance(state, State) or not crossover.due(run, state, standing.iterations):
            return standing
        standing = adapted(standing, crossed=standing.iterations)
        if found := crossover.solved(run, state, standing.answer.objective):
            standing = standing.improved(found[0])
            standing = self.priced_at(run, standing, found[1])
            standing = updated(standing, entering=np.concatenate([state.entering, standing.state.entering]))
        return standing

    def _retune(self, standing: Standing, residuals: Residuals, estimate: float) -> Standing:
        objective, lower = self._bounds(standing)
        return updated(standing, parameters=self._retuned(standing, residuals).watched(objective - lower))

    def _retuned(self, standing: Standing, residuals: Residuals) -> Parameters:
        """The primal error is what a repair would add, and the dual one what the bound has lost."""
        parameters: Parameters = standing.state.parameters
        lost = residuals.estimate - (standing.lower_bound or 0.0) if self.pricing.is_exact else 0.0
        errors = abs(parameters.excess) * parameters.residual, max(residuals.slackness, PRICED_SHARE * lost)
        return parameters.retuned(residuals, errors if parameters.excess else None)

    def _bounds(self, standing: Standing) -> tuple[float, float]:
        """With the predicted objective, if that is lower."""
        objective = min(standing.answer.objective, standing.state.parameters.predicted)
        return objective, standing.lower_bound or 0.0

    def _judge(self, run: Executor, standing: Standing) -> Standing:
        objective, lower = self._bounds(standing)
        patience = PATIENCE if objective - lower > ROUNDING_LEVEL * objective else BRIEF_PATIENCE
        return replace(standing, halt="stalled" if standing.state.parameters.idle >= patience else None)


class LimitedCertifier(Certifier):
    """For pricing whose bound is as good as its work allows. A run that stalls ends with more of that."""

    def first_bound(self, run: Executor, standing: Standing, f: np.ndarray) -> Standing:
        return standing if self.problem.unbalanced else standing.improved(lower=pairwise_bound(run))

    def _judge(self, run: Executor, standing: Standing) -> Standing:
        if standing.state.parameters.idle < BRIEF_PATIENCE:
            return replace(standing, halt=None)
        problem, gap = self.problem, standing.answer.objective - (standing.lower_bound or 0.0)
        offer(standing.answer)
        if problem.dimension <= corners.CORNER_DIMENSION:
            f = gathered_potentials(run, standing.state)
            better = standing.improved(lower=corners.best_bound(run, f, gap / problem.total))
            if better.lower_bound != standing.lower_bound:
                return replace(better, halt="stalled")
        lower = None if problem.unbalanced else pairwise_bound(run, thorough=True)
        return replace(standing.improved(lower=lower), halt="stalled")


class HeuristicCertifier(LimitedCertifier):
    """For pricing that may miss rows. The bound is that of pairs, so progress is the estimate's own."""

    coarsest_resolution = HEURISTIC_RESOLUTION

    def _retune(self, standing: Standing, residuals: Residuals, estimate: float) -> Standing:
        gap = estimate - (standing.lower_bound or 0.0)
        return updated(standing, parameters=self._retuned(standing, residuals).watched(gap))


class PenaltyCertifier(Certifier):
    """For γ. A round pays dist_B²/2μ in its place, and μ moves until ‖v‖ = γ."""

    def __init__(self, problem: Problem, geometry: Geometry) -> None:
        super().__init__(problem, geometry)
        self.gamma = problem.gamma or 0.0
        # Any plans are feasible here, and μ must follow the plain rounds.
        self.polishable = ()

    def first_bound(self, run: Executor, standing: Standing, f: np.ndarray) -> Standing:
        return standing

    def first_penalty(self) -> float:
        """At the optimum μ is dist_B/γ, and dist_B is at most about that of the measures themselves."""
        problem = self.problem
        distance = dot(problem.masses, problem.masses / problem.sizes[problem.owner]) ** 0.5
        return float(FIRST_PENALTY * distance / self._positive_gamma())

    def _positive_gamma(self) -> float:
        """The iteration divides by it."""
        return max(self.gamma, LEAST_PENALTY * first_rho(self.problem) * self.problem.total)

    def _bound(self, run: Executor, standing: Standing, residuals: Residuals) -> tuple[Standing, float]:
        """Any plans are feasible here, so this renews both bounds."""
        problem, state, norm = self.problem, standing.state, residuals.dual_norm
        assert residuals.potential_sum is not None
        factor = min(1.0, self.gamma / norm * (1 - precision.relative_error(problem))) if norm else 1.0
        f = np.concatenate(run.map(pattern.transform, state.blocks, factor))
        answer = penalized.answer(run, state.bounds, state.blocks, pattern.entries)
        standing = standing.improved(
            answer, proven(problem, f, factor * residuals.potential_sum), factor * norm
        )
        least = typical_weight(problem) * state.arcs / (len(state.points) * len(f) * state.parameters.rho)
        standing = updated(
            standing, parameters=state.parameters.penalized(norm, self._positive_gamma(), least)
        )
        return standing, residuals.estimate + state.parameters.penalty * norm * (self.gamma - norm)

    def _retune(self, standing: Standing, residuals: Residuals, estimate: float) -> Standing:
        """Every round has its own objective here, so no prediction counts."""
        standing = adapted(standing, predicted=np.inf)
        objective, lower = self._bounds(standing)
        parameters = standing.state.parameters.retuned(
            residuals, (abs(objective - estimate), residuals.slackness)
        )
        return updated(standing, parameters=parameters.watched(objective - lower))


def certifier_for(problem: Problem, geometry: Geometry) -> Certifier:
    if problem.gamma is not None:
        return PenaltyCertifier(problem, geometry)
    pricing = pricing_for(problem)
    inexact = LimitedCertifier if isinstance(pricing, CornerPricing) else HeuristicCertifier
    return (Certifier if pricing.is_exact else inexact)(problem, geometry)
