"""Kill runs with SIGKILL at random times, resume them, and compare their ends with unbroken runs."""

from __future__ import annotations

import argparse
import hashlib
import itertools
import mmap
import os
import random
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import streambary as sb
from streambary.cli import app
from streambary.engine.executor import Executor
from streambary.methods.mam import loop, sizing
from streambary.methods.mam.hierarchy import Hierarchy
from streambary.run import session
from streambary.run.job import Job
from streambary.run.loop import Loop
from streambary.run.workspace import Workspace
from streambary.store import RunStore

PHASES = (
    "reading",
    "creating",
    "opening",
    "solving",
    "changing level",
    "checkpointing",
    "publishing",
    "ending",
)
KILLS_PER_RUN = 4
# One byte that every child shares with this process.
phase = mmap.mmap(-1, 1)


@dataclass(frozen=True)
class Case:
    """A run that stops at `max_iter`, unless it converges first."""

    method: str
    tol: float
    max_iter: int
    streamed: bool = False

    def run(self, images: Path, store: Path, command: bool) -> None:
        options = {"method": self.method, "tol": self.tol, "max_iter": self.max_iter}
        options |= {"store": str(store), "checkpoint_every": 0.001, "block_size": 60, "workers": 2}
        if self.streamed:  # No cap that holds the libraries is too small for so small a problem.
            Executor._shortfall = lambda self: 1 << 40
        if not command:
            sb.barycenter(sb.read_measures([str(images)]), progress=False, **options)
            return
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
        if app(["solve", str(images), *flags], standalone_mode=False) not in (None, 0, 3):
            raise RuntimeError("the command failed")


CASES = (
    Case("mam", 1e-2, 5000),
    Case("mam-full", 1e-12, 130),
    Case("mam", 1e-12, 333, streamed=True),
    Case("mam-full", 1e-12, 25, streamed=True),
)


def announce(owner: Any, name: str, during: str, after: str) -> None:
    real = getattr(owner, name)

    def announced(*arguments: Any, **options: Any) -> Any:
        phase[0] = PHASES.index(during)
        value = real(*arguments, **options)
        phase[0] = PHASES.index(after)
        return value

    setattr(owner, name, announced)


def announce_phases() -> None:
    announce(session, "solve", "opening", "ending")
    announce(sys.modules["streambary.store.layout"], "mark", "creating", "creating")
    announce(Job, "save", "creating", "opening")
    announce(Loop, "_attempt", "solving", "solving")
    announce(Hierarchy, "refine", "changing level", "solving")
    announce(Workspace, "commit", "checkpointing", "solving")
    announce(RunStore, "publish", "publishing", "ending")


def attempt(work: Callable[[], None], log: Path, delay: float | None = None, aim: str = "reading") -> int:
    """The exit code of `work` in a child, which is killed `delay` seconds after it reaches `aim`."""
    phase[0] = 0
    sys.stdout.flush()
    if (child := os.fork()) == 0:
        try:
            output = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
            os.dup2(output, 1)
            os.dup2(output, 2)
            work()
            os._exit(0)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
    if delay is not None:
        while aim != "reading" and PHASES[phase[0]] != aim:
            ended, status = os.waitpid(child, os.WNOHANG)
            if ended:
                return os.waitstatus_to_exitcode(status)
            time.sleep(0.0002)
        time.sleep(delay)
        os.kill(child, signal.SIGKILL)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def ending(store: Path) -> tuple[Any, ...]:
    """All that a finished store holds but the times, and what is wrong with it."""
    result, digest = sb.open_run(store), hashlib.sha256()
    arrays = [result.points, result.masses, result.history.drop_vars("time").to_array().values]
    for m in range(len(result.measures)):
        arrays += [result.plan(m).toarray(), result.theta(m).compute(scheduler="synchronous").values]
    for array in arrays:
        digest.update(array.tobytes())
    faults = RunStore.reader(store).verify() + [path.name for path in store.rglob("*.partial")]
    return result.status, result.iterations, result.objective, result.lower_bound, digest.hexdigest(), faults


def trial(folder: Path, kills: int, chance: random.Random) -> tuple[Counter[str], int, int]:
    """The kills by phase, the runs, and how many of them matched."""
    images, log = folder / "images.npy", folder / "log"
    np.save(images, sb.datasets.nested_ellipses(4, 12, seed=2))
    # As on large measures: coarse levels are steps of their own, and the finer ones are in tiles.
    vars(sizing).update(START_ATOMS=0, TILED_ATOMS=0, TILE_ATOMS=60, TILE_ROWS=4)
    loop.LARGE_ARCS = 0
    unbroken = {}
    for case in CASES:  # Here, so that the children inherit the imports and the compiled kernels.
        Case(case.method, case.tol, case.max_iter).run(images, folder / f"warm-{CASES.index(case)}", False)
    announce_phases()
    for number, case in enumerate(CASES):
        store, began = folder / f"unbroken-{number}", time.monotonic()
        if attempt(lambda case=case, store=store: case.run(images, store, False), log):
            raise RuntimeError(log.read_text())
        unbroken[case] = time.monotonic() - began, ending(store)
    landed: Counter[str] = Counter()
    matched = 0
    for number in itertools.count():
        if landed.total() >= kills:
            break
        case, store = CASES[number % len(CASES)], folder / f"run-{number}"
        (seconds, expected), codes = unbroken[case], []

        def work(case: Case = case, store: Path = store, command: bool = chance.random() < 0.5) -> None:
            case.run(images, store, command)

        for turn in range(min(KILLS_PER_RUN, kills - landed.total())):
            # These phases are too brief for chance alone.
            brief = {0: "creating", 1: "changing level", KILLS_PER_RUN - 1: "publishing"}
            aim = brief.get(turn) if chance.random() < 0.6 else None
            aim = None if aim == "changing level" and case.method != "mam" else aim
            delay = chance.uniform(0, (0.001 if aim == "changing level" else 0.006) if aim else 0.6 * seconds)
            codes.append(attempt(work, log, delay, aim or "reading"))
            if codes[-1] != -signal.SIGKILL:
                break
            landed[PHASES[phase[0]]] += 1
        if codes[-1] in (0, -signal.SIGKILL):
            codes.append(attempt(work, log))
        found = log.read_text() if codes[-1] else ending(store)
        if found == expected and not expected[-1]:
            matched += 1
        else:
            print(f"run {number}, {case}, exits {codes}:\n  expected {expected}\n  found {found}")
    return landed, number, matched


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.kills", description=__doc__)
    parser.add_argument("--kills", type=int, default=200, help="how many must land (default 200)")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.kills < 1:
        parser.error("--kills must be at least 1")
    # A kill must never look like damage, so a fallback fails the run.
    warnings.filterwarnings("error", "The store at")
    with tempfile.TemporaryDirectory(prefix="streambary-kills-") as folder:
        landed, runs, matched = trial(Path(folder), options.kills, random.Random(options.seed))
    for name in PHASES:
        print(f"{landed[name]:5} while {name}")
    print(f"{landed.total()} kills; {matched} of {runs} runs ended bit for bit as an unbroken run")
    return int(matched != runs)


if __name__ == "__main__":
    sys.exit(main())
