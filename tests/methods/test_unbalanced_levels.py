"""TV and KL by the default method, against a conic solver: with levels, limits, any cost and any price."""

import cvxpy
import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import kl_div

import streambary as sb
from references import shares, squared

SEEDS = st.integers(0, 10**6)
MODELS = pytest.mark.parametrize("model", [sb.TV, sb.KL])
pytestmark = pytest.mark.filterwarnings("ignore:The barycenter is empty")


def price_of(model):
    return model.price if isinstance(model, sb.TV) else model.strength


def optimum(measures, weights, costs, model, lower=0, upper=None):
    p, paid = cvxpy.Variable(len(costs[0])), 0
    rules = [p >= lower] + ([] if upper is None else [p <= upper])
    for measure, weight, cost in zip(measures, weights, costs, strict=True):
        plan = cvxpy.multiply(cvxpy.Variable(cost.shape, nonneg=True), cost < np.inf)
        paid += weight * cvxpy.sum(cvxpy.multiply(np.nan_to_num(cost, posinf=0), plan))
        for sums, due in ((cvxpy.sum(plan, axis=1), p), (cvxpy.sum(plan, axis=0), measure.masses)):
            apart = due - sums if isinstance(model, sb.TV) else cvxpy.kl_div(sums, due)
            paid += weight * price_of(model) * cvxpy.sum(apart)
            rules += [sums <= due] if isinstance(model, sb.TV) else []
    (problem := cvxpy.Problem(cvxpy.Minimize(paid), rules)).solve(solver="CLARABEL")
    return problem.solution.opt_val


def paid_by(result, costs):
    """The objective of the result's own plans."""
    model, paid = result.unbalanced, 0
    for m, (measure, weight) in enumerate(zip(result.measures, result.weights, strict=True)):
        plan = result.plan(m).toarray()
        assert (plan >= 0).all()
        paid += weight * plan[plan > 0] @ costs[m][plan > 0]
        for sums, due in ((plan.sum(1), result.masses), (plan.sum(0), measure.masses)):
            apart = np.abs(due - sums) if isinstance(model, sb.TV) else kl_div(sums, due)
            paid += weight * price_of(model) * apart.sum()
    return paid


def assert_proof(result, costs, best):
    assert paid_by(result, costs) == pytest.approx(result.objective, rel=1e-8)
    assert np.nanmax([0, *result.history.lower_bound]) <= best * (1 + 2e-6)
    assert best <= result.objective * (1 + 2e-6)


def case(random, kind):
    """Measures of unequal mass, their options, and their costs."""
    count, cost = random.integers(2, 5), str(random.choice(["sqeuclidean", "euclidean", "cityblock"]))
    if kind == "grid":
        shape = [(30,), (5, 7), (3, 3, 4)][random.integers(3)]
        images = (random.random((count, *shape)) - 0.3).clip(0) ** 2 * 8
        rows, options = np.indices(shape).reshape(len(shape), -1).T * 1.0, {"support": "input", "cost": cost}
        measures = [sb.Measure(rows[image > 0], image[image > 0]) for image in images.reshape(count, -1)]
        return images, measures, options, [ot.dist(rows, m.points, cost) for m in measures]
    dimension = random.choice([1, 2, 3, 5]) if kind == "clouds" else 2
    rows, sizes = 6 * random.random((35, dimension)), random.integers(1, 30, count)
    measures = [sb.Measure(6 * random.random((n, dimension)), 3 * random.random(n) + 0.01) for n in sizes]
    costs = [ot.dist(rows, measure.points, cost) for measure in measures]
    if kind == "metric":
        ways = [np.abs(rows[:, None] - measure.points) for measure in measures]
        costs, cost = [(np.minimum(way, 6 - way) ** 2).sum(axis=2) for way in ways], sb.Periodic(6)
    if kind == "matrices":
        cost = costs = [np.where(random.random(own.shape) < 0.3, np.inf, own) for own in costs]
        costs[0][:, 0] = np.inf
    return measures, measures, {"support": rows, "cost": cost}, costs


@MODELS
@pytest.mark.parametrize("kind", ["grid", "clouds", "metric", "matrices"])
@given(
    seed=SEEDS, stop=st.sampled_from([0, 120, None]), limits=st.sampled_from([None, "cap", "mask", "both"])
)
def test_both_bounds_hold_at_any_stop(model, kind, seed, stop, limits):
    random = np.random.default_rng(seed)
    given, measures, options, costs = case(random, kind)
    model, weights, size = (
        model(10 ** random.uniform(-0.5, 2)),
        random.random(len(costs)) + 0.2,
        len(costs[0]),
    )
    upper = {None: None, "cap": np.full(size, 0.5)}.get(limits, 100.0 * (random.random(size) < 0.7))
    lower = 0.1 * (upper > 0) * (random.random(size) < 0.3) if limits == "both" else 0
    options |= {"constraint": sb.Bounds(lower, upper)} if limits else {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("streambary.problem.sites.LEAST_ROWS", 1)
        patch.setattr("streambary.methods.lp.handover.MOST_SECONDS", 0)
        options |= {"block_size": 16 if seed % 4 == 0 else None, "max_iter": stop}
        result = sb.barycenter(given, weights=weights, unbalanced=model, **options)
    assert_proof(result, costs, optimum(measures, shares(weights), costs, model, lower, upper))
    assert stop is not None or result.status == "converged"
    assert not limits or ((lower <= result.masses) & (result.masses <= upper)).all()


@MODELS
@pytest.mark.parametrize("price", [1e-9, 1e-2, 1e4, 1e9])
@pytest.mark.parametrize("totals", [(1, 1, 1), (1, 2, 1e3)])
def test_any_price_converges(model, price, totals):
    images = sb.datasets.textures(3, 16) + 0.01
    images *= (np.array(totals) / images.sum(axis=(1, 2)))[:, None, None]
    result = sb.barycenter(images, support="input", unbalanced=model(price), max_iter=20_000)
    assert result.status == "converged"
    if price == 1e9 and len(set(totals)) == 1:
        assert result.objective == pytest.approx(sb.barycenter(images, support="input").objective, rel=3e-4)


def test_kl_is_the_limit_of_ibp():
    images, options = (
        sb.datasets.blobs(3, 8) * [[[1]], [[2]], [[4]]],
        {"support": "input", "unbalanced": sb.KL(8)},
    )
    exact = sb.barycenter(images, tol=1e-6, **options)
    blurred = [sb.barycenter(images, method=sb.IBP(reg), tol=1e-7, **options) for reg in (2, 0.4, 0.08)]
    above = np.array([own.objective for own in blurred]) / exact.lower_bound - 1
    assert above[0] > above[1] > above[2] > 0 and above[2] < 0.02


@MODELS
def test_evaluate_and_gradients_follow_the_model(model):
    random = np.random.default_rng(1)
    rows, weights = 4 * random.random((12, 2)), np.array([0.3, 0.3, 0.4])
    measures = [sb.Measure(4 * random.random((5, 2)), random.random(5) * [0, 1, 2, 1, 2]) for _ in range(3)]
    options = {"support": rows, "unbalanced": model(2), "tol": 1e-9}
    result = sb.barycenter(measures, weights=weights, **options)
    found = result.gradients()

    def slope(measure=measures[1], weights=weights):
        moved = sb.barycenter([measures[0], measure, measures[2]], weights=weights, **options)
        return pytest.approx((moved.objective - result.objective) / 1e-5, abs=2e-3)

    for atom, step in enumerate(1e-5 * np.eye(5)):
        assert found.masses[1][atom] == slope(sb.Measure(measures[1].points, measures[1].masses + step))
        shifted = measures[1].points + step[:, None] * [1, 0]
        assert found.points[1][atom, 0] == slope(sb.Measure(shifted, measures[1].masses))
    assert found.weights[0] == slope(weights=weights + np.array([1e-5, 0, 0]))


@MODELS
@pytest.mark.filterwarnings("ignore:Exact transport")
@pytest.mark.parametrize("large", [False, True])
def test_any_candidate_is_evaluated_under_a_model(model, large, monkeypatch):
    monkeypatch.setattr("streambary.methods.transport.pinned.is_large", lambda *_: large)
    images, measures, _, _ = case(random := np.random.default_rng(3), "grid")
    rows, p = measures[0].points, random.random(len(measures[0].points))
    costs, weights = [squared(rows, m.points) for m in measures], shares(np.ones(len(images)))
    found = sb.evaluate(sb.Measure(rows, p), images, unbalanced=model(3))
    assert found == pytest.approx(optimum(measures, weights, costs, model(3), p, p), rel=1.1e-4)
    result = sb.barycenter(images, support="input", unbalanced=model(3))
    assert result.lower_bound <= sb.evaluate(result, images) <= result.objective * (1 + 1.1e-4)


@pytest.mark.parametrize("support", ["free", "input"])
@given(seed=SEEDS)
def test_an_empty_barycenter_names_a_price_that_matches_some(support, seed):
    random = np.random.default_rng(seed)
    clouds = [sb.Measure(random.normal(size=(20, 2))) for _ in range(random.integers(3, 6))]
    with pytest.warns(UserWarning, match="is empty") as caught:
        assert not sb.barycenter(clouds, support=support, unbalanced=sb.TV(1e-9)).masses.any()
    price = float(str(caught[0].message).split("TV(")[1].split(")")[0])
    assert sb.barycenter(clouds, support=support, unbalanced=sb.TV(price)).masses.sum() > 0.1


@pytest.mark.parametrize(
    "options", [{"unbalanced": sb.TV(30)}, {"unbalanced": sb.KL(30), "support": "input"}]
)
def test_a_morph_keeps_the_masses(options):
    images = sb.datasets.blobs(2, 10)
    images *= (np.array([1, 4]) / images.sum(axis=(1, 2)))[:, None, None]
    totals = [frame.masses.sum() for frame in sb.interpolate(images, 4, **options)]
    assert totals[::3] == pytest.approx([1, 4]) and (np.diff(totals) > -1e-2).all()
    middle = sb.barycenter(images, weights=[2, 1], **options)
    assert totals[1] == pytest.approx(middle.masses.sum(), rel=1e-2)


def bells(seed, size, dimension):
    """Of unequal mass, with tails that fall below 1e-30."""
    random, cells = np.random.default_rng(seed), np.moveaxis(np.indices([size] * dimension), 0, -1) / size
    shape = 4, 2, *[1] * dimension, dimension
    ways = (cells - random.uniform(0.2, 0.8, shape)) / random.uniform(0.02, 0.06, shape)
    return np.exp(-(ways**2).sum(axis=-1) / 2).sum(axis=1)


@pytest.mark.parametrize("model", [sb.TV, sb.KL])
@pytest.mark.parametrize(("size", "dimension"), [(500, 1), (32, 2)])
@pytest.mark.parametrize(("seed", "reach"), [(0, 0.1), (1, 0.3), (2, 1.0)])
def test_thin_tails_converge_by_steps_alone(monkeypatch, model, size, dimension, seed, reach):
    monkeypatch.setattr("streambary.methods.lp.handover.MOST_SECONDS", 0)
    measures, unbalanced = bells(seed, size, dimension), model((reach * size) ** 2 / 2)
    result = sb.barycenter(measures, support="input", unbalanced=unbalanced, tol=1e-3, max_iter=15_000)
    assert result.status == "converged"


@pytest.mark.parametrize("seed", range(3))
def test_kl_proves_its_gap_among_masses_of_many_orders(seed):
    fields = np.exp(4 * np.random.default_rng(seed).normal(size=(5, 20, 20)))
    result = sb.barycenter(fields, support="input", unbalanced=sb.KL(4), tol=1e-3, max_iter=15_000)
    assert result.status == "converged"
