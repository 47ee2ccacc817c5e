"""One huge problem under a cap, and the default method's gain from a second thread or worker."""

import contextlib
import hashlib
import json
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases.cluster import local_cluster
from benchmarks.cases.scale import many_digits, photos, timed, warm_up
from benchmarks.child import program
from benchmarks.harness import Bench, Failure, case, show

CAP = "1.5GB"
SIDES = {"one thread": 1, "two threads": 2, "two workers": None}


@case("huge")
def killed_under_a_cap(bench: Bench) -> None:
    """Four images of 2048² on their grid, to 1e-3 under 1.5 GB, with a kill and a resume."""
    _killed(bench, "1e-3", b"mam-state")


@case("huge-finest")
def finest_under_a_cap(bench: Bench) -> None:
    """The same to 3e-5, which takes steps on all 17 million atoms. It is killed among those."""
    _killed(bench, "3e-5", b'"depth":0', every="40s")


def _killed(bench: Bench, tol: str, sign: bytes, every: str = "1s") -> None:
    """Killed once a checkpoint holds the `sign`."""
    from streambary import StoreError, open_run

    warm_up(bench)
    store = bench.scratch / "run.zarr"
    problem = [photos(bench, 2048), "--support", "input", "--memory", CAP, "--tol", tol]
    solve = ["solve", *problem, "--store", store, "--checkpoint-every", every, "--json"]
    guess = json.loads(
        bench.measure(program, "streambary", "estimate", *problem, "--json", warm_up=False).output
    )
    began, peak = time.perf_counter(), 0
    with subprocess.Popen([sys.executable, "-m", "streambary", *solve, "-q"]) as run:
        while not any(sign in path.read_bytes() for path in store.glob("checkpoints/*/zarr.json")):
            time.sleep(0.3)
            marks = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{run.pid}/status").read_text())
            if not marks:
                raise Failure(f"the run ended with status {run.wait()} before it could be killed")
            peak = 1024 * int(marks[0])
        run.kill()
    first = time.perf_counter() - began
    with contextlib.suppress(StoreError):
        show("killed", f"after {first:.0f} s at a gap of {open_run(store).gap:.1e}, peak {peak / 1e6:.0f} MB")
    rest = bench.measure(program, "streambary", *solve, warm_up=False)
    found, disk = json.loads(rest.output), sum(path.stat().st_size for path in store.rglob("*"))
    show("resumed", f"{rest}, {found['status']}, gap {found['gap']:.1e}, {disk / 1e6:.0f} MB stored")
    show("in all", timed(bench, first + rest.seconds))
    show("estimate", f"memory {guess['memory'] / 1e6:.0f} MB, disk {guess['disk'] / 1e6:.0f} MB")


@case("spread")
def second_core(bench: Bench) -> None:
    """mam on one thread, two threads and two worker processes: 200 digits, and four images of 1024²."""
    warm_up(bench)
    problems = {
        "200 digits, 300 iterations": (many_digits(bench), 200, {"max_iter": 300}),
        "200 digits, 1e-3": (many_digits(bench), 200, {"tol": 1e-3}),
        "1024², 1e-4": (photos(bench, 1024), 4, {"support": "input"}),
    }
    for label, problem in problems.items():
        sides = {
            name: bench.measure(solved, *problem, threads, warm_up=False).value
            for name, threads in SIDES.items()
        }
        if len({side["answer"] for side in sides.values()}) > 1:
            raise Failure(f"{label}: the answers differ")
        for name, side in sides.items():
            gain = sides["one thread"]["seconds"] / side["seconds"]
            show(f"{label}: {name}", f" {side['seconds']:.1f} s, {gain:.2f}×{side['traffic']}")


def _counters(dask_worker: Any) -> list[float]:
    import psutil

    return [dask_worker.state.executed_count, psutil.Process().io_counters().write_chars]


def solved(path: str, first: int, options: dict[str, Any], threads: int | None) -> dict[str, Any]:
    """On two workers if `threads` is None. Starting the processes and loading the kernels are left out."""
    import psutil
    from distributed import Client

    import streambary as sb

    stack, traffic = np.load(path)[:first], ""
    with contextlib.ExitStack() as closing:
        client = None if threads else closing.enter_context(Client(closing.enter_context(local_cluster(2))))
        options |= {"client": client, "workers": threads}
        sb.barycenter(sb.datasets.textures(4, 128), **options | {"max_iter": 100})
        before = client and np.sum(list(client.run(_counters).values()), axis=0)
        sent, began = psutil.net_io_counters(pernic=True)["lo"].bytes_sent, time.perf_counter()
        result = sb.barycenter(stack, **options)
        seconds = time.perf_counter() - began
        if client:
            tasks, written = np.sum(list(client.run(_counters).values()), axis=0) - before
            sent = psutil.net_io_counters(pernic=True)["lo"].bytes_sent - sent
            traffic = f"; {result.iterations} iterations, {tasks} tasks, "
            traffic += f"{sent / 1e6:.0f} MB sent, {written / 1e6:.0f} MB written"
    answer = hashlib.sha256(result.masses.tobytes() + repr((result.objective, result.lower_bound)).encode())
    return {"seconds": seconds, "answer": answer.hexdigest(), "traffic": traffic}
