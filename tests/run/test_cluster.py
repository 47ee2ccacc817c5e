"""Real worker processes on loopback."""

import gc
import importlib.util
import json
import os
import signal
import subprocess
import sys
import threading
import time

import dask
import numpy as np
import pytest
from distributed import Status

import streambary as sb
from clusters import IMAGES, OPTIONS, held_blocks, local_client, same, wait_for
from streambary.engine.cluster.image import Image
from streambary.methods import METHODS
from streambary.problem.problem import Problem
from streambary.store import BlockStore


@pytest.fixture(scope="module")
def client():
    with local_client(2) as client:
        yield client


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_the_in_process_answer(client, method):
    options = OPTIONS | {"method": method, "max_iter": 25}
    if method == "moving-atoms":  # It needs free support, and an iteration is many folds.
        options |= {"support": "free", "max_iter": 2}
    same(sb.barycenter(IMAGES, client=client, **options), sb.barycenter(IMAGES, **options))


@pytest.mark.parametrize("method", ["mam", "mam-full"])
def test_spread_folds_and_free_support(client, spread, method, tmp_path):
    options = OPTIONS | {"method": method, "support": "free", "max_iter": 4}
    same(
        sb.barycenter(IMAGES, client=client, store=tmp_path / "run", **options),
        sb.barycenter(IMAGES, **options),
    )


def test_a_killed_and_an_added_worker_change_nothing(client, spread):
    before = set(client.run(os.getpid).values())
    killer = threading.Timer(0.3, os.kill, (min(before), signal.SIGKILL))

    def disturb(report):
        if report.iterations == 0 and killer.ident is None:
            killer.start()  # In the middle of a step. Its nanny then adds a new worker.
        elif report.iterations == 100:
            killer.join()
            while len(set(client.run(os.getpid, on_error="ignore").values()) - {min(before)}) < 2:
                time.sleep(0.2)

    options = OPTIONS | {"max_iter": 110}
    same(sb.barycenter(IMAGES, client=client, callback=disturb, **options), sb.barycenter(IMAGES, **options))
    assert set(client.run(os.getpid).values()) != before


def test_the_scheduler_keeps_nothing_from_a_step(client, spread):
    def census():
        gc.collect()
        return sum(type(o).__name__ in ("TaskGroup", "TaskState", "TaskPrefix") for o in gc.get_objects())

    counts = []
    sb.barycenter(IMAGES, client=client, max_iter=110, callback=lambda r: counts.append(census()), **OPTIONS)
    assert counts[-1] <= counts[0] + 30


@pytest.mark.parametrize(
    ("module", "name", "said"), [("version", "__version__", r"0\.0\.1"), ("source", "PACKAGE", "other code")]
)
def test_another_version_or_other_code_is_reported_first(client, tmp_path, module, name, said):
    def swap(value):
        import importlib

        found = importlib.import_module(f"streambary.{module}")
        before = getattr(found, name)
        setattr(found, name, value)
        return before

    address = next(iter(client.nthreads()))
    own = client.run(swap, "0.0.1", workers=[address])[address]
    try:
        with pytest.raises(sb.InputError, match=rf"{address}.*{said}"):
            sb.barycenter(IMAGES, client=client, store=tmp_path / "run")
    finally:
        client.run(swap, own)
    assert sb.open_run(tmp_path / "run").iterations == 0


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_store_that_workers_cannot_see_is_reported_first(client, tmp_path, monkeypatch):
    # The same path names another folder in each process.
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os.path, "realpath", lambda path, **_: os.fspath(path))
    with pytest.raises(sb.StoreError, match="cannot read and write the store"):
        sb.barycenter(IMAGES, client=client, store="/proc/self/cwd/run")


def test_the_command_takes_a_scheduler_file(client, tmp_path):
    np.save(tmp_path / "in.npy", IMAGES)
    (tmp_path / "scheduler.json").write_text(json.dumps({"address": client.scheduler.address}))
    command = [
        sys.executable,
        "-m",
        "streambary",
        "solve",
        "in.npy",
        "--scheduler",
        "scheduler.json",
        "--json",
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["objective"] == sb.barycenter(IMAGES).objective


@pytest.mark.parametrize("lost", ["workers", "scheduler"])
def test_a_lost_cluster_leaves_a_resumable_store(tmp_path, lost):
    options = OPTIONS | {"max_iter": 400, "store": tmp_path / "run", "checkpoint_every": 1e-3}
    with local_client(1, timeout=2) as client:
        cluster = client.cluster

        def lose(report):
            if report.iterations == 150 and lost == "workers":
                cluster.scale(0)
                cluster.sync(cluster._correct_state)
            elif report.iterations == 150:
                cluster.sync(cluster.scheduler.close)

        with (
            dask.config.set({"streambary.worker-timeout": 1}),
            pytest.warns(UserWarning, match="can be resumed"),
        ):
            stopped = sb.barycenter(IMAGES, client=client, callback=lose, **options)
    assert stopped.status == "interrupted" and stopped.iterations == 50  # The last checkpoint.
    same(sb.barycenter(IMAGES, **options), sb.barycenter(IMAGES, max_iter=400, **OPTIONS))


def test_blocks_reach_the_store_only_at_checkpoints(client, spread, tmp_path):
    def count(report):
        counts.append(len(list(tmp_path.glob("run/blocks/*/plan"))))

    counts, options = [], OPTIONS | {"max_iter": 300}
    result = sb.barycenter(IMAGES, client=client, store=tmp_path / "run", callback=count, **options)
    assert counts and not any(counts) and list(tmp_path.glob("run/blocks/*/potential"))
    wait_for(lambda: not held_blocks(client))
    same(result, sb.barycenter(IMAGES, **options))


def test_sums_go_up_a_tree_of_workers(spread, monkeypatch):
    monkeypatch.setattr("streambary.engine.cluster.driver.BRANCHES", 2)
    images, options = sb.datasets.nested_ellipses(7, 12, seed=2), OPTIONS | {"max_iter": 120}
    with local_client(4, processes=False, threads=2) as client:
        same(sb.barycenter(images, client=client, **options), sb.barycenter(images, **options))
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count > 5).values())


@pytest.mark.parametrize("support", ["input", "free"])
def test_tiles_on_workers_give_the_in_process_answer(client, spread, monkeypatch, support):
    stack, options = (
        0.1 + sb.datasets.textures(3, 40),
        {"support": support, "block_size": 1300, "max_iter": 60},
    )
    plain = sb.barycenter(stack, **options)
    assert len(plain._standing.state.tiles) == 4
    same(sb.barycenter(stack, client=client, **options), plain)


def test_workers_cluster_the_chunks_of_large_clouds(spread, monkeypatch):
    for name, value in {"WHOLE_ATOMS": 300, "CHUNK_ATOMS": 400, "STRIDE": 4}.items():
        monkeypatch.setattr(f"streambary.problem.clusters.{name}", value)
    measures, options = sb.datasets.point_clouds(3, 1500), {"block_size": 1300, "max_iter": 60}
    plain = sb.barycenter(measures, **options)
    monkeypatch.setattr("streambary.problem.clusters.InTurn.apart", None)
    with local_client(3, processes=False) as client:
        same(sb.barycenter(measures, client=client, **options), plain)


@pytest.mark.parametrize("has_disk", [True, False])
def test_a_worker_without_room_pages_its_steps_or_takes_them_through_the_store(spread, monkeypatch, has_disk):
    monkeypatch.setattr("streambary.engine.cluster.tasks.OnWorker.is_short", lambda self, room: True)
    if not has_disk:
        monkeypatch.setattr("streambary.paged.rooms", lambda sizes: None)
    stack = 0.1 + sb.datasets.textures(3, 40)
    options = {"support": "input", "block_size": 1300, "max_iter": 60 if has_disk else 4}
    with local_client(2, processes=False) as client:
        same(sb.barycenter(stack, client=client, **options), sb.barycenter(stack, **options))


def test_an_altered_image_of_the_problem_is_not_unpickled(tmp_path):
    home, problem = BlockStore(tmp_path), Problem.build(IMAGES, support="input")
    image = Image.of(problem, home)
    np.testing.assert_array_equal(image.open(home).masses, problem.masses)
    (path,) = tmp_path.glob("blocks/*/bytes")
    path.write_bytes(path.read_bytes().replace(b"Problem", b"Prxblem"))
    with pytest.raises(sb.StoreError, match="altered"):
        image.open(home)


def test_paused_workers_do_not_hang_a_run(client, tmp_path):
    def set_status(name, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = False
        dask_worker.status = Status[name]

    def pause(report):
        client.run(set_status, "paused")

    try:
        with (
            dask.config.set({"streambary.worker-timeout": 1}),
            pytest.warns(UserWarning, match="paused for memory"),
        ):
            result = sb.barycenter(IMAGES, client=client, callback=pause, store=tmp_path / "run", **OPTIONS)
    finally:
        client.run(set_status, "running")
    assert result.status == "interrupted"


def test_workers_too_small_for_a_task_are_refused(client, monkeypatch):
    monkeypatch.setattr("streambary.engine.cluster.driver.PAUSE_SHARE", 1e-3)
    with pytest.raises(sb.ResourceError, match="higher --memory-limit"):
        sb.barycenter(IMAGES, client=client)


def test_a_scheduler_without_streambary_is_named(client, monkeypatch):
    find_spec = importlib.util.find_spec  # The scheduler shares this process.
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name: None if name == "streambary" else find_spec(name)
    )
    with pytest.raises(sb.InputError, match=r"scheduler at .* lacks streambary"):
        sb.barycenter(IMAGES, client=client)


def test_an_adaptive_cluster_starts_from_no_workers():
    with local_client(0) as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=50)
        same(sb.barycenter(IMAGES, client=client, max_iter=3), sb.barycenter(IMAGES, max_iter=3))
