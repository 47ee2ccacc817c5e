"""Plans to measures of weight zero, which take no part in a run."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from streambary.engine.solver import Answer
from streambary.errors import InputError
from streambary.methods.transport.exact import exact_plan
from streambary.methods.transport.network_simplex import Transport
from streambary.problem.atoms import unit
from streambary.problem.costs import FORBIDDEN, SQUARED, Matrices
from streambary.problem.problem import Problem
from streambary.problem.support import Support


def weightless_plan(problem: Problem, m: int, answer: Answer) -> Transport:
    """The optimal plan from the answer to inputs[m], both scaled to 1."""
    mend = "Give it a small weight."
    if problem.unbalanced:
        raise InputError(f"Measure {m} has weight zero, so it has no plan. {mend}")
    cost = _cost_for(problem, m)
    if (problem.caps and problem.caps.tables) or (cost is None and problem.cost.reach < np.inf):
        raise InputError(
            f"Measure {m} has weight zero, so the run does not know which arcs it may use. {mend}"
        )
    plan = _transport(problem, m, answer, cost or SQUARED)
    if plan.cost == np.inf or (problem.caps and plan.mass.max() > problem.caps.limit):
        raise InputError(
            f"Measure {m} has weight zero, and no plan on allowed arcs reaches the barycenter. {mend}"
        )
    return plan


def weightless_cost(problem: Problem, m: int, answer: Answer) -> float:
    """That plan's cost, or NaN where the objective would not grow by it."""
    cost = None if problem.keeps_mass else _cost_for(problem, m)
    return np.nan if cost is None else _transport(problem, m, answer, cost).cost


def _transport(problem: Problem, m: int, answer: Answer, cost: Any) -> Transport:
    alone = Problem([problem.inputs[m]], np.ones(1), None if problem.free else problem.support, cost=cost)
    rows = Support(answer.points, None if problem.free else answer.rows)
    return exact_plan(alone, 0, rows, unit(answer.masses))


def _cost_for(problem: Problem, m: int) -> Any:
    """None if the run holds no matrix for that measure."""
    cost = problem.cost
    if not isinstance(cost, Matrices):
        return cost
    if cost.weightless is None:
        return None
    sizes = [
        np.count_nonzero(problem.inputs[n].masses)
        for n in np.flatnonzero(problem.given_weights[: m + 1] == 0)
    ]
    lines = cost.weightless.lines[sum(sizes[:-1]) : sum(sizes)]
    # Its own costs may be remote whether the others' are or not.
    return replace(cost, tables=replace(cost.weightless, lines=lines), reach=min(cost.reach, FORBIDDEN))
