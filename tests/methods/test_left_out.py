"""TV against HiGHS on the LP as it is stated, and KL against POT."""

import itertools

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import kl_div

import streambary as sb
from references import shares, squared
from streambary.methods.lp import handover

pytestmark = pytest.mark.both_ways

SEEDS = st.integers(0, 10**6)


def partial_means(measures, alpha):
    found = []
    for chosen in itertools.product([0, 1], repeat=len(measures)):
        if any(chosen):
            clouds = [m.points for m, own in zip(measures, chosen, strict=True) if own]
            found.append(np.average(list(itertools.product(*clouds)), 1, alpha[np.nonzero(chosen)]))
    return np.concatenate(found)


def tv_optimum(measures, alpha, costs, price):
    size, blocks, objective = len(costs[0]), [], []
    for m, (weight, cost) in enumerate(zip(alpha, costs, strict=True)):
        sums = (
            sparse.kron(sparse.eye(size), np.ones(cost.shape[1])),
            sparse.kron(np.ones(size), sparse.eye(cost.shape[1])),
        )
        for own, last in zip(sums, (-sparse.eye(size), None), strict=True):
            blocks.append([own if n == m else None for n in range(len(costs))] + [last])
        objective.append(weight * (cost - 2 * price).ravel())
    limits = np.concatenate([np.append(np.zeros(size), m.masses) for m in measures])
    found = linprog(np.concatenate([*objective, np.full(size, price)]), sparse.bmat(blocks), limits)
    return found.fun + price * alpha @ [m.masses.sum() for m in measures]


def assert_tv_proof(result, measures, costs_of, price, optimum):
    paid = 0
    for m, (measure, weight) in enumerate(zip(measures, result.weights, strict=True)):
        plan = result.plan(m).toarray()
        assert (plan >= 0).all() and (plan.sum(0) <= measure.masses + 1e-12).all()
        assert (plan.sum(1) <= result.masses + 1e-12).all()
        short = result.masses.sum() + measure.masses.sum() - 2 * plan.sum()
        paid += weight * ((plan * costs_of(result.points, measure.points)).sum() + price * short)
    assert paid == pytest.approx(result.objective, rel=1e-9)
    assert (result.history.lower_bound <= optimum * (1 + 1e-9)).all() and optimum <= result.objective * (
        1 + 1e-9
    )


@pytest.mark.parametrize("kind", ["free", "listed", "cityblock", "matrices"])
@given(SEEDS, st.sampled_from([0, 150, None]), st.booleans())
def test_tv_has_both_bounds_at_any_stop(kind, seed, stop, settles):
    random = np.random.default_rng(seed)
    count, dimension, price = (
        random.integers(2, 5),
        random.choice([1, 2, 3, 5, 9]),
        10 ** random.uniform(-1, 1.5),
    )
    sizes, alpha = random.integers(1, 5, count), shares(random.random(count) + 0.2)
    measures = [sb.Measure(random.normal(size=(n, dimension)), 3 * random.random(n) + 0.01) for n in sizes]
    rows = partial_means(measures, alpha) if kind == "free" else random.normal(size=(9, dimension))
    costs_of = (lambda x, y: ot.dist(x, y, "cityblock")) if kind in ("cityblock", "matrices") else squared
    costs = [costs_of(rows, m.points) for m in measures]
    options = (
        {}
        if kind == "free"
        else {"support": rows, "cost": {"listed": "sqeuclidean", "matrices": costs}.get(kind, kind)}
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(handover, "MOST_SECONDS", 60 * settles)
        result = sb.barycenter(measures, weights=alpha, unbalanced=sb.TV(price), max_iter=stop, **options)
    assert_tv_proof(result, measures, costs_of, price, tv_optimum(measures, alpha, costs, price))
    assert stop is not None or result.status == "converged"


def test_tv_leaves_outliers_out_and_resumes(tmp_path):
    random = np.random.default_rng(0)
    clouds = [
        sb.Measure(np.r_[random.normal(size=(57, 2)), random.normal(far, 1, (3, 2))])
        for far in ([30, 0], [0, 30], [-30, -30])
    ]
    whole = sb.barycenter(clouds, unbalanced=sb.TV(8))
    assert whole.status == "converged" and np.abs(whole.points).max() < 4
    assert whole.masses.sum() == pytest.approx(0.95, abs=0.01) and np.isnan(whole.map(0)[57:]).all()
    sb.barycenter(clouds, unbalanced=sb.TV(8), max_iter=50, store=tmp_path / "run")
    assert sb.resume(tmp_path / "run").objective <= whole.objective * (1 + 1e-4)
    with pytest.raises(sb.StoreError, match=r"TV\(price=8"):
        sb.barycenter(clouds, unbalanced=sb.TV(9), store=tmp_path / "run")


def test_tv_at_its_ends(tmp_path):
    apart = [sb.Measure([[x, 0.0]], [2.0]) for x in (0, 10, 30)]
    nothing = sb.barycenter(apart, unbalanced=sb.TV(1))
    assert (nothing.status, nothing.masses.sum(), nothing.objective) == ("converged", 0, pytest.approx(2))
    assert sb.barycenter(sb.datasets.point_clouds(3, 20), unbalanced=sb.TV(1e-6)).status == "converged"
    nothing.save(tmp_path / "a.png")
    images = sb.datasets.blobs(3, 8)
    assert sb.barycenter(images[[0, 0]], support="input", unbalanced=sb.TV(1)).gap == 0
    dear, balanced = (
        sb.barycenter(images, support="input", **own) for own in ({"unbalanced": sb.TV(1e3)}, {})
    )
    assert dear.objective == pytest.approx(balanced.objective, rel=2e-4)
    assert np.abs(dear.density() - balanced.density()).sum() < 0.1


@given(SEEDS, st.floats(0.5, 3), st.floats(0.5, 30), st.sampled_from([None, 20]))
def test_kl_is_pots(seed, reg, strength, block):
    random = np.random.default_rng(seed)
    histograms, weights = random.random((3, 15)) * [[1], [2], [5]], shares(random.random(3) + 0.1)
    cost = squared(*[np.arange(15.0)[:, None]] * 2)
    theirs = ot.barycenter_unbalanced(
        histograms.T, cost, reg, strength, weights=weights, numItermax=10**5, stopThr=1e-11
    )
    options = {"method": sb.IBP(reg), "unbalanced": sb.KL(strength), "tol": 1e-9, "block_size": block}
    ours = sb.barycenter(histograms, weights=weights, support="input", **options)
    np.testing.assert_allclose(ours.masses, theirs, rtol=1e-6)
    plans = [ours.plan(m).toarray() for m in range(3)]
    apart = [
        kl_div(p.sum(1), ours.masses).sum() + kl_div(p.sum(0), q).sum()
        for p, q in zip(plans, histograms, strict=True)
    ]
    assert ours.objective == pytest.approx(
        weights @ ((plans * cost).sum(axis=(1, 2)) + strength * np.array(apart))
    )
    assert (ours.status, ours.lower_bound) == ("converged", None)


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"unbalanced": sb.KL(1), "method": "mam-full"}, "can: mam, ibp"),
        ({"unbalanced": sb.KL(1), "support": "free"}, "listed support"),
        ({"unbalanced": sb.TV(1), "cost": sb.Power(3), "support": "free"}, "listed support"),
        ({"unbalanced": sb.KL(1), "constraint": sb.Mean([1])}, "but Bounds"),
        ({"unbalanced": sb.TV(1), "method": "ibp"}, "can: mam"),
        ({"unbalanced": sb.TV(1), "gamma": 1}, "combines"),
        ({"unbalanced": 1}, "TV"),
    ],
)
def test_a_model_that_cannot_be_served_is_refused(options, cause):
    with pytest.raises(sb.InputError, match=cause):
        sb.barycenter(np.ones((2, 3)), **{"support": "input"} | options)


@pytest.mark.needs_lp
def test_kls_default_blur_does_not_grow_with_the_masses():
    images, options = sb.datasets.blobs(3, 10), {"support": "input", "method": "ibp", "unbalanced": sb.KL(50)}
    unit, heavy = (sb.barycenter(k * images / images.sum(), **options) for k in (1, 1e6))
    np.testing.assert_allclose(heavy.masses / heavy.masses.sum(), unit.masses / unit.masses.sum(), atol=1e-6)


@pytest.mark.needs_lp
@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean"])
def test_kls_quick_plans_for_large_measures_cost_little_more(monkeypatch, cost):
    images = sb.datasets.textures(3, 20) * 400 + 0.2
    options = {"support": "input", "method": sb.IBP(reg=0.5), "unbalanced": sb.KL(50), "cost": cost}
    monkeypatch.setattr("streambary.methods.appraisal.EXACT_ARCS", 10**6)
    exact = sb.barycenter(images, **options)
    for name in ("EXACT_ARCS", "OFFERED_FROM", "COARSE_FROM"):
        monkeypatch.setattr(f"streambary.methods.appraisal.{name}", 100)
    quick = sb.barycenter(images, **options)
    assert exact.objective * (1 - 1e-9) <= quick.objective < 1.2 * exact.objective
    for axis in (0, 1):
        np.testing.assert_allclose(quick.plan(1).sum(axis=axis), exact.plan(1).sum(axis=axis), atol=1e-9)
