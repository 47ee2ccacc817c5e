"""The levels of clouds that are clustered in chunks, with chunks of a few atoms forced on small ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streambary as sb
from streambary import paged
from streambary.problem import clusters


@pytest.fixture(autouse=True, scope="module")
def tiny_chunks():
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"WHOLE_ATOMS": 60, "CHUNK_ATOMS": 100, "STRIDE": 4}.items():
            patch.setattr(clusters, name, value)
        patch.setattr(paged, "PAGED_BYTES", 3000)
        patch.setattr(paged, "WINDOW_BYTES", 1000)
        yield


@given(st.integers(0, 10**6), st.integers(1, 3), st.sampled_from([0, 8]))
def test_each_cluster_is_the_mean_of_its_children_in_one_measure(seed, dimension, decimals):
    random = np.random.default_rng(seed)
    starts = np.cumsum([0, *random.permutation([900, *random.choice([1, 7, 40, 250], 4)])])
    points = paged.kept(random.standard_t(2, (starts[-1], dimension)).round(decimals))
    fine = clusters.Cloud(points, paged.kept(random.random(len(points)) ** 4 + 1e-9), starts)
    for parent, _, coarse, _ in clusters.merges(fine, clusters.InTurn()):
        owners = [np.repeat(np.arange(5), np.diff(own.starts)) for own in (fine, coarse)]
        np.testing.assert_array_equal(owners[1][parent], owners[0])
        np.testing.assert_allclose(np.bincount(parent, fine.masses), coarse.masses)
        for before, after in zip(fine.points.T, coarse.points.T, strict=True):
            np.testing.assert_allclose(
                np.bincount(parent, fine.masses * before) / coarse.masses, after, atol=1e-9
            )
        assert len(coarse.masses) < len(fine.masses)
        fine = coarse
    assert len(fine.masses) == 5


def test_chunks_cluster_as_closely_as_the_whole_and_leave_a_small_measure_apart(monkeypatch):
    points = np.random.default_rng(0).standard_t(3, (4020, 2))
    masses = np.append(np.full(4000, 1 / 4000), np.full(20, 1 / 20))
    cloud = clusters.Cloud(points, masses, np.array([0, 4000, 4020]))
    chunked = clusters.merges(cloud, clusters.InTurn())[0]
    monkeypatch.setattr(clusters, "WHOLE_ATOMS", 10**6)
    whole = clusters.merges(cloud, clusters.InTurn())[0]
    lost = [masses @ ((points - own.coarse.points[own.parent]) ** 2).sum(axis=1) for own in (chunked, whole)]
    assert lost[0] != lost[1] and lost[0] < 1.25 * lost[1]
    assert np.diff(chunked.coarse.starts)[1] == 20 and abs(len(chunked.coarse.masses) - 1005) < 20


@pytest.mark.parametrize("options", [{}, {"support": "input", "cost": "euclidean"}], ids=["free", "listed"])
def test_a_run_on_such_levels_has_the_same_optimum(monkeypatch, options):
    measures = sb.datasets.point_clouds(3, 300)
    chunked = sb.barycenter(measures, tol=1e-3, **options)
    monkeypatch.setattr(clusters, "WHOLE_ATOMS", 10**6)
    whole = sb.barycenter(measures, tol=1e-3, **options)
    assert chunked.status == "converged" and chunked.objective != whole.objective
    assert chunked.lower_bound <= whole.objective and whole.lower_bound <= chunked.objective
