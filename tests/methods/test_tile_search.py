"""c-transforms across tiles, against a table of all costs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streambary as sb
from streambary.engine.executor import Context, InTask
from streambary.methods.mam.tile import atoms_at, for_rounds
from streambary.methods.mam.tiles import ghosts, search
from streambary.methods.mam.tiles.search import Published, Side
from streambary.problem.problem import Problem
from streambary.problem.tiling import Tiling


@settings(max_examples=60)
@given(
    st.integers(0, 10**6),
    st.integers(1, 3),
    st.booleans(),
    st.sampled_from([2, 2, 1, 3]),
    st.sampled_from([0, 0.01, 30]),
)
def test_each_side_finds_its_cheapest_partners_in_any_tile(seed, dimension, on_grid, power, roughness):
    random, shape = np.random.default_rng(seed), [(400,), (21, 17), (7, 8, 6)][dimension - 1]
    if on_grid:
        measures, support = random.random((2, *shape)) * (random.random((2, *shape)) < 0.8), "input"
    else:
        measures = [sb.Measure(1e3 + 10 * random.normal(size=(n, dimension)) ** 3) for n in (300, 5)]
        support = 1e3 + 10 * random.normal(size=(350, dimension))
    problem = Problem.build(measures, weights=[1, 3], support=support, cost=sb.Power(power))
    run, points = InTask(Context(), problem), problem.rows.points
    tiling = Tiling.of(points, points, 8, problem.rows.grid)
    territories = [tiling.territory(i, problem.rows) for i in range(len(tiling.low))]
    # Atoms need not lie in their tile's box, nor their partners in its neighbours'.
    homes = tiling.locate(problem.atoms + 3 * random.normal(size=dimension))
    homes[: len(territories)] = np.arange(len(territories))
    members = [np.flatnonzero(homes == i).astype(np.int32) for i in range(len(territories))]
    rows = [Side.of_rows(problem, own) for own in territories]
    atoms = [Side(problem, for_rounds(problem, atoms_at(problem, own))) for own in members]
    v = np.sin(points @ random.normal(size=(dimension, 2)) / 9).T * 20 + roughness * random.normal(
        size=(2, len(points))
    )
    v[:, random.random(len(points)) < 0.2] = -np.inf
    f = problem.atoms @ random.normal(size=dimension) + roughness * random.normal(size=len(homes))
    costs = (
        problem.weights[problem.owner, None]
        * np.linalg.norm(problem.atoms[:, None] - points, axis=2) ** power
    )

    published = Published.of(
        [search.publish(run, side, v[:, own.numbers]) for side, own in zip(rows, territories, strict=True)]
    )
    table = costs - v[problem.owner]
    for i, (side, own) in enumerate(zip(atoms, members, strict=True)):
        found = search.cheapest(i, side, published)
        ids = found.ids(i, found.partners[:, 0])
        best = [
            territories[t].numbers[at]
            for t, at in zip(ghosts.tiles_of(ids), ghosts.places_of(ids), strict=True)
        ]
        for values in (found.values[:, 0], table[own, best]):
            assert values == pytest.approx(table[own].min(axis=1), rel=1e-12, abs=1e-9)

    published = Published.of(
        [search.publish(run, side, f[own]) for side, own in zip(atoms, members, strict=True)]
    )
    least = np.minimum.reduceat(costs - f[:, None], problem.starts[:-1])
    for i, (side, own) in enumerate(zip(rows, territories, strict=True)):
        assert search.cheapest(i, side, published).values[:, :, 0] == pytest.approx(
            least[:, own.numbers], rel=1e-12, abs=1e-9
        )
