"""Pricing under TV in any dimension: the search of tuples, for each set of measures that a row may serve."""

from __future__ import annotations

import itertools

import numpy as np

from streambary.engine.executor import Context
from streambary.methods.pricing import tuples
from streambary.methods.pricing.boxes import caps_of
from streambary.problem import precision
from streambary.problem.measure import Measure
from streambary.problem.problem import Problem

# Each set of up to this many measures is searched. One with half the weight, to within the slack, is too.
PARTIAL_MEASURES, HALF_WEIGHT_SLACK = 7, 1e-9


def priced(context: Context, f: np.ndarray) -> tuple[float | None, np.ndarray, np.ndarray]:
    """A lower bound unless the work runs out, points with Φ < 0, and that Φ. No f is above the price.

    A row that serves under half the weight pays more for the others than it gains, so it needs no search.
    """
    problem = context.problem
    raised, penalty, complete = precision.raised(problem, f), np.zeros(len(f)), True
    caps = caps_of(problem)
    points, reduced = [np.zeros((0, problem.dimension))], [np.zeros(0)]
    for served in map(np.array, itertools.product([False, True], repeat=problem.count)):
        if (weight := problem.weights[served].sum()) < 0.5 - HALF_WEIGHT_SLACK:
            continue
        spans = [problem.span(m) for m in np.flatnonzero(served).tolist()]
        part = Problem([Measure(problem.atoms[own]) for own in spans], problem.weights[served] / weight, None)
        own = np.concatenate([raised[own] for own in spans])
        own[: part.sizes[0]] -= caps[~served].sum()
        found = tuples.cheap_tuples(
            part,
            precision.raised(problem, own / weight),
            tuples.TUPLE_SHARE,
            tuples.TUPLES_EACH,
            context.check,
        )
        points.append(tuples.means(part, found.tuples))
        reduced.append(weight * found.reduced)
        if found.least is None:
            complete = False
            continue
        np.minimum(penalty[spans[0]], precision.lowered(problem, weight * found.least), out=penalty[spans[0]])
    lower = precision.dual_value(problem, problem.masses, f + penalty)
    return lower if complete else None, np.concatenate(points), np.concatenate(reduced)
