"""Stops for time and for resources. The clock is a fake, which only scripted work moves."""

import shutil
import subprocess
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest

import streambary as sb
from references import assert_proof
from run.long_runs import IMAGES, assert_intact, bits, command, contents, images_in, stream
from streambary import attempt
from streambary.engine.memory import Needs
from streambary.methods import METHODS
from streambary.methods.approximate import Approximate
from streambary.methods.sweep import starts
from streambary.methods.sweep.solver import Sweep
from streambary.run import loop, session, workspace

pytestmark = pytest.mark.filterwarnings("error:Time ran out")

IBP = {"support": "input", "method": sb.IBP(reg=0.05), "tol": 0}
FULL = {"support": "input", "method": "mam-full", "tol": 1e-12}


class Clock:
    def __init__(self, monkeypatch):
        self.now, self.patch, self.released = 0.0, monkeypatch, threading.Event()
        for module in (loop, session, workspace):
            monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: self.now))

    def script(self, owner, name, *plays):
        """The calls in turn take so many seconds, or play a function first. The last play repeats."""
        real, plays = getattr(owner, name), list(plays)

        def scripted(*arguments):
            play = plays.pop(0) if len(plays) > 1 else plays[0]
            if callable(play):
                play(*arguments)
            else:
                self.now += play
            return real(*arguments)

        self.patch.setattr(owner, name, scripted)

    def deaf(self, *_):
        """A kernel that outlasts any limit."""
        self.now += 1e6
        self.released.wait()
        raise attempt.Abandoned

    def until(self, moment):
        """Work that is still going at this moment, and that notices being abandoned."""

        def play(solver, run, *_):
            self.now = moment
            assert run.cancelled.wait(60)
            run.check()

        return play


@pytest.fixture
def clock(monkeypatch):
    fake = Clock(monkeypatch)
    yield fake
    fake.released.set()


@pytest.mark.parametrize("method", METHODS)
def test_an_endless_start_is_abandoned_with_valid_bounds_and_a_warning(tmp_path, clock, method):
    options = {"method": method, "support": "free" if method == "moving-atoms" else "input", "max_iter": 3}
    expected = sb.barycenter(IMAGES, **options)
    with pytest.MonkeyPatch.context() as clock.patch:
        clock.script(type(expected._solver), "start", clock.deaf)
        with pytest.warns(UserWarning, match="before one step was complete.*Raise `max_time`.*compiling"):
            result = sb.barycenter(IMAGES, store=tmp_path / "run", max_time=10, **options)
    assert (result.status, result.iterations) == ("time_limit", 0)
    assert_proof(result, result.measures)
    assert bits(sb.resume(tmp_path / "run", max_iter=3)) == bits(expected)


def test_time_is_kept_back_for_the_last_certification(clock):
    clock.script(Approximate, "step", 2)
    clock.script(Approximate, "finish", 20)
    result = sb.barycenter(IMAGES, max_time=100, **IBP)
    assert result.status == "time_limit" and 90 < clock.now < 110
    assert bits(result)[1:] == bits(sb.barycenter(IMAGES, max_iter=result.iterations, **IBP))[1:]


def test_time_is_kept_back_for_the_closing_writes(tmp_path, clock):
    clock.script(session.Checkpoint, "commit", 15)
    clock.script(Approximate, "step", 2)
    result = sb.barycenter(IMAGES, max_time=100, store=tmp_path / "run", checkpoint_every="1h", **IBP)
    assert result.iterations > 0 and clock.now < 110


def test_a_long_step_gives_way_to_certifying_the_earlier_ones(clock):
    expected = sb.barycenter(IMAGES, max_iter=150, **IBP)
    clock.script(Approximate, "step", 25, 1, 25, clock.until(100))
    clock.script(Approximate, "finish", 8)
    result = sb.barycenter(IMAGES, max_time=100, **IBP)
    assert (result.status, result.iterations, clock.now) == ("time_limit", 150, 108)
    assert bits(result)[1:] == bits(expected)[1:]


def test_the_trial_stands_in_for_an_endless_last_certification(tmp_path, monkeypatch, clock):
    stream(monkeypatch)
    early = sb.barycenter(IMAGES, max_iter=100, **IBP)
    clock.script(Approximate, "step", 20)
    clock.script(Approximate, "finish", 1, clock.deaf)
    result = sb.barycenter(IMAGES, max_time=100, store=tmp_path / "run", checkpoint_every=1, **IBP)
    assert result.status == "time_limit" and result.iterations > 100
    assert bits(result)[2:] == bits(sb.open_run(tmp_path / "run"))[2:] == bits(early)[2:]
    assert_intact(tmp_path / "run")


def test_a_limit_that_is_not_reached_changes_no_bit(clock):
    expected = sb.barycenter(IMAGES, max_iter=300, **FULL)
    clock.script(Sweep, "step", 500, 0)
    clock.script(Sweep, "finish", 1)
    result = sb.barycenter(IMAGES, max_iter=300, max_time=1000, **FULL)
    assert clock.now == 502 and bits(result) == bits(expected)


def test_a_start_that_is_cut_short_leaves_the_answer_that_it_had_found(clock):
    clock.patch.setattr("streambary.methods.sweep.iteration.pooled", clock.deaf)
    with pytest.warns(UserWarning, match="before one step"):
        result = sb.barycenter(IMAGES, max_time=10, **FULL)
    assert result.summary()["atoms"] > 10
    assert_proof(result, result.measures)


def test_short_calls_get_somewhere_when_only_one_action_fits(tmp_path, clock):
    expected = sb.barycenter(IMAGES, max_iter=100, **IBP)
    with pytest.MonkeyPatch.context() as clock.patch:
        clock.script(Approximate, "start", 11)
        clock.script(Approximate, "step", 11)
        clock.script(Approximate, "finish", clock.deaf)
        for iterations in (0, 50, 100):
            with pytest.warns(UserWarning, match="but a single point"):
                result = sb.barycenter(IMAGES, max_time=10, store=tmp_path / "run", **IBP)
            assert (result.status, result.iterations) == ("time_limit", iterations)
    assert bits(sb.resume(tmp_path / "run", max_iter=100)) == bits(expected)


def test_abandoned_work_cannot_write_to_the_closed_store(tmp_path, monkeypatch, clock):
    refused = []

    def late(solver, run, *_):
        ref, home, own = run.put(x=np.zeros(3)), run.home(), attempt.current.get()
        refused.append(own)
        clock.now += 1e6
        clock.released.wait()
        try:
            ref.evict(home)
        except attempt.Abandoned:
            refused.append(True)
            raise

    clock.script(Sweep, "step", late)
    sb.barycenter(IMAGES, max_time=10, store=tmp_path / "run", **FULL)
    before = contents(tmp_path)
    clock.released.set()
    assert refused[0].ended(60) and refused[1:] == [True] and contents(tmp_path) == before


def test_tasks_on_other_threads_notice_between_tables_of_costs(clock):
    seen = []

    def endless(context, *_):
        seen.append(attempt.current.get())
        clock.now += 1e6
        while not clock.released.is_set():
            context.problem.cost.table(context.problem, slice(0, 1), context.problem.rows)

    clock.patch.setattr(starts, "_from_plans", endless)
    with pytest.warns(UserWarning, match="Time ran out"):
        sb.barycenter(IMAGES, max_time=10, block_size=1, workers=2, cost="euclidean", **FULL)
    assert seen[0].abandoned and seen[0].ended(60)


COMPILING = """
import time, types, numba, streambary as sb
from streambary.methods.sweep.solver import Sweep
from streambary.run import loop

def start(*_):
    while True:
        numba.njit("float64(float64[:])")(lambda x: x.sum() + x.std())
        loop.time = types.SimpleNamespace(monotonic=lambda: time.monotonic() + 1e6)

Sweep.start = start
print(sb.barycenter(sb.datasets.blobs(2, 8), method="mam-full", max_time=1000).status)
"""


def test_the_interpreter_exits_cleanly_while_abandoned_work_compiles():
    done = subprocess.run([sys.executable, "-c", COMPILING], capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stdout) == (0, "time_limit\n"), done.stderr


def growing(monkeypatch, peak, check):
    """A solver that starts small, and asks for `peak` at iteration 40."""
    small, step = Needs(1000, 1000, 1000), Sweep.step
    monkeypatch.setattr(Sweep, "needs", lambda self: peak)
    monkeypatch.setattr(Sweep, "first_needs", lambda self: small)

    def grow(self, run, standing, goal):
        if standing.iterations >= 40:
            getattr(run, check)(peak)
        return step(self, run, standing, goal)

    monkeypatch.setattr(Sweep, "step", grow)


def test_a_run_that_outgrows_its_memory_keeps_its_answer_and_resumes(tmp_path, monkeypatch):
    early, late = (sb.barycenter(IMAGES, max_iter=count, **FULL) for count in (40, 100))
    growing(monkeypatch, Needs(10**11, 0, 0), "expect")
    for _ in range(2):
        with pytest.warns(UserWarning, match=r"best answer.*at least 100 ?GB of memory.*Raise `memory`"):
            result = sb.barycenter(IMAGES, store=tmp_path / "run", memory="50GB", **FULL)
        assert result.status == sb.open_run(tmp_path / "run").status == "resource_limit"
        assert bits(result)[1:] == bits(early)[1:]
    assert bits(sb.resume(tmp_path / "run", memory="200GB", max_iter=100)) == bits(late)


def free_bytes(monkeypatch, free):
    usage = shutil.disk_usage(".")._replace(free=free)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)


def test_the_disk_check_allows_for_what_the_store_holds(tmp_path, monkeypatch):
    growing(monkeypatch, Needs(0, 0, 10**6), "require_disk")
    free_bytes(monkeypatch, 10**6)
    with pytest.warns(UserWarning, match="of disk.*on a larger disk"):
        assert sb.barycenter(IMAGES, store=tmp_path / "run", **FULL).status == "resource_limit"
    free_bytes(monkeypatch, 3 * 10**6 - 1000)
    assert sb.resume(tmp_path / "run", max_iter=60).status == "iteration_limit"


def test_without_a_store_the_disk_matters_only_if_blocks_would_stream(monkeypatch):
    growing(monkeypatch, Needs(0, 0, 10**11), "require_disk")
    free_bytes(monkeypatch, 10**6)
    assert sb.barycenter(IMAGES, memory="500GB", max_iter=60, **FULL).status == "iteration_limit"
    with pytest.warns(UserWarning, match="no store to resume from.*of disk"):
        assert sb.barycenter(IMAGES, memory="50GB", max_iter=60, **FULL).status == "resource_limit"


def test_the_command_saves_its_answer_at_a_resource_limit(tmp_path, monkeypatch):
    growing(monkeypatch, Needs(10**11, 0, 0), "expect")
    flags = ["--method", "mam-full", "--tol", "1e-12", "--memory", "50GB", "-o", tmp_path / "out.csv"]
    done = command("solve", images_in(tmp_path), "--store", tmp_path / "run", *flags)
    assert done.exit_code == 3 and "resource limit" in done.stdout and (tmp_path / "out.csv").exists()
    assert "Warning: The run has stopped" in done.stderr and "raise --memory" in done.stderr
    assert "resource limit" in command("status", tmp_path / "run").stdout
