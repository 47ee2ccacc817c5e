import io
import shutil
import sys

import numpy as np
import pytest
import xarray

import streambary as sb
from references import assert_proof
from streambary.engine import memory
from streambary.engine.executor import Executor

IMAGES = sb.datasets.nested_ellipses(4, 16, seed=2)
METHODS = pytest.mark.parametrize("method", ["mam", "mam-full"])


def same(a, b):
    assert (a.iterations, a.objective, a.lower_bound) == (b.iterations, b.objective, b.lower_bound)
    np.testing.assert_array_equal(a.masses, b.masses)
    np.testing.assert_array_equal(a.theta(1), b.theta(1))


@METHODS
def test_the_same_call_resumes_to_the_same_bits(tmp_path, method):
    options = {"method": method, "tol": 1e-12, "max_iter": 350, "block_size": 100}
    first = sb.barycenter(IMAGES, store=tmp_path / "run", callback=lambda r: r.iterations > 90, **options)
    assert first.status == "interrupted" and 90 < first.iterations < 350
    same(sb.barycenter(IMAGES, store=tmp_path / "run", **options), sb.barycenter(IMAGES, **options))


@METHODS
def test_streaming_and_threads_change_nothing(monkeypatch, method):
    options = {"method": method, "tol": 1e-12, "max_iter": 120, "block_size": 100}
    held = sb.barycenter(IMAGES, workers=1, **options)
    monkeypatch.setattr(Executor, "_shortfall", lambda self: 1 << 40)
    streamed = sb.barycenter(IMAGES, workers=3, **options)
    same(held, streamed)
    assert streamed._standing.answer.plans[0].stored and not held._standing.answer.plans[0].stored


def test_a_store_gives_its_result_to_us_and_to_xarray(tmp_path):
    result = sb.barycenter(IMAGES, store=tmp_path / "a" / "run.zarr")
    opened = sb.open_run(result.store)
    same(opened, result)
    assert opened.status == "converged" and {"time", "objective", "lower_bound", "dist_B", "rho"} <= set(
        opened.history
    )
    assert_proof(opened, opened.measures)
    np.testing.assert_array_equal(xarray.open_zarr(f"{result.store}/result").masses, result.masses)


def test_resume_keeps_the_tolerance_and_drops_the_limits(tmp_path):
    assert sb.barycenter(IMAGES, store=tmp_path / "run", tol=1e-7, max_iter=5).status == "iteration_limit"
    assert sb.resume(tmp_path / "run", max_time=0).status == "time_limit"
    assert sb.resume(tmp_path / "run").gap <= 1e-7


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"weights": [1, 2, 1, 1]}, "weights"),
        ({"support": "input"}, "support"),
        ({"method": "mam-full"}, "method"),
    ],
)
def test_another_problem_is_refused_by_name(tmp_path, change, name):
    sb.barycenter(IMAGES, store=tmp_path / "run", max_iter=1)
    with pytest.raises(sb.StoreError, match=f"What differs: {name}"):
        sb.barycenter(IMAGES, store=tmp_path / "run", **change)
    assert sb.open_run(tmp_path / "run").iterations == 1


def test_a_failing_callback_loses_nothing(tmp_path):
    with pytest.raises(ZeroDivisionError):
        sb.barycenter(IMAGES, store=tmp_path / "run", tol=0, callback=lambda r: 1 / (r.iterations < 250))
    assert sb.open_run(tmp_path / "run").iterations == 250


def test_too_little_memory_is_refused_before_a_store_is_made(tmp_path):
    with pytest.raises(sb.ResourceError, match=r"at least [\d.]+ ?[MG]B of memory, and 50 ?MB is allowed"):
        sb.barycenter(IMAGES, store=tmp_path / "run", memory="50MB")
    assert not (tmp_path / "run").exists() and not sb.estimate(IMAGES, memory="50MB").fits


def test_too_little_disk_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(
        shutil, "disk_usage", lambda path, usage=shutil.disk_usage: usage(path)._replace(free=1000)
    )
    with pytest.raises(sb.ResourceError, match=r"of disk, and 1.* is free"):
        sb.barycenter(IMAGES, store=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_vast_lattice_is_refused_without_being_built():
    with pytest.raises(sb.ResourceError, match="of memory"):
        sb.barycenter(
            np.ones((300, 1, 1, 1)) * (np.indices((12, 12, 12)).sum(axis=0) == 0), method="mam-full"
        )


def test_free_memory_minds_the_control_group(tmp_path):
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "job" / "step" / "memory.max").write_text("max\n")
    (tmp_path / "job" / "memory.max").write_text(f"{memory.resident() + 10**8}\n")
    (tmp_path / "cgroup").write_text("0::/job/step\n")
    assert memory.free_memory(tmp_path / "cgroup", tmp_path) == pytest.approx(10**8, rel=0.2)


@pytest.mark.parametrize(
    ("line", "folder", "limit", "use", "spare"),
    [
        ("0::/job", "job", "memory.high", "memory.current", "inactive_file"),
        (
            "4:memory:/job",
            "memory/job",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_inactive_file",
        ),
    ],
)
def test_free_memory_counts_the_groups_other_processes(tmp_path, line, folder, limit, use, spare):
    (tmp_path / folder).mkdir(parents=True)
    for name, text in {limit: 10**12, use: 10**12 - 10**7, "memory.stat": f"anon 5\n{spare} {10**8}"}.items():
        (tmp_path / folder / name).write_text(f"{text}\n")
    (tmp_path / "cgroup").write_text(f"3:cpu,cpuacct:/job\n{line}\n")
    assert memory.free_memory(tmp_path / "cgroup", tmp_path) == 11 * 10**7


@pytest.mark.skipif(sys.platform != "linux", reason="control groups are Linux's")
def test_the_cores_mind_a_quota_of_version_one(monkeypatch):
    def opened(path):
        return io.StringIO({"cpu.cfs_quota_us": "100", "cpu.cfs_period_us": "100"}[path.rpartition("/")[2]])

    monkeypatch.setattr("dask.system.open", opened, raising=False)
    assert memory.cores() == 1


def test_evaluate_is_exact():
    a, b = sb.Measure([[0, 0], [1, 0]]), sb.Measure([[0, 2], [1, 2]], [3, 3])
    assert sb.evaluate(a, [a, b], weights=[3, 1]) == pytest.approx(1.0)
