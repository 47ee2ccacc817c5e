"""Column generation for exact transport, against POT's simplex on every arc and against HiGHS."""

import numpy as np
import ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse as matrices
from scipy.optimize import linprog

from references import shares, squared
from streambary.methods.transport import pairs, sparse

SEEDS = st.integers(0, 10**6)


@pytest.fixture(autouse=True)
def many_levels(monkeypatch):
    monkeypatch.setattr(sparse, "COARSEST_POINTS", 12)
    monkeypatch.setattr(sparse, "RIVALS", 2)


def sides(seed, dimension, kind):
    random = np.random.default_rng(seed)
    x, y = (random.normal(size=(n, dimension)) for n in random.integers(1, 150, 2))
    a, b = (shares(random.random(len(z)) ** (20 if kind == "light" else 1)) for z in (x, y))
    if kind == "ties":
        x, y, a, b = np.rint(2 * x), np.rint(2 * y), shares(np.ones(len(x))), shares(np.ones(len(y)))
    return x, a, y, b


@pytest.mark.parametrize("kind", ["plain", "light", "ties"])
@given(SEEDS, st.sampled_from([1, 2, 3, 7]), st.booleans())
def test_the_plan_and_the_potentials_are_optimal(kind, seed, dimension, kept):
    x, a, y, b = sides(seed, dimension, kind)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pairs, "KEPT_ENTRIES", 10**7 * kept)
        plan, cost = sparse.optimal_plan(pairs.squared_pairs(x, y), a, b), squared(x, y)
    optimum = pytest.approx(ot.emd2(a, b, cost), rel=1e-9, abs=1e-13)
    assert plan.cost == optimum and plan.mass @ cost[plan.row, plan.column] == optimum
    assert a @ (cost - plan.potential).min(axis=1) + b @ plan.potential == optimum
    np.testing.assert_allclose(np.bincount(plan.row, plan.mass, len(a)), a, atol=1e-14)
    np.testing.assert_allclose(np.bincount(plan.column, plan.mass, len(b)), b, atol=1e-14)


@given(SEEDS, st.sampled_from([2, 5]))
@settings(max_examples=12)
def test_far_clusters_of_equal_mass_cost_what_each_does_alone(seed, dimension):
    x, y = np.random.default_rng(seed).normal(size=(2, 70, dimension))
    x[:21], y[:21] = x[:21] + 1e7, y[:21] + 1e7
    parts = (slice(21), slice(21, None))
    expected = sum(len(x[own]) / 70 * ot.emd2([], [], squared(x[own], y[own])) for own in parts)
    found = sparse.optimal_plan(pairs.squared_pairs(x, y), np.full(70, 1 / 70), np.full(70, 1 / 70))
    assert found.cost == pytest.approx(expected, rel=1e-9)


@given(SEEDS, st.sampled_from([1, 2, 7]), st.sampled_from([1e-4, 0.1, 1.0, 100.0]))
def test_with_a_price_mass_may_stay_out(seed, dimension, price):
    x, a, y, b = sides(seed, dimension, "plain")
    a, b = 3 * a, (1 + seed % 5) * b
    sums = matrices.vstack(
        [
            matrices.kron(matrices.eye(len(a)), np.ones(len(b))),
            matrices.kron(np.ones(len(a)), matrices.eye(len(b))),
        ]
    )
    saved = linprog((squared(x, y) - 2 * price).ravel(), A_ub=sums, b_ub=np.append(a, b)).fun
    found = sparse.optimal_plan(pairs.squared_pairs(x, y), a, b, price)
    assert found.cost == pytest.approx(saved + price * (a.sum() + b.sum()), rel=1e-6)
