"""The entropic kernel's products against log-sum-exp over the whole cost matrix."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from streambary.methods.transport import gibbs
from streambary.problem import block, tables
from streambary.problem.problem import Problem

CASES = {
    "line": ((3, 17), "input", "sqeuclidean"),
    "image": ((3, 7, 5), "input", "sqeuclidean"),
    "lattice": ((3, 4, 6), "free", "sqeuclidean"),
    "volume": ((3, 3, 4, 5), "input", "cityblock"),
    "tiles": ((3, 7, 5), "input", "euclidean"),
}


@pytest.mark.parametrize("small", [False, True], ids=["whole", "pieces"])
@pytest.mark.parametrize("reg", [30, 0.3, 0.02, 1e-6])
@pytest.mark.parametrize("case", CASES)
def test_products_are_right_at_any_scale(case, reg, small, monkeypatch):
    if small:
        monkeypatch.setattr(gibbs, "BATCH_CELLS", 1)
        monkeypatch.setattr(gibbs, "KEPT_ENTRIES", 200)
        monkeypatch.setattr(tables, "SLAB_ENTRIES", 200)
    (shape, support, cost), rng = CASES[case], np.random.default_rng(0)
    images = rng.random(shape) * (rng.random(shape) < 0.6)
    problem = Problem.build(images, support=support, cost=cost).listed("ibp")
    part, points = block.Block(problem, (1, 3)), problem.rows.points
    kernel, table = gibbs.Gibbs(part, reg), cdist(part.atoms, points, cost) / reg
    for spread, empty in [(1, 0), (300, 0.3), (1e5, 0.9), (1, 1)]:
        b, a = (
            np.where(rng.random(size) < empty, -np.inf, spread * rng.normal(size=size))
            for size in (len(table), (2, len(points)))
        )
        rows = [logsumexp((b[:, None] - table)[part.owner == m], axis=0) for m in range(2)]
        close = {"rtol": 1e-12, "atol": 1e-9}
        np.testing.assert_allclose(kernel.to_rows(b), rows, **close)
        np.testing.assert_allclose(kernel.to_atoms(a), logsumexp(a[part.owner] - table, axis=1), **close)
        among = logsumexp(a[0] - cdist(points, points, cost) / reg, axis=1)
        np.testing.assert_allclose(gibbs.among_rows(problem, reg, a[0]), among, **close)
