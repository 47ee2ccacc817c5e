"""Both bounds against an exact oracle, where costs, masses and distances span many orders of magnitude.

STREAMBARY_PROBLEMS=5000 runs that many random problems.
"""

import math
import os
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import streambary as sb
from exact import Case, wide_case
from references import assert_proof, constrained_optimum
from streambary.run.job import Job
from work.problems import light_and_far

PROBLEMS, BATCH = int(os.environ.get("STREAMBARY_PROBLEMS", 100)), 20
LISTED = ["mam-full", "mam-r", "mam-h", "ibp", "fast-ibp", "debiased", "smoothed-dual", "network"]
LISTED += [sb.SmoothedDual(reg=0), sb.IBP(proximal=True), sb.FastIBP(printed=True), sb.Network(adaptive=True)]
# The plans' sums are right to rounding, and so their cost may be this far below the optimum.
FEASIBLE = Fraction(1, 10**11)

pytestmark = pytest.mark.filterwarnings("ignore:No answer that meets")


def assert_bounds(result, optimum):
    history = result.history
    for lower in [result.lower_bound, *history.lower_bound.values]:
        assert math.isfinite(lower) and Fraction(lower) <= optimum
    for objective in [result.objective, *history.objective.values]:
        assert objective == math.inf or Fraction(objective) >= optimum * (1 - FEASIBLE)
    assert result.lower_bound <= result.objective
    if optimum > 0 and result.objective < math.inf:
        assert result.gap == (result.objective - result.lower_bound) / result.objective


def assert_solved(case, optimum, **options):
    result = case.solve(**options)
    assert_bounds(result, optimum)
    assert result.status == ("converged" if optimum < math.inf else "stalled") and result.iterations < 5000
    return result


def check(seed):
    case = wide_case(seed)
    optimum, limit = case.optimum(), [0, 1, 7, 30, 130][seed % 5]
    assert_solved(case, optimum, vertex=seed % 7 == 0)
    others = LISTED if case.options["support"] is not None else ["mam-full", "ibp", "moving-atoms"]
    method = others[seed // 5 % len(others)]
    if method == "debiased" and isinstance(case.options.get("cost"), list):
        method = "ibp"
    for each in ("mam", method):
        assert_bounds(case.solve(method=each, max_iter=limit), optimum)


@pytest.mark.parametrize("first", range(0, PROBLEMS, BATCH))
def test_random_problems(first):
    for seed in range(first, first + BATCH):
        try:
            check(seed)
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise


def banded(histograms, huge):
    bins = np.arange(float(len(histograms[0])))
    steps = np.abs(bins[:, None] - bins)
    options = {"support": bins[:, None], "cost": [np.where(steps > 1, huge, steps)] * len(histograms)}
    return Case([sb.Measure.from_grid(x) for x in histograms], options)


def on_own_points(clouds, weights, power):
    options = {
        "support": np.unique(clouds)[:, None].astype(float),
        "weights": weights,
        "cost": sb.Power(power),
    }
    return Case([sb.Measure(x) for x in clouds], options)


LIGHT = [
    ([(4, 1), (0, 1), (2, 4), (1000, 0)], [1, 1, 1, 1e-6]),
    ([(2, 0), (1, 3), (4, 3)],),
    ([(4, 0), (4, 0), (2, 1)],),
]
KNOWN = [
    (banded([[2, 4, 3, 5], [5, 2, 3, 2], [4, 4, 5, 5]], 1e15), 13 / 63),
    (banded([[2, 4, 3, 5], [5, 2, 3, 2], [4, 4, 5, 5]], np.inf), 13 / 63),
    (banded([[3, 3, 4], [5, 1, 1]], 1e13), 0.3357143),
    (on_own_points([[5, 4, 1001], [2, 2, 1002]], [1, 4], 6), 21.466667),
    (on_own_points([[4, 1, 10003], [3, 4, 10002]], [2, 1], 8), 257 / 9),
    (on_own_points([[4, 1, 1000002], [5, 1, 1000003], [3, 5, 1000003]], [1, 2, 4], 2), 2 / 3),
    (Case([sb.Measure(*m) for m in LIGHT], {}), 2.1475564),
]


@pytest.mark.parametrize(("case", "known"), KNOWN)
def test_known_optima(case, known):
    optimum = case.optimum()
    assert float(optimum) == pytest.approx(known, rel=2e-7)
    assert assert_solved(case, optimum).objective == pytest.approx(known, rel=1.01e-4)
    assert assert_solved(case, optimum, vertex=True).objective == pytest.approx(known, rel=2e-7)
    for method in ("smoothed-dual", "mam-full", "ibp"):
        assert_bounds(case.solve(method=method, max_iter=200), optimum)


@pytest.mark.parametrize("support", ["free", "input"])
def test_light_distant_atoms_converge(support):
    result = sb.barycenter(measures := light_and_far(50, 0), support=support)
    assert result.status == "converged" and result.iterations < 5000
    assert_proof(result, measures)


def test_gaussian_tails_converge_to_the_optimum_on_the_line():
    x = np.arange(80.0)
    stack = np.exp(-(((x - [[16], [40], [64]]) / [[1.6], [4], [2.4]]) ** 2) / 2)
    line = sb.barycenter(stack, support="input")
    result = sb.barycenter(stack, support="input", cost=(x[:, None] - x) ** 2)
    assert result.status == "converged" and result.iterations < 10_000
    assert result.lower_bound <= line.objective and line.lower_bound <= result.objective


@pytest.mark.parametrize("huge", [1e15, np.inf])
def test_a_band_of_allowed_moves_gives_the_optimum_without_the_others(huge):
    stack, steps = (
        np.random.default_rng(0).random((4, 120)) + 0.6,
        np.abs(np.arange(120.0)[:, None] - np.arange(120)),
    )
    measures = [sb.Measure.from_grid(x) for x in stack]
    optimum = constrained_optimum(measures, None, [steps] * 4, caps=[np.where(steps > 3, 0, np.inf)] * 4)
    result = sb.barycenter(stack, support="input", cost=np.where(steps > 3, huge, steps))
    assert result.status == "converged" and all(steps[result.plan(m).nonzero()].max() <= 3 for m in range(4))
    assert_proof(result, measures, None, optimum, [steps] * 4)


def test_an_atom_with_no_allowed_arc_is_refused():
    with pytest.raises(sb.InputError, match="every arc of atom 1 of measure 0"):
        sb.barycenter(np.array([[1, 1], [1, 2]]), support="input", cost=[[0, np.inf], [1, np.inf]])


@pytest.mark.parametrize("options", [{}, {"support": "input"}, {"support": "input", "cost": "euclidean"}])
def test_only_an_optimum_of_zero_has_a_gap_of_zero_without_its_bounds(options):
    points, masses = np.array([[0.1, 0.7], [1e9, 0.3], [2.2, 5.0]]), np.array([0.1, 0.2, 0.7])
    same = sb.barycenter([sb.Measure(points, k * masses) for k in (1, 3, 7)], **options)
    assert (same.status, same.gap) == ("converged", 0)
    moved = sb.barycenter(
        [sb.Measure(np.add(points, [0, k / 1024]), masses) for k in range(3)], max_iter=0, **options
    )
    assert moved.gap == (moved.objective - moved.lower_bound) / moved.objective > 0


def test_a_false_bound_would_show():
    result = sb.barycenter(sb.datasets.blobs(3, 8), support="input")
    standing = replace(result._standing, lower_bound=2 * result.objective)
    forged = sb.Result(Job(result._problem, sb.MAM()), replace(result._checkpoint, standing=standing), None)
    assert (forged.lower_bound, forged.gap) == (2 * result.objective, -1)


def test_evaluate_is_exact_beside_huge_costs():
    steps = np.abs(np.arange(60.0)[:, None] - np.arange(60))
    a, b = (sb.Measure.from_grid(np.random.default_rng(seed).random(60) + 1) for seed in (1, 2))
    expected = sb.evaluate(a, [b], cost="cityblock")
    assert sb.evaluate(a, [b], cost=np.where(steps > 5, 1e18, steps)) == pytest.approx(expected, rel=1e-9)
