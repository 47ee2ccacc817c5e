"""What follows from an answer's plans and potentials: maps, and the derivatives of the optimum."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from streambary.engine.solver import Solver, Standing
from streambary.errors import InputError
from streambary.methods.potentials import allowed_gap, checked_potentials
from streambary.methods.weightless import weightless_cost
from streambary.problem.block import Block
from streambary.problem.costs import Matrices
from streambary.problem.measure import Measure
from streambary.problem.metrics import Metric
from streambary.problem.problem import Problem
from streambary.problem.support import Support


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
    f = _potentials(solver, standing, tol)
    rows = Support(answer.points, None if problem.free else answer.rows)
    empty = _empty_atoms(problem, rows, f)
    masses = [np.zeros(len(m.masses)) for m in problem.inputs]
    points, costs = (
        [np.zeros((len(m.masses), m.dimension)) for m in problem.inputs],
        np.zeros(len(problem.inputs)),
    )
    for place, m in enumerate(problem.kept.tolist()):
        block, used = Block(problem, (place, place + 1)), np.flatnonzero(problem.inputs[m].masses)
        (row, atom, mass), own = answer.plan(problem, place), f[block.columns]
        costs[m] = mass @ block.costs(rows).at(row, atom) / block.weights[0]
        for member, due in ((row, answer.masses), (atom, block.masses)) if problem.unbalanced else ():
            costs[m] += problem.marginals.charged(np.bincount(member, mass, len(due)), due, 0 * due)
        if hasattr(problem.cost, "slopes"):
            slopes = problem.cost.slopes(answer.points[row], block.atoms[atom])
            np.add.at(points[m], used[atom], block.weights[0] * mass[:, None] * slopes)
        masses[m][used] = problem.marginals.worth(own, block.weights[0])
        masses[m][problem.inputs[m].masses == 0] = next(empty)
        if not problem.keeps_mass:  # They are scaled to 1 first.
            masses[m] = (masses[m] - block.masses @ own) / problem.inputs[m].masses.sum()
    for m in np.flatnonzero(problem.given_weights == 0).tolist():
        costs[m] = weightless_cost(problem, m, answer)
    return Gradients(masses, points, (costs - problem.weights @ costs[problem.kept]) / problem.weight_total)


def _potentials(solver: Solver, standing: Standing, tol: float) -> np.ndarray:
    found = checked_potentials(solver, standing, tol)
    if found is None:
        warnings.warn(
            "This run has no potentials with a proven gap, so the gradients by the masses are NaN. "
            'Solve on a listed support, such as support="input", to get them.',
            stacklevel=5,
        )
        return np.full(len(solver.problem.masses), np.nan)
    if found.gap > allowed_gap(tol):
        warnings.warn(
            f"The gradients by the masses come from potentials with a gap of {found.gap:.1e}, which is above "
            "`tol`, so they may be far off. Let the run converge first, or list its support.",
            stacklevel=5,
        )
    return found.f


def _empty_atoms(problem: Problem, used: Support, f: np.ndarray) -> Iterator[np.ndarray | float]:
    """For each measure, the potentials of its atoms without mass, which would send a little to some row.

    That row's other measures have to join in, at the price of their own cheapest atoms. Under γ or a
    constraint they need not, and only the rows in use count. Matrices were not read for such atoms.
    """
    points = [m.take(m.masses == 0) for m in map(problem.inputs.__getitem__, problem.kept)]
    if isinstance(problem.cost, Matrices) or not any(map(len, points)) or np.isnan(f).any():
        yield from itertools.repeat(np.nan)
    joined = problem.gamma is None and not problem.region
    rows, marginals = used, problem.marginals
    if joined:
        rows = problem.support or Support(np.unique(np.concatenate([used.points, *points]), axis=0))

    def prices(m: int) -> np.ndarray:
        """ψ(φ_m) on the rows."""
        found = Block(problem, (m, m + 1)).costs(rows).best_atoms(f[problem.span(m)])[0][:, :, 0]
        return np.asarray(marginals.worth(marginals.capped(found, problem.weights[m]), problem.weights[m]))

    total = sum(map(prices, range(problem.count))) if joined else 0.0
    for m, (own, weight) in enumerate(zip(points, problem.weights, strict=True)):
        if not len(own):
            yield np.nan
            continue
        alone = Problem([Measure(own)], np.ones(1), problem.support, cost=problem.cost)
        v = marginals.potential(prices(m) - total, weight)
        cheapest = weight * Block(alone, (0, 1)).costs(rows).best_rows(v / weight)[0][:, 0]
        yield marginals.worth(marginals.capped(cheapest, weight), weight)
