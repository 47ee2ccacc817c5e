"""The price at which TV would begin to match mass, for a run that has left all of it out."""

from __future__ import annotations

import numpy as np

from streambary import paged
from streambary.engine.solver import Answer
from streambary.methods.transport.exact import sampled
from streambary.problem.block import Block
from streambary.problem.costs import FORBIDDEN
from streambary.problem.precision import STRAY_SHARE
from streambary.problem.problem import BY_TV, Problem
from streambary.problem.support import Support

# Rows that are tried, for all measures together.
TRIED_ROWS = 1_000


def remark_if_empty(problem: Problem, answer: Answer) -> str | None:
    if BY_TV not in problem.features or paged.total(answer.masses) > STRAY_SHARE * problem.total:
        return None
    price, thresholds = problem.marginals.price, _thresholds(problem, _rows_near_atoms(problem))
    cause = f"The barycenter is empty: at the price {price:g}, it is cheapest to leave all mass out."
    if not len(thresholds):
        return f"{cause} No price would match any, since no allowed point reaches most of the measures."
    # At a threshold itself, matching gains nothing yet.
    better = float(f"{2 * max(float(np.median(thresholds)), price):.2g}")
    return f"{cause} TV({better:g}) (--unbalanced tv:{better:g}) would match some."


def _rows_near_atoms(problem: Problem) -> Support:
    atoms = sampled(problem.masses * problem.weights[problem.owner], TRIED_ROWS)[0]
    if problem.support is None:
        return Support(problem.atoms[atoms])
    limits, found = problem.region and problem.region.limits, []
    v = np.where(limits[1] > 0, 0.0, -np.inf) if limits else np.zeros(problem.rows.size)
    for m in np.unique(problem.owner[atoms]).tolist():
        nearest = Block(problem, (m, m + 1)).costs(problem.rows).best_rows(v[None])[1][:, 0]
        found.append(nearest[atoms[problem.owner[atoms] == m] - problem.starts[m]])
    return problem.rows.subset(np.unique(np.concatenate(found)))


def _thresholds(problem: Problem, rows: Support) -> np.ndarray:
    """For each row that has one, the price above which mass there pays.

    Matched with measures of the weight a, a unit saves a·price, and pays (1 − a)·price and their costs.
    """
    paid = np.empty((problem.count, rows.size))
    for m, size in enumerate(problem.sizes):
        paid[m] = Block(problem, (m, m + 1)).costs(rows).best_atoms(np.zeros(size))[0][0, :, 0]
    costs = paid / problem.weights[:, None]
    order = np.argsort(costs, axis=0, kind="stable")
    saved = 2 * np.cumsum(problem.weights[order], axis=0) - 1
    pays = (saved > STRAY_SHARE) & (np.take_along_axis(costs, order, 0) < FORBIDDEN / 2)
    paid = np.cumsum(np.take_along_axis(paid, order, 0), axis=0)
    found = np.divide(paid, saved, out=np.full(paid.shape, np.inf), where=pays).min(axis=0)
    return np.asarray(found[found < np.inf])
