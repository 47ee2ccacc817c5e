"""Images that are far larger than the memory allowed: killed on the way, and beside their estimates."""

import contextlib
import json
import re
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases.scale import photos, timed, warm_up
from benchmarks.child import program
from benchmarks.harness import Bench, Failure, case, show


@case("huge")
def killed_under_a_cap(bench: Bench) -> None:
    """Four images of 2048² on their grid, to 1e-3 under 1.5 GB, with a kill and a resume."""
    warm_up(bench)
    _killed(bench, [photos(bench, 2048), "--support", "input", "--tol", "1e-3"], 1500, b"mam-state", "1s")


@case("huge-finest")
def finest_under_a_cap(bench: Bench) -> None:
    """The same to 2e-5 under 800 MB, killed on the finest level, beside an unbroken run without a cap."""
    warm_up(bench)
    problem = [photos(bench, 2048), "--support", "input", "--tol", "2e-5"]
    seconds, capped = _killed(bench, problem, 800, b'"depth":0', "30s")
    shutil.rmtree(bench.scratch / "run.zarr")
    free = bench.measure(program, "streambary", *_solve(bench, problem, "30s"), warm_up=False)
    show("without a cap", f"{timed(bench, free.seconds)}, peak {free.peak / 1e6:.0f} MB")
    show("capped and killed / that", f"{seconds / free.seconds:.2f}")
    if any(json.loads(free.output)[name] != capped[name] for name in ("objective", "lower_bound")):
        raise Failure("the answers differ")


@case("giant")
def from_zarr_to_zarr(bench: Bench) -> None:
    """Four images of 8192² from zarr, on their grid, to 1e-3 under 2 GB, saved as plain pixels."""
    import zarr
    from scipy.ndimage import zoom

    warm_up(bench)
    path = bench.scratch / "input.zarr"
    stack = zarr.create_array(path, shape=(4, 8192, 8192), chunks=(1, 1024, 1024), dtype="float32")
    for m, picture in enumerate(np.load(photos(bench)).astype(np.float32)):
        stack[m] = zoom(picture, 16, order=1)
    problem = [path, "--dim", "0", "--support", "input", "--tol", "1e-3", "--memory", "2GB"]
    _estimate(bench, problem)
    with _disk(bench):
        solve = [*_solve(bench, problem, "60s"), "--plain", "-o", bench.scratch / "out.zarr"]
        run = bench.measure(program, "streambary", *solve, warm_up=False)
    show("the command", f"{run}, gap {json.loads(run.output)['gap']:.1e}")
    words = ["export", bench.scratch / "run.zarr", bench.scratch / "out.tif", "--plain"]
    again = bench.measure(program, "streambary", *words, warm_up=False)
    show("export to a TIFF", again)
    if max(run.peak, again.peak) > 2e9:
        raise Failure("the peak is above the cap")


def _solve(bench: Bench, problem: list[Any], every: str) -> list[Any]:
    return ["solve", *problem, "--store", bench.scratch / "run.zarr", "--checkpoint-every", every, "--json"]


def _estimate(bench: Bench, problem: list[Any]) -> None:
    guess = json.loads(
        bench.measure(program, "streambary", "estimate", *problem, "--json", warm_up=False).output
    )
    show("estimate", f"memory {guess['memory'] / 1e6:.0f} MB, disk {guess['disk'] / 1e9:.1f} GB")


@contextlib.contextmanager
def _disk(bench: Bench) -> Iterator[None]:
    """Shows the peak on the whole disk, since temporary files have no names."""
    used, done = [shutil.disk_usage(bench.scratch).used], threading.Event()

    def weigh() -> None:
        while not done.wait(0.2):
            used.append(shutil.disk_usage(bench.scratch).used)

    threading.Thread(target=weigh, daemon=True).start()
    try:
        yield
    finally:
        done.set()
    show("peak disk", f"{(max(used) - used[0]) / 1e9:.1f} GB")


def _killed(
    bench: Bench, problem: list[Any], cap: int, sign: bytes, every: str
) -> tuple[float, dict[str, Any]]:
    """Under a `cap` in megabytes, killed once a checkpoint holds the `sign`. The time, and the summary."""
    problem, store = [*problem, "--memory", f"{cap}MB"], bench.scratch / "run.zarr"
    _estimate(bench, problem)
    solve, began, peak = _solve(bench, problem, every), time.perf_counter(), 0
    with _disk(bench):
        with subprocess.Popen([sys.executable, "-m", "streambary", *solve, "-q"]) as run:
            while not _holds(store, sign):
                time.sleep(0.3)
                marks = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{run.pid}/status").read_text())
                if not marks:
                    raise Failure(f"the run ended with status {run.wait()} before it could be killed")
                peak = 1024 * int(marks[0])
            run.kill()
        first = time.perf_counter() - began
        rest = bench.measure(program, "streambary", *solve, warm_up=False)
    found = json.loads(rest.output)
    show("killed", f"after {first:.0f} s, peak {peak / 1e6:.0f} MB")
    show("resumed", f"{rest}, {found['status']}, gap {found['gap']:.1e}")
    show("in all", timed(bench, first + rest.seconds))
    if max(peak, rest.peak) > cap * 1e6:
        raise Failure("the peak is above the cap")
    return first + rest.seconds, found


def _holds(store: Path, sign: bytes) -> bool:
    """Of the last checkpoint that has been committed."""
    from streambary import StoreError
    from streambary.store import RunStore

    with contextlib.suppress(StoreError):
        return (
            sign
            in json.dumps(RunStore.reader(store).latest(False), default=str, separators=(",", ":")).encode()
        )
    return False
