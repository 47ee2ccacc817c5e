import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from PIL import Image

import streambary as sb
from streambary.formats import read_barycenter, read_support


@pytest.mark.parametrize("support", ["free", "input"])
def test_scans_of_different_sizes_give_a_picture(cli, support):
    Path("scans").mkdir()
    for name, shape, dot in (("a", (5, 8), (1, 1)), ("b", (7, 6), (5, 3))):
        page = np.full(shape, 250, np.uint8)
        page[dot] = 0
        Image.fromarray(page).save(f"scans/{name}.png")
    flags = f"--invert --threshold 0.1 --support {support} --max-iter 500 -o out.png --json"
    run = cli("solve", "scans", *flags.split())
    assert json.loads(run.stdout)["objective"] == pytest.approx(5)
    assert "7×8 cells, 2 atoms in all (PNG, grey, inverted" in run.stderr
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("pair.csv --invert", "Leave out --invert"),
        ("generated:digits --sheet a", "Leave out --sheet"),
        ("images.npy --dim time", "0 (3 long), 1 (4 long)"),
        ("images.npy --threshold 20", "fraction"),
        ("images.npy --first 0", "1 or more"),
    ],
)
def test_a_wrong_option_names_its_mend(cli, words, cause):
    run = cli("solve", *words.split(), "--max-iter", "1")
    assert run.exit_code == 2
    assert cause in run.stderr


@pytest.mark.parametrize("suffix", [".csv", ".npz", ".zarr", ".nc", ".tif"])
@pytest.mark.parametrize("shape", [(5, 6), (3, 4, 5)])
def test_a_saved_barycenter_is_read_back(tmp_path, suffix, shape):
    dims = ["depth", "lat", "lon"][-len(shape) :]
    coords = {dim: 10 - 0.5 * np.arange(n) for dim, n in zip(dims, shape, strict=True)}
    stack = xr.DataArray(np.random.default_rng(0).random((2, *shape)), dims=["m", *dims], coords=coords)
    result = sb.barycenter(stack, support="input", max_iter=20, progress=False)
    result.save(path := tmp_path / f"b{suffix}")
    found = read_barycenter(path)
    assert np.allclose(found.points[found.masses > 0], result.points[result.masses > 0])
    assert np.allclose(found.masses[found.masses > 0], result.masses[result.masses > 0])
    assert np.allclose(read_support(path), result.points)
