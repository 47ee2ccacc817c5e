"""The step on slices of arcs, against Algorithm 1 in plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from references import project_columns
from streambary.kernels import arcs, pattern

SEEDS = st.integers(0, 10**6)


def random_pattern(random, sizes, rows):
    """Each atom has an arc, and so has each cell."""
    owner = np.repeat(np.arange(len(sizes)), sizes)
    present = random.random((len(owner), rows)) < random.random((len(owner), 1))
    present[np.arange(len(owner)), random.integers(rows, size=len(owner))] = True
    present[np.cumsum(sizes) - 1] = True
    return owner, present


def sliced(present, owner, weights, theta, cost):
    ptr, row = np.append(0, np.cumsum(present.sum(axis=1))), np.nonzero(present)[1].astype(np.uint32)
    groups, slices, column = arcs.layout(ptr, owner)
    weight = np.append(weights, 1)[column]
    packed = arcs.pack(
        groups, slices, column, ptr, row, theta[present], cost[present], weight, owner, present.shape[1]
    )
    return groups, slices, column, weight, *packed


@pytest.mark.parametrize("sizes", [(3, 4), (1, 40, 2), (1100, 700, 5)])
@given(seed=SEEDS, guess=st.floats(-50, 50), lightest=st.sampled_from([1e-12, 0.1, 40.0]))
def test_a_step_is_algorithm_one_in_the_columns_metric(sizes, seed, guess, lightest):
    random, rows = np.random.default_rng(seed), 1 + seed % 9
    owner, present = random_pattern(random, sizes, rows)
    weights, masses = 0.2 + random.random(len(owner)), random.random(len(owner))
    masses[::3] = lightest
    theta, cost = (random.normal(size=present.shape).round(1) * present for _ in range(2))
    groups, slices, column, weight, cell, costs, start, held, sums = sliced(
        present, owner, weights, theta, cost
    )

    first = np.cumsum(sizes) - sizes
    n, totals = np.add.reduceat(weights[:, None] * present, first), np.add.reduceat(theta, first)
    np.testing.assert_allclose(held, n.ravel())
    p = (totals / n).sum(axis=0) / (1 / n).sum(axis=0)
    shift = ((p - totals) / n)[owner]
    target = np.where(present, theta / weights[:, None] + 2 * shift - cost, -1e3)
    plain = weights[:, None] * (project_columns(target.T, masses / weights).T - shift)
    expected = (0.25 * theta + 0.75 * (2 * plain - theta)) * present

    after, pooled, share = start.copy(), np.empty(rows), 1 / held
    scratch, tau = np.empty((2, n.size + 1)), np.full(len(column), guess)
    scaled = np.append(masses, 0)[column] / weight
    fixed = groups, slices, cell, costs, start, weight, scaled, share, np.empty(0)
    pattern.step(*fixed, after, sums, tau, scratch, p, 0.25, pooled)
    ptr, row, plan, *_ = arcs.unpack(
        groups, slices, column, cell, costs, start, weight, after, np.zeros(n.size + 1), owner, rows,
        np.full(len(owner), np.inf),
    )  # fmt: skip
    assert np.array_equal(np.diff(ptr), present.sum(axis=1)) and np.array_equal(row, np.nonzero(present)[1])
    np.testing.assert_allclose(plan, expected[present], atol=1e-10)
    np.testing.assert_allclose(pooled, (np.add.reduceat(expected, first) / n).sum(axis=0), atol=1e-10)
