"""`map` against closed forms, and `gradients` against finite differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streambary as sb
from streambary.methods import potentials

STEP = 1e-6
ROWS = np.random.default_rng(0).uniform(-60, 60, (12, 2))
KINDS = {
    "free": {},
    "pair": {},
    "line": {},
    "listed": {"support": ROWS},
    "power": {"support": ROWS, "cost": sb.Power(1.5)},
    "sphere": {"support": ROWS, "cost": "sphere"},
    "periodic": {"support": ROWS, "cost": sb.Periodic([70, None])},
    "tv": {"unbalanced": sb.TV(700)},
    "bounded": {"support": ROWS, "constraint": sb.Bounds(upper=0.2)},
    "gamma": {"support": ROWS, "gamma": 1500},
}


@pytest.mark.parametrize("kind", KINDS)
@given(st.integers(0, 10**6), st.booleans())
@settings(max_examples=4)
def test_gradients_are_finite_differences(kind, seed, by_lp):
    random, count = np.random.default_rng(seed), 2 if kind == "pair" else 3
    points = random.uniform(-60, 60, (count, 5, 1 if kind == "line" else 2))
    given = [random.random((count, 5)) + 0.2, points, 3 * random.random(count) + 1]

    tol, step = (1e-7, 1e-3) if kind == "gamma" else (1e-10, 1e-5)

    def solved(masses, points, weights):
        return sb.barycenter(
            list(map(sb.Measure, points, masses)), weights=weights, tol=tol, max_iter=20_000, **KINDS[kind]
        )

    result = solved(*given)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(potentials, "LP_SECONDS", 1.0 * by_lp)
        found = result.gradients()
    for k, gradient in enumerate((found.masses, found.points, found.weights)):
        way = random.normal(size=given[k].shape) * given[k].std()
        up, down = (solved(*given[:k], given[k] + h * way, *given[k + 1 :]).objective for h in (step, -step))
        assert np.sum(way * gradient) == pytest.approx(
            (up - down) / (2 * step), rel=2e-3, abs=max(1e-4, 3 * step) * result.objective
        )


def test_an_empty_atom_and_a_measure_without_weight_have_one_sided_derivatives():
    points, masses = np.random.default_rng(0).uniform(-60, 60, (3, 4, 2)), np.array([0, 1, 2, 3.3])

    def solved(mass=0.0, weight=0.0):
        measures = [
            sb.Measure(points[0], np.r_[mass, masses[1:]]),
            sb.Measure(points[1], [1.1, 2.7, 1, 3]),
            sb.Measure(points[2]),
        ]
        return sb.barycenter(measures, weights=[2, 3, weight], support=ROWS, tol=1e-11)

    result = solved()
    assert result.gradients().weights[2] == pytest.approx(
        (solved(weight=STEP).objective - result.objective) / STEP, rel=1e-3
    )
    assert result.gradients().masses[0][0] >= (solved(mass=STEP).objective - result.objective) / STEP - 1e-3


def test_an_image_has_gradients_from_a_coarse_answer_too():
    images = sb.datasets.textures(3, 40) + 0.2 * sb.datasets.textures(3, 40).max()
    fine, early = (
        sb.barycenter(images, support="input", tol=tol).gradients().masses[0] for tol in (1e-4, 0.5)
    )
    assert np.corrcoef(fine, early)[0, 1] > 0.95


@given(st.integers(0, 10**6), st.integers(1, 5))
def test_translates_map_onto_their_mean(seed, dimension):
    random = np.random.default_rng(seed)
    cloud, shifts, masses = (
        random.normal(size=(6, dimension)),
        random.normal(size=(3, dimension)),
        np.arange(6.0),
    )
    found = sb.barycenter([sb.Measure(cloud + x, masses) for x in shifts], tol=1e-10).map(1)
    np.testing.assert_allclose(found[1:], cloud[1:] + shifts.mean(axis=0), atol=1e-6)
    assert np.isnan(found[0]).all()


def test_an_inexact_method_has_no_gradients():
    with pytest.raises(sb.InputError, match='use "mam"'):
        sb.barycenter(np.ones((2, 3)), support="input", method="ibp").gradients()
