"""How far rounding can move a bound. docs/bounds.md has the argument."""

from __future__ import annotations

import weakref

import numpy as np

from streambary.problem.costs import Matrices
from streambary.problem.metrics import Metric
from streambary.problem.problem import Problem

UNIT = 2.0**-53
# Roundings in a pairwise sum of any length that fits in memory, in scaling masses and weights to 1, and in
# a search's own comparisons.
COMMON_ROUNDINGS = 128
# An entry of this mass is rounding error, if it is also no more than this share of its atom and its row.
STRAY, STRAY_SHARE = 1e-15, 1e-10
# Mass that moves only by rounding, as a share of all: a few units for each of a thousand entries.
STRAY_MASS = 1e-13

_zeros: weakref.WeakKeyDictionary[Problem, float] = weakref.WeakKeyDictionary()


def relative_error(problem: Problem) -> float:
    """At least the relative error of a weighted cost, of a mass, and of a sum over measures or atoms."""
    power, own = (1.0, 0) if isinstance(problem.cost, Matrices) else (problem.cost.p, problem.cost.roundings)
    return UNIT * (COMMON_ROUNDINGS + 2 * problem.count + 2 * power * (problem.dimension + 2 + own))


def raised(problem: Problem, values: np.ndarray) -> np.ndarray:
    """Past their own rounding error. A c-transform of raised potentials errs only relative to itself."""
    return values + relative_error(problem) * np.abs(values)


def lowered(problem: Problem, values: np.ndarray) -> np.ndarray:
    return values - relative_error(problem) * np.abs(values)


def dual_value(problem: Problem, masses: np.ndarray, f: np.ndarray) -> float:
    """Σ q·f for a c-transform f of raised potentials, lowered past the errors of q, of f and of the sum."""
    terms = masses * f
    return float(terms.sum() - relative_error(problem) * np.abs(terms).sum())


def rounded_up(problem: Problem, cost: float) -> float:
    """A sum of costs, which are not negative, raised past its rounding error."""
    return float(cost) * (1 + relative_error(problem))


def vanishes(problem: Problem, objective: float) -> bool:
    """Whether plans of this cost move no mass, but for rounding.

    That is so if they cost no more than STRAY_MASS would on the cheapest arc that costs anything.
    """
    if objective == 0 or objective > STRAY_MASS * problem.scale:
        return objective == 0
    if problem not in _zeros:
        cheapest = _cheapest_move(problem)
        if problem.unbalanced:
            cheapest = min(cheapest or np.inf, problem.marginals.price) * problem.total
        _zeros[problem] = STRAY_MASS * problem.weights.min() * cheapest + misplaced(problem)
    return objective <= _zeros[problem]


def misplaced(problem: Problem) -> float:
    """What it costs at most that the means of tuples are rounded."""
    if not problem.free:
        return 0.0
    return (8 * UNIT) ** 2 * float(sum((share * (x**2).sum(axis=1)).sum() for x, share in problem.chunks()))


def _cheapest_move(problem: Problem) -> float:
    """At most the least cost above zero. Without a kernel, since compiling one could not be abandoned."""
    if isinstance(problem.cost, Matrices):
        return problem.cost.least
    rows = None if problem.free else problem.rows
    if isinstance(problem.cost, Metric):
        return problem.cost.least(np.concatenate([problem.atoms, problem.rows.points]))
    if problem.grid and (rows is None or rows.grid):
        sides = [problem.grid.axes, *([rows.grid.axes] if rows and rows.grid else [])]
        steps = np.concatenate(
            [np.diff(np.unique(np.concatenate(axes))) for axes in zip(*sides, strict=True)]
        )
    else:
        from scipy.spatial import KDTree

        points = np.unique(np.concatenate([problem.atoms, *([rows.points] if rows else [])]), axis=0)
        steps = KDTree(points).query(points, [2])[0]
    steps = steps[steps < np.inf]
    return float(steps.min() ** problem.cost.p) if len(steps) else 0.0
