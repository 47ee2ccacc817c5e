"""Axes go by name and lengths by unit: in inputs, supports, masks, bounds and candidates."""

import itertools

import nibabel
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from typer.testing import CliRunner

import streambary as sb
from streambary.cli import app

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LAT, LON = np.array([10.0, 11, 12]), np.array([50.0, 51, 52, 53])
VALUES = np.arange(1.0, 13).reshape(3, 4)


def field(values=VALUES):
    return xr.DataArray(values, {"lat": LAT, "lon": LON}, ("lat", "lon"), name="rain")


def written(path, text):
    path.write_text(text, encoding="utf-8")
    return path


def saved(array, path):
    array.to_netcdf(path, engine="h5netcdf")
    return path


def volume(path, values, affine, unit="mm"):
    image = nibabel.Nifti1Image(values, affine)
    image.header.set_xyzt_units(unit)
    nibabel.save(image, path)
    return path


def solved(tmp_path, *words):
    done = CliRunner().invoke(app, ["solve", *map(str, words), "--store", str(tmp_path / "run"), "-q"])
    assert done.exit_code == 0 and "Warning" not in done.stderr, done.output
    return sb.open_run(tmp_path / "run")


@pytest.mark.parametrize("header", ["lat,lon", "Latitude,Longitude", "lat (deg),lon (deg)", "y,x"])
def test_a_support_goes_by_its_names(tmp_path, header):
    inputs = written(tmp_path / "in.csv", "measure,lon,lat\na,10,50\nb,11,51\n")
    support = written(tmp_path / "s.csv", f"{header}\n50,10\n51,11\n")
    assert solved(tmp_path, inputs, "--support", support).objective == pytest.approx(1)
    for named in (sb.formats.read_support(support), pd.read_csv(support)):
        assert sb.barycenter(sb.read_measures(inputs), support=named).objective == pytest.approx(1)


@given(st.integers(0, 10**6), st.permutations(range(3)))
def test_any_order_and_unit_of_a_clouds_axes_is_the_same_cloud(seed, order):
    points = np.random.default_rng(seed).random((5, 3))
    names, factors = np.array(["a (km)", "b (min)", "C (kW)"]), np.array([1000, 60, 1e-3])
    other = np.array(["A (m)", "b [s]", "c (MW)"])[order]
    measures = [sb.Measure(points, axes=names), sb.Measure((points * factors)[:, order], axes=other)]
    np.testing.assert_allclose(sb.barycenter(measures).measures[1].points, points)
    assert sb.evaluate(measures[1], measures[:1]) < 1e-25


@pytest.mark.parametrize("turn, flip", itertools.product([False, True], repeat=2))
def test_a_map_is_the_same_however_it_is_saved(tmp_path, turn, flip):
    other = field().isel(lat=slice(None, None, -1 if flip else 1)).rename(lat="latitude")
    other = other.T if turn else other
    files = [saved(field(), tmp_path / "a.nc"), saved(other, tmp_path / "b.nc")]
    for measures in (sb.read_measures(files), [field(), other]):
        result = sb.barycenter(measures, support="input")
        assert result.objective < 1e-12
        np.testing.assert_allclose(result.to_grid(), VALUES / VALUES.sum())
    assert sb.evaluate(other, [field(), field()]) < 1e-12
    assert sb.evaluate(sb.formats.read_barycenter(files[1]), [field()]) < 1e-12


def test_a_saved_barycenter_is_evaluated_by_its_names(tmp_path):
    result = sb.barycenter([field(), field(VALUES[::-1])], tol=1e-9)
    turned = [field().T, field(VALUES[::-1]).T]
    for name in ("a.csv", "a.nc", "a.zarr"):
        result.save(tmp_path / name)
        found = sb.evaluate(sb.formats.read_barycenter(tmp_path / name), turned)
        assert found == pytest.approx(result.objective)
    assert sb.evaluate(result, turned) == pytest.approx(result.objective)


def test_volumes_in_two_units_are_one_grid(tmp_path):
    values = np.random.default_rng(0).random((3, 4, 5))
    a = volume(tmp_path / "a.nii", values, np.diag([0.3, 0.3, 0.7, 1]))
    b = volume(tmp_path / "b.nii", values, np.diag([300, 300, 700, 1]), "micron")
    result = sb.barycenter(sb.read_measures([a, b]), support="input")
    assert result.objective < 1e-12 and result.grid.units == ("mm",) * 3


def test_units_that_cannot_be_converted_are_refused_or_questioned():
    first = sb.Measure([0.0], axes=["x (m)"])
    with pytest.raises(sb.InputError, match="one kind of unit"):
        sb.barycenter([first, sb.Measure([0.0], axes=["x (s)"])])
    with pytest.warns(UserWarning, match="no known unit"):
        sb.barycenter([first, sb.Measure([0.0], axes=["x (9**9**9)"])])
    with pytest.warns(UserWarning, match="different units of length"):
        sb.barycenter([sb.Measure([[0, 0]], axes=["x (m)", "y (km)"])] * 2)
    with pytest.warns(UserWarning, match="by their places"):
        sb.barycenter([sb.Measure([[0, 0]], axes="ab"), sb.Measure([[0, 0]], axes="cd")])


def test_a_row_of_units_counts(tmp_path):
    a = written(tmp_path / "a.csv", "x,y\n(m),(m)\n1.5,2.5\n")
    b = written(tmp_path / "b.csv", "x,y\n[mm],[mm]\n1500.0,2500.0\n")
    np.testing.assert_allclose(sb.read_measures([a, b])[1].points, [[1.5, 2.5]])


@pytest.mark.parametrize("kind", ["nc", "zarr", "csv", "png", "object"])
def test_a_mask_lies_where_it_says(tmp_path, kind):
    allowed = field(np.isin(VALUES, [2, 7]).astype(np.uint8))
    turned, path = allowed.T.isel(lon=slice(None, None, -1)), tmp_path / f"mask.{kind}"
    stack = xr.concat([field(), field(VALUES[::-1])], "time")
    if kind == "object":
        result = sb.barycenter(stack, support="input", constraint=sb.Bounds(upper=turned))
    else:
        if kind == "png":
            Image.fromarray(255 * allowed.values[::-1]).save(path)
        elif kind == "csv":
            turned.to_dataframe().to_csv(path)
        else:
            turned.to_zarr(path, consolidated=False) if kind == "zarr" else saved(turned, path)
        result = solved(tmp_path, saved(stack, tmp_path / "in.nc"), "--support", "input", "--mask", path)
    assert np.flatnonzero(result.to_grid()).tolist() == [1, 6]


def test_a_nifti_mask_may_have_another_orientation(tmp_path):
    values, mask = np.random.default_rng(0).random((3, 4, 2, 2)), np.zeros((3, 4, 2), np.uint8)
    mask[0, 3, 1] = 1
    inputs = volume(tmp_path / "a.nii", values, np.diag([2.0, 2, 2, 1]))
    turned = nibabel.Nifti1Image(mask, np.diag([2.0, 2, 2, 1])).as_reoriented([[1, -1], [0, 1], [2, 1]])
    nibabel.save(turned, tmp_path / "m.nii.gz")
    result = solved(tmp_path, inputs, "--support", "input", "--mask", tmp_path / "m.nii.gz")
    np.testing.assert_allclose(result.to_grid(), mask)


def test_a_bound_elsewhere_is_refused():
    with pytest.raises(sb.InputError, match="does not cover"):
        sb.barycenter([field()] * 2, support="input", constraint=sb.Bounds(upper=field()[:2]))


def test_cf_axes_tell_space_from_the_measures(tmp_path):
    coords = {"j": ("j", LAT, {"axis": "Y"}), "i": ("i", LON, {"axis": "X"})}
    stack = xr.DataArray(np.stack([VALUES, VALUES + 1], -1), coords, ("j", "i", "run"), name="v")
    files = [saved(stack, tmp_path / name) for name in ("a.nc", "b.nc")]
    assert [m.grid.shape for m in sb.read_measures(files)] == [(3, 4)] * 4
    assert sb.barycenter(stack, max_iter=1).grid.dims == ("j", "i")


@pytest.mark.parametrize("skew", [0, 0.3])
def test_latitudes_and_longitudes_of_each_cell_are_used(tmp_path, skew):
    lat, lon = np.meshgrid(LAT, LON, indexing="ij")
    lon = lon + skew * lat
    coords = {"nav_lat": (("a", "b"), lat), "nav_lon": (("a", "b"), lon)}
    stack = xr.DataArray([VALUES, VALUES], coords, ("time", "a", "b"), name="v")
    measures = sb.read_measures(saved(stack, tmp_path / "a.nc"))
    np.testing.assert_allclose(measures[1].points, np.column_stack([lat.ravel(), lon.ravel()]))
    result = sb.barycenter(measures, support="input", store=tmp_path / "run")
    sb.open_run(result.store).save(tmp_path / "out.nc", plain=True)
    back = xr.open_dataset(tmp_path / "out.nc")
    np.testing.assert_allclose(back.v, VALUES, rtol=1e-4)
    np.testing.assert_allclose(back.lon.broadcast_like(back.v), lon)


def test_a_variable_in_a_group_has_the_roots_coordinates(tmp_path):
    path = saved(xr.Dataset(coords={"lat": LAT, "lon": LON}), tmp_path / "a.nc")
    xr.Dataset({"rain": (("lat", "lon"), VALUES)}).to_netcdf(path, "a", group="obs/day", engine="h5netcdf")
    for variable in (None, "rain", "/obs/day/rain"):
        assert sb.read_measures(path, variable=variable)[0].points[-1].tolist() == [12, 53]


@pytest.mark.parametrize("west", [340, -170])
def test_mass_on_both_sides_of_the_seam_is_questioned(west):
    with pytest.warns(UserWarning, match="seam.*sphere.*Periodic"):
        sb.barycenter([sb.Measure([[0, x]], axes=["lat", "lon"]) for x in (west, 20)])
    sb.barycenter([sb.Measure([[0, x]], axes=["lat", "lon"]) for x in (-20, 20)])
