"""What follows from an answer's plans and potentials: maps, and the derivatives of the optimum."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from streambary.engine.executor import Context, InTask
from streambary.engine.solver import Answer, Goal, Solver, Standing
from streambary.errors import InputError
from streambary.methods.lp import handover
from streambary.methods.reductions.base import Inner
from streambary.methods.reductions.spare import Spared
from streambary.methods.transport.exact import exact_plan
from streambary.methods.working_set.solver import WorkingSet
from streambary.problem.block import Block
from streambary.problem.costs import SQUARED, Matrices
from streambary.problem.measure import Measure
from streambary.problem.metrics import Metric
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.problem.unbalanced import TV

# An LP that takes no longer than this gives the potentials, since its own are exact.
LP_SECONDS = 1.0
# Potentials that are sought afresh are taken after this many rounds on the finest level at most.
MOST_ROUNDS = 200


@dataclass(frozen=True, eq=False)
class Gradients:
    """The derivatives of the optimum by each measure's `masses` and `points`, and by the `weights`."""

    masses: list[np.ndarray]
    points: list[np.ndarray]
    weights: np.ndarray


def barycentric_map(problem: Problem, points: np.ndarray, plan: Any) -> np.ndarray:
    """NaN for an atom that sends nothing."""
    from scipy.sparse import csr_array, diags_array

    sent = np.ravel(plan.sum(axis=0))
    shares = csr_array(diags_array(1 / np.where(sent > 0, sent, 1)) @ plan.T)
    found = problem.cost.means(points, shares) if isinstance(problem.cost, Metric) else shares @ points
    return np.where(sent[:, None] > 0, found, np.nan)


def gradients(solver: Solver, standing: Standing, tol: float) -> Gradients:
    problem, answer = solver.problem, standing.answer
    if problem.caps or (problem.region and not problem.region.convex) or answer.objective == np.inf:
        raise InputError(
            "gradients() needs a feasible answer, and no constraint but convex ones on the masses."
        )
    f, rows = (
        _potentials(solver, standing, tol),
        Support(answer.points, None if problem.free else answer.rows),
    )
    masses = [np.zeros(len(m.masses)) for m in problem.inputs]
    points, costs = (
        [np.zeros((len(m.masses), m.dimension)) for m in problem.inputs],
        np.zeros(len(problem.inputs)),
    )
    for place, m in enumerate(problem.kept):
        block, used = Block(problem, (place, place + 1)), np.flatnonzero(problem.inputs[m].masses)
        (row, atom, mass), own = answer.plan(problem, place), f[block.columns]
        costs[m] = mass @ block.costs(rows).at(row, atom) / block.weights[0]
        if isinstance(problem.unbalanced, TV):
            costs[m] += problem.unbalanced.price * (answer.masses.sum() + block.totals[0] - 2 * mass.sum())
        if hasattr(problem.cost, "slopes"):
            slopes = problem.cost.slopes(answer.points[row], block.atoms[atom])
            np.add.at(points[m], used[atom], block.weights[0] * mass[:, None] * slopes)
        masses[m][used] = own
        _price_empty(block, problem.inputs[m], rows, own, masses[m])
        if not problem.keeps_mass:  # They are scaled to 1 first.
            masses[m] = (masses[m] - block.masses @ own) / problem.inputs[m].masses.sum()
    for m in np.flatnonzero(problem.given_weights == 0):
        costs[m] = _cost_to(problem, problem.inputs[m], rows, answer)
    return Gradients(masses, points, (costs - problem.weights @ costs[problem.kept]) / problem.weight_total)


def _potentials(solver: Solver, standing: Standing, tol: float) -> np.ndarray:
    problem = solver.problem
    if isinstance(solver, Spared):
        inner = standing.state.standing if isinstance(standing.state, Inner) else solver.inner_outset()
        return solver.real_potentials(_potentials(solver.inner, inner, tol))
    run = InTask(Context(), problem)
    if handover.seconds(problem) <= LP_SECONDS and (f := handover.potentials(run, standing)) is not None:
        return f
    if standing.state is not None and (f := solver.potentials(standing)) is not None:
        return f
    # The answer came from a coarse level, or needed no potentials.
    again, goal = WorkingSet(problem, None), Goal(tol, 2**62)
    found = again.start(run, again.outset(), goal)
    while (
        found.state.depth
        or not found.state.is_certified
        or not found.state.steering.rounds
        or (
            (found.gap(problem) or 0.0) > tol and not found.halt and found.state.steering.rounds < MOST_ROUNDS
        )
    ):
        found = again.advance(run, found, goal)
    return again.potentials(found)  # type: ignore[return-value]


def alone(problem: Problem, measure: Measure) -> Problem:
    """The problem of one other measure. Matrices have no costs for it, so the squared one stands in."""
    cost = SQUARED if isinstance(problem.cost, Matrices) else problem.cost
    return Problem([measure], np.ones(1), None if problem.free else problem.support, cost=cost)


def _price_empty(block: Block, measure: Measure, rows: Support, f: np.ndarray, found: np.ndarray) -> None:
    """An atom without mass would send a little to its cheapest row. Matrices were not read for it."""
    problem, empty, weight = block.problem, np.flatnonzero(measure.masses == 0), block.weights[0]
    if len(empty) and isinstance(problem.cost, Matrices):
        found[empty] = np.nan
    elif len(empty):
        v = block.costs(rows).best_atoms(f)[0][:, :, 0] / weight
        costs = Block(alone(problem, Measure(measure.points[empty])), (0, 1)).costs(rows)
        found[empty] = weight * np.minimum(
            costs.best_rows(v)[0][:, 0], getattr(problem.unbalanced, "price", np.inf)
        )


def _cost_to(problem: Problem, measure: Measure, rows: Support, answer: Answer) -> float:
    """To a measure of weight zero, which has no plan."""
    if problem.keeps_mass or isinstance(problem.cost, Matrices):
        return np.nan
    return exact_plan(alone(problem, measure), 0, rows, answer.masses).cost
