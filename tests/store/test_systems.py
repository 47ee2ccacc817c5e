"""Other systems' ways, imitated: Windows, locks that are local to a node, and NFS."""

import errno
import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest

from streambary.errors import StoreError, StoreWriteError
from streambary.store import RunStore, lease, system, versions
from streambary.store.metadata import EMPTY_GROUP

AS_WINDOWS = """
import builtins, os, signal, sys
import numpy as np, dask.local, psutil, numba

sys.modules["fcntl"] = None
for name in ("register_at_fork", "pread", "pwrite", "sched_getaffinity", "fork"):
    delattr(os, name)
del signal.SIGUSR1
real_open, real_fsync, real_replace, writable, busy = os.open, os.fsync, os.replace, set(), set()

def opened(path, flags, *rest, **more):
    if os.path.isdir(path) and "run.zarr" in str(path) and sys._getframe(1).f_globals["__name__"] != "shutil":
        raise PermissionError(13, "Permission denied")
    descriptor = real_open(path, flags, *rest, **more)
    (writable.add if flags & (os.O_RDWR | os.O_WRONLY) else writable.discard)(descriptor)
    return descriptor

def fsync(descriptor):
    if descriptor not in writable:
        raise OSError(9, "Bad file descriptor")
    real_fsync(descriptor)

def replace(source, target):
    if "run.zarr" in str(source) and source not in busy:
        busy.add(source)
        raise PermissionError(13, "The file is being used by another process")
    real_replace(source, target)

os.open, os.fsync, os.replace = opened, fsync, replace
import streambary as sb
from streambary.store import RunStore, system
system.WINDOWS = True

measures = sb.datasets.point_clouds(3, 8)
def second_writer(report):
    assert sb.open_run("run.zarr").status == "running"
    try:
        sb.resume("run.zarr")
    except sb.StoreError as error:
        print(error)
        return True

assert sb.barycenter(measures, store="run.zarr", callback=second_writer).status == "interrupted"
assert sb.resume("run.zarr").objective == sb.barycenter(measures).objective
assert RunStore.reader("run.zarr").verify() == []
"""


@pytest.mark.skipif(sys.platform != "linux", reason="imitates Windows by hiding Linux's calls")
def test_a_run_works_without_what_windows_lacks(tmp_path):
    done = subprocess.run([sys.executable, "-c", AS_WINDOWS], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Another run is writing" in done.stdout


def step(store, number):
    if store.problem is None:
        store.create({})
    store.commit({"number": number, "block": store.blocks.write({"x": np.full(3, number)})})


@pytest.fixture
def move_to_node(monkeypatch):
    """Locks always succeed, as they do on another node of GPFS, or of Lustre with localflock."""
    monkeypatch.setattr(system, "_lock", lambda descriptor, kind: True)
    return lambda name: monkeypatch.setattr(lease.socket, "gethostname", lambda: name)


def test_a_live_run_keeps_another_node_out(tmp_path, monkeypatch, move_to_node):
    monkeypatch.setattr(lease, "SECONDS", 1.2)
    with RunStore.writer(tmp_path) as store:
        step(store, 1)
        move_to_node("second")
        time.sleep(1.5)
        assert RunStore.reader(tmp_path).writer_active()
        with pytest.raises(StoreError, match=r"Another run is writing.*clears in"), RunStore.writer(tmp_path):
            pass
        step(store, 2)
    assert not RunStore.reader(tmp_path).writer_active() and os.listdir(tmp_path / "writer") == ["zarr.json"]


def test_a_writer_whose_lease_has_lapsed_changes_nothing(tmp_path, monkeypatch, move_to_node):
    with RunStore.writer(tmp_path) as paused:
        step(paused, 1)
        move_to_node("second")
        later = time.time() + 2 * lease.SECONDS
        monkeypatch.setattr(lease.time, "time", lambda: later)
        with RunStore.writer(tmp_path) as successor:
            step(successor, 2)
            with pytest.raises(StoreWriteError, match="lost its lease"):
                step(paused, 3)
            step(successor, 4)
    assert RunStore.reader(tmp_path).latest()["number"] == 4 and RunStore.reader(tmp_path).verify() == []


def test_a_woken_writer_does_not_take_a_later_lease_with_its_number(tmp_path, monkeypatch, move_to_node):
    with RunStore.writer(tmp_path) as paused:
        step(paused, 1)
        numbers, later = os.listdir(tmp_path / "writer"), time.time() + 2 * lease.SECONDS
        monkeypatch.setattr(lease.time, "time", lambda: later)
        move_to_node("second")
        with RunStore.writer(tmp_path) as finished:
            step(finished, 2)
        move_to_node("third")
        with RunStore.writer(tmp_path) as live:
            assert os.listdir(tmp_path / "writer") == numbers
            with pytest.raises(StoreWriteError, match="lost its lease"):
                step(paused, 3)
            step(live, 4)
    assert RunStore.reader(tmp_path).latest()["number"] == 4 and RunStore.reader(tmp_path).verify() == []


@pytest.mark.parametrize("data", [b"late", EMPTY_GROUP], ids=["renewal", "release"])
@pytest.mark.parametrize("released", [False, True])
def test_a_writer_that_pauses_after_its_look_leaves_the_next_holder_alone(
    tmp_path, monkeypatch, data, released
):
    first, look = versions.succeed(tmp_path, b"first", None), versions._versions

    def look_and_pause(folder):
        monkeypatch.undo()
        seen = look(folder)
        other = versions.succeed(folder, b"live", first)
        if released:
            versions.succeed(folder, EMPTY_GROUP, other)
            versions.succeed(folder, b"live", None)
        return seen

    monkeypatch.setattr(versions, "_versions", look_and_pause)
    taken = versions.succeed(tmp_path, data, first)
    assert (data == EMPTY_GROUP or taken is None) and versions.newest(tmp_path).data == b"live"


def test_files_that_nfs_keeps_do_not_end_a_run(tmp_path, monkeypatch):
    unlink = os.unlink

    def busy(path, **options):
        if os.path.basename(path).startswith(".nfs"):
            raise OSError(errno.EBUSY, "Device or resource busy")
        unlink(path, **options)

    with RunStore.writer(tmp_path) as store, monkeypatch.context() as patch:
        step(store, 1)
        kept = [*tmp_path.glob("blocks/*/x"), *tmp_path.glob("checkpoints/0*")]
        for folder in kept:
            (folder / ".nfs0001").write_text(json.dumps("open elsewhere"))
        patch.setattr(os, "unlink", busy)
        for number in (2, 3, 4):
            step(store, number)
            store.sweep()
        assert store.verify() == [] and store.latest()["number"] == 4 and all(map(os.path.exists, kept))
        patch.undo()
        store.sweep()
    assert not any(map(os.path.exists, kept))
