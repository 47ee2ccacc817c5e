import numpy as np
import pytest

import streambary as sb
from references import (
    assert_proof,
    constrained_optimum,
    fixed_optimum,
    project_columns,
    random_problem,
    revisited,
    shares,
    squared,
)

pytestmark = pytest.mark.both_ways

ALL = ["mam", "mam-full", "mam-r", "mam-h"]


def cases(measures, support, seed):
    """Each constraint, and the same for HiGHS."""
    random, rows = np.random.default_rng(seed), len(support)
    inside = shares(random.random(rows))
    upper, lower = np.where(np.arange(rows) % 4, 0.2, 0), 0.02 * (np.arange(rows) % 4 == 1)
    matrix = random.normal(size=(2, rows))
    masks = [random.random((rows, len(m.masses))) < 0.3 for m in measures]
    flat = [np.full(mask.shape, 0.12) for mask in masks]
    caps = [
        np.outer(inside, shares(m.masses)) * (1 + 3 * random.random(k.shape))
        for m, k in zip(measures, masks, strict=True)
    ]
    return {
        "bounds": (sb.Bounds(lower, upper), {"lower": lower, "upper": upper}),
        "mean": (sb.Mean(inside @ support), {"linear": (support.T, inside @ support)}),
        "both": (
            [sb.Linear(matrix, matrix @ inside), sb.Bounds(upper=0.3)],
            {"linear": (matrix, matrix @ inside), "upper": 0.3},
        ),
        "capacity": (sb.PlanCapacity(0.12), {"caps": flat}),
        "capacities": (
            [sb.PlanCapacity(caps), sb.Mean(inside @ support)],
            {"caps": caps, "linear": (support.T, inside @ support)},
        ),
        "forbidden": (sb.ForbiddenArcs(masks), {"caps": [np.where(mask, 0, np.inf) for mask in masks]}),
    }


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("kind", "method"),
    [(kind, method) for kind in ("bounds", "mean", "both") for method in ALL]
    + [(kind, method) for kind in ("capacity", "capacities", "forbidden") for method in ("mam", "mam-r")],
)
def test_convex_constraints_agree_with_highs(kind, method, seed):
    measures, weights, support = random_problem(seed + 10)
    constraint, plain = cases(measures, support, seed)[kind]
    optimum = constrained_optimum(measures, weights, [squared(support, m.points) for m in measures], **plain)
    assert optimum > 1.001 * fixed_optimum(measures, weights, support)
    tol = 1e-6 if method == "mam" else 1e-3
    for limit in (0, 7, 5000):
        result = sb.barycenter(
            measures,
            weights=weights,
            support=support,
            method=method,
            constraint=constraint,
            tol=tol,
            max_iter=limit,
        )
        assert_proof(result, measures, weights, optimum)
        assert (result.masses >= plain.get("lower", 0) - 1e-12).all()
        assert (result.masses <= plain.get("upper", 1) + 1e-12).all()
        if "linear" in plain:
            np.testing.assert_allclose(plain["linear"][0] @ result.masses, plain["linear"][1], atol=1e-10)
        for m, cap in enumerate(plain.get("caps", [])):
            assert (result.plan(m).toarray() <= cap).all()
    assert result.status == "converged" and result.gap <= tol


def test_capacities_clip_the_second_step():
    measures, weights, support = random_problem(3)
    options = {"weights": weights, "support": support, "tol": 0, "max_iter": 30}
    result = sb.barycenter(
        measures, method=sb.RevisitedMAM(rho=5), constraint=sb.PlanCapacity(0.1), **options
    )
    for m, theta in enumerate(revisited(measures, weights, support, 5, 30, cap=0.1)):
        np.testing.assert_allclose(result.theta(m), theta, atol=1e-10)


@pytest.mark.parametrize(("method", "support"), [("mam", "free"), ("mam-full", "input"), ("mam-h", "input")])
def test_few_atoms_claim_no_optimality(method, support):
    images = sb.datasets.nested_ellipses(3, 12, seed=3)
    result = sb.barycenter(images, support=support, method=method, constraint=sb.Sparsity(4))
    assert (result.status, result.lower_bound, result.gap) == ("stalled", None, None)
    assert 1 < np.count_nonzero(result.masses) <= 4
    assert_proof(result, [sb.Measure.from_grid(image) for image in images])
    assert result.objective < sb.barycenter(images, support=support, constraint=sb.Sparsity(2)).objective


def test_a_users_projection(tmp_path):
    measures, weights, support = random_problem(4)
    floor = 0.03

    def project(y):
        return floor + project_columns(y[:, None] - floor, 1 - floor * len(y))[:, 0]

    optimum = constrained_optimum(
        measures, weights, [squared(support, m.points) for m in measures], lower=floor
    )
    options = {"weights": weights, "support": support, "constraint": sb.Projection(project, convex=True)}
    assert_proof(
        sb.barycenter(measures, max_iter=5, store=tmp_path / "run", **options), measures, weights, optimum
    )
    assert sb.open_run(tmp_path / "run").iterations == 5
    with pytest.raises(sb.InputError, match="repeating the call"):
        sb.resume(tmp_path / "run")
    result = sb.barycenter(measures, store=tmp_path / "run", **options)
    assert result.status == "converged" and result.masses.min() >= floor - 1e-12
    assert_proof(result, measures, weights, optimum)
    assert sb.barycenter(measures, support=support, constraint=sb.Projection(project)).lower_bound is None
    with pytest.raises(sb.InputError, match="add up to 1"):
        sb.barycenter(measures, support=support, constraint=sb.Projection(lambda y: 2 * y))


LINE = np.arange(4.0)
PAIR = [sb.Measure(LINE), sb.Measure(LINE, [4, 3, 2, 1])]


@pytest.mark.parametrize(
    "constraint",
    [
        sb.Bounds(upper=0.2),
        sb.Bounds(lower=0.3),
        sb.Bounds([0.5, 0, 0, 0], [0.4, 1, 1, 1]),
        sb.Mean(3.5),
        [sb.Mean(1), sb.Mean(2)],
        [sb.Mean(2.9), sb.Bounds(upper=0.5)],
        sb.Linear(np.ones(4), 2),
        sb.PlanCapacity(0.05),
        sb.ForbiddenArcs(np.tile(LINE == 2, (4, 1))),
        sb.ForbiddenArcs(~np.eye(4, dtype=bool)),
    ],
)
def test_plainly_infeasible_constraints_are_refused(constraint):
    with pytest.raises(sb.InputError, match="infeasible"):
        sb.barycenter(PAIR, support="input", constraint=constraint)


def test_a_hidden_infeasibility_never_converges():
    halves = (LINE[:, None] < 2) != (LINE < 2)  # Each half keeps its mass, on which the measures disagree.
    with pytest.warns(UserWarning, match="may be infeasible"):
        result = sb.barycenter(PAIR, support="input", constraint=sb.ForbiddenArcs(halves))
    assert (result.status, result.objective, result.gap) == ("stalled", np.inf, None)
