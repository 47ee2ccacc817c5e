"""The full sweep on divided measures, with parts of a few atoms forced on small problems."""

import numpy as np
import pytest

import streambary as sb
from references import assert_proof, fixed_optimum, random_measures


@pytest.fixture
def tiny_parts(monkeypatch):
    monkeypatch.setattr("streambary.problem.division.LEAST_PART", 2)


def test_threads_memory_and_stops_do_not_change_the_answer(tiny_parts, monkeypatch, tmp_path):
    stack = sb.datasets.textures(3, 12)
    options = {"support": "input", "method": "mam-full", "block_size": 40, "max_iter": 25}
    plain = sb.barycenter(stack, workers=1, **options)
    monkeypatch.setattr("streambary.engine.executor.THREAD_BYTES", 1)
    threaded = sb.barycenter(stack, workers=2, **options)
    while (
        resumed := sb.barycenter(stack, store=tmp_path / "run", callback=lambda _: True, **options)
    ).status == "interrupted":
        pass
    for other in (threaded, resumed):
        assert (other.objective, other.lower_bound) == (plain.objective, plain.lower_bound)
        assert other.masses.tobytes() == plain.masses.tobytes()
    held = sb.barycenter(stack, **options | {"max_iter": 3})
    monkeypatch.setattr("streambary.engine.executor.Executor._shortfall", lambda self: 1)
    assert sb.barycenter(stack, **options | {"max_iter": 3}).masses.tobytes() == held.masses.tobytes()


@pytest.mark.parametrize(
    "options",
    [
        {"method": sb.FullMAM(rho=3.0, start="zero")},
        {"method": sb.RevisitedMAM(rho=3.0)},
        {"method": sb.FullMAM(rho=3.0, start="zero", batch=2), "cost": "euclidean"},
        {"method": sb.FullMAM(rho=3.0, start="zero"), "gamma": 0.5},
    ],
)
def test_the_full_sweep_has_the_same_iterates_in_parts(tiny_parts, options):
    measures, weights = random_measures(3, 2, 3, most=40)
    options |= {"weights": weights, "support": np.random.default_rng(0).normal(size=(15, 2)), "max_iter": 45}
    whole, parts = (sb.barycenter(measures, block_size=size, **options) for size in (None, 5))
    for m in range(3):
        np.testing.assert_allclose(whole.theta(m).values, parts.theta(m).values, atol=1e-12)
    assert parts.lower_bound == pytest.approx(whole.lower_bound, abs=1e-10)
    if "gamma" not in options:
        assert max(parts._standing.answer.parts) >= 4


def test_the_full_sweep_converges_in_parts(tiny_parts):
    measures, weights = random_measures(3, 2, 3, most=40)
    points = np.random.default_rng(0).normal(size=(15, 2))
    optimum = fixed_optimum(measures, weights, points)
    for limit in (1, 25, None):
        result = sb.barycenter(
            measures,
            weights=weights,
            support=points,
            method="mam-full",
            block_size=15,
            max_iter=limit,
            tol=1e-3,
        )
        assert_proof(result, measures, weights, optimum)
    assert result.status == "converged"
