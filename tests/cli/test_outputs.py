import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
from PIL import Image

import streambary as sb

HELP = """
import sys, typer.main
from typer.testing import CliRunner
from streambary.cli import app
for name in typer.main.get_command(app).commands:
    text = CliRunner().invoke(app, [name, "--help"]).stdout
    assert f"streambary {name}" in text.partition("Example")[2], name
    print(name)
assert not {"numpy", "numba", "matplotlib"} & set(sys.modules)
"""


def test_every_help_has_an_example_and_imports_no_numpy():
    names = subprocess.check_output([sys.executable, "-c", HELP], text=True).split()
    assert {"plot", "interpolate", "solve", "submit"} < set(names)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("solve pair.csv -o out.tif", "share none"),
        ("export run.zarr out.csv --plans", ".npz"),
        ("export run.zarr out.npz --plans --theta", "one at a time"),
        ("plot run.zarr out.csv", ".png"),
        ("plot run.zarr run.zarr/out.png", "the store"),
        ("interpolate pair.csv -o out.mp4", ".gif"),
        ("interpolate pair.csv -o no/out.gif", "no folder"),
        ("interpolate pair.csv -o .", "over or into"),
        ("interpolate pair.csv --frames 1", "too few"),
    ],
)
def test_a_bad_output_fails_before_any_work(cli, tmp_path, words, cause):
    done = cli(*words.split())
    assert done.exit_code == 2
    assert cause in done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["images.npy", "pair.csv"]


def test_a_store_gives_plans_and_refuses_a_tiff_before_resuming(cli):
    cli("solve", "pair.csv", "--store", "run.zarr")
    assert cli("export", "run.zarr", "plans.npz", "--plans").exit_code == 0
    assert scipy.sparse.load_npz("plans.npz").sum() == pytest.approx(2)
    done = cli("resume", "run.zarr", "-o", "out.tif")
    assert (done.exit_code, done.stdout) == (2, "")


def test_a_live_run_is_plotted(cli, tmp_path):
    codes = []

    def draw(report):
        codes.append(cli("plot", "run.zarr", "live.png").exit_code)
        return True

    sb.barycenter(np.load("images.npy"), store="run.zarr", callback=draw, max_iter=5)
    assert codes == [0]
    with Image.open(tmp_path / "live.png") as image:
        assert image.width > image.height


def test_a_gif_has_the_frames_asked_for(cli):
    assert cli("interpolate", "images.npy", "-o", "morph.gif", "--frames", "5").exit_code == 0
    with Image.open("morph.gif") as image:
        assert image.n_frames == 5


def test_a_morph_takes_a_cost_and_an_unbalanced_model(cli, tmp_path):
    (tmp_path / "stray.csv").write_text("measure,x,mass\na,0,1\na,1,0\nb,2,1\nb,50,1\n")
    flags = ["--frames", "4", "--support", "input", "--cost", "power:3", "--unbalanced", "tv:9"]
    assert cli("interpolate", "stray.csv", "-o", "frames", *flags).exit_code == 0
    atoms = np.loadtxt("frames/frame_001.csv", delimiter=",", skiprows=1, ndmin=2)
    np.testing.assert_allclose(atoms, [[1, 1]], rtol=1e-3)  # Of 0, 1 and 2 it minimizes 2x³ + (2 − x)³.


def test_a_folder_of_frames_replaces_only_its_own_kind(cli, tmp_path):
    for count in "43":
        assert cli("interpolate", "pair.csv", "-o", "frames", "--frames", count).exit_code == 0
    assert len(list(tmp_path.glob("frames/*.png"))) == 3
    middle = np.loadtxt("frames/frame_001.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(middle, [[0, 1, 0.5], [10, 1, 0.5]])
    (tmp_path / "frames" / "notes.txt").write_text("mine")
    assert "Will not overwrite" in cli("interpolate", "pair.csv", "-o", "frames").stderr
