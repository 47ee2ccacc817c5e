"""Which rows and arcs the next round gets, and the uneven data that depend on that."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streambary as sb
from streambary.kernels.arcs import Columns
from streambary.methods.mam import floods, rows
from streambary.methods.mam.models import Balanced
from streambary.problem.problem import Problem


@given(st.integers(0, 10**6))
def test_a_flooded_cell_admits_its_keenest_atoms(seed):
    random, atoms, size = np.random.default_rng(seed), 1200, 300
    first = np.repeat([0, size], atoms // 2)
    wanted = random.geometric(0.3, (atoms, 3)).clip(max=size) - 2
    gains, moved = random.normal(0.5, 1, wanted.shape), random.permutation(size) - 1
    old = Columns(np.arange(atoms + 1), random.integers(size, size=atoms).astype(np.uint32), np.ones(atoms))
    had = Counter(first[s] + moved[r] for s, r in enumerate(old.row) if moved[r] >= 0)
    expected, cells = np.zeros(wanted.shape, bool), first[:, None] + wanted
    for cell in range(2 * size):
        arcs = list(zip(*np.nonzero((cells == cell) & (wanted >= 0) & (gains > 0)), strict=True))
        if len(arcs) > (room := floods.FLOOD * (had[cell] + floods.SPARE_ARCS)):
            for arc in sorted(arcs, key=lambda arc: -gains[arc])[room:]:
                expected[arc] = True
    assert expected.any() and (floods.refused(first, wanted, gains, old, moved) == expected).all()


@pytest.mark.parametrize("seed", range(4))
def test_far_outliers_do_not_flood_the_pattern(seed):
    random = np.random.default_rng(seed)
    points = random.normal(size=(4, 3000, 2)) * np.where(random.random((4, 3000, 1)) < 0.003, 100, 1)
    assert sb.barycenter(list(map(sb.Measure, points)), tol=2e-3, max_iter=3000).status == "converged"


def test_a_listed_row_that_many_atoms_need_gets_them():
    random = np.random.default_rng(0)
    measures = list(map(sb.Measure, random.normal(size=(4, 4000, 2)) * random.uniform(0.5, 1.5, (4, 1, 2))))
    support = np.concatenate([random.normal(2, 0.3, (1000, 2)), random.normal(size=(12, 2))])
    assert sb.barycenter(measures, support=support, tol=1e-3, max_iter=3000).status == "converged"


@pytest.mark.parametrize(("entering", "staying"), [(1, 10), (9, 8)])
def test_idle_free_rows_stay_once_pricing_finds_few(entering, staying):
    problem, masses = Problem.build(sb.datasets.point_clouds(3, 5)), np.repeat([0, 1 / 8], [2, 8])
    assert len(rows.staying(problem, masses, np.ones((entering, 2)), 0)) == staying


def test_plans_that_agree_nowhere_keep_their_heavy_rows():
    model, mean = Balanced(Problem.build(sb.datasets.point_clouds(3, 5))), np.array([0.6, 0.39, 0.01])
    assert model.agreed(mean, 2 * mean**2, None, 0.4)[0].tolist() == [0.6, 0.39, 0]
