"""Each kernel against a plain NumPy twin, or POT."""

import itertools

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streambary as sb
from references import shares, squared
from streambary.kernels import boxes, flow, nearest, planes
from streambary.kernels.trees import tree_order
from streambary.methods.transport import exact

SEEDS = st.integers(0, 10**6)


@pytest.mark.parametrize("by_planes", [False, True])
@given(SEEDS, st.integers(1, 5), st.integers(1, 4), st.booleans())
def test_cheapest_partners(by_planes, seed, dimension, k, ties):
    random = np.random.default_rng(seed)
    a, b = (4 * random.normal(size=(n, dimension)) for n in random.integers(1, 300, 2))
    potential = random.normal(size=len(b))
    if ties:
        a, b, potential = a.round(), b.round(), np.where(potential > 1, -np.inf, 0.0)
    values, partners = np.empty((len(a), k)), np.empty((len(a), k), np.int32)
    if by_planes and dimension <= 3:
        clouds = (planes.Cloud(points, tree_order(points)) for points in (a, b))
        planes.cheapest(*clouds, potential, 0.3, planes.Ranks(values, partners), None)
    else:
        nearest.cheapest(a, nearest.spatial_order(a), b, potential, 0.3, values, partners)
    scores = np.pad(0.3 * squared(a, b) - potential, ((0, 0), (0, k)), constant_values=np.inf)
    np.testing.assert_allclose(values, np.sort(scores)[:, :k], atol=1e-12)
    np.testing.assert_allclose(np.take_along_axis(scores, partners, 1), values, atol=1e-12)


@pytest.mark.parametrize("norm", [1, 2])
@pytest.mark.parametrize("p", [1, 1.001, 1.5, 2.3, 3, 9])
@given(SEEDS, st.integers(1, 3), st.integers(1, 4), st.sampled_from(["noise", "transform", "ties"]))
def test_cheapest_partners_under_a_power(norm, p, seed, dimension, k, kind):
    random = np.random.default_rng(seed)
    a, b = (4 * random.normal(size=(n, dimension)) + random.normal() for n in random.integers(1, 600, 2))
    if kind == "ties":
        a, b = a.round(), b.round()
    costs = 0.3 * np.linalg.norm(a[:, None] - b, norm, axis=2) ** p
    potential = random.normal(size=len(b)) if kind == "noise" else costs[:3].min(axis=0)
    potential[1::7] = -np.inf
    values, partners = np.empty((len(a), k)), np.empty((len(a), k), np.int32)
    clouds = (planes.Cloud(points, tree_order(points)) for points in (a, b))
    planes.cheapest(*clouds, potential, 0.3, planes.Ranks(values, partners), sb.Power(p, norm).form)
    scores = np.pad(costs - potential, ((0, 0), (0, k)), constant_values=np.inf)
    np.testing.assert_allclose(values, np.sort(scores)[:, :k], atol=1e-14 * costs.max())
    np.testing.assert_allclose(np.take_along_axis(scores, partners, 1), values, atol=1e-14 * costs.max())


@given(SEEDS, st.sampled_from([0.0, 0.05, 1.0]))
def test_a_margin_loses_no_partner_within_it(seed, margin):
    random = np.random.default_rng(seed)
    a, b, potential = random.normal(size=(400, 2)), random.normal(size=(40, 2)), random.normal(size=40)
    values, partners = np.empty((400, 3)), np.empty((400, 3), np.int32)
    nearest.cheapest(a, tree_order(a), b, potential, 1.0, values, partners, margin)
    best = np.sort(squared(a, b) - potential)[:, :3]
    within = best - best[:, :1] <= margin
    np.testing.assert_allclose(values[within], best[within], atol=1e-12)


@given(SEEDS, st.integers(1, 3), st.sampled_from([1.0, 1e-9]), st.sampled_from([5, 30]), st.integers(1, 4))
def test_penalties_make_any_potentials_feasible(seed, dimension, accuracy, size, tasks):
    """Five atoms each are priced tuple by tuple, and thirty after some cuts."""
    random, starts = np.random.default_rng(seed), size * np.arange(4)
    atoms = np.pad(random.uniform(-1, 1, (3 * size, dimension)), ((0, 0), (0, 3 - dimension)))
    weights, f = shares(random.random(3) + 0.1), random.normal(0.5, 0.5, 3 * size) / size
    box = np.concatenate([np.zeros(3), np.arange(3) < dimension])
    penalty, found = np.zeros(3 * size), np.zeros((999, 4))
    priced = np.column_stack([atoms, f])
    shared = (accuracy, 2e-14), 1e-3
    for own, live in boxes.search(
        priced, starts, weights, box, *shared, penalty, found, (tasks > 1) * 3 * size // tasks
    )[1]:
        charged = np.zeros(len(live))
        boxes.search(priced[live], np.searchsorted(live, starts), weights, own, *shared, charged, found, 0)
        penalty[live] = np.minimum(penalty[live], charged)
    tuples = np.array(list(itertools.product(*map(range, starts, starts[1:]))))
    means = np.einsum("m,kmd->kd", weights, atoms[tuples])
    reduced = ((atoms[tuples] - means[:, None]) ** 2).sum(axis=2) @ weights - f[tuples].sum(axis=1)
    assert (reduced - penalty[tuples].sum(axis=1)).min() >= -1e-12
    if accuracy < 1:
        assert (
            found[:, 3].min() <= 0.8 * min(reduced.min(), 0)
            and penalty.min() >= 1.5 * min(reduced.min(), 0) - 1e-9
        )


@given(SEEDS, st.integers(1, 3), st.integers(5, 9))
def test_pricing_finds_a_mean_that_lies_between_two_boxes(seed, dimension, side):
    """Among copies of one grid, only one tuple gains: the same atom in each, on the middle plane."""
    random = np.random.default_rng(seed)
    step = 0.1 + random.random()
    cells = np.indices((2 * side + 1, *[3] * (dimension - 1))).reshape(dimension, -1).T
    points = np.pad(step * cells + random.random(dimension), ((0, 0), (0, 3 - dimension)))
    chosen = random.choice(np.flatnonzero(cells[:, 0] == side))
    f = 1e-3 * step**2 * np.where(np.arange(len(points)) == chosen, 1, -1)
    low, high = points.min(axis=0), points.max(axis=0)
    box, found = np.concatenate([(low + high) / 2, (high - low) / 2 * (1 + 2e-14)]), np.zeros((99, 4))
    priced, starts = np.tile(np.column_stack([points, f]), (3, 1)), len(points) * np.arange(4)
    boxes.search(priced, starts, np.full(3, 1 / 3), box, (1e-9, 2e-14), 1e-3, np.zeros(len(priced)), found, 0)
    np.testing.assert_allclose(found[found[:, 3].argmin()], [*points[chosen], -3 * f[chosen]], atol=1e-9)


@given(SEEDS, st.integers(1, 3), st.sampled_from([(2500, 10**6), (0, 10**6), (0, 0)]))
def test_every_route_to_exact_transport_matches_pot(monkeypatch, seed, dimension, limits):
    monkeypatch.setattr("streambary.methods.transport.network_simplex.SMALL", limits[0])
    monkeypatch.setattr(exact, "SPARSE_FROM", limits[1])
    random = np.random.default_rng(seed)
    x, y = (1e-5 * random.normal(size=(n, dimension)) for n in random.integers(1, 50, 2))
    a, b, cost = shares(random.random(len(x))), shares(random.random(len(y))), squared(x, y)
    plan, optimum = exact.transport(x, a, y, b), 1e-10 * ot.emd2(a, b, 1e10 * cost)
    np.testing.assert_allclose(plan.cost, optimum, rtol=1e-9)
    np.testing.assert_allclose(
        a @ (cost - plan.potential).min(axis=1) + b @ plan.potential, optimum, rtol=1e-8
    )
    np.testing.assert_allclose(np.bincount(plan.column, plan.mass), b, atol=1e-14)


def test_a_flow_with_no_way_out_is_reported():
    source, target = np.array([0, 1, 1], np.int32), np.array([0, 0, 1], np.int32)
    mass, excess = np.array([0.9, 0.1, 0.0]), np.array([0.5, -0.5])
    shut, _ = flow.balance(source, target, np.zeros(3), mass, np.zeros(2), excess, 2, 1e-16, 1000)
    assert shut.tolist() == [True, False] and mass.tolist() == [0.9, 0.0, 0.1]
