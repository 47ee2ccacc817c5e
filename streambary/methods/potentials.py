"""Potentials of the atoms for a finished run, with a check of how near to optimal they are.

A run's bound may come from another route than its iterate, or from an earlier one. So the potentials that
it holds are only candidates, and each is priced before it is used.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streambary.engine.executor import Context, Executor, InTask
from streambary.engine.solver import Answer, Goal, Solver, Standing
from streambary.kernels.sums import dot
from streambary.methods.direct.line import Matching
from streambary.methods.direct.quantiles import Rounded
from streambary.methods.lp import handover
from streambary.methods.mam.loop import WorkingSet
from streambary.methods.mam.models import Boxed, model_of
from streambary.methods.pricing.listed import total_price
from streambary.methods.pricing.pairwise import pairwise_potentials
from streambary.methods.pricing.prices import Quote
from streambary.methods.pricing.search import LocalPricing, pricing_for
from streambary.methods.reductions.base import Inner, Reduced
from streambary.methods.switch import Switch
from streambary.problem import precision
from streambary.problem.block import Block
from streambary.problem.problem import Problem
from streambary.problem.support import Support

# An LP that takes no longer than this is tried first, since its potentials are exact.
LP_SECONDS = 1.0
# Potentials that are sought afresh are given up after this many rounds on the finest level.
MOST_ROUNDS = 200
# Potentials may have this many times the gap that is asked for, which is never less than an LP's.
LEEWAY, LEAST_GAP = 2.0, handover.POTENTIALS_GAP
# Halvings in the search for a row's level under γ: all that a float has.
BISECTIONS = 60


class Checked(NamedTuple):
    """The bound that `f` gives is `gap` below the run's objective, as a share of that."""

    f: np.ndarray
    gap: float


def allowed_gap(tol: float) -> float:
    return LEEWAY * max(tol, LEAST_GAP)


def checked_potentials(solver: Solver, standing: Standing, tol: float) -> Checked | None:
    """The first that are as good as the run, or else the best. None if no bound can be found for any."""
    if isinstance(solver, Switch):
        return checked_potentials(solver.solver_of(standing.state), standing, tol)
    if isinstance(solver, Reduced):
        inner = standing.state.standing if isinstance(standing.state, Inner) else solver.inner_outset()
        found = checked_potentials(solver.inner, inner, tol)
        return found and Checked(solver.potentials_from(found.f), found.gap)
    problem, objective, best = solver.problem, standing.answer.objective, None
    if precision.vanishes(problem, objective):
        return Checked(np.zeros(len(problem.masses)), 0.0)
    wanted = allowed_gap(max(tol, standing.gap(problem) or 0.0))
    for f, lower in _candidates(solver, standing, tol):
        if lower is not None and (best is None or 1 - lower / objective < best.gap):
            best = Checked(f, 1 - lower / objective)
            if best.gap <= wanted:
                break
    return best


def _candidates(solver: Solver, standing: Standing, tol: float) -> Iterator[tuple[np.ndarray, float | None]]:
    """Potentials and their bounds, those that are quickest to find first."""
    problem, seconds = solver.problem, handover.seconds(solver.problem)
    run, answer = InTask(Context(), problem), standing.answer
    if problem.support is None and not problem.squared:  # On a line, the answer's own points will do.
        run = InTask(Context(), problem.on(Support(answer.points)))
        matched = Matching(run.problem, Rounded()).potentials()
        yield matched, _bound(run, matched, answer, tol)
        return
    if seconds <= LP_SECONDS and (found := handover.potentials(run, standing)):
        yield found
    if standing.state is not None and (f := solver.potentials(standing)) is not None:
        yield f, _bound(run, f, answer, tol)
    if problem.free and not problem.features and (problem.count == 2 or problem.dimension not in (2, 3)):
        yield pairwise_potentials(problem)
    if LP_SECONDS < seconds < np.inf and problem.free and (found := handover.potentials(run, standing)):
        yield found
    if type(pricing_for(problem)) is not LocalPricing:
        yield from ((f, _bound(run, f, answer, tol)) for f in _solved_again(run, tol))
    if LP_SECONDS < seconds < np.inf and not problem.free and (found := handover.potentials(run, standing)):
        yield found


def _solved_again(run: Executor, tol: float) -> Iterator[np.ndarray]:
    """Those of each round of a new run that has met `tol`, and of its last."""
    solver, goal = WorkingSet(run.problem, None), Goal(tol, 2**62)
    standing, ended = solver.start(run, solver.outset(), goal), False
    while not ended:
        standing = solver.advance(run, standing, goal)
        state = standing.state
        if state.depth or not state.is_certified or not state.parameters.rounds:
            continue
        ended = bool(standing.halt) or state.parameters.rounds >= MOST_ROUNDS
        if ended or (standing.gap(run.problem) or 0.0) <= tol:
            yield solver.potentials(standing)  # type: ignore[misc]


def _bound(run: Executor, f: np.ndarray, answer: Answer, tol: float) -> float | None:
    problem = run.problem
    resolution = max(tol, LEAST_GAP) * answer.objective / problem.total
    if problem.gamma is not None:
        return _bound_with_gamma(problem, problem.gamma, f)
    bounds = list(range(problem.count + 1))
    # Under a constraint the rows' potentials need not cancel, and φ are the largest that f allows.
    drift = total_price(run, bounds, f) if problem.region else None
    if drift is not None and answer.rows is not None and isinstance(model := model_of(problem), Boxed):
        p = np.bincount(answer.rows, answer.masses, len(drift))
        drift = model.multiplier(drift, p, np.arange(len(p)))
    return pricing_for(problem).bound(run, bounds, f, Quote(resolution, drift))


def _bound_with_gamma(problem: Problem, gamma: float, f: np.ndarray) -> float:
    """By the shortest v that f allows: v^m = min(φ_m, level/S_m), at the level where Σ v = 0."""
    costs, sizes = Block(problem, (0, problem.count)).costs(problem.rows), problem.sizes[:, None]
    prices = costs.best_atoms(f)[0][:, :, 0]
    prices -= problem.weights[:, None] * prices.sum(axis=0).clip(max=0)
    low, high = np.zeros(problem.rows.size), -prices.clip(max=0).sum(axis=0) * sizes.max()
    for _ in range(BISECTIONS):
        level = (low + high) / 2
        short = np.minimum(prices, level / sizes).sum(axis=0) < 0
        low, high = np.where(short, level, low), np.where(short, high, level)
    v = np.minimum(prices, high / sizes)
    norm = dot(sizes * v, v) ** 0.5
    return dot(problem.masses, costs.best_rows(v * (gamma / norm if norm > gamma else 1.0))[0][:, 0])
