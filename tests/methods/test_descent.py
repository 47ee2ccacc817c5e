"""smoothed-dual and moving-atoms, against HiGHS, cvxpy, POT and plain NumPy."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import ot
import pytest

import streambary as sb
from references import (
    alphas,
    assert_proof,
    fixed_lp,
    fixed_optimum,
    free_optimum,
    highs,
    random_measures,
    random_problem,
    shares,
    squared,
)
from streambary.engine.executor import Executor
from streambary.methods.descent import masses as descent
from streambary.problem.problem import Problem


def true_cost(points, masses, measures, weights=None):
    costs = [ot.emd2(masses, shares(m.masses), squared(points, m.points)) for m in measures]
    return alphas(measures, weights) @ costs


def test_the_gradient_is_that_of_finite_differences(monkeypatch):
    monkeypatch.setattr(descent, "INNER_ROUNDS", 5000)
    measures, weights, support = random_problem(3)
    random, reg = np.random.default_rng(0), 2.0
    p, way = random.dirichlet(np.full(12, 5)), random.normal(size=12)
    way -= way.mean()

    def value(p):
        costs = [squared(support, m.points) for m in measures]
        for alpha, m, cost in zip(alphas(measures, weights), measures, costs, strict=True):
            plan = ot.sinkhorn(p, shares(m.masses), cost, reg, stopThr=1e-14, numItermax=5000)
            yield alpha * (plan * (cost + reg * np.log(plan))).sum()

    solver = sb.SmoothedDual(reg).solver(Problem.build(measures, weights=weights, support=support), None, 0)
    run = Executor(solver.problem, None, 1 << 40, 1)
    gradient = solver.gradient(run, np.log(p), solver.first(run).scaling, 1e-13)[0]
    assert gradient @ way == pytest.approx(
        (sum(value(p + 1e-6 * way)) - sum(value(p - 1e-6 * way))) / 2e-6, 1e-5
    )


@pytest.mark.parametrize("seed", range(4))
def test_exact_duals_approach_the_optimum(seed):
    measures, weights, support = random_problem(seed)
    result = sb.barycenter(
        measures, weights=weights, support=support, method=sb.SmoothedDual(0), max_iter=400
    )
    assert_proof(result, measures, weights, fixed_optimum(measures, weights, support))
    assert result.gap < 0.01


@pytest.mark.parametrize("reg", [0, 0.05])
def test_any_cost(reg):
    measures, weights, support = random_problem(5)
    costs = [np.random.default_rng(i).random((12, len(m.masses))) for i, m in enumerate(measures)]
    options = {"weights": weights, "support": support, "cost": costs, "max_iter": 300}
    result = sb.barycenter(measures, method=sb.SmoothedDual(reg), **options)
    optimum = highs(*fixed_lp(measures, weights, costs))
    assert_proof(result, measures, weights, optimum, costs)
    assert result.objective < optimum * 1.01 + reg


@pytest.mark.parametrize(("seed", "reg"), [(0, 0.1), (1, 0.5), (2, 0.2), (3, 2.0)])
def test_smoothed_duals_reach_the_entropic_barycenter(seed, reg):
    random = np.random.default_rng(seed)
    grid, masses, weights = random.normal(size=(15, 2)), random.dirichlet(np.ones(15), 3), shares([1, 2, 4])
    measures = [sb.Measure(grid, q) for q in masses]
    options = {"weights": weights, "support": grid, "tol": 1e-7, "max_iter": 3000}
    result = sb.barycenter(measures, method=sb.SmoothedDual(reg), **options)
    # Iterative Bregman projections.
    kernel, u = np.exp(-squared(grid, grid) / reg), np.ones((3, 15))
    for _ in range(20_000):
        pushed = (masses / (u @ kernel)) @ kernel
        expected = np.exp(weights @ np.log(pushed))
        u = expected / pushed
    theirs = ot.barycenter(masses.T, squared(grid, grid), reg, weights, "sinkhorn_log", 20_000, 1e-11)
    assert result.status == "converged"
    np.testing.assert_allclose(result.masses, expected, atol=2e-6)
    np.testing.assert_allclose(result.masses, theirs, atol=2e-6)
    assert_proof(result, measures, weights, fixed_optimum(measures, weights, grid))


@pytest.mark.parametrize("reg", [0, 0.05])
def test_an_entropy_floor_and_uniform_masses(reg):
    import cvxpy

    measures, weights, support = random_problem(1)
    objective, equalities, right = fixed_lp(measures, weights, [squared(support, m.points) for m in measures])
    x = cvxpy.Variable(len(objective), nonneg=True)
    rules = [equalities @ x == right, cvxpy.sum(cvxpy.entr(x[-12:])) >= 2.2]
    optimum = cvxpy.Problem(cvxpy.Minimize(objective @ x), rules).solve()
    options = {"weights": weights, "support": support, "max_iter": 300}
    result = sb.barycenter(measures, method=sb.SmoothedDual(reg, entropy=2.2), **options)
    assert -result.masses @ np.log(result.masses) >= 2.2 - 1e-10
    assert 0.98 * optimum < result.lower_bound <= optimum + 1e-6 <= result.objective + 2e-6 < 1.01 * optimum
    result, even = (
        sb.barycenter(measures, method=sb.SmoothedDual(reg, uniform=True), **options),
        np.ones(12) / 12,
    )
    np.testing.assert_allclose(result.masses, even)
    assert_proof(result, measures, weights, true_cost(support, even, measures, weights))
    assert result.gap < 0.02


@pytest.mark.parametrize("steps", [1, 3, 50])
def test_one_measure_with_free_masses_is_lloyd(steps):
    random = np.random.default_rng(0)
    points, masses = random.normal(size=(400, 3)), shares(random.random(400))
    start = np.vstack([points[:7], [[50, 50, 50]]])  # The last never gets a point.
    centres = start[:7]
    for _ in range(steps):
        members = np.eye(7)[squared(points, centres).argmin(axis=1)] * masses[:, None]
        centres = members.T @ points / members.sum(axis=0)[:, None]
    measures = [sb.Measure(points, masses)]
    result = sb.barycenter(measures, method=sb.MovingAtoms(start), tol=0, max_iter=steps)
    np.testing.assert_allclose(result.points, centres, atol=1e-12)
    np.testing.assert_allclose(result.masses, members.sum(axis=0))
    assert_proof(result, measures)


@pytest.mark.parametrize(("atoms", "size", "dimension"), [(6, 500, 2), (20, 300, 8), (70, 90, 2), (9, 7, 1)])
def test_uniform_masses_follow_pot(atoms, size, dimension):
    measures, weights = sb.datasets.point_clouds(3, size, dimension), shares([1, 2, 3])
    start = np.random.default_rng(1).normal(size=(atoms, dimension))
    clouds, masses = [m.points for m in measures], [m.masses for m in measures]
    expected = ot.lp.free_support_barycenter(clouds, masses, start, weights=weights, numItermax=6, stopThr=0)
    result = sb.barycenter(measures, weights=weights, method=sb.MovingAtoms(start, True), tol=0, max_iter=6)
    np.testing.assert_allclose(result.points, expected, atol=1e-9)
    assert_proof(result, measures, weights)


@pytest.mark.parametrize("seed", range(12))
def test_bounds_hold_and_no_step_is_worse_than_the_last(seed):
    measures, weights = random_measures(seed, dimension=1 + seed % 5)
    start, seen = np.random.default_rng(seed).normal(size=(1 + seed, 1 + seed % 5)), []
    options = {"weights": weights, "method": sb.MovingAtoms(start, seed % 3 == 2), "max_iter": 12}
    result = sb.barycenter(measures, callback=lambda report: seen.append(report.objective), **options)
    assert_proof(result, measures, weights, free_optimum(measures, weights))
    path = np.array([true_cost(start, shares(np.ones(len(start))), measures, weights), *seen[1:]])
    assert (path[1:] <= path[:-1] * (1 + 1e-12)).all()


@pytest.mark.parametrize("uniform", [False, True])
def test_clouds_in_thirty_dimensions(uniform):
    random = np.random.default_rng(0)
    x, y = random.normal(size=(300, 30)), random.normal(1, 1, (200, 30))
    measures, optimum = [sb.Measure(x), sb.Measure(y)], ot.emd2([], [], squared(x, y)) / 4
    result = sb.barycenter(measures, method=sb.MovingAtoms(600 if uniform else 200, uniform), max_iter=10)
    assert_proof(result, measures, optimum=optimum)
    assert result.lower_bound == pytest.approx(optimum)
    assert result.objective < (1.1 if uniform else 1.25) * optimum


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize("seed", range(3))
def test_two_atoms_find_unequal_clusters(count, seed):
    random = np.random.default_rng(seed)
    centres, masses = (
        np.repeat([[0, 0], [10, 0]], [60, 40], axis=0),
        np.repeat([0.9 / 60, 0.1 / 40], [60, 40]),
    )
    measures = [sb.Measure(random.normal(centres + 5 * m, 0.3), masses) for m in range(count)]
    result = sb.barycenter(measures, method=sb.MovingAtoms(2), seed=seed)
    order = np.argsort(result.points[:, 0])
    assert result.status == "converged"
    np.testing.assert_allclose(result.masses[order], [0.9, 0.1], atol=1e-9)
    np.testing.assert_allclose(result.points[order] - 2.5 * (count - 1), [[0, 0], [10, 0]], atol=0.2)


def test_masses_are_fitted_where_the_measures_disagree():
    """The best mass is the median of the measures' own, which the nearest atoms' mean misses."""
    measures = [sb.Measure([0, 10], [q, 1 - q]) for q in (0.9, 0.85, 0.3)]
    result = sb.barycenter(measures, method=sb.MovingAtoms([0, 10]), tol=1e-7)
    assert result.objective < true_cost(np.array([[0], [10]]), np.array([0.85, 0.15]), measures)


METHODS = [sb.SmoothedDual(entropy=1), sb.SmoothedDual(0), sb.MovingAtoms(5), sb.MovingAtoms(np.eye(2), True)]


@pytest.mark.parametrize("method", METHODS, ids=["smoothed", "exact", "free", "uniform"])
def test_streaming_and_resuming_change_nothing(method, monkeypatch, tmp_path):
    measures, free = sb.datasets.point_clouds(2, 40), isinstance(method, sb.MovingAtoms)
    steps = 3 if free and not method.uniform else 12
    options = {"method": method, "support": "free" if free else "input", "block_size": 40, "tol": 0}
    whole = sb.barycenter(measures, max_iter=steps, **options)
    monkeypatch.setattr(Executor, "_shortfall", lambda self: 1)
    calls = iter([False, True])
    first = sb.barycenter(measures, store=tmp_path / "run", callback=lambda _: next(calls, True), **options)
    again = sb.resume(tmp_path / "run", max_iter=steps)
    assert first.iterations < again.iterations == whole.iterations
    assert (again.objective, again.lower_bound) == (whole.objective, whole.lower_bound)
    np.testing.assert_array_equal(again.plan(1).toarray(), whole.plan(1).toarray())


@pytest.mark.parametrize(
    "method", ["smoothed-dual", sb.SmoothedDual(0), "moving-atoms", sb.MovingAtoms(3, True)]
)
@pytest.mark.parametrize("steps", [0, 5])
def test_measures_of_one_point(method, steps):
    measures = [sb.Measure([[1.0, 2.0]])] * 2
    assert_proof(sb.barycenter(measures, method=method, max_iter=steps), measures, optimum=0)


def test_the_seed_decides_the_start():
    measures = sb.datasets.point_clouds(2, 30)
    a, b, c = (
        sb.barycenter(measures, method=sb.MovingAtoms(6), seed=s, max_iter=1).objective for s in (1, 1, 2)
    )
    assert a == b != c


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: sb.MovingAtoms(0), {}, "whole number"),
        (lambda: sb.MovingAtoms([[np.nan, 0]]), {}, "NaN"),
        (lambda: sb.MovingAtoms(np.eye(3)), {}, "3-D"),
        (lambda: sb.MovingAtoms(2, "yes"), {}, "True or False"),
        (lambda: sb.MovingAtoms(2), {"support": "input"}, "Sparsity.*mam"),
        (lambda: sb.MovingAtoms(2), {"support": "input", "cost": "euclidean"}, "one that can: mam"),
        (lambda: sb.SmoothedDual(-1), {}, "0 or more"),
        (lambda: sb.SmoothedDual(uniform=True, entropy=1), {}, "not both"),
        (lambda: sb.SmoothedDual(entropy=9), {"support": "input"}, "at most"),
    ],
)
def test_bad_settings_are_refused(make, options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.barycenter(sb.datasets.point_clouds(2, 5), method=make(), **options)


def test_flags_from_a_job_file(tmp_path):
    np.save(tmp_path / "in.npy", sb.datasets.blobs(2, 10))
    (tmp_path / "job.toml").write_text('method = "moving-atoms"\nuniform = true\n')
    words = ["solve", "in.npy", "--job", "job.toml", "--atoms", "4", "-o", "out.npz", "--json"]
    done = subprocess.run([sys.executable, "-m", "streambary", *words], cwd=tmp_path, capture_output=True)
    assert json.loads(done.stdout)["atoms"] == 4
    np.testing.assert_allclose(np.load(tmp_path / "out.npz")["masses"], 0.25)


def test_the_pipeline_balances_its_clusters(tmp_path):
    script = Path(__file__).parents[2] / "pipelines" / "balanced_clusters.py"
    words = ["--points", "900", "--centres", "5", "-o", tmp_path / "out.png"]
    printed = subprocess.check_output([sys.executable, script, *words], text=True)
    assert "Equal masses: 20.00% to 20.00%" in printed
    assert (tmp_path / "out.png").exists()
