"""A full disk, and a sudden death, at each change that the store makes to the file system."""

import errno
import itertools
import os
import shutil
import subprocess
import sys
import threading
from contextlib import contextmanager

import numpy as np
import pytest

from streambary.errors import StoreWriteError
from streambary.store import RunStore
from streambary.store.local import LocalBackend

pytestmark = pytest.mark.filterwarnings("error")


@contextmanager
def before_each_change(hook):
    """Call `hook(name, arguments)` before each system call that writes, and in the middle of each file."""
    lock, busy = threading.RLock(), []

    def call_hook(name, arguments):
        with lock:
            if not busy:
                busy.append(True)
                try:
                    hook(name, arguments)
                finally:
                    busy.clear()

    def hooked(name, real):
        def call(*arguments, **options):
            call_hook(name, arguments)
            return real(*arguments, **options)

        return call

    put = LocalBackend.put

    def torn_put(self, key, *parts):
        put(self, key, bytes(parts[0])[:3])
        with self._writing(key):
            call_hook("put", (key,))
        put(self, key, *parts)

    with pytest.MonkeyPatch.context() as patch:
        for name in ("mkdir", "fsync", "replace", "rename", "unlink", "rmdir"):
            patch.setattr(os, name, hooked(name, getattr(os, name)))
        patch.setattr(LocalBackend, "put", torn_put)
        yield


def run(url):
    """Start or resume a run of three steps."""
    with RunStore.writer(url) as store:
        if store.problem is None:
            store.create({"points": store.blocks.write({"x": np.arange(3)})})
        latest = store.latest()
        store.sweep([])
        done = int(store.blocks.read(latest)["step"]) if latest else 0
        for step in range(done + 1, 4):
            store.commit(store.blocks.write({"step": np.array(step)}))
            if step > 1:
                store.publish({"step": ((), np.array(step))}, {})
    return done


def resume_and_check(url):
    done = run(url)
    reader = RunStore.reader(url)
    assert reader.verify() == []
    assert reader.blocks.read(reader.latest())["step"] == 3
    assert not list(url.rglob("*.partial"))
    assert len(list(url.glob("blocks/*/zarr.json"))) == 3
    assert len(list(url.glob("checkpoints/*/zarr.json"))) == 2
    return done


@pytest.fixture
def no_flush(monkeypatch):
    # Hundreds of runs need not wait for the disk.
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


def test_a_kill_at_any_moment_resumes_and_loses_no_commit(tmp_path, no_flush):
    url, copies = tmp_path / "run", []

    def copy(name, arguments):
        copies.append(tmp_path / str(len(copies)))
        if url.exists():
            shutil.copytree(url, copies[-1])

    with before_each_change(copy):
        run(url)
    steps = [resume_and_check(path) for path in copies]
    assert steps == sorted(steps) and set(steps) == {0, 1, 2, 3}


def test_a_full_disk_at_any_write_leaves_an_intact_store(tmp_path, no_flush):
    for failing in itertools.count():
        url, calls = tmp_path / str(failing), itertools.count()

        def fail(name, arguments, calls=calls, failing=failing):
            if name not in ("unlink", "rmdir") and next(calls) == failing:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        try:
            with before_each_change(fail):
                run(url)
        except StoreWriteError as error:
            assert "No space left" in str(error) and "Free some space" in str(error)
        else:
            break
        assert not list(url.rglob("*.partial"))
        resume_and_check(url)
    assert next(calls) == failing > 50


def test_all_that_a_commit_needs_is_synced_before_the_pointer_moves(tmp_path):
    synced, at_rename = set(), {}

    def record(name, arguments):
        if name == "fsync":
            synced.add(os.fstat(arguments[0]).st_ino)
        elif name == "replace":
            at_rename[arguments[1]] = set(synced)

    with RunStore.writer(tmp_path) as store:
        store.create({})
        stored = store.blocks.write({"a": np.ones(3), "b": np.ones(3)})
        with before_each_change(record):
            store.commit(stored)
    needed = {
        *tmp_path.glob("blocks/*/**/*"),
        *tmp_path.glob("blocks/**/"),
        *tmp_path.glob("checkpoints/**/*"),
    }
    needed.add(tmp_path / "checkpoints")
    assert {path.stat().st_ino for path in needed} <= at_rename[str(tmp_path / "checkpoints" / "zarr.json")]


HOLDER = """
import os, sys
from streambary.store import RunStore
with RunStore.writer(sys.argv[1]) as store:
    store.create({})
    if os.fork() == 0:
        print("ready", flush=True)
    sys.stdin.read()
    os._exit(0)
"""


def test_a_dead_writer_needs_no_clean_up_though_its_forked_worker_lives(tmp_path):
    command = [sys.executable, "-c", HOLDER, str(tmp_path)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"ready\n"
        assert RunStore.reader(tmp_path).writer_active()
        holder.kill()
        holder.wait()
        with RunStore.writer(tmp_path) as store:
            assert store.problem == {}
