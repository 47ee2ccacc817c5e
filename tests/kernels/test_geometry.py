"""Trees, the repair across their cuts, envelopes between grids, and the Poisson solver."""

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streambary as sb
from references import shares, squared
from streambary.kernels import recut, refine
from streambary.kernels.trees import tree_order
from streambary.methods.rounding.cuts import Cuts
from streambary.problem.block import Block, Separable
from streambary.problem.measure import Grid
from streambary.problem.problem import Problem
from streambary.problem.support import Support

SEEDS = st.integers(0, 10**6)


@given(SEEDS, st.integers(1, 200), st.integers(1, 3))
def test_the_tree_order_halves_along_the_widest_axis(seed, count, dimension):
    points = np.random.default_rng(seed).integers(0, 9, (count, dimension)) * np.arange(1.0, dimension + 1)
    order = tree_order(points)
    assert sorted(order) == list(range(count))
    for depth in range(count.bit_length()):
        for j in range(1 << depth):
            first, middle, stop = ((2 * j + k) * count >> depth + 1 for k in range(3))
            if first < middle < stop:
                x = points[order, np.ptp(points[order[first:stop]], axis=0).argmax()]
                assert x[first:middle].max() <= x[middle:stop].min()


def repaired(points, p, atoms, row, atom, mass, v):
    cuts, room = Cuts.of(points, p), len(points)
    place = np.argsort(cuts.order).astype(np.int32)
    who, amount = np.pad(atom.astype(np.int32), (0, room)), np.pad(mass, (0, room))
    row, atom, mass = recut.recut(
        *cuts.tree, cuts.points, v[cuts.order], sb.Power(2).form, atoms, place[row], who, amount
    )
    plan = np.zeros((len(points), len(atoms)))
    plan[cuts.order[row], atom] = mass
    return plan


@given(SEEDS, st.integers(1, 3), st.sampled_from([1, 30]), st.booleans())
def test_a_recut_plan_has_both_marginals(seed, dimension, power, ties):
    random = np.random.default_rng(seed)
    points, atoms = (random.normal(size=(n, dimension)) for n in random.integers(1, 120, 2))
    points = points.round() if ties else points
    p, q = (shares(random.random(len(x)) ** power + 1e-15) for x in (points, atoms))
    row = random.integers(len(points), size=len(q))
    plan = repaired(points, p, atoms, row, np.arange(len(q)), q, random.normal(size=len(p)))
    assert plan.min() >= 0
    np.testing.assert_allclose(plan.sum(axis=0), q, rtol=1e-12)
    np.testing.assert_allclose(plan.sum(axis=1), p, rtol=1e-9, atol=1e-15)


@pytest.mark.parametrize("error", [1e-2, 1e-5])
def test_a_recut_costs_in_proportion_to_the_error(error):
    random = np.random.default_rng(0)
    points, atoms = random.random((300, 2)), random.random((200, 2)) + 1
    p, q, cost = shares(0.5 + random.random(300)), shares(0.5 + random.random(200)), squared(points, atoms)
    near, log = ot.emd(shares(p * (1 + error * random.normal(size=300))), q, cost, log=True)
    plan = repaired(points, p, atoms, *np.nonzero(near), near[near > 0], log["u"])
    assert -1e-12 < (plan * cost).sum() - ot.emd2(p, q, cost) < 0.02 * error


@given(SEEDS, st.integers(1, 3))
def test_envelopes_give_the_c_transforms_between_any_two_grids(seed, dimension):
    random = np.random.default_rng(seed)
    grid, other = (
        Grid.of(
            [
                random.choice([-1, 1]) * np.cumsum(0.1 + random.random(n))
                for n in random.integers(1, 9, dimension)
            ]
        )
        for _ in range(2)
    )
    images = random.random((2, *grid.shape)) * (random.random((2, *grid.shape)) < 0.6)
    images.reshape(2, -1)[:, 0] = 1
    problem = Problem([sb.Measure.on_grid(x, grid) for x in images], np.array([0.3, 0.7]), Support(other))
    rows = problem.rows.subset(np.flatnonzero(np.append(True, random.random(other.size - 1) < 0.7)))
    block = Block(problem, (0, 2))
    costs, dense = (
        Separable(block, rows, other),
        squared(rows.points, block.atoms) * block.weights[block.owner],
    )
    f, v = random.normal(size=len(block.masses)), random.normal(size=(2, rows.size))
    values, atoms = costs.near_atoms(f, 2)
    for m in range(2):
        scores = np.pad(
            np.where(block.owner == m, dense - f, np.inf), ((0, 0), (0, 1)), constant_values=np.inf
        )
        np.testing.assert_allclose(values[m, :, 0], scores.min(axis=1), atol=1e-12)
        np.testing.assert_allclose(values[m], np.take_along_axis(scores, atoms[m], 1), atol=1e-12)
    np.testing.assert_allclose(
        costs.best_rows(v)[0][:, 0], (dense - v[block.owner].T).min(axis=0), atol=1e-12
    )


def test_a_blend_follows_a_quadratic_far_more_closely_than_its_tangents():
    coarse = Grid.regular((12, 12), 2.0, 0.5).points()
    points = Grid.regular((16, 16), 1.0, 4.0).points()
    form, shift = np.array([[0.6, 0.3], [0.3, -0.4]]), np.array([40.0, -70.0])

    def value(x):
        return np.einsum("ij,jk,ik->i", x, form, x) + x @ shift

    rows = Support(coarse)
    parent, slope = rows.nearest(points).astype(np.int32), 2 * coarse @ form + shift
    found = refine.blend(points, parent, coarse, rows.neighbours(9), value(coarse), slope)
    tangents = value(coarse)[parent] + (slope[parent] * (points - coarse[parent])).sum(axis=1)
    assert np.abs(found - value(points)).max() < 0.2 * np.abs(tangents - value(points)).max()
