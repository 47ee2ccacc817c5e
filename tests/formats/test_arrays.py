import json

import h5py
import nibabel
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
import zarr
from PIL import Image
from scipy.io import savemat

from streambary import read_measures
from streambary.errors import InputError
from streambary.formats.read import reader

STACK = np.arange(1.0, 211).reshape(5, 6, 7)
MAPS = xr.DataArray(
    STACK,
    dims=("time", "lat", "lon"),
    coords={"lat": ("lat", 50.0 - np.arange(6), {"units": "degrees_north"}), "lon": np.arange(7) / 2},
    name="rain",
)


def save_v73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values.T, compression="gzip").attrs["MATLAB_class"] = b"double"


def save_nifti(path, values=STACK, affine=None):
    volumes = np.moveaxis(values, 0, -1)[:, :, None]
    nibabel.Nifti1Image(volumes, np.eye(4) if affine is None else affine).to_filename(path)


SAVERS = {
    "a.npy": lambda path: np.save(path, STACK),
    "a.npz": lambda path: np.savez_compressed(path, a=STACK),
    "fortran.npz": lambda path: np.savez(path, a=np.asfortranarray(STACK)),
    "a.mat": lambda path: savemat(path, {"a": STACK, "n": 5, "note": "text"}),
    "packed.mat": lambda path: savemat(path, {"a": STACK}, do_compression=True),
    "v73.mat": lambda path: save_v73(path, a=STACK),
    "a.nc": lambda path: MAPS.to_netcdf(path, engine="h5netcdf"),
    "classic.nc": lambda path: MAPS.to_netcdf(path, engine="scipy"),
    "a.zarr": lambda path: zarr.create_array(path, data=STACK, chunks=(2, 3, 7)),
    "v2.zarr": lambda path: MAPS.to_zarr(path, zarr_format=2),
    "a.nii": save_nifti,
    "a.nii.gz": save_nifti,
}
IMAGES = {
    "a.png": lambda path: Image.fromarray(STACK[0].astype(np.uint8)).save(path),
    "deep.png": lambda path: Image.fromarray(STACK[0].astype(np.uint16)).save(path),
    "a.jpg": lambda path: Image.fromarray(STACK[0].astype(np.uint8)).save(path),
    "a.tif": lambda path: tifffile.imwrite(path, STACK.astype(np.uint16), compression="zlib"),
}


@pytest.mark.filterwarnings("ignore:.*--dim -1")
@pytest.mark.parametrize("name", SAVERS)
def test_every_format_gives_the_stack_in_slabs(tmp_path, monkeypatch, name):
    monkeypatch.setattr(reader, "SLAB_BYTES", 700)
    SAVERS[name](path := tmp_path / name)
    assert np.array_equal([m.masses for m in read_measures(path)], STACK.reshape(5, -1))
    assert len(read_measures(path, first=3)) == 3
    if ".nii" not in name:
        assert np.array_equal(read_measures(path, dim=-1)[2].masses, STACK[..., 2].ravel())
        assert np.array_equal(read_measures(path, dim="none")[0].masses, STACK.ravel())


def test_coordinates_units_and_choices(tmp_path):
    xr.Dataset({"rain": MAPS.transpose("lat", "lon", "time"), "snow": MAPS.expand_dims(run=2)}).to_netcdf(
        path := tmp_path / "a.nc", engine="h5netcdf"
    )
    with pytest.raises(InputError, match=r"rain, snow.*--variable"):
        read_measures(path)
    with pytest.raises(InputError, match=r"run \(2 long\), time \(5 long\)"):
        read_measures(path, variable="snow")
    found = read_measures(path, variable="rain")
    assert found[1].points[8].tolist() == [49, 0.5]
    assert found[1].masses[8] == STACK[1, 1, 1]
    assert found[1].grid.units == ("degrees_north", "")
    assert "measures along 'time'" in found.how


def test_matlab_images_along_the_last_axis_are_not_misread(tmp_path):
    savemat(path := tmp_path / "a.mat", {"a": np.ones((4, 4, 3))})
    with pytest.raises(InputError, match="may come last"):
        read_measures(path)


def test_voxels_lie_where_the_affine_puts_them(tmp_path):
    affine = np.array([[0, 0, -2, 9], [3, 0, 0, 1], [0, 0.5, 0, -4], [0, 0, 0, 1]])
    volume = np.zeros((3, 4, 5))
    volume[2, 1, 3] = 7
    nibabel.Nifti1Image(volume, affine).to_filename(path := tmp_path / "a.nii.gz")
    (measure,) = read_measures(path)
    assert measure.points.tolist() == [(affine @ [2, 1, 3, 1])[:3].tolist()]


def test_nan_is_a_mask_only_when_asked(tmp_path):
    np.save(path := tmp_path / "a.npy", [[[1, 2], [3, 4]], [[5, 6], [np.nan, np.nan]]])
    with pytest.raises(InputError, match="--nan-as-zero"):
        read_measures(path)
    assert read_measures(path, nan_as_zero=True)[1].masses.tolist() == [5, 6]
    assert read_measures(path, nan_as_zero=True, points=True)[1].points.tolist() == [[5, 6]]
    assert read_measures(path, first=1, points=True)[0].points.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("option", [{"variable": "a"}, {"sheet": "a"}, {"points": True, "invert": True}])
def test_an_idle_option_is_refused(tmp_path, option):
    np.save(tmp_path / "a.npy", STACK)
    with pytest.raises(InputError, match="does not apply"):
        read_measures(tmp_path / "a.npy", **option)


def test_a_frame_is_a_table():
    _, second = read_measures(pd.DataFrame({"measure": ["a", "b"], "x": [1.0, 2], "y": [3.0, 4]}))
    assert (second.points.tolist(), second.axes) == ([[2, 4]], ("x", "y"))


@pytest.mark.parametrize("shape", [(2, 10**6, 10**6), (10**10, 2, 2)])
def test_a_huge_stack_is_refused_from_its_header(tmp_path, shape):
    zarr.create_array(path := tmp_path / "a.zarr", shape=shape, chunks=(1, 2, 2), dtype="f4", fill_value=1)
    with pytest.raises(InputError, match="limit"):
        read_measures(path)
    if shape[1] == 2:
        assert len(read_measures(path, first=3)) == 3


def test_a_pickle_codec_is_never_run(tmp_path):
    zarr.create_array(path := tmp_path / "a.zarr", data=STACK, zarr_format=2)
    metadata = json.loads((path / ".zarray").read_text())
    (path / ".zarray").write_text(json.dumps(metadata | {"compressor": {"id": "pickle"}}))
    with pytest.raises(InputError, match="pickled"):
        read_measures(path)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", SAVERS | IMAGES)
def test_damage_is_reported_by_name(tmp_path, name):
    (SAVERS | IMAGES)[name](path := tmp_path / name)
    files = sorted(file for file in path.rglob("*") if file.is_file()) if path.is_dir() else [path]
    random = np.random.default_rng(0)
    for _ in range(25):
        file = files[random.integers(len(files))]
        content = file.read_bytes()
        damaged = np.frombuffer(content, np.uint8).copy()
        damaged[random.integers(min(len(content), random.choice([250, 10**6])), size=2)] = random.integers(
            256
        )
        file.write_bytes(damaged.tobytes())
        try:
            assert all(measure.masses.sum() > 0 for measure in read_measures(path))
        except InputError as error:
            assert name in str(error)
        file.write_bytes(content)
    largest = max((file for file in files if file.name != ".zmetadata"), key=lambda file: file.stat().st_size)
    largest.write_bytes(largest.read_bytes()[: largest.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match=name):
        read_measures(path)
