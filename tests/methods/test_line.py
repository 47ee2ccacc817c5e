"""One dimension with a listed support, against HiGHS and against exact fractions."""

import shutil
import tracemalloc
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streambary as sb
from exact import quantile_optimum
from references import alphas, assert_proof, fixed_lp, highs, random_problem, shares

SEEDS = st.integers(0, 10**6)
HISTOGRAMS = np.random.default_rng(0).random((3, 40)) ** 4


def tables(measures, support, p):
    return [np.abs(support - measure.points.T) ** p for measure in measures]


@settings(max_examples=150)
@given(SEEDS, st.sampled_from([1, 1.3, 2, 3, 6]), st.booleans(), st.sampled_from([None, 1]))
def test_it_meets_highs_with_a_vertex_and_optimal_potentials(seed, p, ties, block_size):
    measures, weights, support = random_problem(seed, rows=1 + seed % 14, dimension=1, count=1 + seed % 5)
    if ties:
        measures, weights, support = [sb.Measure(m.points.round()) for m in measures], None, support.round()
    options = {"cost": sb.Power(p), "vertex": True, "block_size": block_size}
    result = sb.barycenter(measures, weights=weights, support=support, **options)
    costs = tables(measures, support, p)
    optimum = highs(*fixed_lp(measures, weights, costs))
    assert (result.status, result.iterations) == ("converged", 0)
    assert result.objective - result.lower_bound <= 1e-13 * max(cost.max() for cost in costs)
    assert result.objective == pytest.approx(optimum, rel=1e-7, abs=1e-9)
    assert_proof(result, measures, weights, costs=costs)
    sizes = [len(m.masses) for m in measures]
    assert np.count_nonzero(result.masses) <= sum(sizes) - len(sizes) + 1
    f = np.split(result._solver.potentials(result._standing), np.cumsum(sizes)[:-1])
    price = sum((a * c - g).min(axis=1) for a, c, g in zip(alphas(measures, weights), costs, f, strict=True))
    dual = sum(shares(m.masses) @ g for m, g in zip(measures, f, strict=True)) + price.min()
    assert dual == pytest.approx(optimum, rel=1e-7, abs=1e-9)


@settings(max_examples=200)
@given(SEEDS, st.sampled_from([1, 2, 3, 12]), st.sampled_from(["tails", "clusters", "close rows"]))
def test_the_bound_is_a_proof_with_far_and_light_atoms(seed, p, kind):
    random, measures = np.random.default_rng(seed), []
    support = random.normal(size=8)
    for _ in range(3):
        x, q = random.normal(size=6), random.random(6) + 0.1
        if kind == "tails":
            x[:2], q[:3] = np.array([-1e6, 1e6]) * random.random(2), 10.0 ** random.uniform(-90, -10, 3)
        elif kind == "clusters":  # Here the rounding of a level moves the optimum.
            x[:3], q = x[:3] + 1e4, np.array([0.1, 0.2, 0.3, 0.3, 0.2, 0.1]) * random.random()
        measures.append(sb.Measure(x[:, None], q))
    more = {"tails": 1e5 * support, "clusters": support + 1e4, "close rows": np.nextafter(support, 9)}[kind]
    support, weights = np.append(support, more)[:, None], random.random(3) + 0.1
    result = sb.barycenter(measures, weights=weights, support=support, cost=sb.Power(p))
    optimum = quantile_optimum(measures, weights, support, p)
    assert Fraction(result._standing.lower_bound) <= optimum
    assert_proof(result, measures, weights, costs=tables(measures, support, p))
    if kind != "clusters":
        assert result.gap < 1e-10 and result.objective == pytest.approx(float(optimum), rel=1e-12)
        np.testing.assert_allclose(result.plan(0).sum(axis=0), shares(measures[0].masses), rtol=1e-12)


def test_many_histograms_never_form_tuples_by_measures():
    histograms = np.random.default_rng(1).random((400, 257))
    tracemalloc.start()
    try:
        result = sb.barycenter(histograms, support="input")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.gap < 1e-10 and peak < histograms.size * len(histograms) * 8 / 5


def test_theta_and_warm_starts_come_from_the_direct_answer(tmp_path):
    sb.barycenter(HISTOGRAMS, support="input", store=tmp_path / "run")
    result = sb.open_run(tmp_path / "run")
    np.testing.assert_array_equal(result.theta(1), result.plan(1).toarray())
    warm = sb.barycenter(HISTOGRAMS, support="input", method=sb.FullMAM(start=result), tol=1e-7, max_iter=20)
    assert warm.status == "converged" and warm.objective == pytest.approx(result.objective)


@pytest.mark.parametrize("record", ["working-set", "vertex"])
def test_a_store_left_by_the_iterative_solver_opens_and_resumes(tmp_path, record):
    shutil.unpack_archive(Path(__file__).parent / "stores" / f"line-{record}.tar.gz", tmp_path, filter="data")
    old = sb.open_run(tmp_path / "run")
    assert old.iterations > 0 and old.status == "interrupted"
    assert_proof(old, old.measures)
    assert old.theta(1).shape == (40, 40) and np.any(old.theta(1).values != old.plan(1).toarray())
    warm = sb.barycenter(old.measures, support="input", method=sb.FullMAM(start=old), max_iter=1)
    result = sb.resume(tmp_path / "run")
    assert (result.status, result.iterations) == ("converged", old.iterations) and result.gap < 1e-12
    assert warm.lower_bound <= result.objective == sb.barycenter(old.measures, support="input").objective
