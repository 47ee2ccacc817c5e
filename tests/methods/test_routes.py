"""Which route gives the answer, and the routes that stand in for iterations."""

import json
from fractions import Fraction

import numpy as np
import ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streambary as sb
from exact import quantile_optimum
from references import assert_proof, free_optimum, shares, squared
from run.long_runs import bits, command, images_in
from streambary.datasets import blobs, point_clouds, textures
from work.problems import far_clusters

SEEDS = st.integers(0, 10**6)


@pytest.mark.parametrize(
    ("route", "measures", "options"),
    [
        ("iterations", blobs(3, 8), {"support": "input"}),
        ("iterations", blobs(3, 8), {"support": "input", "method": "ibp"}),
        ("iterations", blobs(3, 8), {"support": "input", "unbalanced": sb.TV(3), "tol": 1e-2}),
        ("quantiles", point_clouds(3, 9, 1), {}),
        ("quantiles", point_clouds(3, 9, 1), {"support": "input"}),
        ("transport", point_clouds(2, 9), {}),
        ("matching", point_clouds(3, 70, 9), {"max_iter": 0}),
        ("tuple-lp", point_clouds(3, 20, 9), {}),
        ("precise-lp", far_clusters(0), {"tol": 1e-10}),
        ("pattern-lp", blobs(6, 12), {"support": "input", "vertex": True}),
    ],
)
def test_the_summary_names_the_route(tmp_path, route, measures, options):
    result = sb.barycenter(measures, store=tmp_path / "run", **options)
    assert result.route == result.summary()["route"] == sb.open_run(tmp_path / "run").route == route


def test_so_does_the_command(tmp_path):
    words = "solve", images_in(tmp_path), "--store", tmp_path / "run", "--tol", "1e-2"
    assert json.loads(command(*words, "--json").stdout)["route"] == "iterations"
    assert ["route", "iterations"] in map(str.split, command(*words).stdout.splitlines())


@pytest.mark.both_ways
@pytest.mark.parametrize("support", ["free", "input"])
def test_without_its_step_only_an_lp_converges_and_the_route_says_so(monkeypatch, lp, support):
    def idle(arrays, average, *_):
        return np.zeros_like(average)

    monkeypatch.setattr("streambary.kernels.pattern.steps", idle)
    result = sb.barycenter(point_clouds(4, 12), support=support, tol=1e-6)
    assert (result.status, result.route) == (("converged", "tuple-lp") if lp else ("stalled", "iterations"))


@pytest.mark.parametrize("support", ["free", "input"])
@pytest.mark.parametrize("kind", ["equal", "unequal sizes", "normalized"])
@given(SEEDS, st.sampled_from([1e4, 1e7, 1e12]))
@settings(max_examples=6)
def test_a_far_atom_on_the_line_is_solved_at_once(support, kind, seed, far):
    random, measures = np.random.default_rng(seed), []
    for m in range(3):
        copies = 1 + m * (kind == "unequal sizes")
        points = np.append(random.normal(size=19 * copies), [far] * copies)
        # These tenths differ in their last bits, so a speck of mass does have to cross.
        masses = np.append(0.9 * shares(random.random(19)), 0.1) if kind == "normalized" else None
        measures.append(sb.Measure(points, masses))
    result = sb.barycenter(measures, support=support, tol=1e-9)
    optimum = quantile_optimum(measures, np.ones(3), None if support == "free" else result.points, 2)
    assert (result.status, result.route) == ("converged", "quantiles")
    assert Fraction(result.lower_bound) <= optimum <= Fraction(result.objective)
    assert_proof(result, measures)


def test_a_tighter_tolerance_resumes_on_exact_levels(tmp_path):
    random = np.random.default_rng(0)
    measures = [sb.Measure(np.append(random.normal(size=3000), [1e3] * 1000)) for _ in range(2)]
    first = sb.barycenter(measures, store=tmp_path / "run")
    assert first.gap > 1e-10 and sb.resume(tmp_path / "run", tol=1e-12).status == "converged"


@pytest.mark.parametrize(("step", "size"), [(86400, 200), (1e7, 80), (3e5, 500)])
def test_a_long_column_does_not_hide_the_other_ones(step, size):
    rest = np.random.default_rng(0).normal(size=(3, size, 3))
    measures = [sb.Measure(np.column_stack([step * np.arange(size), x])) for x in rest]
    result, optimum = sb.barycenter(measures), rest.var(axis=0).sum(axis=1).mean()
    assert result.status == "converged" and result.objective == pytest.approx(optimum, rel=1e-4)
    assert_proof(result, measures, None, optimum)


def test_nearly_flat_data_leaves_its_span_when_the_tolerance_asks_for_it(tmp_path):
    random = np.random.default_rng(0)
    clouds = np.pad(1e4 * random.normal(size=(8, 2)), ((0, 0), (0, 3))) + random.normal(size=(3, 8, 5)) * [
        1, 1, 1e-3, 1e-3, 1e-3,
    ]  # fmt: skip
    measures = [sb.Measure(x) for x in clouds]
    loose = sb.barycenter(measures, store=tmp_path / "run")
    tight = sb.resume(tmp_path / "run", tol=1e-8)
    assert (loose.status, tight.status) == ("converged", "converged") and loose.gap > 1e-8
    for result in (loose, tight):
        assert_proof(result, measures, None, clouds.var(axis=0).sum(axis=1).mean())


def test_a_small_problem_in_many_dimensions_lists_no_tuples():
    measures = point_clouds(3, 12, 8)
    result = sb.barycenter(measures, tol=1e-8)
    assert result._problem.support is None and result.status == "converged"
    assert_proof(result, measures, None, free_optimum(measures))


def gaussian_tails(seed):
    cells = np.indices((24, 24)) - np.random.default_rng(seed).uniform(6, 18, (2, 1, 1))
    return sb.Measure.from_grid(np.exp(-(cells**2).sum(axis=0) / 6))


def with_a_far_speck(cloud):
    return sb.Measure(np.vstack([cloud.points, [1e9, 0]]), np.append(cloud.masses, 1e-19))


PAIRS = {
    "images": lambda: list(map(sb.Measure.from_grid, textures(2, 24))),
    "volumes": lambda: list(map(sb.Measure.from_grid, textures(2, 8, 3))),
    "clouds": lambda: [point_clouds(1, 500)[0], point_clouds(1, 300, seed=1)[0]],
    "an image and a cloud": lambda: [gaussian_tails(0), point_clouds(1, 300)[0]],
    "a cloud on the other's grid": lambda: [
        sb.Measure(np.random.default_rng(0).integers(0, 24, (400, 2))),
        gaussian_tails(0),
    ],
    "tails": lambda: [gaussian_tails(0), gaussian_tails(1)],
}


@pytest.fixture
def every_pair_is_large(monkeypatch):
    monkeypatch.setattr("streambary.methods.reductions.pair.is_large", lambda *_: True)


@pytest.mark.parametrize("block_size", [None, 256])
@pytest.mark.parametrize("kind", PAIRS)
def test_a_large_pair_is_one_transport(every_pair_is_large, kind, block_size):
    first, second = measures = PAIRS[kind]()
    cost = ot.emd2(shares(first.masses), shares(second.masses), squared(first.points, second.points), 10**7)
    for limit in (0, None):
        result = sb.barycenter(measures, weights=[1, 3], block_size=block_size, max_iter=limit)
        assert_proof(result, measures, [1, 3], 3 / 16 * cost)
    assert (result.status, result.route) == ("converged", "transport")


def test_a_light_far_atom_of_a_large_pair_is_paid_for(every_pair_is_large):
    first, second = point_clouds(2, 300)
    measures = [with_a_far_speck(first), second]
    result = sb.barycenter(measures, max_iter=200)
    assert result.objective > 1e-19 * 1e18 / 4 + sb.barycenter([first, second]).lower_bound
    assert_proof(result, measures)


def test_a_large_pair_resumes_bit_for_bit_and_has_a_picture(every_pair_is_large, tmp_path):
    images, result = textures(2, 24) + 1e-4, None
    while result is None or result.status == "interrupted":
        result = sb.barycenter(images, store=tmp_path / "run", callback=lambda report: True)
    assert bits(result) == bits(sb.barycenter(images))
    assert result.density().sum() == pytest.approx(1) and np.isfinite(result.theta(0)).all()
