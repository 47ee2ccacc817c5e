"""Powers of a norm other than the square: with levels on a list, and on a free line."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import streambary as sb
from references import fixed_optimum, random_measures, shares

SEEDS = st.integers(0, 10**6)
POWERS = st.sampled_from([1, 1.01, 1.5, 2.7, 4, 12])


def costs_of(rows, measures, cost):
    return [np.linalg.norm(rows[:, None] - m.points, cost.norm, axis=2) ** cost.p for m in measures]


def paid_by(result, cost):
    costs = costs_of(result.points, result.measures, cost)
    return result.weights @ [(result.plan(m).toarray() * own).sum() for m, own in enumerate(costs)]


@pytest.mark.both_ways
@given(SEEDS, st.sampled_from([1, 1.3, 3]), st.sampled_from([1, 2]), st.sampled_from([0, 120, None]))
def test_both_bounds_hold_at_any_stop(seed, p, norm, stop):
    random, cost = np.random.default_rng(seed), sb.Power(p, norm)
    measures, weights = random_measures(seed, 2 + seed % 2, most=40)
    if seed % 3:
        measures = random.random((len(weights), *[(6, 7), (3, 4, 3)][seed % 2])) ** 3
    support = random.normal(size=(40, 2 + seed % 2)) + 1 if seed % 3 < 2 else "input"
    options = {"max_iter": stop, "block_size": 16 if seed % 5 == 0 else None}
    result = sb.barycenter(measures, weights=weights, support=support, cost=cost, **options)
    best = fixed_optimum(
        result.measures, weights, result.points, costs_of(result.points, result.measures, cost)
    )
    assert (result.lower_bound or 0) <= best * (1 + 1e-9) <= result.objective * (1 + 2e-9)
    assert paid_by(result, cost) == pytest.approx(result.objective, rel=1e-9)
    assert stop is not None or result.status == "converged"


@given(SEEDS, POWERS)
def test_a_free_line_has_the_optimum_over_all_tuples(seed, p):
    (measures, weights), cost = random_measures(seed, 1, 1 + seed % 3, most=4), sb.Power(p)
    rows = [m.points[:, 0] for m in measures]
    for y in map(np.array, itertools.product(*rows[:])):
        found = minimize_scalar(
            lambda x, y=y: (weights @ np.abs(x - y) ** p) ** (1 / p), (y.min() - 1, y.max()), tol=1e-12
        )
        rows.append([found.x])
    rows = np.concatenate(rows)[:, None]
    result = sb.barycenter(measures, weights=weights, cost=cost, tol=1e-10)
    best = sb.barycenter(measures, weights=weights, cost=cost, support=rows).objective
    assert result.status == "converged" and result.lower_bound <= best
    assert result.objective == pytest.approx(best, rel=1e-7)
    assert paid_by(result, cost) == pytest.approx(result.objective, rel=1e-9)


def test_the_median_of_shifted_copies_is_the_middle_one():
    x = np.random.default_rng(0).normal(size=(50, 1))
    result = sb.barycenter([sb.Measure(x + shift) for shift in (0, 1, 100)], cost="euclidean")
    np.testing.assert_allclose(np.sort(result.points[:, 0]), np.sort(x[:, 0]) + 1)
    assert sb.barycenter([sb.Measure(x), sb.Measure(x + 9)], cost="cityblock", unbalanced=sb.TV(9)).gap < 1e-4


@pytest.mark.parametrize("p", [1, 1.5, 3])
def test_a_free_line_has_gradients(p):
    (measures, weights), step = random_measures(5, 1, 3), 1e-7
    result = sb.barycenter(measures, weights=weights, cost=sb.Power(p))
    more = sb.Measure(
        measures[0].points, measures[0].masses + step * (np.arange(len(measures[0].masses)) == 0)
    )
    moved = sb.barycenter([more, *measures[1:]], weights=weights, cost=sb.Power(p))
    assert result.gradients().masses[0][0] == pytest.approx(
        (moved.objective - result.objective) / step, abs=1e-4
    )
    assert sb.evaluate(result, measures, shares(weights), cost=sb.Power(p)) == pytest.approx(result.objective)
