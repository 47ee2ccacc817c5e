import json
from pathlib import Path

import pytest

SOLVE = ["solve", "images.npy", "--method", "mam-full", "--support", "input", "--store", "run.zarr", "-q"]


@pytest.fixture
def generations(cli):
    """The manifests of a stopped run, oldest first."""
    assert cli(*SOLVE, "--max-iter", "3", "--checkpoint-every", "0").exit_code == 3
    older, newer = sorted(Path("run.zarr/checkpoints").glob("*/zarr.json"))
    return older, newer


def blocks_of(manifest):
    return {block for block in Path("run.zarr/blocks").iterdir() if block.name in manifest.read_text()}


def spoil(block):
    chunk = next(path for path in sorted(block.rglob("*")) if path.is_file() and path.name != "zarr.json")
    chunk.write_bytes(chunk.read_bytes()[:-1])


def contents():
    return {path: path.read_bytes() for path in Path("run.zarr").rglob("*") if path.is_file()}


def test_a_sound_store_exits_0(cli, generations):
    done = cli("verify", "run.zarr", "--json")
    report = json.loads(done.stdout)
    assert (done.exit_code, report["sound"], report["damage"]) == (0, True, [])
    assert report["resumes_from"] == "latest"
    assert "is sound" in cli("verify", "run.zarr").stdout


@pytest.mark.parametrize(
    ("spoilt", "origin"), [([0], "latest"), ([1], "earlier"), ([0, 1], None)], ids=["older", "newer", "both"]
)
def test_the_outlook_agrees_with_resume(cli, generations, spoilt, origin):
    for index in spoilt:
        generations[index].write_text("{")
    before = contents()
    done = cli("verify", "run.zarr", "--json")
    report = json.loads(done.stdout)
    assert (done.exit_code, report["sound"], report["resumes_from"]) == (1, False, origin)
    assert all(generations[index].parent.name in done.stdout for index in spoilt)
    assert contents() == before
    assert cli("resume", "run.zarr", "--max-iter", "5", "-q").exit_code == (3 if report["resumable"] else 2)


def test_every_damaged_block_is_named(cli, generations):
    blocks = blocks_of(Path("run.zarr/problem/zarr.json")) | blocks_of(generations[1])
    assert len(blocks) > 1
    for block in blocks:
        spoil(block)
    done = cli("verify", "run.zarr")
    assert done.exit_code == 1
    assert all(block.name in done.stdout for block in blocks)
    assert "cannot resume" in done.stdout


def test_a_lost_pointer_costs_no_generation(cli, generations):
    Path("run.zarr/checkpoints/zarr.json").unlink()
    done = cli("verify", "run.zarr")
    assert done.exit_code == 1
    assert "pointer" in done.stdout
    assert "latest checkpoint" in done.stdout


def test_what_is_no_store_exits_2(cli):
    done = cli("verify", "missing.zarr")
    assert done.exit_code == 2
    assert "missing.zarr" in done.stderr
