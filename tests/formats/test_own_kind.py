"""What a file says about itself is honoured, and goes back into the file that is written."""

import gzip

import h5py
import nibabel
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from openpyxl import Workbook
from PIL import Image
from scipy import io
from scipy.spatial.transform import Rotation
from typer.testing import CliRunner

import streambary as sb
from streambary.cli import app
from streambary.formats.read.weights import read_weights
from streambary.plot import plot_result

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The background")
VALUES = np.arange(1, 31, dtype=np.uint8).reshape(5, 6)


def command(*words, status=0):
    done = CliRunner().invoke(app, list(map(str, words)))
    assert done.exit_code == status, (done.output, done.exception)
    return done


def cells(measure):
    return np.bincount(measure.cells(), measure.masses, measure.grid.size).reshape(measure.grid.shape)


def geotiff(path, values, east=500_000.0, nodata=None, code=32633, **options):
    keys = [1, 1, 0, 4, 1024, 0, 1, 1, 1025, 0, 1, 1, 3072, 0, 1, code, 3076, 0, 1, 9001]
    tags = [(33550, 12, 3, (30, 20, 0)), (33922, 12, 6, (0, 0, 0, east, 4e6, 0)), (34735, 3, 20, keys)]
    tags += [(42113, 2, 0, nodata)] if nodata else []
    tifffile.imwrite(path, values, extratags=tags, photometric="minisblack", **options)
    return path


@pytest.mark.parametrize(
    "kind, mark", [("u2", "65535"), ("f4", "-9999"), ("f4", "nan"), ("f4", "-3.40282e+38")]
)
def test_a_geotiffs_no_data_is_no_mass(tmp_path, kind, mark):
    values = VALUES.astype(kind)
    values[0, 0] = float(mark)
    for invert in (False, True):
        (found,) = sb.read_measures(geotiff(tmp_path / "a.tif", values, nodata=mark), invert=invert)
        assert cells(found)[0, 0] == 0 and found.points[0].tolist() == [4e6 - 10, 500_045]


def test_tiles_keep_their_distance_and_their_barycenter_lies_between(tmp_path):
    files = [geotiff(tmp_path / f"{k}.tif", VALUES, 500_000 + 1e5 * k, "255") for k in (0, 1)]
    command("solve", *files, "--store", tmp_path / "run", "--plain", "-o", out := tmp_path / "out.tif")
    assert sb.open_run(tmp_path / "run").objective == pytest.approx(5e4**2)
    with tifffile.TiffFile(out) as file:
        tags = file.geotiff_metadata
        assert tags["ModelTiepoint"][3:5] == [550_000, 4e6] and tags["ModelPixelScale"][:2] == [30, 20]
        assert tags["ProjectedCSTypeGeoKey"] == 32633 and file.pages[0].nodata == 255
        np.testing.assert_allclose(file.asarray(), VALUES, rtol=1e-3)
    assert sb.barycenter(sb.read_measures(files, spacing=1)).objective < 1e-12
    with pytest.raises(sb.InputError, match="coordinate systems"):
        sb.read_measures([files[0], geotiff(tmp_path / "c.tif", VALUES, code=32634)])


@pytest.mark.parametrize(
    "kind, value, attrs",
    [
        ("f4", 9.969209968386869e36, {}),
        ("i2", -32767, {"scale_factor": 0.5}),
        ("f4", -999, {"_FillValue": np.float32(-999)}),
        ("f4", 1e20, {"missing_value": np.float32(1e20)}),
        ("f4", 31, {"valid_max": 30}),
        ("f4", -1, {"valid_min": 0}),
        ("i2", 31, {"valid_range": np.array([0, 30], "i2"), "scale_factor": 0.1, "add_offset": 5.0}),
    ],
)
def test_each_way_that_netcdf_marks_missing_data(tmp_path, kind, value, attrs):
    import h5netcdf

    with h5netcdf.File(path := tmp_path / "a.nc", "w") as file:
        file.dimensions = {"y": 5, "x": 6}
        attrs = dict(attrs)
        array = file.create_variable("v", ("y", "x"), kind, fillvalue=attrs.pop("_FillValue", None))
        array[...] = np.where(VALUES == 1, np.array(value, kind), VALUES)
        array.attrs.update(attrs)
    expected = VALUES.ravel()[1:] * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    for source in (path, xr.open_dataset(path).v, xr.open_dataset(path, mask_and_scale=False)):
        np.testing.assert_allclose(sb.read_measures(source)[0].masses, expected)


@pytest.mark.parametrize("depth", [1, 2, 4])
def test_transparent_grey_of_few_bits_is_no_mass(tmp_path, depth):
    import zlib

    def chunk(kind, data):
        return len(data).to_bytes(4) + kind + data + zlib.crc32(kind + data).to_bytes(4)

    top = 2**depth - 1
    header = (2).to_bytes(4) + (1).to_bytes(4) + bytes([depth, 0, 0, 0, 0])
    parts = chunk(b"IHDR", header), chunk(b"tRNS", (1).to_bytes(2))
    pixels = chunk(b"IDAT", zlib.compress(bytes([0, 1 << 8 - depth | (top - 1) << 8 - 2 * depth])))
    (path := tmp_path / "a.png").write_bytes(
        b"\x89PNG\r\n\x1a\n" + b"".join(parts) + pixels + chunk(b"IEND", b"")
    )
    (found,) = sb.read_measures(path, invert=True)
    assert cells(found).tolist() == [[0, 255 // top]]


@pytest.mark.parametrize("angles", [(0, 0, 0), (0, 0, 90), (180, 0, 0), (12, -7, 25)])
def test_a_nifti_keeps_its_rotation_and_gets_its_affine_back(tmp_path, angles):
    affine, values = np.eye(4), np.random.default_rng(0).random((4, 5, 3)) + 1
    affine[:3] = np.c_[Rotation.from_euler("xyz", angles, degrees=True).as_matrix() * [1, 2, 3], [5, -6, 7]]
    nibabel.save(nibabel.Nifti1Image(np.stack([values] * 2, -1), affine), path := tmp_path / "a.nii")
    first = sb.read_measures(path)[0]
    expected = nibabel.affines.apply_affine(affine, np.argwhere(values))
    np.testing.assert_allclose(
        first.points[np.argsort(first.masses)], expected[np.argsort(values, None)], atol=1e-5
    )
    command("solve", path, "--support", "input", "--store", tmp_path / "run")
    command("export", tmp_path / "run", tmp_path / "out.nii.gz", "--plain")
    back = nibabel.load(tmp_path / "out.nii.gz")
    np.testing.assert_allclose(back.affine, affine, atol=1e-5)
    np.testing.assert_allclose(back.get_fdata(), values, rtol=1e-3)


def test_netcdf_comes_back_with_its_crs_and_attributes_and_is_drawn_north_up(tmp_path):
    coords = {"lon": ("lon", np.arange(5.0), {"long_name": "east"}), "lat": np.arange(6.0)}
    rain = ("time", "lon", "lat"), [VALUES, VALUES], {"units": "mm", "grid_mapping": "crs"}
    data = xr.Dataset({"rain": rain, "crs": ((), 0, {"crs_wkt": "WGS 84"})}, coords, {"title": "Rain"})
    result = sb.barycenter(data, support="input")
    for plain in (False, True):
        result.save(tmp_path / "out.nc", plain)
        back = xr.load_dataset(tmp_path / "out.nc")
        assert (back.rain.attrs, back.crs.crs_wkt, back.title, back.lon.long_name) == (
            rain[2],
            "WGS 84",
            "Rain",
            "east",
        )
        np.testing.assert_allclose(back.rain, VALUES, rtol=1e-3)
    result.save(tmp_path / "out.png", plain=True)
    assert np.array_equal(Image.open(tmp_path / "out.png"), VALUES.T[::-1])
    assert sb.evaluate(sb.formats.read_barycenter(tmp_path / "out.png"), data) < 1e-12
    axes = plot_result(result).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.yaxis_inverted()) == ("lon", "lat", False)


@pytest.mark.parametrize("invert", [False, True])
@pytest.mark.parametrize("suffix", ["png", "bmp", "gif", "webp", "pgm", "tif"])
def test_a_plain_image_has_the_inputs_size_polarity_and_brightness(tmp_path, suffix, invert):
    Image.fromarray(8 * VALUES).save(path := tmp_path / f"a.{suffix}", lossless=True)
    sb.barycenter(sb.read_measures([path, path], invert=invert)).save(
        out := tmp_path / f"b.{suffix}", plain=True
    )
    assert np.array_equal(Image.open(out).convert("L"), 8 * VALUES)


def test_sixteen_bits_come_back(tmp_path):
    for suffix in ("png", "pgm"):
        Image.fromarray(2000 * VALUES.astype(np.uint16)).save(path := tmp_path / f"a.{suffix}")
        sb.barycenter(sb.read_measures([path, path])).save(path, plain=True)
        np.testing.assert_allclose(Image.open(path), 2000 * VALUES.astype(int), rtol=1e-3)


def dots():
    stack = np.zeros((2, 9, 9, 3), np.uint8)
    stack[0, 1, 1], stack[1, 7, 5] = (200, 0, 100), (0, 0, 200)
    return stack


def test_each_channel_has_its_own_barycenter_and_mass(tmp_path):
    files = [tmp_path / f"{k}.png" for k in (0, 1)]
    for picture, file in zip(dots(), files, strict=True):
        Image.fromarray(picture).save(file)
    expected = np.zeros((9, 9, 3))
    expected[1, 1, 0], expected[4, 3, 2] = 100, 150
    for measures in (dots(), sb.read_measures(files)):
        result = sb.barycenter(measures, channels="split")
        np.testing.assert_allclose(result.density(), expected, atol=0.2)
        assert result.lower_bound <= 13 <= result.objective and result.channels[1] is None
    store, out = tmp_path / "run", tmp_path / "out.png"
    command(
        "solve", *files, "--channels", "split", "--store", store, "--max-iter", 0, "--tol", 1e-15, status=3
    )
    command("resume", store, "--tol", 1e-4, "--plain", "-o", out)
    assert np.array_equal(Image.open(out), expected)
    command("verify", store)
    for suffix in ("csv", "npz", "nc", "zarr", "npy", "tif", "png", "nii"):
        command("export", store, tmp_path / f"all.{suffix}")
    np.testing.assert_allclose(np.load(tmp_path / "all.npy"), expected)
    assert "channel_0" in command("export", store, tmp_path / "p.npz", "--plans", status=2).stderr
    assert (
        "something other"
        in command(
            "solve", *files, "--weights", "1,2", "--channels", "split", "--store", store, status=2
        ).stderr
    )


def test_our_own_figure_is_no_barycenter(tmp_path):
    np.save(stack := tmp_path / "in.npy", [VALUES, VALUES])
    sb.barycenter(np.load(stack)).save(tmp_path / "a.png")
    assert "--plain" in command("evaluate", tmp_path / "a.png", stack, status=2).stderr


def test_frames_and_bands_are_measures(tmp_path):
    frames = [Image.fromarray(VALUES * k) for k in (1, 2, 3, 4, 5)]
    frames[0].save(tmp_path / "a.gif", save_all=True, append_images=frames[1:])
    geotiff(tmp_path / "b.tif", np.array(frames), planarconfig="separate")
    geotiff(tmp_path / "c.tif", np.stack(frames, -1), planarconfig="contig")
    for name in ("a.gif", "b.tif", "c.tif"):
        assert np.array_equal(list(map(cells, sb.read_measures(tmp_path / name))), frames)
    with pytest.warns(UserWarning, match="Skipped.*a.gif"):
        assert np.array_equal(list(map(cells, sb.read_measures(tmp_path, variable="2"))), [frames[1]] * 2)
    with pytest.raises(sb.InputError, match="5 bands"):
        sb.read_measures(tmp_path / "*.tif")


@pytest.mark.parametrize("form", [nibabel.AnalyzeImage, nibabel.Nifti1Pair, nibabel.Nifti2Pair])
def test_a_pair_of_header_and_image_is_one_volume(tmp_path, form):
    nibabel.save(form(VALUES.reshape(5, 3, 2), np.diag([2.0, 2, 3, 1])), tmp_path / "a.img")
    expected = nibabel.affines.apply_affine(
        nibabel.load(tmp_path / "a.img").affine, np.argwhere(np.ones((5, 3, 2)))
    )
    for source in (tmp_path, tmp_path / "a.hdr", tmp_path / "a.img"):
        (found,) = sb.read_measures(source)
        assert found.masses.tolist() == VALUES.ravel().tolist() and np.allclose(found.points, expected)
    (tmp_path / "a.img").unlink()
    with pytest.raises(sb.InputError, match="half of a pair"):
        sb.read_measures(tmp_path / "a.hdr")


@pytest.mark.parametrize("form", ["plain", "packed", "7.3"])
def test_a_cell_array_has_a_measure_in_each_cell(tmp_path, form):
    clouds, path = [np.arange(6.0).reshape(3, 2), np.ones((4, 2))], tmp_path / "a.mat"
    if form == "7.3":
        with h5py.File(path, "w") as file:
            references = [file.create_dataset(f"#refs#/{k}", data=c.T).ref for k, c in enumerate(clouds)]
            file.create_dataset("c", data=[references], dtype=h5py.ref_dtype).attrs["MATLAB_class"] = b"cell"
    else:
        io.savemat(path, {"c": np.array([*clouds, None], object)[:2]}, do_compression=form == "packed")
    assert [m.points.tolist() for m in sb.read_measures(path, points=True)] == [c.tolist() for c in clouds]
    assert np.array_equal(cells(sb.read_measures(path)[1]), clouds[1])


PLY = "ply\nformat ascii 1.0\nelement vertex 4\nproperty float x\nproperty float y\nproperty float z\n"
SQUARE, FACE = (
    [[0, 0, 0], [2, 0, 0], [2, 3, 0], [0, 3, 0]],
    "element face 2\nproperty list uchar int vertex_indices\n",
)
ROWS = "0 0 0{}\n2 0 0{}\n2 3 0{}\n0 3 0{}\n"
BARE, TWO = ROWS.format(*[""] * 4), "3 0 1 2\n3 0 2 3\n"
VERTICES = "".join(f"v {line}\n" for line in BARE.splitlines())
SHAPES = {
    "points.ply": (f"{PLY}end_header\n{BARE}", [0.25] * 4),
    "mesh.ply": (f"{PLY}{FACE}end_header\n{BARE}{TWO}", [2, 1, 2, 1]),
    "values.ply": (
        f"{PLY}property float t\n{FACE}end_header\n{ROWS.format(' 1', ' 0', ' 3', ' 4')}{TWO}",
        [1, 0, 3, 4],
    ),
    "points.obj": (VERTICES, [0.25] * 4),
    "mesh.obj": (
        f"mtllib a.mtl\n{VERTICES}vt 0 0\nvt 1 1\nusemtl a\nf 1/1 2/1 3/1\nusemtl b\nf -4/2 3/2 4/2\n",
        [2, 1, 2, 1],
    ),
    "quad.obj": (f"{VERTICES}f 1 2 3 4\n", [2, 1, 2, 1]),
    "bare.xyz": (BARE, [0.25] * 4),
    "normals.xyz": (ROWS.format(*[" 0 0 1"] * 4), [0.25] * 4),
    "molecule.xyz": ("4\nring 1\n" + VERTICES.replace("v", "C"), [0.25] * 4),
}


@pytest.mark.parametrize("name", SHAPES)
def test_points_and_meshes(tmp_path, name):
    (tmp_path / name).write_text(SHAPES[name][0])
    (found,) = sb.read_measures(tmp_path / name)
    assert (found.points.tolist(), found.masses.tolist()) == (SQUARE, SHAPES[name][1])


def test_a_mesh_that_is_cut_short_is_refused(tmp_path):
    (path := tmp_path / "a.ply").write_text(SHAPES["mesh.ply"][0][:-8])
    with pytest.raises(sb.InputError, match="damaged"):
        sb.read_measures(path)


FRAME = pd.DataFrame({"measure": list("aabb"), "Power (MW)": [1.5, 2, 3, 4], "Power (mW)": [5.5, 6, 7, 8]})


@pytest.mark.parametrize("form", ["parts", "glob", "hive", "gzip"])
def test_parts_are_one_table_whose_names_keep_their_case(tmp_path, form):
    source = tmp_path / "*" if form == "glob" else tmp_path
    if form == "hive":
        FRAME.to_parquet(tmp_path, partition_cols=["measure"])
    elif form == "gzip":
        (tmp_path / "a.csv.gz").write_bytes(gzip.compress(FRAME.to_csv(index=False).encode()))
    else:
        FRAME[:3].to_parquet(tmp_path / "part-0.parquet")
        FRAME[3:].to_parquet(tmp_path / "part-1.parquet")
    _, second = sb.read_measures(source)
    assert (second.points.tolist(), second.axes) == ([[3, 7], [4, 8]], ("Power (MW)", "Power (mW)"))


def test_merged_dates_are_labels_that_a_weights_file_can_name(tmp_path):
    book, days = Workbook(), pd.date_range("2024-03-01", periods=2).to_pydatetime()
    for row in (["measure", "x"], [days[0], 1], [None, 2], [days[1], 3], [None, 4]):
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    book.active.merge_cells("A4:A5")
    book.save(tmp_path / "a.xlsx")
    found = sb.read_measures(tmp_path / "a.xlsx")
    assert [m.points.ravel().tolist() for m in found] == [[1, 2], [3, 4]]
    (tmp_path / "w.csv").write_text("measure,weight\n2024-03-02,5\n2024-03-01 00:00:00,7\n")
    assert read_weights(tmp_path / "w.csv", [m.name for m in found]).tolist() == [7, 5]


@pytest.mark.parametrize("name", ["a.png", "a.csv"])
def test_lack_of_memory_is_not_damage(tmp_path, monkeypatch, name):
    def full(*arguments, **options):
        raise MemoryError

    monkeypatch.setattr(Image, "open", full)
    monkeypatch.setattr("streambary.formats.read.tables.atoms.row_cells", full)
    (tmp_path / name).write_text("x\n1\n")
    with pytest.raises(sb.ResourceError, match="Memory ran out"):
        sb.read_measures(tmp_path / name)
