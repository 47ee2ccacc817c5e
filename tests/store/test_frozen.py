"""Stores that earlier versions wrote must open and resume. storage/frozen/make.py adds new ones."""

import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray

import streambary as sb
from references import assert_proof, fixed_optimum, free_optimum
from streambary.store import FORMAT_VERSION, RunStore

FROZEN = Path(__file__).parents[2] / "storage" / "frozen"
STORES = [f"v{v}/{method}.zip" for v in range(1, FORMAT_VERSION + 1) for method in ("mam", "mam-full")]
ALL = sorted(path.relative_to(FROZEN).as_posix() for path in FROZEN.glob("v*/*.zip"))

pytestmark = pytest.mark.filterwarnings("error:The store at")


def thawed(name, folder):
    with zipfile.ZipFile(FROZEN / name) as archive:
        archive.extractall(folder / "run.zarr")
    return folder / "run.zarr"


@pytest.mark.parametrize("name", ALL)
def test_a_frozen_store_opens_whole_and_goes_on(tmp_path, name):
    store = thawed(name, tmp_path)
    record = json.loads((FROZEN / name).with_suffix(".json").read_text())
    assert RunStore.reader(store).verify() == []
    half = sb.open_run(store)
    for figure in ("status", "method", "iterations", "objective", "lower_bound"):
        assert getattr(half, figure) == record[figure]
    assert (
        half.masses.tolist() == record["masses"] == xarray.open_zarr(store / "result").masses.values.tolist()
    )
    result = sb.resume(store, max_iter=half.iterations + 30)
    assert result.iterations > half.iterations
    assert half.lower_bound <= result.lower_bound * (1 + 1e-12) <= half.objective * (1 + 1e-11)


@pytest.mark.parametrize("name", STORES)
def test_a_frozen_store_resumes_to_the_optimum(tmp_path, name):
    store = thawed(name, tmp_path)
    half = sb.open_run(store)
    assert half.gap > 1e-4 and half.history.iteration[-1] == half.iterations
    measures, weights = half.measures, half.weights
    assert all(np.isfinite(half.theta(m).values).all() for m in range(len(measures)))
    free = half.method == "mam"
    optimum = free_optimum(measures, weights) if free else fixed_optimum(measures, weights, half.points)
    assert_proof(half, measures, weights, optimum)

    result = sb.resume(store)
    assert result.status == "converged" and result.objective == pytest.approx(optimum, rel=2e-8)
    assert_proof(result, measures, weights, optimum)
    assert RunStore.reader(store).verify() == []


@pytest.mark.parametrize("name", ["tiles", "free-tiles", "coarse-cloud", "tv", "kl"])
def test_the_states_of_format_3_resume_to_a_closed_gap(tmp_path, name):
    result = sb.resume(thawed(f"v3/{name}.zip", tmp_path), tol=1e-5)
    assert result.status == "converged" and 0 <= result.gap <= 1e-5
    assert hasattr(result._standing.state, "tiles") == name.endswith("tiles")


@pytest.mark.parametrize("name", ALL)
def test_a_frozen_store_is_small_and_names_no_path(tmp_path, name):
    files = [path for path in thawed(name, tmp_path).rglob("*") if path.is_file()]
    # Each tile has the metadata of all a round's arrays.
    assert 0 < sum(path.stat().st_size for path in files) < (200_000 if name == "v3/tiles.zip" else 100_000)
    assert not [path for path in files if path.suffix == ".json" and re.search(r'"/\w', path.read_text())]
