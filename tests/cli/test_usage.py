"""What the command line decides before the solver is reached."""

import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import typer

from streambary.cli.places import default_store
from streambary.cli.printing import print_json
from streambary.errors import InputError, StoreError, StoreWriteError, StreambaryError
from streambary.terminal import guarded


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "streambary", "solve", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=Path(__file__).parents[2])
    assert "--max-time" in done.stdout
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "numba", "dask", "zarr", "matplotlib"}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("solve [/red].npy", "[/red].npy"),
        ("solve images.npy -o out.txt", "out.txt"),
        ("solve images.npy -o no/out.csv", "no folder"),
        ("solve pair.csv -o pair.csv", "also an input"),
        ("solve . -o out.csv", "among the inputs"),
        ("solve *.csv -o out.csv", "among the inputs"),
        ("solve images.npy --store run.zarr -o run.zarr", "the store"),
        ("solve images.npy --memory lots", "--memory"),
        ("solve images.npy --max-time soon", "--max-time"),
        ("solve images.npy --weights 1;2", "--weights"),
        ("solve images.npy --support grid", "--support"),
        ("solve images.npy --method nope", "mam, mam-full"),
        ("solve images.npy --rho 2", "takes no --rho"),
        ("solve images.npy --no-such-flag", "--no-such-flag"),
        ("export run.zarr theta.csv --theta", ".zarr"),
        ("evaluate pair.csv pair.csv", "holds 2 measures"),
    ],
)
def test_bad_input_exits_2_and_leaves_nothing(cli, tmp_path, words, cause):
    done = cli(*words.split(), "--json")
    assert (done.exit_code, done.stdout) == (2, "")
    assert cause in done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["images.npy", "pair.csv"]


@pytest.mark.parametrize(
    ("kind", "status"),
    [(InputError, 2), (StoreError, 2), (StoreWriteError, 1), (StreambaryError, 1), (OSError, 1)],
)
@pytest.mark.filterwarnings("always")
def test_errors_and_warnings_are_single_lines(capsys, kind, status):
    def command():
        warnings.warn("mind\nthis", stacklevel=1)
        raise kind("the cause")

    with pytest.raises(typer.Exit) as stop:
        guarded(command)()
    assert stop.value.exit_code == status
    assert capsys.readouterr() == ("", "Warning: mind this\nError: the cause\n")


def test_the_default_store_is_named_after_the_input(tmp_path):
    (tmp_path / "my images.npy").touch()
    assert default_store([str(tmp_path / "my images.npy")], "ab" * 32).endswith("my-images-ababababab.zarr")
    assert Path(default_store(["scans/*.npy"], "00")) == Path("streambary-runs/scans-00.zarr")


def test_json_is_strict(capsys):
    print_json({"gap": float("inf")})
    assert capsys.readouterr().out == '{"gap": null}\n'
