"""Rounds that polish the plans or the potentials alone."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streambary as sb
from references import assert_proof, fixed_optimum, free_optimum, random_measures
from streambary.methods.mam import polishing
from streambary.methods.mam.polishing import Errors, next_side

SEEDS = st.integers(0, 10**6)


@pytest.fixture(autouse=True, scope="module")
def steps_alone():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("streambary.methods.lp.handover.MOST_SECONDS", 0)
        patch.setattr("streambary.problem.division.LEAST_PART", 4)
        yield


def polish_eagerly(patch, first="potentials"):
    """Whenever the schedule allows it."""
    patch.setattr(polishing, "next_side", lambda errors, last: {None: first, "potentials": "plans"}.get(last))


def side_in_hand(result):
    state = result._standing.state
    return state.parameters.polishes if state.is_stepping else None


def exposures(size):
    noise = 1 + 0.02 * np.random.default_rng(0).normal(size=(3, size, size))
    return noise * (0.2 + sb.datasets.textures(1, size))


@pytest.mark.parametrize(
    ("primal", "dual", "last", "side"),
    [
        (3, 0.2, None, "plans"),
        (2, 2, None, "potentials"),
        (0, 3, None, "potentials"),
        (30, 0.2, None, None),
        (3, 0.2, "potentials", "plans"),
        (2, 2, "potentials", None),
        (3, 0.2, "plans", None),
    ],
)
def test_a_side_is_polished_only_if_that_may_end_the_run(primal, dual, last, side):
    assert next_side(Errors(primal, dual, allowed=1), last) == side


def test_potentials_are_not_polished_while_the_estimate_still_falls():
    assert next_side(Errors.of(100, (103.1, 103), 104, tol=0.01), None) == "potentials"
    assert next_side(Errors.of(100, (104, 103), 104, tol=0.01), None) is None


def test_polishing_saves_steps_on_alike_images(monkeypatch):
    polished = sb.barycenter(exposures(96), support="input", tol=1e-3)
    monkeypatch.setattr(polishing, "POLISHING_GAIN", 1e-9)
    plain = sb.barycenter(exposures(96), support="input", tol=1e-3)
    assert polished.status == plain.status == "converged"
    assert polished.lower_bound <= plain.objective and plain.lower_bound <= polished.objective
    assert polished.iterations < 0.8 * plain.iterations


@pytest.mark.parametrize("block_size", [None, 200])
def test_no_rows_enter_a_round_that_polishes_the_plans(monkeypatch, block_size):
    polish_eagerly(monkeypatch, "plans")
    clouds, options = sb.datasets.point_clouds(3, 400), {"tol": 0, "block_size": block_size}
    before, within = (sb.barycenter(clouds, max_iter=limit, **options) for limit in (250, 260))
    assert side_in_hand(within) == "plans" and before._standing.state.is_priced
    assert within._standing.state.size <= before._standing.state.size


@given(SEEDS, st.booleans(), st.integers(250, 900))
def test_the_bounds_hold_at_a_stop_within_polishing(seed, is_free, limit):
    measures, weights = random_measures(seed, dimension=2, count=3)
    support = "free" if is_free else np.random.default_rng(seed).normal(size=(15, 2))
    with pytest.MonkeyPatch.context() as patch:
        polish_eagerly(patch)
        result = sb.barycenter(measures, weights=weights, support=support, tol=0, max_iter=limit)
    optimum = free_optimum(measures, weights) if is_free else fixed_optimum(measures, weights, support)
    assert_proof(result, measures, weights, optimum)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"block_size": 100},
        {"unbalanced": sb.TV(3.0)},
        {"unbalanced": sb.KL(3.0), "block_size": 100},
        {"constraint": sb.Bounds(upper=0.009)},
    ],
    ids=str,
)
def test_a_run_resumes_from_within_either_kind_of_round(monkeypatch, tmp_path, options):
    stack, options = 0.1 + sb.datasets.textures(3, 12), {"support": "input"} | options
    reference = sb.barycenter(stack, **options)
    polish_eagerly(monkeypatch, "plans" if "unbalanced" in options else "potentials")
    whole, sides = sb.barycenter(stack, tol=0, max_iter=520, **options), set()
    for limit in (230, 320, 410, 500, 520):
        stopped = sb.barycenter(stack, tol=0, max_iter=limit, store=tmp_path / "run.zarr", **options)
        sides.add(side_in_hand(stopped))
        assert stopped.lower_bound <= reference.objective and reference.lower_bound <= stopped.objective
    assert sides == ({None, "plans"} if "unbalanced" in options else {None, "plans", "potentials"})
    np.testing.assert_array_equal(stopped.theta(1).values, whole.theta(1).values)
