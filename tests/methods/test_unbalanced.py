import numpy as np
import pytest

import streambary as sb
from references import alphas, fixed_optimum, general_one, random_problem, shares, squared, unbalanced_optimum

pytestmark = pytest.mark.both_ways


def assert_feasible(result, measures, weights, gamma):
    plans = [result.plan(m).toarray() for m in range(len(measures))]
    sizes, sums = np.array([len(m.masses) for m in measures]), np.array([plan.sum(axis=1) for plan in plans])
    cost = 0.0
    for alpha, plan, measure in zip(alphas(measures, weights), plans, measures, strict=True):
        assert plan.min() >= 0
        np.testing.assert_allclose(plan.sum(axis=0), measure.masses, rtol=1e-10)
        cost += alpha * (plan * squared(result.points, measure.points)).sum()
    np.testing.assert_allclose(result.masses, shares(1 / sizes) @ sums, atol=1e-12 * sums.max())
    distance = np.sqrt(((sums - result.masses) ** 2 / sizes[:, None]).sum())
    assert result.objective == pytest.approx(cost + gamma * distance, rel=1e-9)


@pytest.mark.parametrize("method", ["mam", "mam-full"])
@pytest.mark.parametrize("gamma", [0, 0.05, 1, 30])
@pytest.mark.parametrize("seed", range(4))
def test_the_bounds_hold_a_conic_solvers_optimum(seed, gamma, method):
    measures, weights, support = random_problem(seed)
    if seed == 3:
        measures = [sb.Measure(m.points, shares(m.masses)) for m in measures]
    optimum = unbalanced_optimum(measures, weights, support, gamma)
    for limit in (3, None):
        result = sb.barycenter(
            measures, weights=weights, support=support, gamma=gamma, method=method, tol=1e-5, max_iter=limit
        )
        assert result.lower_bound <= optimum * (1 + 1e-7) and optimum <= result.objective * (1 + 1e-7)
        assert_feasible(result, measures, weights, gamma)
    assert result.status == "converged" and result.gap <= 1e-5
    assert (result.gamma_limit is None) == (seed != 3)


def test_iterates_follow_line_five():
    measures, weights, support = random_problem(1, count=3)
    method = sb.FullMAM(rho=2, start="zero")
    result = sb.barycenter(
        measures, weights=weights, support=support, gamma=0.3, method=method, tol=0, max_iter=30
    )
    for m, theta in enumerate(general_one(measures, weights, support, 2, [range(3)] * 30, 0.3)[-1]):
        np.testing.assert_allclose(result.theta(m), theta, atol=1e-10)


@pytest.mark.parametrize("method", ["mam", "mam-full"])
def test_above_the_limit_equal_masses_give_the_balanced_answer(method):
    measures, weights, support = random_problem(5, count=3)
    measures = [sb.Measure(m.points, 7 * shares(m.masses)) for m in measures]
    options = {"weights": weights, "support": support, "method": method}
    optimum, costs = (
        7 * fixed_optimum(measures, weights, support),
        [squared(support, m.points) for m in measures],
    )
    length = np.sqrt(sum(((a * c) ** 2).sum() for a, c in zip(alphas(measures, weights), costs, strict=True)))
    assert sb.estimate(measures, gamma=1, **options).gamma_limit == pytest.approx(length)
    result = sb.barycenter(measures, gamma=1e9, tol=1e-7, **options)
    assert result.status == "converged" and result.objective == pytest.approx(optimum, rel=2e-7)
    assert result.masses.sum() == pytest.approx(7) and result.gamma_limit < length
    assert unbalanced_optimum(measures, weights, support, result.gamma_limit) == pytest.approx(
        optimum, rel=1e-6
    )


def test_images_take_their_lattice_and_masses_only_scale_the_objective():
    images = sb.datasets.nested_ellipses(3, 12, seed=1) * np.array([1, 2, 3])[:, None, None]
    light, heavy = (sb.barycenter(images * factor, gamma=50) for factor in (1e-6, 255))
    assert light.status == heavy.status == "converged"
    assert heavy.objective == pytest.approx(light.objective * 255e6, rel=2e-4)
