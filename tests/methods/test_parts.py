"""Measures that are divided into parts, with parts of a few atoms forced on small problems."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import streambary as sb
from references import assert_proof, fixed_optimum, free_optimum, random_measures, squared
from streambary.engine.executor import Executor
from streambary.formats import write_plans
from streambary.methods.mam.blocks import Divided
from streambary import paged
from streambary.problem.block import Block
from streambary.problem.problem import Problem
from streambary.store.refs import refs_in

pytestmark = pytest.mark.both_ways


@pytest.fixture
def tiny_parts(monkeypatch):
    monkeypatch.setattr("streambary.problem.division.LEAST_PART", 2)
    monkeypatch.setattr("streambary.problem.separable.CROP_CELLS", 0)
    for name in ("sizing.START_ATOMS", "lattice.LEAST_BOXES"):
        monkeypatch.setattr(f"streambary.methods.mam.{name}", 0)
    monkeypatch.setattr("streambary.methods.mam.lattice.BOX_ATOMS", 2)


def most_parts(result):
    return max(len(block.parts) for block in result._standing.state.blocks)


@given(st.integers(0, 10**6))
def test_a_part_has_the_same_cheapest_rows_on_the_lines_that_face_it(seed):
    random = np.random.default_rng(seed)
    shape = random.integers(4, 12, random.integers(1, 4))
    image = random.random(shape) * (random.random(shape) < 0.8) + np.eye(1, shape.prod()).reshape(shape)
    problem = Problem.build(
        [sb.Measure.from_grid(image, random.choice([-1, 2], len(shape)))], support="input"
    )
    part = Block(problem, (0, 1), (int(random.integers(2)), 2, True) if problem.sizes[0] > 1 else None)
    v = 30 * random.random((1, problem.rows.size))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("streambary.problem.separable.CROP_CELLS", 0)
        values, rows = part.costs(problem.rows).near_rows(v, 2)
    table = squared(part.atoms, problem.rows.points) - v
    np.testing.assert_allclose(values[:, 0], table.min(axis=1), atol=1e-11)
    np.testing.assert_allclose(values[rows >= 0], np.take_along_axis(table, rows, 1)[rows >= 0], atol=1e-11)


@pytest.mark.parametrize("by_cuts", [False, True])
@pytest.mark.parametrize("kind", ["grid", "free cloud", "listed cloud", "mixed sizes"])
def test_the_bounds_hold_at_every_stop_and_close(tiny_parts, monkeypatch, kind, by_cuts):
    if by_cuts:
        for name in ("sizing.PATH_ATOMS", "certifier.FEW_CELLS"):
            monkeypatch.setattr(f"streambary.methods.mam.{name}", 0)
    random, support = np.random.default_rng(len(kind)), "free"
    sizes = (30, 4, 5) if kind == "mixed sizes" else (20, 17, 12)
    measures, weights = [sb.Measure(random.normal(size=(n, 2)), random.random(n)) for n in sizes], [1, 2, 3]
    if kind == "grid":
        measures = [sb.Measure.from_grid(x) for x in sb.datasets.textures(3, 9)]
    if kind in ("grid", "listed cloud"):
        support = measures[0].grid.points() if kind == "grid" else random.normal(size=(30, 2))
    free = isinstance(support, str)
    optimum = free_optimum(measures, weights) if free else fixed_optimum(measures, weights, support)
    for limit in (0, 170, None):
        result = sb.barycenter(
            measures,
            weights=weights,
            support="input" if kind == "grid" else support,
            block_size=9,
            max_iter=limit,
        )
        assert_proof(result, measures, weights, optimum)
    assert result.status == "converged" and most_parts(result) >= 4


def test_parts_take_the_steps_of_the_whole_measure(tiny_parts, monkeypatch):
    """The coarse levels are the same for both, and so is the first pattern on the finest."""
    monkeypatch.setattr("streambary.methods.mam.sizing.START_ATOMS", 10**6)
    # Parts repair on their own, which would give them other arcs.
    monkeypatch.setattr("streambary.methods.mam.parameters.Parameters.may_be_infeasible", False)
    monkeypatch.setattr("streambary.problem.separable.CROP_CELLS", np.inf)
    stack, thetas = 0.1 + sb.datasets.textures(3, 10), []
    for atoms in (100, 30):
        monkeypatch.setattr("streambary.methods.mam.sizing.PART_ATOMS", atoms)
        result = sb.barycenter(stack, support="input", block_size=100, max_iter=20)
        assert result._standing.state.depth == 0 and result._standing.state.is_stepping
        thetas.append(result.theta(1).values)
    assert most_parts(result) == 4
    np.testing.assert_allclose(*thetas, atol=1e-6)


@pytest.mark.parametrize("method", ["mam", "mam-full"])
def test_threads_memory_and_stops_do_not_change_the_answer(tiny_parts, monkeypatch, tmp_path, method):
    stack = sb.datasets.textures(3, 12)
    options = {
        "support": "input",
        "method": method,
        "block_size": 40,
        "max_iter": 130 if method == "mam" else 25,
    }
    plain = sb.barycenter(stack, workers=1, **options)
    monkeypatch.setattr("streambary.engine.executor.THREAD_BYTES", 1)
    threaded = sb.barycenter(stack, workers=2, **options)
    while (
        resumed := sb.barycenter(stack, store=tmp_path / "run", callback=lambda _: True, **options)
    ).status == "interrupted":
        pass
    for other in (threaded, resumed):
        assert (other.objective, other.lower_bound) == (plain.objective, plain.lower_bound)
        assert other.masses.tobytes() == plain.masses.tobytes()
    held = sb.barycenter(stack, **options | {"max_iter": 3})
    monkeypatch.setattr("streambary.engine.executor.Executor._shortfall", lambda self: 1)
    assert sb.barycenter(stack, **options | {"max_iter": 3}).masses.tobytes() == held.masses.tobytes()


@pytest.mark.parametrize(
    "options",
    [
        {"method": sb.FullMAM(rho=3.0, start="zero")},
        {"method": sb.RevisitedMAM(rho=3.0)},
        {"method": sb.FullMAM(rho=3.0, start="zero", batch=2), "cost": "euclidean"},
        {"method": sb.FullMAM(rho=3.0, start="zero"), "gamma": 0.5},
    ],
)
def test_the_full_sweep_has_the_same_iterates_in_parts(tiny_parts, options):
    measures, weights = random_measures(3, 2, 3, most=40)
    options |= {"weights": weights, "support": np.random.default_rng(0).normal(size=(15, 2)), "max_iter": 45}
    whole, parts = (sb.barycenter(measures, block_size=size, **options) for size in (None, 5))
    for m in range(3):
        np.testing.assert_allclose(whole.theta(m).values, parts.theta(m).values, atol=1e-12)
    assert parts.lower_bound == pytest.approx(whole.lower_bound, abs=1e-10)
    if "gamma" not in options:
        assert max(parts._standing.answer.parts) >= 4


def test_the_full_sweep_converges_in_parts(tiny_parts):
    measures, weights = random_measures(3, 2, 3, most=40)
    points = np.random.default_rng(0).normal(size=(15, 2))
    optimum = fixed_optimum(measures, weights, points)
    for limit in (1, 25, None):
        result = sb.barycenter(
            measures,
            weights=weights,
            support=points,
            method="mam-full",
            block_size=15,
            max_iter=limit,
            tol=1e-3,
        )
        assert_proof(result, measures, weights, optimum)
    assert result.status == "converged"


def test_a_divided_level_is_lifted_in_tiles(tiny_parts, monkeypatch):
    stack = sb.datasets.textures(3, 40)
    best = sb.barycenter(stack, support="input", tol=3e-3)
    monkeypatch.setattr("streambary.methods.mam.sizing.TILED_ATOMS", 0)
    monkeypatch.setattr("streambary.methods.mam.sizing.TILE_ATOMS", 600)
    monkeypatch.setattr("streambary.methods.mam.sizing.START_ATOMS", 1300)
    tiled = sb.barycenter(stack, support="input", block_size=100, max_iter=0)
    assert tiled._standing.state.depth and isinstance(tiled._standing.state.blocks[0], Divided)
    assert_proof(tiled, tiled.measures)
    assert tiled.lower_bound <= best.objective and best.lower_bound <= tiled.objective and tiled.gap < 0.3


def test_paged_inputs_and_chunked_plans_give_the_same_files(monkeypatch, tmp_path):
    stack = sb.datasets.textures(3, 12) * (np.arange(12) % 5 > 0)
    plain = sb.barycenter(stack, support="input")
    monkeypatch.setattr(paged, "PAGED_BYTES", 100)
    monkeypatch.setattr("streambary.result.PLAN_CHUNK", 17)
    sb.barycenter(stack, support="input", store=tmp_path / "run", callback=lambda _: True)
    result = sb.resume(tmp_path / "run")
    assert not result.measures[0].masses.flags.owndata and len(paged._maps) > 2
    paged.release()
    assert result.masses.tobytes() == plain.masses.tobytes() and len(list(result.plan_chunks(0))) > 3
    write_plans(result, tmp_path / "plans.npz")
    joined = scipy.sparse.hstack([plain.plan(m) for m in range(3)])
    assert (scipy.sparse.load_npz(tmp_path / "plans.npz") != joined).nnz == 0


def test_steps_leave_the_compressed_columns_alone(tiny_parts, monkeypatch):
    """Under a cap those would take the room of the slices, and every step would then read from disk."""
    held, lockstep = set(), Executor.lockstep

    def watched(run, start, items, *rest):
        held.update(name for ref in refs_in(items) for name in ref.load())
        return lockstep(run, start, items, *rest)

    monkeypatch.setattr(Executor, "lockstep", watched)
    monkeypatch.setattr("streambary.methods.mam.sizing.START_ATOMS", 10**6)
    sb.barycenter(0.1 + sb.datasets.textures(3, 10), support="input", block_size=30, max_iter=20)
    assert "anchor" in held and not held & {"ptr", "row"}
