"""Patterns that are divided into tiles, with tiles of a few atoms forced on small problems."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import streambary as sb
from references import assert_proof, constrained_optimum, fixed_optimum, free_optimum, squared
from streambary.engine import memory
from streambary.engine.executor import Context, Executor, InTask
from streambary.methods.mam import hierarchy
from streambary.methods.mam.layouts.by_measures import ByMeasures
from streambary.methods.mam.state import TiledState
from streambary.methods.mam.tile import Tile
from streambary.methods.mam.tiles import balance, limits, repair, retiling
from streambary.problem.measure import Grid
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.problem.tiling import Tiling
from streambary.store.refs import refs_in

SEEDS = st.integers(0, 10**6)


@pytest.fixture(autouse=True, scope="module")
def tiny_tiles():
    """No LP takes over, since that would hide a fault in the tiles."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("streambary.problem.division.LEAST_PART", 4)
        patch.setattr("streambary.methods.lp.handover.MOST_SECONDS", 0)
        patch.setattr("streambary.methods.mam.sizing.START_ATOMS", 0)
        patch.setattr("streambary.methods.mam.lattice.BOX_ATOMS", 2)
        yield


def tiles(result):
    state = result._standing.state
    return len(state.tiles) if isinstance(state, TiledState) else 0


def clouds(random, sizes, dimension=2):
    return [sb.Measure(random.normal(size=(n, dimension)), 0.1 + random.random(n)) for n in sizes]


@pytest.mark.parametrize("kind", ["grid", "volume", "free cloud", "listed cloud", "mixed sizes"])
def test_the_bounds_hold_at_every_stop_and_close(kind):
    random, support, weights = np.random.default_rng(len(kind)), "free", [1, 2, 3]
    measures = clouds(random, (30, 1, 5) if kind == "mixed sizes" else (20, 17, 12))
    if kind in ("grid", "volume"):
        stack = sb.datasets.textures(3, 7) if kind == "grid" else random.random((3, 4, 3, 4))
        measures, support = [sb.Measure.from_grid(x) for x in stack], "input"
        optimum = fixed_optimum(measures, weights, measures[0].grid.points())
    elif kind == "listed cloud":
        optimum = fixed_optimum(measures, weights, support := random.normal(size=(30, 2)))
    else:
        optimum = free_optimum(measures, weights)
    for limit in (0, 170, None):
        result = sb.barycenter(measures, weights=weights, support=support, block_size=15, max_iter=limit)
        assert_proof(result, measures, weights, optimum)
    assert result.status == "converged" and tiles(result) >= 3


@settings(max_examples=12)
@given(SEEDS, st.integers(2, 3), st.booleans())
def test_the_bounds_hold_on_clusters_far_apart(seed, dimension, is_free):
    random = np.random.default_rng(seed)
    centres = 30 * random.normal(size=(3, dimension))
    measures = [
        sb.Measure(random.normal(centres[random.integers(3, size=n)]), random.random(n) ** 6 + 1e-9)
        for n in (17, *random.integers(2, 9, 2))
    ]
    support = "free" if is_free else random.normal(centres[random.integers(3, size=25)], 5)
    result = sb.barycenter(measures, support=support, block_size=12, max_iter=int(random.integers(500)))
    assert_proof(
        result, measures, None, free_optimum(measures) if is_free else fixed_optimum(measures, None, support)
    )


@pytest.mark.parametrize(
    "options",
    [
        {"unbalanced": sb.TV(3.0)},
        {"unbalanced": sb.TV(3.0), "support": "free"},
        {"unbalanced": sb.KL(3.0)},
        {"unbalanced": sb.KL(3.0), "constraint": sb.Bounds(upper=0.7)},
        {"cost": "euclidean"},
        {"cost": sb.Power(3)},
        {"constraint": sb.Bounds(upper=np.arange(64) % 5 > 0)},
    ],
    ids=str,
)
def test_every_model_has_the_optimum_that_it_has_undivided(options):
    stack, options = 0.1 + sb.datasets.textures(3, 8), {"support": "input", "tol": 1e-3} | options
    whole, tiled = (sb.barycenter(stack, block_size=size, **options) for size in (None, 50))
    assert tiled.status == "converged" and tiles(tiled) >= 3 and not tiles(whole)
    assert tiled.lower_bound <= whole.objective and whole.lower_bound <= tiled.objective


def test_a_cap_holds_across_tiles():
    measures = [sb.Measure.from_grid(x) for x in 0.1 + sb.datasets.textures(3, 7)]
    costs = [squared(measures[0].points, measure.points) for measure in measures]
    result = sb.barycenter(
        measures, support="input", constraint=sb.Bounds(upper=0.024), block_size=40, tol=1e-3
    )
    assert_proof(result, measures, None, constrained_optimum(measures, None, costs, upper=0.024))
    assert result.status == "converged" and tiles(result) >= 3 and result.masses.max() <= 0.024 + 1e-16


@given(SEEDS, st.floats(1.0001, 3), st.floats(0, 0.99))
def test_limits_are_met_and_priced_in_tiles_as_on_all_rows(seed, most, least):
    random, size = np.random.default_rng(seed), 3000
    upper = random.random(size) * (random.random(size) < 0.9)
    lower, upper = (share * upper / upper.sum() for share in (least, most))
    problem = Problem.build(np.ones((2, size)), support="input", constraint=sb.Bounds(lower, upper))
    run, parts = InTask(Context(), problem), np.array_split(random.permutation(size), 3)
    masses = random.dirichlet(np.full(size, random.choice([0.05, 5]))) * random.uniform(0.5, 2)
    given = [Tile(0, len(own), None, run.put(numbers=own, masses=masses[own]), None) for own in parts]
    for own, tile in zip(parts, limits.constrained(run, given), strict=True):
        masses[own] = tile.rows.load()["masses"]
    assert (lower <= masses).all() and (masses <= upper).all() and abs(masses.sum() - 1) < 1e-14
    drift = random.normal(size=size) * (random.random(size) < random.random())
    found = limits.least(run, [limits.multiplier(run, own, drift[own]) for own in parts])
    optimum = linprog(drift, A_eq=np.ones((1, size)), b_eq=[1], bounds=np.column_stack([lower, upper])).fun
    assert optimum - 1e-3 < found <= optimum + 1e-9


def test_a_mask_may_cover_the_nearest_row_of_every_coarse_one():
    stack, is_open = 0.1 + sb.datasets.textures(3, 16), np.zeros((16, 16))
    is_open[1::2, 1::2] = 1
    options = {"support": "input", "constraint": sb.Bounds(upper=is_open), "tol": 1e-3}
    whole, tiled = (sb.barycenter(stack, block_size=size, **options) for size in (None, 200))
    assert tiled.status == "converged" and tiles(tiled) >= 3
    assert tiled.lower_bound <= whole.objective and whole.lower_bound <= tiled.objective


def test_tiles_take_the_steps_of_the_undivided_pattern(monkeypatch):
    """Both start their first round on the finest level from the same plans and potentials."""
    monkeypatch.setattr("streambary.methods.mam.sizing.START_ATOMS", 10**6)
    # Tiles repair on their own, and find other runners-up, which would give them other arcs.
    monkeypatch.setattr("streambary.methods.mam.pattern.RIVALS", 1)
    monkeypatch.setattr("streambary.methods.mam.parameters.Parameters.may_be_infeasible", False)
    measures, lift = clouds(np.random.default_rng(0), (90, 100, 110)), hierarchy.Hierarchy.lift
    options = {"support": np.random.default_rng(1).normal(size=(120, 2)), "max_iter": 20}

    def then_tiled(self, run, standing):
        state = (standing := lift(self, run, standing)).state
        tiling, own = retiling.retiled(run, retiling.from_blocks(run, state), 4, run.problem)
        entering = [
            np.flatnonzero(np.isin(tiling.territory(i, run.problem.rows).numbers, state.entering))
            for i in range(4)
        ]
        own = [
            replace(tile, entering=[run.put(place=at)])
            for tile, at in zip(run.map(retiling.ready, own), entering, strict=True)
        ]
        return replace(standing, state=TiledState(tiling, own, state.parameters))

    monkeypatch.setattr("streambary.methods.mam.lattice.BOX_ATOMS", 10**3)
    whole = sb.barycenter(measures, **options)
    monkeypatch.setattr(hierarchy.Hierarchy, "lift", then_tiled)
    tiled = sb.barycenter(measures, **options)
    assert tiles(tiled) == 4 and tiled._standing.state.is_stepping
    np.testing.assert_allclose(tiled.theta(1).values, whole.theta(1).values, atol=1e-6)


@pytest.mark.parametrize("support", ["input", "free"])
def test_threads_memory_and_stops_do_not_change_the_answer(monkeypatch, tmp_path, support):
    stack, options = (
        0.1 + sb.datasets.textures(3, 10),
        {"support": support, "block_size": 80, "max_iter": 850, "tol": 1e-9},
    )
    plain = sb.barycenter(stack, workers=1, **options)
    monkeypatch.setattr("streambary.engine.executor.THREAD_BYTES", 1)
    monkeypatch.setattr("streambary.methods.mam.loop.LARGE_ARCS", 0)
    threaded = sb.barycenter(stack, workers=2, **options)
    while (
        resumed := sb.barycenter(stack, store=tmp_path / "run", callback=lambda _: True, **options)
    ).status == "interrupted":
        pass
    monkeypatch.setattr(Executor, "_shortfall", lambda self: 1 << 40)
    monkeypatch.setattr(Executor, "_stepwise", None)
    for other in (threaded, resumed, sb.barycenter(stack, workers=2, **options)):
        assert (other.objective, other.lower_bound) == (plain.objective, plain.lower_bound)
        assert other.masses.tobytes() == plain.masses.tobytes()
    assert tiles(plain) >= 3


def test_steps_that_cannot_be_paged_go_through_the_store(monkeypatch):
    monkeypatch.setattr("streambary.methods.mam.sizing.START_ATOMS", 10**6)
    stack, options = sb.datasets.textures(3, 10), {"support": "input", "block_size": 80, "max_iter": 3}
    plain = sb.barycenter(stack, **options)
    monkeypatch.setattr(Executor, "_shortfall", lambda self: 1 << 40)
    monkeypatch.setattr("streambary.paged.MOST_MAPS", 0)
    np.testing.assert_array_equal(sb.barycenter(stack, **options).theta(0), plain.theta(0))


def test_a_run_near_its_cap_hands_pages_back_between_tasks_that_keep_nothing(monkeypatch):
    run, used = Executor(None, None, 10**9, 1), [5 * 10**8]
    monkeypatch.setattr(memory, "resident", lambda: used[-1])
    monkeypatch.setattr(memory, "trim", lambda: used.append(5 * 10**8))
    run.reserve(memory.Needs(0, 10**8, 0))
    run.wrote = True
    run.map(lambda context, item: used.append(used[-1] + 10**8), range(20))
    run.close()
    assert 8 * 10**8 < max(used) <= 10**9


def test_steps_leave_the_compressed_columns_alone(monkeypatch):
    """Under a cap those would take the room of the slices."""
    held, lockstep = set(), Executor.lockstep

    def watched(run, start, items, *rest):
        held.update(name for ref in refs_in(items) for name in ref.load())
        return lockstep(run, start, items, *rest)

    monkeypatch.setattr(Executor, "lockstep", watched)
    sb.barycenter(0.1 + sb.datasets.textures(3, 10), support="input", block_size=80, max_iter=500)
    assert "anchor" in held and not held & {"ptr", "row"}


def test_the_gradients_and_a_vertex_come_from_tiles_too():
    measures = clouds(np.random.default_rng(0), (20, 17, 12))
    options = {"support": np.random.default_rng(1).normal(size=(30, 2)), "block_size": 16}
    exact, tiled = (
        sb.barycenter(measures, vertex=True, **options),
        sb.barycenter(measures, tol=1e-7, **options),
    )
    assert exact.objective == pytest.approx(fixed_optimum(measures, None, options["support"]), rel=1e-8)
    assert tiles(tiled) >= 3
    np.testing.assert_allclose(tiled.gradients().weights, exact.gradients().weights, atol=1e-3)


@given(SEEDS, st.integers(1, 3), st.booleans())
def test_territories_share_out_the_rows_and_each_has_a_sample(seed, dimension, on_grid):
    random = np.random.default_rng(seed)
    grid = Grid.of(
        [np.sort(random.normal(size=n))[:: random.choice([-1, 1])] for n in random.integers(1, 9, dimension)]
    )
    support = Support(grid if on_grid else random.normal(size=(40, dimension)).round(1))
    samples = support.points[random.integers(support.size, size=30)]
    tiling = Tiling.of(samples, samples, 8, support.grid)
    located = tiling.locate(support.points)
    for index in range(len(tiling.low)):
        np.testing.assert_array_equal(
            tiling.territory(index, support).numbers, np.flatnonzero(located == index)
        )
    assert set(tiling.locate(samples)) == set(range(len(tiling.low)))


@given(SEEDS, st.integers(1, 12))
def test_handovers_give_each_tile_what_it_wants_and_take_no_more_than_it_has(seed, count):
    random = np.random.default_rng(seed)
    held, wanted = random.dirichlet(np.full(count, 0.3), 2), np.tile(random.dirichlet(np.ones(count)), (2, 1))
    seams = random.random((count, count)) * (random.random((count, count)) < 0.2) * ~np.eye(count, dtype=bool)
    for own, flows in zip(
        held, balance.handovers(held, wanted, seams, random.random((count, 2))), strict=True
    ):
        assert flows.min() >= 0 and (flows.sum(axis=1) <= own + 1e-14).all()
        np.testing.assert_allclose(own - flows.sum(axis=1) + flows.sum(axis=0), wanted[0], atol=1e-14)


@pytest.mark.parametrize("model", [None, sb.TV(9.0), sb.KL(9.0)], ids=str)
def test_one_tile_repairs_as_the_undivided_pattern_does(monkeypatch, model):
    objectives, repaired = [], ByMeasures.repaired

    def both_ways(self, run, state):
        _, own = retiling.retiled(run, retiling.from_blocks(run, state), 1, run.problem)
        tiled = repair.repaired(run, run.map(retiling.ready, own), state.parameters.loose_margin)
        objectives.append((tiled.objective, (answer := repaired(self, run, state)).objective))
        return answer

    monkeypatch.setattr(ByMeasures, "repaired", both_ways)
    sb.barycenter(0.1 + sb.datasets.textures(3, 32), support="input", unbalanced=model, tol=1e-3)
    assert len(objectives) >= 3
    np.testing.assert_allclose(*np.transpose(objectives), rtol=1e-6)


def test_samples_of_one_distribution_take_about_as_many_steps_in_tiles(monkeypatch):
    """Their tiles differ widely in density, and their cuts fall anywhere in the lattices."""
    monkeypatch.setattr("streambary.methods.mam.lattice.BOX_ATOMS", 5.5)
    measures = list(map(sb.Measure, np.random.default_rng(0).normal(size=(3, 4000, 2))))
    whole = sb.barycenter(measures, tol=3e-3)
    tiled = sb.barycenter(measures, tol=3e-3, block_size=3500, max_iter=2 * whole.iterations)
    assert tiled.status == "converged" and tiles(tiled) == 4
