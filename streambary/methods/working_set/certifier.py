"""After a round on the finest level: price, repair, retune, and see whether the run still gets anywhere."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streambary.engine.executor import Executor
from streambary.engine.solver import Standing, offer
from streambary.kernels.sums import dot
from streambary.methods import constants as K
from streambary.methods.certify import corners, unbalanced
from streambary.methods.certify.duals import proven
from streambary.methods.certify.pairwise import pairwise_bound
from streambary.methods.certify.pricing import CornerPricing, pricing_for
from streambary.methods.start.tuning import first_rho
from streambary.methods.working_set import crossover, iterate, pattern, repair
from streambary.methods.working_set.scales import Scales
from streambary.methods.working_set.state import State, steered, updated
from streambary.methods.working_set.steering import Steering
from streambary.methods.working_set.stepping import Residuals
from streambary.problem import precision
from streambary.problem.levels import levels
from streambary.problem.problem import Problem


class Repair(NamedTuple):
    """`objective` is the repair's own. It is `tight` if no better one was to be had."""

    standing: Standing
    objective: float
    tight: bool


class Certifier:
    """For pricing that is exact, and so gives the lower bound."""

    coarsest_resolution = K.COARSEST_RESOLUTION

    def __init__(self, problem: Problem) -> None:
        self.problem, self.pricing = problem, pricing_for(problem)
        self.scales = Scales(problem, self.coarsest_resolution)

    def certify(self, run: Executor, standing: Standing, tol: float) -> Standing:
        residuals: Residuals = standing.state.residuals
        standing, estimate = self._bound(run, updated(standing, residuals=None), residuals)
        predicted, rho = self._predicted(standing, estimate), standing.state.steering.rho
        promising = self._is_promising(standing, predicted, tol)
        due = promising or self.scales.large or standing.state.steering.repair_due(standing.iterations)
        standing = steered(standing, predicted=predicted)
        if due and self.problem.equal_masses:
            standing = self._answer(run, standing, estimate, tol, promising)
        standing = self._retune(standing, residuals, estimate, tol)
        return self._judge(run, replace(standing, notes={"dist_B": residuals.distance, "rho": rho}))

    def first_bound(self, run: Executor, standing: Standing, f: np.ndarray) -> Standing:
        if standing.gap(self.problem) == 0:
            return standing
        return self.price(run, standing, f, self.scales.resolution(standing))

    def first_slack(self) -> float:
        return 0.0

    def price(
        self,
        run: Executor,
        standing: Standing,
        f: np.ndarray,
        resolution: float,
        drift: np.ndarray | None = None,
    ) -> Standing:
        """The lower bound of the potentials f, and the rows that enter."""
        problem, state = self.problem, standing.state
        loaded = state.points[state.average > 0]
        prices = self.pricing.prices(run, state.division, f, resolution, loaded, drift, standing.iterations)
        standing = updated(standing, entering=prices.entering).improved(lower=prices.lower)
        gap = standing.gap(problem) or 0.0
        if (
            self.scales.has_levels
            and gap > K.SHRINK_FROM
            and standing.answer.objective < levels(problem)[0].spacing
        ):
            # Where most mass stays put, smaller potentials lose only in proportion, and have room for error.
            f = (1 - K.SHRINK * gap) * f
            standing = standing.improved(lower=self.pricing.bound(run, state.division, f, resolution, drift))
        return standing

    def repair(self, run: Executor, standing: Standing, tol: float | None) -> Repair:
        """By cuts, and then by paths if those are quick and a `tol` is still to be met."""
        problem, state, scales = self.problem, standing.state, self.scales
        few = not scales.large and state.steering.residual * problem.sizes.mean() <= K.PATH_RESIDUAL
        if scales.has_levels and len(state.points) * problem.count > K.FEW_CELLS:
            answer = repair.repaired(run, state, by_cuts=True)
            standing = standing.improved(answer)
            if not few or tol is None or (standing.gap(problem) or 0.0) <= tol < np.inf:
                return Repair(standing, answer.objective, not few)
            offer(answer)
        answer = repair.repaired(run, state, by_cuts=False)
        return Repair(standing.improved(answer), answer.objective, True)

    def _bound(self, run: Executor, standing: Standing, residuals: Residuals) -> tuple[Standing, float]:
        """Also the estimate of the optimum."""
        f, resolution = iterate.gathered_potentials(run, standing.state), self.scales.resolution(standing)
        return self.price(run, standing, f, resolution, residuals.drift), residuals.estimate

    def _predicted(self, standing: Standing, estimate: float) -> float:
        """The objective that a repair would give. The estimate may cross the bound by chance."""
        steering, lower = standing.state.steering, standing.lower_bound or 0.0
        before = min(standing.answer.objective, steering.predicted, lower + self.problem.cost.reach)
        floor = lower + K.PREDICTION_FALL * (before - lower)
        return float(max(lower + abs(estimate - lower) + steering.excess * steering.residual, floor))

    def _is_promising(self, standing: Standing, predicted: float, tol: float) -> bool:
        return (
            predicted - (standing.lower_bound or 0.0) <= tol * predicted or standing.state.steering.stalling()
        )

    def _answer(
        self, run: Executor, standing: Standing, estimate: float, tol: float, promising: bool
    ) -> Standing:
        """Repair, and learn from its cost how the objective follows the primal residual."""
        problem, steering, reach = self.problem, standing.state.steering, self.problem.cost.reach
        standing, objective, tight = self.repair(run, standing, tol if promising else None)
        standing = steered(standing, repaired=standing.iterations)
        if tight:
            excess = abs(objective - estimate) / steering.residual if steering.residual else 0.0
            standing = steered(standing, excess=min(excess, reach))
            if excess <= reach and objective < np.inf:
                standing = steered(standing, predicted=np.inf)
            elif promising and (standing.gap(problem) or np.inf) > tol:
                # It had to take remote arcs, which says nothing of how near the iterate is.
                standing = self._cross_over(run, standing)
        if self.pricing.in_boxes and tol < (standing.gap(problem) or 0.0) <= K.NEAR_MISS * tol:
            state, finer = standing.state, self.scales.resolution(standing) / K.FINER
            f = iterate.gathered_potentials(run, state)
            standing = standing.improved(lower=self.pricing.bound(run, state.division, f, finer))
        return standing

    def _cross_over(self, run: Executor, standing: Standing) -> Standing:
        state: State = standing.state
        if not crossover.due(run, state, standing.iterations):
            return standing
        standing = steered(standing, crossed=standing.iterations)
        if found := crossover.solved(run, state, standing.answer.objective):
            standing = standing.improved(found[0])
            standing = self.price(run, standing, found[1], self.scales.resolution(standing))
            standing = updated(standing, entering=np.concatenate([state.entering, standing.state.entering]))
        return standing

    def _retune(self, standing: Standing, residuals: Residuals, estimate: float, tol: float) -> Standing:
        objective, lower = self._bounds(standing)
        steering: Steering = standing.state.steering.retuned(residuals, lower, estimate, objective)
        return updated(
            standing, steering=steering.watched(objective - lower, K.PROGRESS * (objective - lower))
        )

    def _bounds(self, standing: Standing) -> tuple[float, float]:
        """With the predicted objective, if that is lower."""
        return min(standing.answer.objective, standing.state.steering.predicted), standing.lower_bound or 0.0

    def _judge(self, run: Executor, standing: Standing) -> Standing:
        objective, lower = self._bounds(standing)
        patience = K.PATIENCE if objective - lower > K.ROUNDING_LEVEL * objective else K.BRIEF_PATIENCE
        return replace(standing, halt="stalled" if standing.state.steering.idle >= patience else None)


class LimitedCertifier(Certifier):
    """For pricing whose bound is as good as its work allows. A run that stalls ends with more of that."""

    def first_bound(self, run: Executor, standing: Standing, f: np.ndarray) -> Standing:
        return standing.improved(lower=pairwise_bound(run)) if self.problem.squared else standing

    def _judge(self, run: Executor, standing: Standing) -> Standing:
        if standing.state.steering.idle < K.BRIEF_PATIENCE:
            return replace(standing, halt=None)
        problem, gap = self.problem, standing.answer.objective - (standing.lower_bound or 0.0)
        offer(standing.answer)
        if problem.dimension - (not problem.squared) <= K.CORNER_DIMENSION:
            f = iterate.gathered_potentials(run, standing.state)
            better = standing.improved(lower=corners.best_bound(run, f, gap))
            if better.lower_bound != standing.lower_bound:
                return replace(better, halt="stalled")
        lower = pairwise_bound(run, thorough=True) if problem.squared else None
        return replace(standing.improved(lower=lower), halt="stalled")


class HeuristicCertifier(LimitedCertifier):
    """For pricing that may miss rows. The bound is that of pairs, so progress is the estimate's own."""

    coarsest_resolution = K.HEURISTIC_RESOLUTION

    def _retune(self, standing: Standing, residuals: Residuals, estimate: float, tol: float) -> Standing:
        objective, lower = self._bounds(standing)
        steering: Steering = standing.state.steering.retuned(residuals, lower, estimate, objective)
        least = max(K.TOL_SHARE * min(tol, K.LOOSEST_TOL) * objective, K.OPEN_GAP_SHARE * (objective - lower))
        return updated(standing, steering=steering.watched(estimate - lower, least))


class PenaltyCertifier(Certifier):
    """For γ. A round pays dist_B²/2μ in its place, and μ, the *slack*, moves until ‖v‖ = γ."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.gamma = problem.gamma or 0.0

    def first_bound(self, run: Executor, standing: Standing, f: np.ndarray) -> Standing:
        return standing

    def first_slack(self) -> float:
        """At the optimum μ is dist_B/γ, and dist_B is at most about that of the measures themselves."""
        problem = self.problem
        distance = dot(problem.masses, problem.masses / problem.sizes[problem.owner]) ** 0.5
        return float(K.FIRST_SLACK * distance / self._positive_gamma())

    def _positive_gamma(self) -> float:
        """The iteration divides by it."""
        return max(self.gamma, K.LEAST_GAMMA * first_rho(self.problem) * self.problem.total)

    def _bound(self, run: Executor, standing: Standing, residuals: Residuals) -> tuple[Standing, float]:
        """Any plans are feasible here, so this renews both bounds."""
        problem, state, norm = self.problem, standing.state, residuals.dual_norm
        assert residuals.drift is not None
        factor = min(1.0, self.gamma / norm * (1 - precision.relative_error(problem))) if norm else 1.0
        f = np.concatenate(run.map(pattern.transform, state.blocks, factor))
        answer = unbalanced.answer(run, state.bounds, state.blocks, pattern.entries)
        standing = standing.improved(answer, proven(problem, f, factor * residuals.drift), factor * norm)
        least = (
            pattern.typical_weight(problem) * state.arcs / (len(state.points) * len(f) * state.steering.rho)
        )
        standing = updated(standing, steering=state.steering.slackened(norm, self._positive_gamma(), least))
        return standing, residuals.estimate + state.steering.slack * norm * (self.gamma - norm)

    def _retune(self, standing: Standing, residuals: Residuals, estimate: float, tol: float) -> Standing:
        """The gap is mostly that of μ, so it says little about ρ, and no prediction counts."""
        standing = steered(standing, predicted=np.inf)
        objective, lower = self._bounds(standing)
        steering: Steering = standing.state.steering.retuned_by_estimate(residuals, estimate, objective)
        return updated(
            standing, steering=steering.watched(objective - lower, K.PROGRESS * (objective - lower))
        )


def certifier_for(problem: Problem) -> Certifier:
    if problem.gamma is not None:
        return PenaltyCertifier(problem)
    pricing = pricing_for(problem)
    inexact = LimitedCertifier if isinstance(pricing, CornerPricing) else HeuristicCertifier
    return (Certifier if pricing.is_exact else inexact)(problem)
