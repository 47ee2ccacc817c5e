import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from streambary import read_measures
from streambary.errors import InputError
from streambary.formats.exports import describe_grid
from streambary.problem.measure import Grid

INK = np.zeros((6, 7), np.uint8)
INK[1, 2], INK[3, 5] = 255, 51


def dense(measure):
    values = np.zeros(measure.grid.shape)
    values[tuple(measure.points.astype(int).T)] = measure.masses
    return values


def read(path, **options):
    (measure,) = read_measures(path, **options)
    return dense(measure)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("mode", ["L", "LA", "P", "RGB", "RGBA"])
def test_every_mode_gives_the_same_grey(tmp_path, mode, suffix):
    Image.fromarray(INK).convert(mode).save(path := tmp_path / f"a{suffix}")
    assert np.array_equal(read(path), INK)
    Image.fromarray(255 - INK).convert(mode).save(path)
    assert np.array_equal(read(path, invert=True), INK)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_colour_alpha_and_one_bit(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    Image.fromarray(np.uint8([[[200, 0, 0, 255], [0, 100, 0, 51], [9, 9, 9, 0]]])).save(path)
    assert np.allclose(read(path), [[59.8, 58.7 / 5, 0]])
    Image.fromarray(INK > 0).save(path)
    assert np.array_equal(read(path) > 0, INK > 0)


def test_black_ink_on_a_transparent_ground(tmp_path):
    Image.fromarray(np.dstack([0 * INK, INK])).save(path := tmp_path / "a.png")
    with pytest.raises(InputError, match="--invert"):
        read(path)
    assert np.allclose(read(path, invert=True), INK)


@pytest.mark.parametrize("channels", [1, 3])
def test_sixteen_bits_are_kept(tmp_path, channels):
    values = INK.astype(np.uint16) * 3
    samples = np.dstack([values] * channels).squeeze()
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(samples))
    tifffile.imwrite(tmp_path / "a.tif", samples, compression="lzw")
    assert all(np.array_equal(dense(measure), values) for measure in read_measures(tmp_path))


def test_float_and_min_is_white_tiff(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", INK / 8)
    assert np.array_equal(read(path), INK / 8)
    tifffile.imwrite(path, 255 - INK, photometric="miniswhite")
    assert np.array_equal(read(path), INK)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_the_viewers(tmp_path, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(INK).save(tmp_path / "a.png", exif=exif)
    Image.fromarray(INK).save(tmp_path / "a.jpg", exif=exif, quality=100)
    tifffile.imwrite(tmp_path / "a.tif", INK, extratags=[(274, "H", 1, orientation)])
    with Image.open(tmp_path / "a.png") as image:
        shown = np.asarray(ImageOps.exif_transpose(image))
    for measure in read_measures(tmp_path, threshold=0.05):
        assert np.array_equal(dense(measure) > 0, shown > 0)


@pytest.mark.parametrize("form", [{}, {"imagej": True}, {"imagej": True, "truncate": True}, {"ome": True}])
def test_pages_are_measures_or_layers(tmp_path, form):
    stack = np.stack([INK // k for k in range(1, 6)])
    tifffile.imwrite(path := tmp_path / "a.tif", stack, **form)
    assert np.array_equal([dense(m) for m in read_measures(path)], stack)
    assert len(read_measures(tmp_path, dim="page", first=2)) == 2
    assert np.array_equal(read(tmp_path), stack)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match="damaged"):
        read_measures(path)


@pytest.mark.parametrize("shape", [(4,), (2, 3), (2, 3, 4)])
def test_a_described_grid_comes_back(tmp_path, shape):
    grid, values = Grid.regular(shape, -0.1, 7), np.atleast_2d(np.ones(shape))
    options = {"photometric": "minisblack", "metadata": None, "description": describe_grid(grid)}
    tifffile.imwrite(path := tmp_path / "a.tif", values, **options)
    (measure,) = read_measures(path)
    assert np.array_equal(measure.points, grid.points())


def test_a_hyperstack_has_a_choice(tmp_path):
    stack = np.arange(1, 421, dtype=np.uint16).reshape(2, 5, 6, 7)
    tifffile.imwrite(path := tmp_path / "a.tif", stack, imagej=True, metadata={"axes": "TZYX"})
    with pytest.raises(InputError, match=r"0 \(2 long\), 1 \(5 long\)"):
        read_measures(path)
    assert np.array_equal(dense(read_measures(path, dim=1)[3]), stack[:, 3])


@pytest.mark.parametrize(("values", "mend"), [(255 - INK, "--invert"), (np.maximum(INK, 30), "--threshold")])
def test_a_heavy_background_is_pointed_out(tmp_path, values, mend):
    Image.fromarray(values).save(tmp_path / "a.png")
    with pytest.warns(UserWarning, match=mend):
        read_measures(tmp_path)


def test_a_folder_with_strays_and_several_sizes(tmp_path):
    Image.fromarray(INK).save(tmp_path / "s10.PNG")
    Image.fromarray(INK.T).save(tmp_path / "s9.png")
    for name in (".DS_Store", "._s9.png", "Thumbs.db", "labels.csv", "z.png"):
        (tmp_path / name).write_text("?")
    with pytest.warns(UserWarning, match="Skipped 1 .*labels.csv"):
        nine, ten = read_measures(tmp_path, first=2)
    assert nine.grid is ten.grid
    assert np.array_equal(dense(nine)[:, :6], INK.T)
    assert np.array_equal(dense(ten)[:6], INK)


@pytest.mark.parametrize("side", [13_100, 100_000])
def test_a_huge_image_is_refused_from_its_header(tmp_path, side):
    Image.fromarray(INK).save(path := tmp_path / "a.png")
    content = path.read_bytes()
    header = b"IHDR" + struct.pack(">II", side, side) + content[24:29]
    path.write_bytes(content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:])
    with pytest.raises(InputError, match="limit"):
        read(path)
    tifffile.imwrite(path := tmp_path / "a.tif", INK, metadata=None)
    with tifffile.TiffFile(path, mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(side)
    with pytest.raises(InputError, match="limit"):
        read(path)
