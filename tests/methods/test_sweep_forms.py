"""Randomized MAM, MAM-R and MAM-H, warm starts, and the paper's stopping tests."""

import numpy as np
import pytest

import streambary as sb
from references import (
    alphas,
    assert_proof,
    fixed_optimum,
    general_one,
    random_problem,
    revisited,
    shares,
    squared,
)
from streambary.methods.sweep import columns

MEASURES, WEIGHTS, SUPPORT = random_problem(6, rows=150, count=5, dimension=2, most=9)
PROBLEM = {"weights": WEIGHTS, "support": SUPPORT}


def solve(method, **options):
    return sb.barycenter(MEASURES, method=method, **PROBLEM | options)


def assert_thetas(result, thetas):
    for m, theta in enumerate(thetas):
        np.testing.assert_allclose(result.theta(m), theta, atol=1e-10, rtol=0)


@pytest.fixture
def touched(monkeypatch):
    spans, iterate = [], columns.iterate
    monkeypatch.setattr(
        columns,
        "iterate",
        lambda context, old, *rest: (spans.append(old.span), iterate(context, old, *rest))[1],
    )
    return spans


@pytest.mark.parametrize(("batch", "bundle"), [(1, 1), (2, 1), (1, 2)])
def test_a_batch_updates_only_the_measures_drawn(touched, batch, bundle):
    result = solve(sb.FullMAM(rho=3, start="zero", batch=batch, bundle=bundle), tol=0, max_iter=40, seed=4)
    assert len(touched) == 40 * batch
    draws = [
        [m for span in touched[k : k + batch] for m in range(*span)] for k in range(0, len(touched), batch)
    ]
    assert_thetas(result, general_one(MEASURES, WEIGHTS, SUPPORT, 3, draws)[-1])


def test_draws_follow_the_weights_and_the_seed_and_resume(touched, tmp_path):
    method, options = sb.FullMAM(batch=1), {"weights": [6, 1, 1, 1, 1], "tol": 0, "seed": 1}
    whole = solve(method, max_iter=300, **options)
    assert 150 < touched.count((0, 1)) < 210
    solve(method, max_iter=130, store=tmp_path / "run", **options)
    np.testing.assert_array_equal(sb.resume(tmp_path / "run", max_iter=300).theta(0), whole.theta(0))
    assert (solve(method, max_iter=300, **options | {"seed": 2}).theta(0) != whole.theta(0)).any()
    with pytest.raises(sb.StoreError, match="seed"):
        solve(method, store=tmp_path / "run", **options | {"seed": 2})


@pytest.mark.parametrize("method", [sb.FullMAM(batch=2), "mam-r", "mam-h", sb.RevisitedMAM(rho=1, boost=1e4)])
def test_each_form_reaches_the_optimum(method):
    result = solve(method, support=SUPPORT[:30])
    assert result.status == "converged"
    assert_proof(result, MEASURES, WEIGHTS, fixed_optimum(MEASURES, WEIGHTS, SUPPORT[:30]))


@pytest.mark.parametrize("block_size", [None, 3])
@pytest.mark.parametrize(("iterations", "boost"), [(1, 1), (2, 1), (50, 1), (15, 1.5)])
def test_revisited_iterates_equal_the_plain_ones(iterations, boost, block_size):
    result = solve(sb.RevisitedMAM(rho=40, boost=boost), tol=0, max_iter=iterations, block_size=block_size)
    assert_thetas(result, revisited(MEASURES, WEIGHTS, SUPPORT, 40, iterations, boost))


def test_a_diverging_boost_is_lowered():
    assert np.abs(revisited(MEASURES, WEIGHTS, SUPPORT, 40, 30, 500)[0]).max() > 1e6
    result = solve(sb.RevisitedMAM(rho=40, boost=500), max_iter=300)
    boosts = result.history["boost"].dropna("iteration").values
    assert boosts[-1] < 50 and (np.diff(boosts) <= 0).all() and result.gap < 0.5


@pytest.mark.parametrize("given", ["result", "theta"])
def test_a_warm_start_goes_on_exactly(given, tmp_path):
    first = solve(sb.FullMAM(rho=3, start="zero"), tol=0, max_iter=10)
    start = first if given == "result" else [first.theta(m) for m in range(5)]
    solve(sb.FullMAM(rho=3, start=start), tol=0, max_iter=2, store=tmp_path / "run")
    assert_thetas(
        sb.resume(tmp_path / "run", max_iter=5),
        general_one(MEASURES, WEIGHTS, SUPPORT, 3, [range(5)] * 15)[-1],
    )


def test_any_result_is_a_start():
    cold, exact = solve("mam-full"), solve("mam", tol=1e-8)
    warm = solve(sb.FullMAM(start=exact))
    assert warm.status == "converged" and warm.iterations < cold.iterations / 3
    other = solve(sb.FullMAM(start=sb.barycenter(MEASURES[:3])))
    assert other.objective == pytest.approx(exact.objective, rel=2e-4)
    with pytest.raises(sb.InputError, match="shapes"):
        solve(sb.FullMAM(start=[np.zeros((150, 1))] * 5))


def test_the_history_and_the_stopping_tests_are_the_papers():
    path, sizes = (
        general_one(MEASURES, WEIGHTS, SUPPORT, 3, [range(5)] * 200),
        [len(m.masses) for m in MEASURES],
    )
    sums, a = np.array([[theta.sum(axis=1) for theta in step] for step in path]), shares(1 / np.array(sizes))
    p = np.einsum("m,kmr->kr", a, sums)
    plans = [[path[k + 1][m] + (p[k] - sums[k, m])[:, None] / sizes[m] for m in range(5)] for k in range(200)]
    held = np.array([[plan.sum(axis=1) for plan in step] for step in plans])
    apart = held - np.einsum("m,kmr->kr", a, held)[:, None]
    figures = {
        "theta": [
            max(np.abs(x - y).max() for x, y in zip(*path[k : k + 2], strict=True)) for k in range(200)
        ],
        "p": np.linalg.norm(np.diff(p, axis=0), axis=1),
        "dist_B": np.sqrt((apart**2 / np.array(sizes)[:, None]).sum(axis=(1, 2))),
    }
    for stop, figure in figures.items():
        tol = 1.001 * min(figure)
        result, k = (
            solve(sb.FullMAM(rho=3, start="zero", stop=stop), tol=tol),
            np.argmax(np.array(figure) <= tol),
        )
        assert (result.status, result.iterations) == ("converged", k + 1)
        last, costs = result.history.isel(iteration=-1), [squared(SUPPORT, m.points) for m in MEASURES]
        assert last["dist_B"] == pytest.approx(figures["dist_B"][k], rel=1e-6)
        assert last["W_hat"] == pytest.approx(
            alphas(MEASURES, WEIGHTS) @ [(c * x).sum() for c, x in zip(costs, plans[k], strict=True)]
        )
