"""Stores in which an earlier release began a problem by a route that new runs no longer take."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import streambary as sb
from references import assert_proof, fixed_optimum, free_optimum


def thawed(name, folder):
    shutil.unpack_archive(Path(__file__).parent / "stores" / f"{name}.tar.gz", folder, filter="data")
    return folder / "run"


@pytest.mark.parametrize(
    ("name", "large"),
    [("pair", False), ("pair", True), ("listed-tuples", False), ("listed-tuples-vertex", False)],
)
def test_it_opens_and_resumes_to_the_optimum(tmp_path, monkeypatch, name, large):
    monkeypatch.setattr("streambary.methods.reductions.pair.is_large", lambda *_: large)
    old = sb.open_run(store := thawed(name, tmp_path))
    optimum = free_optimum(old.measures)
    assert old.gap > 1e-8 and np.isfinite(old.theta(1)).all()
    assert_proof(old, old.measures, None, optimum)
    assert sb.resume(store, max_iter=old.iterations).objective <= old.objective
    result = sb.resume(store)
    assert result.status == "converged" and result.iterations > old.iterations
    assert_proof(result, old.measures, None, optimum)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("listed-tuples-tv", {}),
        ("tv-free", {}),
        ("tv-grid", {"support": "input"}),
        ("tv-grid-done", {"support": "input", "cost": "euclidean"}),
        ("euclidean", {"support": "input", "cost": "euclidean"}),
    ],
)
def test_so_do_spare_atoms_and_a_power_without_levels(tmp_path, name, options):
    old = sb.open_run(store := thawed(name, tmp_path))
    assert (
        old.plan(1).sum() > 0
        and np.isfinite(old.theta(1)).all()
        and np.isfinite(old.gradients().weights).all()
    )
    result = sb.resume(store, tol=1e-6)
    fresh = sb.barycenter(old.measures, unbalanced=old.unbalanced, **options)
    assert old.gap > 1e-6 and result.status == "converged" and result.objective <= old.objective
    assert result.lower_bound <= fresh.objective and fresh.lower_bound <= result.objective


def test_a_span_that_stalled_because_it_was_too_thick_is_left(tmp_path):
    old = sb.open_run(store := thawed("thick", tmp_path))
    result = sb.resume(store, tol=1e-4)
    assert (old.status, result.status) == ("stalled", "converged")
    assert result.objective == pytest.approx(
        np.var([m.points for m in old.measures], axis=0).sum(axis=1).mean()
    )


def test_a_store_without_the_costs_of_a_weightless_measure_says_so_and_goes_on(tmp_path):
    old = sb.open_run(store := thawed("weightless", tmp_path))
    with pytest.raises(sb.InputError, match="does not know which arcs"):
        old.plan(2)
    cost = np.where(abs(np.arange(6)[:, None] - np.arange(6)) > 1, np.inf, 1 - np.eye(6))
    result = sb.barycenter(old.measures, weights=[1, 1, 0], support="input", cost=cost, store=store)
    assert result.status == "converged" and cost[result.plan(2).nonzero()].max() < np.inf


@pytest.mark.parametrize("name", ["far-atom", "far-atom-listed"])
def test_a_line_that_stalled_on_rounded_levels_is_solved(tmp_path, name):
    assert sb.open_run(store := thawed(name, tmp_path)).status == "stalled"
    assert sb.resume(store).gap < 1e-12


@pytest.mark.parametrize("name", ["divided-grid", "divided-clouds"])
def test_the_parts_of_measures_go_on_as_tiles(tmp_path, monkeypatch, name):
    monkeypatch.setattr("streambary.problem.division.LEAST_PART", 4)
    old = sb.open_run(store := thawed(name, tmp_path))
    measures, weights = old.measures, old.weights
    optimum = fixed_optimum(measures, weights, old.points) if old.grid else free_optimum(measures, weights)
    assert old.gap > 1e-4 and np.isfinite(old.theta(0)).all() and np.isfinite(old.gradients().weights).all()
    assert len(sb.resume(store, max_iter=old.iterations + 10)._standing.state.tiles) > 1
    result = sb.resume(store, tol=1e-5)
    assert result.status == "converged"
    assert_proof(result, measures, weights, optimum)
