"""Costs, γ, constraints and methods' settings, from the flag to the answer."""

import json
from pathlib import Path

import numpy as np
import pytest
import zarr

from streambary.formats.read.matrices import read_matrices

LINE = ("ends.npy", "--support", "input", "--tol", "1e-5")
SQUARES = np.subtract.outer(np.arange(3.0), np.arange(3.0)) ** 2
FULL = ("images.npy", "--support", "input", "--method", "mam-full")


@pytest.fixture(autouse=True)
def files(cli):
    """Unit masses at 0 and 2. On the cells 0, 1, 2, a barycenter p costs 2 − p[1]."""
    np.save("ends.npy", [[1.0, 0, 0], [0, 0, 1]])
    np.save("cost.npy", 3 * SQUARES)
    zarr.save_array("stack.zarr", np.stack([SQUARES, 3 * SQUARES]))
    np.save("middle.npy", np.outer([0, 1, 0], [1, 1, 1]).astype(bool))
    np.savez("linear.npz", matrix=[[0, 1, 0]], values=[0.25])
    Path("mask.csv").write_text("1,0,1\n")
    Path("shapes.py").write_text("def flat(p):\n    return p * 0 + 1 / 3\n")


def summary(done):
    assert done.exit_code in (0, 3), done.stderr
    return json.loads(done.stdout)


def test_each_flag_gives_its_optimum_and_its_own_store(cli):
    optima = {
        "": 1,
        "--cost cityblock --weights 1,3": 0.5,
        "--cost power:3 --upper 0.5": 2.5,
        "--cost cost.npy": 3,
        "--cost stack.zarr": 2,
        "--upper 0.5": 1.5,
        "--lower 0.1": 1.2,
        "--lower 0.3 --upper 0.35": 1.65,
        "--mask mask.csv": 2,
        "--linear linear.npz": 1.75,
        "--mean 0.5": 1.5,
        "--max-atoms 1": 1,
        "--projection shapes:flat --convex": 5 / 3,
        "--plan-capacity 0.6": 1.4,
        "--forbid middle.npy": 2,
        "--gamma 1000": 1,
    }
    found = {flags: summary(cli("solve", *LINE, *flags.split(), "--json")) for flags in optima}
    assert {flags: run["objective"] for flags, run in found.items()} == pytest.approx(optima, rel=1e-3)
    assert len({run["store"] for run in found.values()}) == len(optima)


def test_the_gamma_limit_is_printed(cli):
    for command in ("solve", "estimate"):
        assert "gamma limit" in cli(command, *LINE[:3], "--gamma", "1").stdout
    assert summary(cli("estimate", *LINE[:3], "--json"))["gamma_limit"] is None


def test_evaluate_takes_a_cost(cli):
    np.save("left.npy", [1.0, 0, 0])
    assert float(cli("evaluate", "left.npy", "ends.npy", "--cost", "power:3").stdout) == pytest.approx(4)


@pytest.mark.parametrize(("model", "cost"), [("tv:0.5", 0.5), ("tv:9", 2), ("kl:2", 2 - 2 * np.exp(-1))])
def test_evaluate_takes_an_unbalanced_model(cli, model, cost):
    np.save("left.npy", [1.0, 0, 0])
    done = cli("evaluate", "left.npy", "ends.npy", "--unbalanced", model)
    assert float(done.stdout) == pytest.approx(cost, rel=1e-4)


def test_a_run_starts_from_a_store_or_its_theta(cli):
    def run(*words):
        return summary(cli("solve", *FULL, "--rho", "5", "--json", *words))

    run("--start", "zero", "--max-iter", "30", "--store", "first.zarr")
    cli("export", "first.zarr", "theta.zarr", "--theta")
    stored, plain, cold = (run("--start", s, "--max-iter", "2") for s in ("first.zarr", "theta.zarr", "zero"))
    assert stored["objective"] == pytest.approx(plain["objective"])
    assert stored["gap"] < cold["gap"]


@pytest.mark.parametrize(
    "flags",
    ["mam-full --batch 1 --bundle 2 --seed 1", "mam-full --stop p", "mam-r --rho 2", "mam-h --boost 3"],
)
def test_a_method_takes_its_settings(cli, flags):
    name = flags.split()[0]
    tuned, plain = (summary(cli("solve", *LINE, "--json", "--method", *w)) for w in (flags.split(), [name]))
    assert tuned["method"] == name
    assert tuned["objective"] == pytest.approx(1, rel=1e-3)
    assert tuned["store"] != plain["store"]


@pytest.mark.filterwarnings("ignore:No answer that meets")
def test_nothing_is_saved_without_a_feasible_answer(cli):
    # Each half of the line keeps its mass, on which the two measures disagree.
    np.save("uneven.npy", [[3.0, 3, 1, 1], [1, 1, 3, 3]])
    np.save("arcs.npy", np.not_equal.outer(np.arange(4) < 2, np.arange(4) < 2))
    words = ("--forbid", "arcs.npy", "--max-iter", "2", "--store", "run.zarr", "-o", "b.csv", "--json")
    done = cli("solve", "uneven.npy", "--support", "input", *words)
    assert summary(done)["objective"] is None
    assert "no barycenter was saved" in done.stderr
    assert cli("export", "run.zarr", "b.csv").exit_code == 1
    assert not Path("b.csv").exists()


def test_matrices_are_opened_lazily_and_in_order(cli):
    group = zarr.open_group("costs.zarr")
    for m in range(11):
        group[f"cost_{m}"] = np.full((1, 1), m)
    assert [matrix[0, 0] for matrix in read_matrices(["costs.zarr"])] == list(range(11))
    assert isinstance(read_matrices(["stack.zarr"]), zarr.Array)
    assert all(isinstance(matrix, np.memmap) for matrix in read_matrices(["cost.npy", "cost.npy"]))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("ends.npy --boost 2", "--method mam-r"),
        ("ends.npy --batch 1", "--method mam-full"),
        ("ends.npy --convex", "--projection"),
        ("ends.npy --cost manhattan", "cityblock"),
        ("ends.npy --cost power:x", "exponent"),
        ("ends.npy --cost euclidean --cost cost.npy", "alone"),
        ("ends.npy --cost stack.zarr --cost cost.npy", "not one matrix"),
        ("ends.npy --mask cost.npy", "0 and 1"),
        ("ends.npy --upper pair.csv", "numbers only"),
        ("ends.npy --projection shapes:round", "no function"),
        ("ends.npy --projection absent:f", "Cannot load"),
        ("ends.npy --mask mask.csv -o mask.csv", "also an input"),
        ("ends.npy --linear linear.npz -o linear.npz", "also an input"),
        ("ends.npy --cost stack.zarr -o stack.zarr/b.png", "over or into"),
        ("generated:digit", "Did you mean 'digits'?"),
        ("generated:digits,cont=2", "Did you mean 'count'?"),
        ("generated:digits,count=two", "whole number"),
        ("generated:digits ends.npy", "mixed"),
    ],
)
def test_bad_flags_are_refused(cli, words, cause):
    done = cli("solve", *words.split())
    assert done.exit_code == 2
    assert cause in done.stderr
    assert not Path("streambary-runs").exists()
