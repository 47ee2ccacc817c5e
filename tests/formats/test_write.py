import errno
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
import zarr
from PIL import Image

from formats.results import cloud_result
from streambary.errors import InputError
from streambary.formats import check_output, read_barycenter, read_support, write_result, write_theta
from streambary.formats.write import barycenter
from streambary.problem.measure import Grid


@pytest.mark.parametrize("dimension", [1, 2, 3, 12])
@pytest.mark.parametrize("name", ["out.csv", "out.NPZ", "out.zarr"])
def test_what_is_written_reads_back_exactly(tmp_path, name, dimension):
    write_result(cloud_result(atoms=3), tmp_path / name)
    result = cloud_result(dimension)
    write_result(result, tmp_path / name)
    measure = read_barycenter(tmp_path / name)
    np.testing.assert_array_equal(measure.points, result.points)
    np.testing.assert_array_equal(measure.masses, result.masses)
    np.testing.assert_array_equal(read_support(tmp_path / name), result.points)
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("dims", [("lat", "lon"), ("y", "x"), ("mass", "time"), ("a", "A")])
def test_a_grids_names_never_confuse_the_columns(tmp_path, dims):
    result = cloud_result()
    result.grid = Grid((np.arange(2.0), np.arange(3.0)), dims)
    write_result(result, tmp_path / "out.csv")
    np.testing.assert_array_equal(read_barycenter(tmp_path / "out.csv").points, result.points)


def test_other_tools_open_the_outputs(tmp_path):
    for name in ("out.zarr", "out.png"):
        write_result(cloud_result(), tmp_path / name)
    assert xr.open_zarr(tmp_path / "out.zarr", consolidated=False).attrs["status"] == "converged"
    with Image.open(tmp_path / "out.png") as image:
        assert image.format == "PNG"


@pytest.mark.parametrize(
    ("name", "cause"),
    [("out.txt", "format"), ("no/out.csv", "no folder"), ("d.csv", "a folder"), ("a" * 300 + ".csv", "long")],
)
def test_a_bad_output_is_refused(tmp_path, name, cause):
    (tmp_path / "d.csv").mkdir()
    with pytest.raises(InputError, match=cause):
        check_output(tmp_path / name)


def test_only_our_own_untouched_export_is_replaced(tmp_path):
    zarr.open_group(tmp_path / "theirs.zarr", mode="w")
    write_result(cloud_result(), tmp_path / "added.zarr")
    (tmp_path / "added.zarr" / "notes.txt").write_text("mine")
    write_theta(cloud_result(), tmp_path / "theta.zarr")
    for name in ("theirs.zarr", "added.zarr", "theta.zarr"):
        with pytest.raises(InputError, match="Will not overwrite"):
            write_result(cloud_result(), tmp_path / name)
    assert (tmp_path / "added.zarr" / "notes.txt").read_text() == "mine"


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(result, path):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "out.csv").write_text("old")
    monkeypatch.setitem(barycenter.WRITERS, ".csv", full_disk)
    with pytest.raises(OSError, match=r"No space.*out\.csv"):
        write_result(cloud_result(), tmp_path / "out.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_an_export_with_a_lost_chunk_is_refused(tmp_path):
    write_result(cloud_result(), tmp_path / "out.zarr")
    shutil.rmtree(tmp_path / "out.zarr" / "points" / "c")
    with pytest.raises(InputError, match="chunk is missing"):
        read_barycenter(tmp_path / "out.zarr")


def test_theta_opens_with_plain_zarr(tmp_path):
    result = cloud_result()
    write_theta(result, tmp_path / "theta.zarr")
    group = zarr.open_group(tmp_path / "theta.zarr", mode="r")
    for m in range(2):
        np.testing.assert_array_equal(group[f"theta_{m}"][...], result.theta(m).values)


def test_theta_checks_the_disk_first(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=100))
    with pytest.raises(InputError, match=r"504 B.*100 B"):
        write_theta(cloud_result(), tmp_path / "theta.zarr")
    assert not list(tmp_path.iterdir())
