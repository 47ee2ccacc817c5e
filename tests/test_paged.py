"""Large arrays are paged, and worked on in runs. With runs of a few entries, nothing may change."""

import numpy as np
import pytest
import scipy.sparse
import tifffile
import xarray
import zarr
from hypothesis import given
from hypothesis import strategies as st

import streambary as sb
from streambary import paged
from streambary.formats import write_plans
from streambary.problem.levels import children_of, levels, local_mass
from streambary.problem.problem import Problem


def in_runs(patch):
    patch.setattr(paged, "RUN", 37)
    patch.setattr(paged, "PAGED_BYTES", 400)
    for module in ("problem.stacks", "formats.read.reader"):
        patch.setattr(f"streambary.{module}.SLAB_BYTES", 100)


@given(st.integers(0, 10**6), st.integers(1, 3))
def test_a_problem_and_its_levels_are_the_same(seed, dimension):
    random = np.random.default_rng(seed)
    shape = 3, *random.integers(2, [90, 14, 7][dimension - 1], dimension)
    stack = random.random(shape) * (random.random(shape) < random.choice([0.5, 1]))
    stack.reshape(3, -1)[:, 1] = 1
    plain = Problem.build(stack, weights=[1, 2, 3])
    expected = levels(plain), local_mass(plain, slice(None)), plain.mean, plain.scale
    with pytest.MonkeyPatch.context() as patch:
        in_runs(patch)
        problem = Problem.build(stack, weights=[1, 2, 3])
        found = levels(problem), local_mass(problem, slice(None)), problem.mean, problem.scale
        parents = random.permutation(len(found[0][1].problem.masses))[:5]
        numbers, place = children_of(problem, parents)
    for own, other in zip(found[0], expected[0], strict=True):
        np.testing.assert_array_equal(own.parent, other.parent)
        np.testing.assert_array_equal(own.problem.cells, other.problem.cells)
        np.testing.assert_allclose(own.problem.masses, other.problem.masses, rtol=1e-14)
    for own, other in zip(found[1:], expected[1:], strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-12)
    parent = found[0][0].parent
    assert (
        sorted(numbers) == np.flatnonzero(np.isin(parent, parents)).tolist()
        and (parent[numbers] == parents[place]).all()
    )


@pytest.mark.parametrize("model", [None, sb.TV(3.0)], ids=str)
def test_limits_and_their_levels_are_the_same(monkeypatch, model):
    random = np.random.default_rng(0)
    bounds = [sb.Bounds(1e-3 * random.random((13, 11)), 0.5), sb.Bounds(None, 1e-3 + random.random(143))]
    options = {"support": "input", "constraint": bounds, "unbalanced": model}
    expected = levels(Problem.build(stack := random.random((2, 13, 11)), **options))
    in_runs(monkeypatch)
    found = levels(Problem.build(stack, **options))
    assert paged.is_paged(found[0].problem.region.upper)
    for own, other in zip(found, expected, strict=True):
        np.testing.assert_array_equal(own.problem.region.limits, other.problem.region.limits)
    with pytest.raises(sb.InputError, match="point 100 needs at least"):
        Problem.build(stack, support="input", constraint=sb.Bounds(0.1 * (np.arange(143) == 100), 0.05))


@given(st.integers(0, 10**6), st.integers(1, 3))
def test_a_long_list_has_each_atom_once_and_finds_the_nearest(seed, dimension):
    random = np.random.default_rng(seed)
    clouds, asked = (
        random.normal(size=(3, 50, dimension)).round(dimension == 1),
        random.normal(size=(9, dimension)),
    )
    with pytest.MonkeyPatch.context() as patch:
        in_runs(patch)
        patch.setattr("streambary.problem.support.SEARCHED_ROWS", 8)
        rows = Problem.build(list(map(sb.Measure, clouds)), support="input").rows
        nearest = rows.nearest(asked)
    assert list(map(tuple, rows.points)) == list(dict.fromkeys(map(tuple, np.concatenate(clouds))))
    np.testing.assert_array_equal(nearest, ((asked[:, None] - rows.points) ** 2).sum(axis=2).argmin(axis=1))


def test_a_bad_value_is_named_in_any_run(monkeypatch):
    in_runs(monkeypatch)
    stack = np.ones((2, 12, 11))
    stack[1, 9, 4] = -2
    with pytest.raises(sb.InputError, match=r"measure 1: a negative value \(-2\) at index \(9, 4\)"):
        sb.barycenter(stack)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_stack_is_read_in_bands(monkeypatch, tmp_path, axis):
    stack = np.random.default_rng(0).integers(0, 9, (3, 13, 17))
    zarr.create_array(tmp_path / "in.zarr", data=np.moveaxis(stack, 0, axis), chunks=(2, 2, 5))
    in_runs(monkeypatch)
    for measure, values in zip(sb.read_measures(tmp_path / "in.zarr", dim=axis), stack, strict=True):
        np.testing.assert_array_equal(measure.points, np.argwhere(values))
        np.testing.assert_array_equal(measure.masses, values[values > 0])


def test_a_run_gives_the_same_files(monkeypatch, tmp_path):
    stack = sb.datasets.textures(3, 12) * (np.arange(12) % 5 > 0)
    plain = sb.barycenter(stack, support="input", store=tmp_path / "run")
    pixels, plans = plain.outcome.pixels(), scipy.sparse.hstack([plain.plan(m) for m in range(3)])
    in_runs(monkeypatch)
    monkeypatch.setattr("streambary.result.PLAN_CHUNK", 17)
    result = sb.barycenter(stack, support="input", store=tmp_path / "run")
    assert paged.is_paged(result.measures[0].masses) and paged.is_paged(result.points)
    paged.release()
    assert result.masses.tobytes() == plain.masses.tobytes() and len(list(result.plan_chunks(0))) > 3
    np.testing.assert_array_equal(result.points, plain.points)
    write_plans(result, tmp_path / "plans.npz")
    assert (scipy.sparse.load_npz(tmp_path / "plans.npz") != plans).nnz == 0
    readers = {
        "npy": np.load,
        "tif": tifffile.imread,
        "zarr": lambda path: xarray.open_zarr(path, consolidated=False).barycenter,
    }
    for suffix, read in readers.items():
        result.save(tmp_path / f"plain.{suffix}", plain=True)
        np.testing.assert_allclose(read(tmp_path / f"plain.{suffix}"), pixels, rtol=1e-6)


def test_a_room_keeps_its_arrays_when_its_pages_go():
    first, second = paged.rooms([100, 100_000])
    arrays = [room.copy(np.arange(size)) for room, size in ((first, 5), (second, 9000), (second, 90_000))]
    first.release()
    second.release()
    assert [paged.is_paged(array) for array in arrays] == [True, True, False]
    assert all((array == np.arange(len(array))).all() for array in arrays)
