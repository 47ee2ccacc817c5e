"""`evaluate`, and the plans of measures without weight, under every kind of cost and model."""

import numpy as np
import ot
import pytest
from scipy.spatial.distance import cdist

import streambary as sb
from references import shares

STEPS = np.abs(np.arange(8.0)[:, None] - np.arange(8))
PATH = sb.Graph(np.eye(4, k=1))
VERTICES = np.arange(4.0)[:, None]


@pytest.mark.filterwarnings("ignore:The measures are too large")
@pytest.mark.parametrize("rows", [40, 199, 200])
@pytest.mark.parametrize("kind", ["periodic", "sphere", "graph"])
def test_a_large_evaluation_under_a_metric_holds_the_candidate_however_few_its_points(
    monkeypatch, kind, rows
):
    monkeypatch.setattr("streambary.methods.transport.pinned.is_large", lambda *_: True)
    x, random = np.linspace(0, 2, 201), np.random.default_rng(0)
    masses = np.arange(201) > 200 - rows
    samples = [np.unique(random.choice(x[(x >= a) & (x <= a + 1)], 300)) for a in (0, 0.5, 1)]
    expected = np.mean([ot.wasserstein_1d(x[masses], y, p=2) for y in samples])
    cost, place = {
        "periodic": (sb.Periodic(360), lambda y: y),
        "sphere": ("sphere", lambda y: np.column_stack([0 * y, np.degrees(y)])),
        "graph": (sb.Graph(0.01 * np.eye(201, k=1)), lambda y: y),
    }[kind]
    measures = [sb.Measure(place(x), np.isin(x, y)) for y in samples]
    assert sb.evaluate(sb.Measure(place(x), masses), measures, cost=cost) == pytest.approx(
        expected, rel=1.1e-4
    )


@pytest.mark.filterwarnings("ignore:The measures are too large")
def test_so_it_does_at_the_size_where_that_route_begins():
    x, samples = np.linspace(0, 2, 200), np.random.default_rng(0).random((3, 51_000)) + np.c_[[0, 0.5, 1]]
    found = sb.evaluate(
        sb.Measure(x, np.arange(200) > 0), list(map(sb.Measure, samples)), cost=sb.Periodic(360)
    )
    assert found == pytest.approx(np.mean([ot.wasserstein_1d(x[1:], y, p=2) for y in samples]), rel=1.1e-4)


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean", "cityblock", "periodic", "matrix"])
def test_exact_transport_between_hundreds_of_points_matches_pot(cost):
    a, b = sb.datasets.point_clouds(2, 600)
    table = cdist(a.points, b.points, cost if cost not in ("periodic", "matrix") else "sqeuclidean")
    given = {"periodic": sb.Periodic(1000), "matrix": table}.get(cost, cost)
    assert sb.evaluate(a, [b], cost=given) == pytest.approx(
        ot.emd2(shares(a.masses), shares(b.masses), table)
    )


def test_a_bare_candidate_is_refused_if_the_order_of_a_graphs_vertices_is_in_doubt():
    measures = [sb.Measure([0.0, 3.0]), sb.Measure([1.0, 2.0])]
    result = sb.barycenter(measures, support=VERTICES, cost=PATH, tol=1e-9)
    assert sb.evaluate(result, measures, cost=PATH) == pytest.approx(result.objective)
    with pytest.raises(sb.InputError, match="different orders"):
        sb.evaluate(sb.Measure(result.points, result.masses), measures, cost=PATH)
    with pytest.warns(UserWarning, match="in the order in which"):
        sb.evaluate(sb.Measure([0.0, 3.0]), measures, cost=PATH)


@pytest.mark.filterwarnings("error")
def test_measures_that_list_all_vertices_give_their_order():
    measures = [sb.Measure(VERTICES, [1, 0, 0, 1]), sb.Measure(VERTICES, [0, 1, 1, 0])]
    assert sb.evaluate(sb.Measure([3.0, 2.0, 1.0, 0.0]), measures, cost=PATH) == pytest.approx(0.5)


def test_arcs_of_infinite_cost_that_cannot_be_avoided_cost_that():
    left, right = (sb.Measure(np.arange(8.0), masses) for masses in (np.r_[3, [1] * 7], np.r_[[1] * 7, 3]))
    assert sb.evaluate(left, [right], cost=np.where(STEPS > 1, np.inf, STEPS)) == np.inf
    assert sb.evaluate(left, [right], cost=np.where(STEPS > 6, np.inf, STEPS)) == pytest.approx(1.4)
    assert sb.evaluate(sb.Measure([0.0]), [sb.Measure([0.0, 1.0])], cost=[[0, np.inf]]) == np.inf


@pytest.mark.parametrize("support", ["free", "input"])
def test_an_empty_tv_result_costs_the_price_of_all_mass(support):
    measures = [sb.Measure([100.0 * k], [1 + k / 10]) for k in range(3)]
    result = sb.barycenter(measures, unbalanced=sb.TV(2), support=support)
    assert not result.masses.any() and sb.evaluate(result, measures) == pytest.approx(2 * 1.1)


@pytest.mark.parametrize(
    "options", [{"support": "free"}, {}, {"cost": "euclidean"}, {"cost": sb.Periodic(9)}]
)
def test_any_tv_result_is_evaluated_under_its_model(options):
    images = sb.datasets.blobs(3, 12) * np.array([1, 1.3, 0.8])[:, None, None]
    result = sb.barycenter(images, unbalanced=sb.TV(2), tol=1e-3, **{"support": "input"} | options)
    found = sb.evaluate(result, images, cost=options.get("cost", "sqeuclidean"))
    assert result.lower_bound <= found <= result.objective


def weightless(cost, third, **options):
    stack = np.array([np.linspace(1, 2, 8), np.linspace(2, 1, 8), third])
    return stack, sb.barycenter(stack, weights=[1, 1, 0], support="input", cost=cost, **options)


@pytest.mark.parametrize("shared", [True, False])
def test_a_weightless_measures_plan_is_optimal_under_its_own_matrix(tmp_path, shared):
    # Staying put is forbidden, which is just what the squared distance would choose.
    own = np.where(STEPS == 0, np.inf, STEPS)
    stack, result = weightless(own if shared else [STEPS, STEPS, own], np.ones(8), store=tmp_path / "run")
    optimum = ot.emd2(result.masses, shares(stack[2]), own.clip(max=1e3))
    for each in (result, sb.open_run(tmp_path / "run")):
        plan = each.plan(2).tocoo()
        assert plan.data @ own[plan.row, plan.col] == pytest.approx(optimum)
        np.testing.assert_allclose(plan.sum(axis=1), result.masses, atol=1e-12)
    assert result.gradients().weights[2] == pytest.approx((optimum - result.objective) / 2, rel=1e-6)


def test_a_weightless_measure_that_no_allowed_plan_reaches_is_refused():
    with pytest.raises(sb.InputError, match="no plan on allowed arcs"):
        weightless(np.where(STEPS > 1, np.inf, STEPS), np.r_[99, [1] * 7])[1].plan(2)
    with pytest.raises(sb.InputError, match="which arcs"):
        weightless(STEPS, np.ones(8), constraint=sb.ForbiddenArcs(STEPS > 2), max_iter=20)[1].plan(2)


def test_a_weightless_measure_needs_no_matrix():
    result = weightless([STEPS, STEPS, None], np.ones(8))[1]
    assert result.status == "converged" and result.plan(2).sum() == pytest.approx(1)
