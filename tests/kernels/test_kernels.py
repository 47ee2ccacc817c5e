"""Each kernel against a plain NumPy twin, or POT."""

import itertools

import numpy as np
import ot
from hypothesis import given
from hypothesis import strategies as st

from references import project_columns, shares, squared
from streambary.kernels import boxes, flow, nearest, pattern
from streambary.methods import transport

SEEDS = st.integers(0, 10**6)


@given(SEEDS, st.integers(1, 5), st.integers(1, 4), st.booleans())
def test_cheapest_partners(seed, dimension, k, ties):
    random = np.random.default_rng(seed)
    a, b = (4 * random.normal(size=(n, dimension)) for n in random.integers(1, 300, 2))
    potential = random.normal(size=len(b))
    if ties:
        a, b, potential = a.round(), b.round(), np.where(potential > 1, -np.inf, 0.0)
    values, partners = np.empty((len(a), k)), np.empty((len(a), k), np.int32)
    nearest.cheapest(a, nearest.spatial_order(a), b, potential, 0.3, values, partners)
    scores = np.pad(0.3 * squared(a, b) - potential, ((0, 0), (0, k)), constant_values=np.inf)
    np.testing.assert_allclose(values, np.sort(scores)[:, :k], atol=1e-12)
    np.testing.assert_allclose(np.take_along_axis(scores, partners, 1), values, atol=1e-12)


@given(SEEDS, st.integers(1, 3), st.sampled_from([1.0, 1e-9]))
def test_penalties_make_any_potentials_feasible(seed, dimension, accuracy):
    random = np.random.default_rng(seed)
    atoms = np.pad(random.uniform(-1, 1, (15, dimension)), ((0, 0), (0, 3 - dimension)))
    weights, f = shares(random.random(3) + 0.1), random.normal(0.1, 0.1, 15)
    box = np.concatenate([np.zeros(3), np.arange(3) < dimension])
    penalty, found = np.zeros(15), np.zeros((999, 4))
    boxes.search(atoms, np.arange(0, 16, 5), weights, f, box, accuracy, 1e-3, penalty, found)
    tuples = np.array(list(itertools.product(range(5), range(5, 10), range(10, 15))))
    means = np.einsum("m,kmd->kd", weights, atoms[tuples])
    reduced = ((atoms[tuples] - means[:, None]) ** 2).sum(axis=2) @ weights - f[tuples].sum(axis=1)
    assert (reduced - penalty[tuples].sum(axis=1)).min() >= -1e-12
    if accuracy < 1:
        assert (
            found[:, 3].min() <= 0.8 * min(reduced.min(), 0)
            and penalty.min() >= 1.5 * min(reduced.min(), 0) - 1e-9
        )


@given(SEEDS, st.floats(-50, 50), st.sampled_from([1e-12, 0.1, 40.0]))
def test_threshold_from_any_guess(seed, guess, mass):
    w = np.random.default_rng(seed).normal(size=1 + seed % 60).round(1)
    projected = np.maximum(w - pattern.threshold(w, mass, guess), 0)
    np.testing.assert_allclose(projected, project_columns(w[:, None], mass)[:, 0], atol=1e-13)


@given(SEEDS)
def test_a_step_on_the_full_pattern_is_algorithm_one(seed):
    random = np.random.default_rng(seed)
    theta, cost, masses = random.normal(size=(7, 4)), random.random((7, 4)), random.random(7)
    sizes, starts = np.array([3, 4]), np.array([0, 3, 7])
    sums = np.add.reduceat(theta, starts[:-1])
    p = shares(1 / sizes) @ sums
    shift = np.repeat((p - sums) / sizes[:, None], sizes, axis=0)
    plain = project_columns((theta + 2 * shift - cost).T, masses).T - shift
    anchor, after = random.normal(size=28), theta.flatten()
    share, row = np.repeat(1 / sizes[:, None], 4, axis=1), np.tile(np.arange(4, dtype=np.uint32), 7)
    ptr, pooled = np.arange(0, 29, 4), np.empty(4)
    pattern.step(
        starts,
        ptr,
        row,
        cost.ravel(),
        anchor,
        masses,
        share,
        np.empty((len(sizes), 0)),
        after,
        sums,
        np.zeros(7),
        p,
        0.25,
        pooled,
    )
    np.testing.assert_allclose(after, 0.25 * anchor + 0.75 * (2 * plain - theta).ravel(), atol=1e-12)
    np.testing.assert_allclose(pooled, (after.reshape(7, 4) / np.repeat(sizes, sizes)[:, None]).sum(axis=0))


@given(SEEDS, st.integers(1, 3), st.sampled_from([(2500, 10**6), (0, 10**6), (0, 0)]))
def test_every_route_to_exact_transport_matches_pot(monkeypatch, seed, dimension, limits):
    monkeypatch.setattr(transport, "SMALL", limits[0])
    monkeypatch.setattr(transport, "DENSE", limits[1])
    random = np.random.default_rng(seed)
    x, y = (1e-5 * random.normal(size=(n, dimension)) for n in random.integers(1, 50, 2))
    a, b, cost = shares(random.random(len(x))), shares(random.random(len(y))), squared(x, y)
    plan, optimum = transport.transport(x, a, y, b), 1e-10 * ot.emd2(a, b, 1e10 * cost)
    np.testing.assert_allclose(plan.cost, optimum, rtol=1e-9)
    np.testing.assert_allclose(
        a @ (cost - plan.potential).min(axis=1) + b @ plan.potential, optimum, rtol=1e-8
    )
    np.testing.assert_allclose(np.bincount(plan.column, plan.mass), b, atol=1e-14)


def test_a_flow_with_no_way_out_is_reported():
    source, target = np.array([0, 1, 1], np.int32), np.array([0, 0, 1], np.int32)
    mass, excess = np.array([0.9, 0.1, 0.0]), np.array([0.5, -0.5])
    shut = flow.balance(source, target, np.zeros(3), mass, np.zeros(2), excess, 2, 1e-16, 1000)
    assert shut.tolist() == [True, False] and mass.tolist() == [0.9, 0.0, 0.1]
