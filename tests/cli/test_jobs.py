"""Job files and generated inputs."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest

from streambary import datasets
from streambary.formats.read.generated import generate


def job(text, name="job.toml", encoding="utf-8"):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(text.encode(encoding))
    return name


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_paths_start_at_the_file_and_the_command_line_wins(cli, encoding):
    text = (
        'inputs = ["own*.npy"]\r\nsupport = "input"\r\nmethod = "mam-full"\r\nmax-iter = 1\r\njson = true\r\n'
    )
    path = job(text, "é [1]/job.toml", encoding)
    for m in range(2):
        np.save(f"é [1]/own{m}.npy", np.ones((2, 2)))
    done = cli("estimate", "--job", path)
    needs = json.loads(done.stdout)
    assert (needs["measures"], needs["rows"], needs["method"]) == (2, 4, "mam-full")
    assert "max-iter" in done.stderr
    needs = json.loads(cli("estimate", "images.npy", "--method", "mam", "--job", path).stdout)
    assert (needs["measures"], needs["rows"], needs["method"]) == (3, 20, "mam")


def test_a_job_is_the_same_run_as_its_flags(cli):
    path = job('inputs = "../pair.csv"\nweights = [1, 3]\nquiet = true\noutput = "b.csv"', "jobs/a.toml")
    filed = cli("solve", "--job", path, "--json")
    typed = cli("solve", "pair.csv", "--weights", "1,3", "--json")
    assert json.loads(filed.stdout)["store"] == json.loads(typed.stdout)["store"]
    assert filed.stderr == ""
    assert Path("jobs/b.csv").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("gama = 1", "Did you mean 'gamma'?"),
        ("[solve]\ntol = 1", "no key 'solve'"),
        ('tol = "small"', "tol must be a number"),
        ("max-iter = 1.5", "whole number"),
        ("workers = true", "whole number"),
        ('convex = "yes"', "true or false"),
        ('weights = [1, "2"]', "list of numbers"),
        ("inputs = []", "inputs must be"),
        ("output = 3", "text in quotes"),
        ("max-iter = 1\nmax_iter = 2", "repeats"),
        ("support = input", "not valid TOML"),
    ],
)
def test_a_bad_job_is_refused(cli, text, cause):
    done = cli("solve", "pair.csv", "--job", job(text))
    assert done.exit_code == 2
    assert cause in done.stderr


def test_submit_copies_the_job_into_its_script(cli):
    path = job('inputs = "pair.csv"\nscheduler = "s.json"\nwalltime = "2h"\ntol = 0.1\ngamma = 3')
    done = cli("submit", "--job", path, "--tol", "0.5", "--dry-run")
    assert "02:00:00" in done.stdout
    words = shlex.split(done.stdout.splitlines()[-1])
    assert words == ["--scheduler=./s.json", "--gamma=3", "--tol", "0.5", "./pair.csv"]
    assert "--scheduler" in cli("submit", "--job", path, "--jobs", "1", "--dry-run").stderr


@pytest.mark.parametrize("name", datasets.GENERATORS)
def test_generators_follow_their_seed(name):
    first, again, other = (generate(f"{name},count=2,seed={seed}")[1] for seed in (1, 1, 2))
    assert np.array_equal(first.points, again.points) and np.array_equal(first.masses, again.masses)
    assert not (np.array_equal(first.points, other.points) and np.array_equal(first.masses, other.masses))


def test_unbalanced_generators_have_unequal_masses():
    pictures = datasets.quadrant_ellipses(20, 24)
    assert not pictures[:, :12, 12:].any()
    assert set(pictures.sum(axis=(1, 2)).round(9)) == {1, 2, 3}
    assert np.ptp(datasets.letters().sum(axis=(1, 2))) > 0.2
