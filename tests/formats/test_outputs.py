"""Real results in each format, read by other libraries."""

import csv

import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from PIL import Image, ImageSequence

import streambary as sb
from streambary.formats import read_barycenter, write_plans
from streambary.problem.measure import Grid

AXES = (np.array([30.0, 20, 10]), np.array([0.0, 1, 3, 7]))


def on_grid(dims, units=()):
    values = np.random.default_rng(0).random((2, 3, 4))
    return sb.barycenter([sb.Measure.on_grid(v, Grid(AXES, dims, units)) for v in values], max_iter=5)


def clouds(axes=None, **options):
    points = np.random.default_rng(0).random((3, 4, 2))
    return sb.barycenter([sb.Measure(p, [1, 0, 2, 3], axes=axes) for p in points], max_iter=5, **options)


def opened(path):
    return xr.open_zarr(path, consolidated=False) if path.suffix == ".zarr" else xr.load_dataset(path)


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_names_coordinates_and_units_survive(tmp_path, name):
    result, path = on_grid(("lat", "depth"), ("°N", "m")), tmp_path / name
    result.save(path)
    found = opened(path)
    assert found.barycenter.dims == tuple(found.axis.values) == ("lat", "depth")
    assert (found.lat.units, found.depth.units) == ("°N", "m")
    np.testing.assert_array_equal(found.lat, AXES[0])
    np.testing.assert_array_equal(found.points, result.points)
    # Sharing atoms linearly keeps the mean.
    assert float((found.barycenter * found.depth).sum()) == pytest.approx(result.masses @ result.points[:, 1])


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
@pytest.mark.parametrize("dims", [("point", "masses"), ("km/h", ".."), ("θ", "a b"), ("t", "t")])
def test_awkward_dimension_names_lose_nothing(tmp_path, name, dims):
    result = on_grid(dims)
    result.save(tmp_path / name)
    found = opened(tmp_path / name)
    assert tuple(found.axis.values) == dims
    np.testing.assert_array_equal(found.masses, result.masses)
    np.testing.assert_array_equal(found.barycenter, result.to_grid())


@pytest.mark.parametrize("shape", [(5,), (4, 3), (3, 4, 3)])
def test_a_tiff_has_float_pixels_and_a_page_for_each_slice(tmp_path, shape):
    result = sb.barycenter(np.random.default_rng(0).random((2, *shape)), max_iter=5)
    result.save(tmp_path / "a.tif")
    with Image.open(tmp_path / "a.tif") as image:
        pages = [np.array(page) for page in ImageSequence.Iterator(image)]
    assert len(pages) == (shape[0] if len(shape) == 3 else 1)
    np.testing.assert_allclose(np.reshape(pages, shape), result.to_grid(), rtol=1e-6)


@pytest.mark.parametrize(
    ("axes", "header"),
    [
        (("east", "north"), ["east", "north"]),
        (("=1+1", "\t@SUM(A1)"), ["'=1+1", "'@SUM(A1)"]),
        (("a;=1", "-b"), ["a,=1", "'-b"]),
        (("mass", "2"), ["axis_0", "axis_1"]),
        (("height", "weight (kg)"), ["axis_0", "axis_1"]),
    ],
)
def test_column_names_stay_text_and_read_back(tmp_path, axes, header):
    result = clouds(axes)
    result.save(tmp_path / "a.csv")
    assert next(csv.reader((tmp_path / "a.csv").read_text().splitlines())) == [*header, "mass"]
    np.testing.assert_array_equal(read_barycenter(tmp_path / "a.csv").points, result.points)


def test_exported_plans_have_the_marginals_and_the_cost(tmp_path):
    result = clouds(weights=[1, 0, 3])
    write_plans(result, tmp_path / "plans.npz")
    plans, cost = scipy.sparse.load_npz(tmp_path / "plans.npz"), 0
    with np.load(tmp_path / "plans.npz", allow_pickle=False) as rest:
        for m, weight in enumerate([0.25, 0, 0.75]):
            own = slice(*rest["starts"][m : m + 2])
            plan = plans[:, own].toarray()
            np.testing.assert_allclose(plan.sum(axis=0), np.array([1, 0, 2, 3]) / 6, atol=1e-12)
            np.testing.assert_allclose(plan.sum(axis=1), rest["masses"], atol=1e-12)
            cost += weight * (plan * ((rest["points"][:, None] - rest["atoms"][own]) ** 2).sum(axis=2)).sum()
    assert cost == pytest.approx(result.objective)


def test_the_html_repr_escapes_names_and_paths(tmp_path):
    text = clouds(("<script>", "y"), store=tmp_path / "a&b.zarr")._repr_html_()
    assert "&lt;script&gt;" in text
    assert "a&amp;b.zarr" in text
