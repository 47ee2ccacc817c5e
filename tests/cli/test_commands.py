"""Every command, end to end, on small problems."""

import json
import shlex
from pathlib import Path

import pytest
import zarr
from PIL import Image

from streambary import datasets

FULL = ("images.npy", "--method", "mam-full", "--support", "input")
KEYS = {"status", "objective", "lower_bound", "gap", "iterations", "atoms", "seconds", "method", "store"}


def answer(done, status=0):
    assert done.exit_code == status, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("output", ["out.csv", "out.npz", "out.zarr"])
def test_solve_then_evaluate(cli, output):
    solved = answer(cli("solve", "pair.csv", "-o", output, "--json"))
    assert set(solved) >= KEYS
    assert solved["status"] == "converged"
    assert solved["objective"] == pytest.approx(1, rel=2e-4)
    assert answer(cli("evaluate", output, "pair.csv", "--json"))["objective"] == pytest.approx(1, rel=2e-4)


def test_the_same_command_finds_its_store_and_another_problem_does_not(cli):
    first, again = (answer(cli("solve", "images.npy", "--json")) for _ in range(2))
    other = answer(cli("solve", "images.npy", "--weights", "1,2,1", "--json"))
    assert first["store"] == again["store"] != other["store"]
    assert first["iterations"] == again["iterations"]
    assert len(list(Path("streambary-runs").glob("images-*.zarr"))) == 2


def test_an_early_stop_prints_a_command_that_resumes(cli):
    stopped = cli("solve", *FULL, "--store", "my run.zarr", "--tol", "1e-2", "--max-iter", "1", "-o", "b.csv")
    assert stopped.exit_code == 3
    assert answer(cli("status", "my run.zarr", "--json"))["status"] == "iteration_limit"
    Path("b.csv").unlink()
    program, *words = shlex.split(stopped.stderr.splitlines()[-1])
    assert program == "streambary"
    assert answer(cli(*words, "--json"))["gap"] <= 1e-2
    assert Path("b.csv").exists()


def test_a_store_of_another_problem_or_none_is_refused(cli):
    assert cli("solve", "pair.csv", "--store", "run.zarr").exit_code == 0
    assert cli("solve", "images.npy", "--store", "run.zarr").exit_code == 2
    assert cli("status", "missing.zarr").exit_code == 2
    assert cli("resume", "missing.zarr").exit_code == 2


def test_quiet_prints_only_the_result(cli):
    done = cli("solve", "pair.csv", "--quiet")
    assert (done.exit_code, done.stderr) == (0, "")
    assert "lower bound" in done.stdout


def test_export_gives_a_picture_and_plain_theta(cli):
    cli("solve", *FULL, "--rho", "5", "--start", "zero", "--max-iter", "2", "--store", "run.zarr")
    assert cli("export", "run.zarr", "out.png").exit_code == 0
    assert cli("export", "run.zarr", "theta.zarr", "--theta").exit_code == 0
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    assert [array.shape for _, array in zarr.open_group("theta.zarr", mode="r").arrays()] == [(20, 20)] * 3


def test_estimate_solves_nothing(cli):
    needs = answer(cli("estimate", *FULL, "--json"))
    assert (needs["rows"], needs["atoms"], needs["plain_theta_bytes"]) == (20, 60, 20 * 60 * 8)
    assert "9.6 kB" in cli("estimate", *FULL).stdout
    assert not Path("streambary-runs").exists()


def test_demo_draws_a_picture_and_keeps_no_store(cli, monkeypatch):
    small = datasets.nested_ellipses(count=3, size=14)
    monkeypatch.setattr(datasets, "nested_ellipses", lambda seed: small)
    summary = answer(cli("demo", "--json"))
    assert summary["gap"] <= 1e-4
    assert summary["store"] is None
    with Image.open("barycenter.png") as image:
        assert image.format == "PNG"
