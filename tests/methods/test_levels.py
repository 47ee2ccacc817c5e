"""The default method from coarse to fine, with the routes of large problems forced on small ones."""

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

import streambary as sb
from references import assert_proof, fixed_optimum, free_optimum, random_measures, shares, squared
from streambary.problem.levels import levels
from streambary.problem.problem import Problem

pytestmark = pytest.mark.both_ways

SEEDS = st.integers(0, 10**6)


@pytest.fixture
def as_if_large(monkeypatch):
    small = {
        "sizing.START_ATOMS": 0,
        "sizing.PATH_ATOMS": 0,
        "certifier.FEW_CELLS": 0,
        "loop.LARGE_ARCS": 0,
        "lattice.BOX_ATOMS": 1.5,
    }
    for name, value in small.items():
        monkeypatch.setattr(f"streambary.methods.mam.{name}", value)


def uneven_grids(seed, most=7):
    """Any shape and spacing, axes in either direction, and holes."""
    random = np.random.default_rng(seed)
    shape = random.integers(1, most + 1, 2) if seed % 3 else random.integers(1, 5, 3)
    spacing = 3 ** random.uniform(-1, 1, len(shape)) * random.choice([-1, 1], len(shape))
    images = random.random((3, *shape)) * (random.random((3, *shape)) < 0.7)
    images.reshape(3, -1)[:, 0] += 0.1
    return [sb.Measure.from_grid(x, spacing, 100) for x in images], random.random(3) + 0.02


@given(SEEDS, st.booleans())
def test_every_level_keeps_each_measures_mass_near_its_place(seed, gridded):
    measures = uneven_grids(seed, 30)[0] if gridded else random_measures(seed, most=300)[0]
    hierarchy = levels(Problem.build(measures))
    assert (hierarchy[-1].problem.sizes == 1).all()
    for fine, coarse in zip(hierarchy, (level.problem for level in hierarchy[1:]), strict=False):
        np.testing.assert_allclose(np.bincount(fine.parent, fine.problem.masses), coarse.masses)
        assert np.array_equal(coarse.owner[fine.parent], fine.problem.owner)
        if gridded:
            assert np.array_equal(coarse.grid.locate(fine.problem.atoms), coarse.cells[fine.parent])
        else:
            moments = [np.bincount(fine.parent, fine.problem.masses * x) for x in fine.problem.atoms.T]
            np.testing.assert_allclose(
                np.transpose(moments), coarse.masses[:, None] * coarse.atoms, atol=1e-12
            )


@pytest.mark.parametrize("seed", range(12))
def test_on_any_grid_the_bounds_hold_at_every_stop_and_close(as_if_large, seed):
    measures, weights = uneven_grids(seed)
    optimum = fixed_optimum(measures, weights, measures[0].grid.points())
    for limit in (0, 30, 170, None):
        result = sb.barycenter(measures, weights=weights, support="input", max_iter=limit)
        assert_proof(result, measures, weights, optimum)
        assert result.theta(0).shape == (len(result.masses), len(measures[0].masses))
    assert result.status == "converged" and (result.history.lower_bound <= optimum * (1 + 1e-8) + 1e-20).all()


@pytest.mark.parametrize("seed", range(8))
def test_on_clouds_the_bounds_hold_at_every_stop_and_close(as_if_large, seed):
    measures, weights = random_measures(seed, 2 + seed % 2, 3, most=20)
    points = None if seed < 4 else np.random.default_rng(seed).normal(size=(25, measures[0].dimension))
    optimum = free_optimum(measures, weights) if points is None else fixed_optimum(measures, weights, points)
    for limit in (0, 30, 170, None):
        result = sb.barycenter(
            measures, weights=weights, support="free" if points is None else points, max_iter=limit
        )
        assert_proof(result, measures, weights, optimum)
    assert result.status == "converged"


def test_shifted_copies_meet_in_the_middle():
    """The closed form: the barycenter of translates is the translate by their mean."""
    texture, stack, shifts = (
        sb.datasets.textures(1, 70)[0],
        np.zeros((3, 100, 90)),
        [(0, 0), (30, 3), (6, 18)],
    )
    for image, (down, across) in zip(stack, shifts, strict=True):
        image[down : down + 70, across : across + 70] = texture
    result, optimum = sb.barycenter(stack, support="input"), np.var(shifts, axis=0).sum()
    assert result.status == "converged" and result.lower_bound <= optimum <= result.objective * (1 + 1e-12)
    assert np.abs(result.to_grid()[12:82, 7:77] - shares(texture)).sum() < 0.1


def test_the_first_answer_is_a_full_picture_with_a_small_gap():
    stack = 0.2 + sb.datasets.textures(4, 160)
    first = sb.barycenter(stack, support="input", max_iter=0)
    assert first.gap < 0.1 and (first.to_grid() > 0).mean() > 0.9
    assert_proof(first, first.measures)


def test_the_lattices_close_a_gap_that_plain_steps_leave(monkeypatch):
    noise = 1 + 0.02 * np.random.default_rng(0).normal(size=(3, 64, 64))
    stack = noise * (0.2 + sb.datasets.textures(1, 64))
    result = sb.barycenter(stack, support="input", tol=1e-3, max_iter=2000)
    assert result.status == "converged"
    monkeypatch.setattr("streambary.methods.mam.lattice.BOX_ATOMS", 10**3)
    assert sb.barycenter(stack, support="input", tol=1e-3, max_iter=result.iterations).gap > 1e-2


@pytest.mark.parametrize("size", [94, 105])
def test_bells_that_the_frame_cuts_off_converge(size):
    """Free rows are sparse along the cut, and each must be allowed to take many atoms."""
    cells = np.indices((size, size)).T / size
    centres = np.array([[0.3, 0.3], [0.4, 0.7], [0.7, 0.5]])[:, None, None]
    widths = np.array([[0.1, 0.07], [0.06, 0.12], [0.09, 0.09]])[:, None, None]
    bells = np.exp(-(((cells - centres) / widths) ** 2).sum(axis=3) / 2)
    assert sb.barycenter(bells, max_iter=2000).status == "converged"


@pytest.mark.parametrize("seed", [0, 2])
def test_peaks_of_very_unequal_mass_converge_on_free_support(seed):
    """Rows that entered by the potentials of all but weightless atoms would upset the heavy ones'."""
    fields = gaussian_filter(np.random.default_rng(seed).normal(size=(4, 48, 48)), (0, 3, 3), mode="wrap")
    peaks = np.exp(6 * fields / fields.std(axis=(1, 2), keepdims=True))
    assert sb.barycenter(peaks, tol=1e-3, max_iter=2000).status == "converged"


def test_heavy_tails_converge():
    random = np.random.default_rng(0)
    clouds = [sb.Measure(random.standard_t(3, (3000, 2)) + m) for m in range(3)]
    assert sb.barycenter(clouds, tol=2e-3, max_iter=2500).status == "converged"


def test_a_run_resumes_bit_for_bit_from_every_step(as_if_large, tmp_path):
    stack, options = sb.datasets.textures(3, 14), {"support": "input", "tol": 1e-3}
    whole, stops = sb.barycenter(stack, **options), 0
    while (
        part := sb.barycenter(stack, store=tmp_path / "run", callback=lambda _: True, **options)
    ).status != "converged":
        stops += 1
    assert stops > 8 and (part.iterations, part.objective) == (whole.iterations, whole.objective)
    assert part.masses.tobytes() == whole.masses.tobytes()


@pytest.fixture
def no_exact_transport(monkeypatch):
    monkeypatch.setattr("streambary.methods.transport.pinned.is_large", lambda *_: True)


@pytest.mark.parametrize("kind", ["grids", "clouds", "mixed"])
def test_a_large_evaluation_is_within_its_tolerance_and_says_so(no_exact_transport, kind):
    images = [sb.Measure.from_grid(x) for x in sb.datasets.textures(3, 24)]
    clouds = [sb.Measure(12 + 8 * m.points, m.masses) for m in sb.datasets.point_clouds(3, 400)]
    candidate, measures = (
        (clouds if kind != "grids" else images)[0],
        (clouds if kind == "clouds" else images)[1:],
    )
    costs = [
        ot.emd2(shares(candidate.masses), shares(m.masses), squared(candidate.points, m.points))
        for m in measures
    ]
    exact = np.average(costs, weights=[1, 3])
    with pytest.warns(UserWarning, match="above the exact cost"):
        found = sb.evaluate(candidate, measures, [1, 3])
    assert exact * (1 - 1e-12) <= found <= exact * (1 + 1.001e-4)
    assert sb.evaluate(candidate, measures, [1, 3], tol=0) == pytest.approx(exact, rel=1e-9)


def test_the_frames_of_a_large_morph_are_barycenters_within_the_tolerance(no_exact_transport):
    first, last = (sb.Measure.from_grid(x) for x in sb.datasets.textures(2, 24))
    distance = ot.emd2(shares(first.masses), shares(last.masses), squared(first.points, last.points))
    frame = sb.interpolate([first, last], 5)[1]
    found = sb.evaluate(frame, [first, last], [3, 1], tol=0)
    assert 3 / 16 * distance * (1 - 1e-9) <= found <= 3 / 16 * distance * (1 + 1.001e-4)


@pytest.mark.parametrize("kind", ["grid", "free grid", "cloud", "listed cloud"])
def test_an_answer_lifted_in_tiles_is_feasible_and_about_as_good(monkeypatch, kind):
    monkeypatch.setattr("streambary.methods.mam.sizing.START_ATOMS", 500)
    measures = sb.datasets.point_clouds(3, 1500) if "cloud" in kind else sb.datasets.textures(3, 45)
    points = np.random.default_rng(0).uniform(-1.5, 1.5, (900, 2))
    options = {"weights": [1, 2, 3], "support": {"grid": "input", "listed cloud": points}.get(kind, "free")}
    whole, best = sb.barycenter(measures, max_iter=0, **options), sb.barycenter(measures, tol=3e-3, **options)
    monkeypatch.setattr("streambary.methods.mam.sizing.TILED_ATOMS", 0)
    monkeypatch.setattr("streambary.methods.mam.sizing.TILE_ATOMS", 600)
    monkeypatch.setattr("streambary.methods.mam.sizing.TILE_ROWS", 1)
    tiled = sb.barycenter(measures, max_iter=0, **options)
    assert len(tiled._standing.answer.plans) > 5
    assert_proof(tiled, tiled.measures, [1, 2, 3])
    assert tiled.lower_bound <= best.objective and best.lower_bound <= tiled.objective
    assert tiled.gap < 2 * whole.gap
    assert sb.barycenter(measures, tol=3e-3, **options).status == "converged"


def far_clusters(seed, size):
    random, corners = np.random.default_rng(seed), 40.0 * np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
    centres, counts = random.normal(corners, 6), random.multinomial(size, random.dirichlet([15] * 4, 4))
    return [sb.Measure(random.normal(np.repeat(centres, own, axis=0))) for own in counts]


@pytest.mark.parametrize("seed", range(3))
def test_coarse_levels_find_the_ways_between_far_clusters(seed):
    """Otherwise the finest level must, a few atoms a round, and takes thousands of steps."""
    assert sb.barycenter(far_clusters(seed, 12_000), tol=1e-3, max_iter=800).status == "converged"
