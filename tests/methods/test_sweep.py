import numpy as np
import pytest

import streambary as sb
from references import algorithm_one, random_measures


@pytest.mark.parametrize("block_size", [None, 1, 3, 11])
@pytest.mark.parametrize("iterations", [1, 2, 50])
@pytest.mark.parametrize(("seed", "rho"), [(0, 0.3), (1, 7.0), (2, 900.0)])
def test_iterates_are_the_papers(seed, rho, iterations, block_size):
    measures, weights = random_measures(seed, dimension=1 + seed, count=4, most=9)
    support = np.random.default_rng(seed).normal(size=(700, 1 + seed))
    method = sb.FullMAM(rho=rho, start="zero")
    result = sb.barycenter(
        measures,
        weights=weights,
        support=support,
        method=method,
        tol=0,
        max_iter=iterations,
        block_size=block_size,
    )
    thetas, p = algorithm_one(measures, weights, support, rho, iterations)
    assert result.iterations == iterations
    np.testing.assert_allclose(result.masses, p, atol=1e-10, rtol=0)
    for m, theta in enumerate(thetas):
        assert result.theta(m).dims == ("point", "atom")
        np.testing.assert_allclose(result.theta(m), theta, atol=1e-10, rtol=0)


def test_small_pieces_and_skipped_tiles_change_nothing(monkeypatch):
    monkeypatch.setattr("streambary.methods.sweep.columns.PIECE", 1)
    monkeypatch.setattr("streambary.result.THETA_CHUNK", 3000)
    images = sb.datasets.nested_ellipses(3, 12, seed=1)
    result = sb.barycenter(images, method=sb.FullMAM(rho=3000, start="zero"), tol=0, max_iter=12)
    axis = np.linspace(0, 11, 34)
    lattice = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    thetas = algorithm_one([sb.Measure.from_grid(image) for image in images], None, lattice, 3000, 12)[0]
    assert len(result.theta(2).chunks[1]) > 1
    np.testing.assert_allclose(result.theta(2), thetas[2], atol=1e-10, rtol=0)


def test_clouds_with_no_lattice_are_told_what_to_pass():
    measures = [sb.Measure(cloud) for cloud in np.random.default_rng(0).random((6, 30, 2))]
    with pytest.raises(sb.InputError, match='support="input"'):
        sb.barycenter(measures, method="mam-full")
