"""Caps that bind over whole regions."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import streambary as sb
from streambary.problem.regions import SLACK, Polytope


@pytest.mark.parametrize("block_size", [None, 8000])
@pytest.mark.parametrize("land", [0.0, 0.25])
def test_a_tight_cap_takes_few_steps(block_size, land):
    heights = gaussian_filter(np.random.default_rng(0).normal(size=(112, 112)), 6)
    sea = heights >= np.quantile(heights, land)
    stack, cap = (0.2 + sb.datasets.textures(3, 112)) * sea, 1.05 * sea / sea.sum()
    result = sb.barycenter(
        stack, support="input", constraint=sb.Bounds(upper=cap), tol=3e-4, block_size=block_size, max_iter=900
    )
    assert result.status == "converged" and (result.to_grid() <= cap * (1 + SLACK)).all()


@pytest.mark.parametrize("size", [70_001, 300_000])
def test_many_masses_at_their_cap_are_projected_without_an_lp(monkeypatch, size):
    monkeypatch.setattr(Polytope, "cheapest", None)
    region, random = Polytope.between(np.zeros(size), np.full(size, 1.05 / size)), np.random.default_rng(0)
    for _ in range(5):
        assert abs(region.feasible(random.dirichlet(np.full(size, 2.0))).sum() - 1) <= SLACK
