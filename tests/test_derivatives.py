"""`map` against closed forms, and `gradients` against finite differences."""

import numpy as np
import ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streambary as sb
from references import shares, squared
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


def centred(values, masses):
    return values - shares(masses) @ values


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dimension", [2, 10, 50])
def test_the_gradients_of_a_pair_are_the_duals_of_its_transport(dimension):
    random = np.random.default_rng(dimension)
    x, y = random.normal(size=(2, 500, dimension))
    a, b = (shares(random.random(500) + 0.5) for _ in range(2))
    log = ot.emd(a, b, squared(x, y), 10**7, log=True)[1]
    found = sb.barycenter([sb.Measure(x, a), sb.Measure(y, b)]).gradients().masses
    np.testing.assert_allclose(found[0], centred(log["u"], a) / 4, atol=1e-8)
    np.testing.assert_allclose(found[1], centred(log["v"], b) / 4, atol=1e-8)


@pytest.mark.filterwarnings("error")
def test_so_are_those_of_a_large_pair_to_its_gap(monkeypatch):
    monkeypatch.setattr("streambary.methods.reductions.pair.is_large", lambda *_: True)
    first, second = sb.datasets.point_clouds(2, 400)
    a, b, cost = shares(first.masses), shares(second.masses), squared(first.points, second.points)
    found = sb.barycenter([first, second], tol=1e-7).gradients().masses[0] * first.masses.sum()
    exact = centred(ot.emd(a, b, cost, log=True)[1]["u"], a) / 4
    assert np.linalg.norm(found - exact) < 1e-2 * np.linalg.norm(exact)


@pytest.mark.filterwarnings("error")
def test_potentials_that_an_lp_has_left_behind_are_not_used(monkeypatch):
    monkeypatch.setattr(potentials, "LP_SECONDS", 0)
    random = np.random.default_rng(0)
    points, masses, way = (
        random.normal(size=(3, 25, 8)),
        random.random((3, 25)) + 0.5,
        random.normal(size=(3, 25)),
    )

    def solved(step):
        return sb.barycenter(list(map(sb.Measure, points, masses + step * way)), tol=1e-9)

    assert (result := solved(0)).route == "tuple-lp"
    slope = (solved(1e-5).objective - solved(-1e-5).objective) / 2e-5
    assert np.sum(way * result.gradients().masses) == pytest.approx(slope, rel=1e-3)


def test_a_converged_run_in_many_dimensions_has_the_potentials_of_its_pairs():
    random = np.random.default_rng(0)
    cloud, shifts = random.normal(size=(40, 8)), random.normal(size=(14, 8))
    result = sb.barycenter([sb.Measure(cloud + shift) for shift in shifts])
    found = potentials.checked_potentials(result._solver, result._standing, result.tol)
    assert result.status == "converged" and abs(found.gap) < 2e-4
    # No tuple of atoms may cost less than its potentials.
    picks = np.vstack([np.tile(np.arange(40), (14, 1)).T, random.integers(40, size=(2000, 14))])
    spread = (cloud[picks] + shifts).var(axis=1).sum(axis=1)
    assert (found.f.reshape(14, 40)[np.arange(14), picks].sum(axis=1) <= spread + 1e-9).all()


@pytest.mark.filterwarnings("ignore:The objective has stopped")
def test_potentials_with_an_open_gap_come_with_a_warning():
    with pytest.warns(UserWarning, match="may be far off"):
        sb.barycenter(sb.datasets.point_clouds(25, 6, 12), max_iter=0).gradients()


@pytest.mark.parametrize("support", ["free", "input"])
@pytest.mark.parametrize(("third", "slope"), [([1, 1], -1 / 3), ([1, 0], 0)])
def test_an_empty_atom_under_tv_has_its_one_sided_derivative(support, third, slope):
    def solved(mass):
        measures = [sb.Measure([0.0, 100.0], q) for q in ([1, mass], [1, 1], third)]
        return sb.barycenter(measures, unbalanced=sb.TV(1), support=support, tol=1e-9)

    assert (solved(0.01).objective - solved(0).objective) / 0.01 == pytest.approx(slope, abs=1e-6)
    assert solved(0).gradients().masses[0][1] == pytest.approx(slope, abs=1e-6)
