"""Damage to any file ends in a warning and the right answer, or in a refusal."""

import itertools
import shutil
import warnings
from collections import Counter

import streambary as sb
from references import random_measures
from run.long_runs import IMAGES, METHODS, assert_intact, bits, command, contents, skip_flushes
from streambary.store import RunStore, blocks_in

MEASURES, _ = random_measures(3, dimension=2, count=3, most=7)


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 4
    path.write_bytes(data)


def truncate(path):
    path.write_bytes(path.read_bytes()[:-1])


def remove(path):
    path.unlink()


def halfway(measures, store, method):
    """Two generations, the older of them from the step before."""
    options = {"method": method, "tol": 0, "checkpoint_every": 1e-9}
    sb.barycenter(measures, store=store, callback=lambda report: report.iterations > 0, **options)
    return sb.open_run(store).iterations + 5


@METHODS
def test_no_damaged_file_gives_a_wrong_answer(tmp_path, monkeypatch, method):
    skip_flushes(monkeypatch)
    good, store, outcomes = tmp_path / "good", tmp_path / "run", Counter()
    limit = halfway(MEASURES, good, method)
    expected = bits(sb.barycenter(MEASURES, method=method, tol=0, max_iter=limit))
    reader = RunStore.reader(good)
    needed = {stored.name for stored in blocks_in([reader.problem, reader.latest()])}
    # Three harms in turn, so that each meets both chunks and metadata.
    for path, harm in zip(sorted(contents(good)), itertools.cycle([flip, truncate, remove])):
        shutil.rmtree(store, ignore_errors=True)
        harm(shutil.copytree(good, store) / path.relative_to(good))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                assert bits(sb.resume(store, max_iter=limit)) == expected, path
                outcome = "fell back" if any("Falling back" in str(w.message) for w in caught) else "unread"
            except sb.StoreError as error:
                assert "damaged" in str(error), path
                outcome = "refused"
        assert outcome != "unread" or path.parent.parent.name not in needed, path
        outcomes[outcome] += 1
    assert outcomes["fell back"] and outcomes["refused"]


@METHODS
def test_the_command_warns_and_heals_or_refuses(tmp_path, method):
    store = tmp_path / "run"
    limit = halfway(IMAGES, store, method)
    flip(max(store.glob("checkpoints/*/zarr.json")))
    done = command("resume", store, "--max-iter", limit)
    assert done.exit_code == 3 and "Warning:" in done.stderr and "Falling back" in done.stderr
    assert_intact(store)
    assert bits(sb.open_run(store)) == bits(sb.barycenter(IMAGES, method=method, tol=0, max_iter=limit))

    for manifest in store.glob("checkpoints/*/zarr.json"):
        truncate(manifest)
    before = contents(store)
    for name in ("resume", "status"):
        done = command(name, store)
        assert done.exit_code == 2 and "no intact checkpoint" in done.stderr
    assert contents(store) == before
