"""What a cluster would gain, in processor time, since two cores cannot show its wall time."""

import contextlib
import hashlib
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases.cluster import local_cluster
from benchmarks.cases.scale import GRID, many_digits, photos, saved, warm_up
from benchmarks.harness import Bench, Failure, case, show
from benchmarks.kinds import bent

WORKERS, WORKER_MEMORY = 8, "2GB"
# Seconds for which the cluster is watched while it has nothing to do.
IDLE = 5.0


@case("span-photos")
def span_of_photos(bench: Bench) -> None:
    """One thread against eight workers: four photographs of 2048² on their grid, to 1e-4."""
    _compared(bench, photos(bench, 2048), GRID)


@case("span-warped")
def span_of_warps(bench: Bench) -> None:
    """The same for four copies of one of those, each warped by 3 cells, to 1e-3."""
    copies = bent(np.random.default_rng(0), np.load(photos(bench, 2048))[0], 3, 4)
    _compared(bench, saved(bench, "warped", copies), GRID | {"tol": 1e-3})


@case("span-clouds")
def span_of_clouds(bench: Bench) -> None:
    """The same for five clouds of 500,000 points in the plane, free, to 1e-3."""
    _compared(bench, [5, 500_000, 2], {"tol": 1e-3})


@case("span-digits")
def span_of_digits(bench: Bench) -> None:
    """The same for 20,000 digits on their grid, to 1e-3: 5,000, and those shifted by a cell in three ways."""
    stack = np.load(many_digits(bench))
    shifted = [np.roll(stack, shift, (1, 2)) for shift in ((0, 0), (0, 1), (1, 0), (-1, -1))]
    _compared(bench, saved(bench, "digits", np.concatenate(shifted)), GRID | {"tol": 1e-3})


def _compared(bench: Bench, path: Path | list[int], options: dict[str, Any]) -> None:
    warm_up(bench)
    alone, spread = (bench.measure(solved, path, options, n, warm_up=False).value for n in (0, WORKERS))
    if alone["answer"] != spread["answer"]:
        raise Failure("the answers differ")
    span = spread["driver"] + max(spread["workers"])
    show("one thread", f"{alone['driver']:.1f} s, {alone['iterations']} iterations")
    show("driver and scheduler", f"{spread['driver']:.1f} s")
    show("busiest worker; all workers", f"{max(spread['workers']):.1f} s; {sum(spread['workers']):.1f} s")
    show("traffic", f"{spread['tasks']} tasks, {spread['sent'] / 1e6:.0f} MB sent")
    show("Dask's upkeep in the span", f"{spread['idle']:.1f} s, over {spread['wall']:.0f} s on the clock")
    show(
        "span / one thread; without that",
        f"{span / alone['driver']:.2f}; {(span - spread['idle']) / alone['driver']:.2f}",
    )


@contextlib.contextmanager
def _cluster(workers: int) -> Iterator[Any]:
    """The scheduler is in this process. The workers' nannies are not, as they are not on a real cluster."""
    from distributed import Client

    flags = ["--nworkers", str(workers), "--nthreads", "1", "--host", "127.0.0.1", "--no-dashboard"]
    flags += ["--dashboard-address", "127.0.0.1:0", "--memory-limit", WORKER_MEMORY]
    with local_cluster(0) as cluster, Client(cluster) as client:
        command = [sys.executable, "-m", "dask", "worker", cluster.scheduler_address, *flags]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as nannies:
            try:
                client.wait_for_workers(workers, 120)
                yield client
            finally:
                nannies.terminate()


def _tasks(dask_worker: Any) -> int:
    return int(dask_worker.state.executed_count)


def _load_kernels(is_free: bool) -> None:
    import streambary as sb

    measures = sb.datasets.point_clouds(3, 8000) if is_free else sb.datasets.textures(4, 96)
    for size in (None, 7999):
        sb.barycenter(measures, support="free" if is_free else "input", tol=1e-3, block_size=size, workers=1)


def solved(path: str | list[int], options: dict[str, Any], workers: int) -> dict[str, Any]:
    """Processor seconds. Starting the processes, loading the kernels and reading the file are left out."""
    import psutil

    import streambary as sb

    def counters() -> np.ndarray:
        each = [client.run(time.process_time), client.run(_tasks)] if client else []
        return np.array([[figures[worker] for worker in sorted(figures)] for figures in each])

    def sent() -> int:
        return int(psutil.net_io_counters(pernic=True)["lo"].bytes_sent)

    measures = sb.datasets.point_clouds(*path) if isinstance(path, list) else np.load(path)
    with contextlib.ExitStack() as closing:
        client = closing.enter_context(_cluster(workers)) if workers else None
        _load_kernels("support" not in options)
        if client:
            client.run(_load_kernels, "support" not in options)
            before, began = counters(), time.process_time()
            time.sleep(IDLE)
            idle = (time.process_time() - began + (counters() - before)[0].mean()) / IDLE
        started = time.perf_counter()
        before, first, began = counters(), sent(), time.process_time()
        result = sb.barycenter(measures, client=client, workers=None if client else 1, **options)
        driver, used = time.process_time() - began, counters() - before
        wall = time.perf_counter() - started
    if result.status != "converged":
        raise Failure(f"mam ended as {result.status}")
    answer = hashlib.sha256(result.masses.tobytes() + repr((result.objective, result.lower_bound)).encode())
    found = {"driver": driver, "answer": answer.hexdigest(), "iterations": result.iterations}
    if not workers:
        return found
    traffic = {"tasks": int(used[1].sum()), "sent": sent() - first}
    return found | traffic | {"workers": used[0].tolist(), "idle": idle * wall, "wall": wall}
