import numpy as np
import ot
import pytest

import streambary as sb
from references import assert_proof, fixed_optimum, free_optimum, random_measures, shares

pytestmark = [pytest.mark.both_ways, pytest.mark.parametrize("method", ["mam", "mam-full"])]


def solved(measures, method, weights=None, **options):
    result = sb.barycenter(measures, method=method, weights=weights, **options)
    assert result.status == "converged" and result.gap <= options.get("tol", 1e-4)
    return result


def grids(stack):
    return [sb.Measure.from_grid(grid) for grid in stack]


@pytest.mark.parametrize("support", ["free", "input"])
@pytest.mark.parametrize("copies", [1, 2, 3])
@pytest.mark.parametrize("dimension", [1, 2, 5])
def test_identical_measures_have_optimum_zero(method, dimension, copies, support):
    random = np.random.default_rng(0)
    measure = sb.Measure(1e3 + random.normal(size=(6, dimension)), random.random(6))
    result = solved([measure] * copies, method, support=support)
    assert result.lower_bound <= result.objective < 1e-13
    assert sb.evaluate(result, [measure]) < 1e-13


def test_single_atoms(method):
    result = solved([sb.Measure([[0, 0]]), sb.Measure([[4, 0]]), sb.Measure([[0, 8]])], method, [2, 1, 1])
    np.testing.assert_allclose(result.points, [[1, 2]])
    assert result.objective == pytest.approx(15)


def test_everything_at_one_point(method):
    assert solved([sb.Measure([[3.0, 3.0]] * 2)] * 3, method).objective == 0


def test_repeated_points_and_zero_masses(method):
    measures, weights = random_measures(4, dimension=2, count=3, most=4)
    doubled = [
        sb.Measure(np.tile(m.points, (3, 1)), np.concatenate([m.masses, 0 * m.masses, m.masses]))
        for m in measures
    ]
    assert_proof(solved(doubled, method, weights), doubled, weights, free_optimum(measures, weights))


def test_a_weight_of_zero(method):
    measures, weights = random_measures(7, dimension=2, count=4)[0], [1, 0, 2, 1]
    assert_proof(solved(measures, method, weights), measures, weights, free_optimum(measures, weights))


@pytest.mark.parametrize("shape", [(3, 7), (3, 2, 4), (12,), (1, 5)])
@pytest.mark.parametrize("dtype", [np.uint8, np.float32, bool])
def test_grids_of_any_shape_and_type(method, shape, dtype):
    random = np.random.default_rng(len(shape))
    stack = (random.integers(200, 256, (3, *shape)) * (random.random((3, *shape)) < 0.4)).astype(dtype)
    stack.reshape(3, -1)[:, 1] = 1
    free, fixed = solved(stack, method), solved(stack, method, support="input")
    assert_proof(free, grids(stack), None, free_optimum(grids(stack)))
    assert_proof(fixed, grids(stack), None, fixed_optimum(grids(stack), None, np.argwhere(np.ones(shape))))
    np.testing.assert_array_equal(fixed.to_grid().ravel(), fixed.masses)
    assert free.to_grid().shape == shape and free.to_grid().sum() == pytest.approx(1)


def test_histograms_match_the_closed_form(method):
    bins = np.arange(30.0)
    a, b = np.exp(-((bins - 7) ** 2) / 8), np.exp(-((bins - 20) ** 2) / 18)
    optimum = 0.25 * 0.75 * ot.wasserstein_1d(bins, bins, shares(a), shares(b), p=2)
    assert_proof(solved(np.stack([a, b]), method, [1, 3]), grids([a, b]), [1, 3], optimum)


@pytest.mark.parametrize(("scale", "shift"), [(1, 1e6), (1e-6, 0), (1e6, 0)])
@pytest.mark.parametrize("listed", [False, True])
def test_scale_and_shift_barely_matter(method, scale, shift, listed):
    measures, weights = random_measures(11, dimension=2, count=4)
    moved = [sb.Measure(scale * m.points + shift, m.masses) for m in measures]
    support = "input" if listed else "free"
    plain, result = (solved(each, method, weights, support=support) for each in (measures, moved))
    optimum = fixed_optimum(measures, weights, plain.points) if listed else free_optimum(measures, weights)
    assert_proof(result, moved, weights, scale**2 * optimum)
    assert abs(result.iterations - plain.iterations) <= 0.3 * plain.iterations


@pytest.mark.parametrize("dimension", [1, 2])
def test_masses_over_twelve_orders_of_magnitude(method, dimension):
    random = np.random.default_rng(2)
    measures = [sb.Measure(random.normal(size=(7, dimension)), np.logspace(0, -12, 7)) for _ in range(3)]
    result = solved(measures, method)
    assert_proof(result, measures, None, free_optimum(measures))
    np.testing.assert_allclose(result.plan(1).sum(axis=0), shares(measures[1].masses), rtol=1e-3)


def test_few_points_for_many_atoms(method):
    random = np.random.default_rng(3)
    measures, support = (
        [sb.Measure(random.normal(size=(400, 2)) + m) for m in range(3)],
        random.normal(size=(5, 2)) + 1,
    )
    assert_proof(
        solved(measures, method, support=support), measures, None, fixed_optimum(measures, None, support)
    )


@pytest.mark.parametrize("seed", range(3))
def test_light_atoms_do_not_hold_back_the_bound(method, seed):
    random = np.random.default_rng(seed)
    measures = [sb.Measure(random.normal(size=(7, 2)), np.logspace(0, -12, 7)) for _ in range(3)]
    assert_proof(solved(measures, method), measures, None, free_optimum(measures))
