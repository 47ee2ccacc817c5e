"""Sudden deaths and full disks, from a store's creation to its published result."""

import errno
import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import streambary as sb
from references import random_measures
from run.long_runs import IMAGES, METHODS, assert_intact, bits, command, images_in, skip_flushes, stream
from streambary.errors import StoreWriteError
from streambary.store import RunStore, blocks_in
from streambary.store.local import LocalBackend

pytestmark = pytest.mark.filterwarnings("error:The store at")
MEASURES, _ = random_measures(3, dimension=2, count=2, most=5)


def run(store, method):
    """It makes the store, commits before and after its steps, and publishes."""
    return sb.barycenter(MEASURES, method=method, store=store, tol=0, max_iter=3, workers=1)


def at_each_write(patch, hook):
    """Call `hook` in the middle of each file, and before each rename."""
    put, replace = LocalBackend.put, os.replace

    def torn_put(self, key, *parts):
        put(self, key, bytes(parts[0])[:3])
        with self._writing(key):
            hook()
        put(self, key, *parts)

    def late_replace(*paths):
        hook()
        replace(*paths)

    patch.setattr(LocalBackend, "put", torn_put)
    patch.setattr(os, "replace", late_replace)


def no_space():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@METHODS
def test_a_death_or_a_full_disk_at_each_write_changes_nothing(tmp_path, monkeypatch, method):
    skip_flushes(monkeypatch)
    expected = bits(run(None, method))
    for failing in itertools.count():
        full, dead, writes = tmp_path / "full", tmp_path / "dead", itertools.count()

        def fail(full=full, dead=dead, writes=writes, failing=failing):
            if next(writes) == failing:
                shutil.copytree(full, dead)  # What a kill would leave.
                no_space()

        with pytest.MonkeyPatch.context() as patch:
            at_each_write(patch, fail)
            try:
                run(full, method)
            except StoreWriteError as error:
                assert "Free some space" in str(error)
            else:
                break
        for store in (full, dead):
            assert bits(run(store, method)) == expected
            assert_intact(store)
            shutil.rmtree(store)
    assert next(writes) == failing > 50


def test_real_kills_at_random_times():
    words = [sys.executable, "-m", "benchmarks.kills", "--kills", "8"]
    done = subprocess.run(words, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=280)
    assert done.returncode == 0 and "8 kills" in done.stdout, done.stdout + done.stderr


@METHODS
def test_a_kill_after_the_last_checkpoint_changes_nothing(tmp_path, method):
    options = {"method": method, "tol": 1e-12, "max_iter": 333, "block_size": 60, "store": tmp_path / "run"}
    assert bits(sb.barycenter(IMAGES, **options)) == bits(sb.barycenter(IMAGES, **options))


@METHODS
@pytest.mark.parametrize("streamed", [False, True])
def test_the_command_reports_a_full_disk(tmp_path, monkeypatch, method, streamed):
    store = tmp_path / "run"
    words = ["solve", images_in(tmp_path), "--store", store, "--method", method, "--max-iter"]
    assert command(*words, 5).exit_code == 3
    before, writes = bits(sb.open_run(store)), itertools.count()
    with pytest.MonkeyPatch.context() as patch:
        if streamed:
            stream(patch)
        at_each_write(patch, lambda: next(writes) >= 12 and no_space())
        done = command(*words, 30)
    assert done.exit_code == 1 and "No space left" in done.stderr and "Free some space" in done.stderr
    assert_intact(store)
    assert bits(sb.open_run(store)) == before
    if not streamed:
        blocks = set(store.glob("blocks/*"))
        with RunStore.writer(store) as writer:
            writer.sweep()
        assert set(store.glob("blocks/*")) == blocks, "half a checkpoint was left on the full disk"
    assert command(*words, 30).exit_code == 3 and sb.open_run(store).iterations == 30


@METHODS
@pytest.mark.parametrize("every", [1e-9, 1e9])
def test_disk_use_stays_bounded(tmp_path, monkeypatch, method, every):
    skip_flushes(monkeypatch)
    stream(monkeypatch)
    store, counts = tmp_path / "run", []

    def watch(report):
        counts.append(len(list(store.glob("blocks/*/"))) + len(list(store.glob("checkpoints/*/"))))
        return len(counts) == 10

    sb.barycenter(IMAGES, method=method, tol=0, store=store, checkpoint_every=every, callback=watch)
    reader = RunStore.reader(store)
    one = len(set(blocks_in(reader.latest()))) + 1
    # Two generations, the live state, and what one step has made.
    assert len(counts) == 10
    assert max(counts) <= 5 * one
