"""What a cluster would gain, in processor time, since two cores cannot show its wall time."""

import contextlib
import hashlib
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases.cluster import local_cluster
from benchmarks.cases.scale import GRID, many_digits, photos, saved, warm_up
from benchmarks.harness import Bench, Failure, case, show
from benchmarks.kinds import bent

WORKERS = 8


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
    show("span / one thread", f"{span / alone['driver']:.2f}")


def _tasks(dask_worker: Any) -> int:
    return int(dask_worker.state.executed_count)


def _load_kernels(is_free: bool) -> None:
    import streambary as sb

    measures = sb.datasets.point_clouds(3, 3000) if is_free else sb.datasets.textures(4, 96)
    sb.barycenter(measures, support="free" if is_free else "input", tol=1e-3, max_iter=200, workers=1)


def solved(path: str | list[int], options: dict[str, Any], workers: int) -> dict[str, Any]:
    """Processor seconds. Starting the processes, loading the kernels and reading the file are left out."""
    import psutil
    from distributed import Client

    import streambary as sb

    def counters() -> np.ndarray:
        each = [client.run(time.process_time), client.run(_tasks)] if client else []
        return np.array([[figures[worker] for worker in sorted(figures)] for figures in each])

    def sent() -> int:
        return int(psutil.net_io_counters(pernic=True)["lo"].bytes_sent)

    measures = sb.datasets.point_clouds(*path) if isinstance(path, list) else np.load(path)
    with contextlib.ExitStack() as closing:
        client = (
            closing.enter_context(Client(closing.enter_context(local_cluster(workers)))) if workers else None
        )
        _load_kernels("support" not in options)
        if client:
            client.run(_load_kernels, "support" not in options)
        before, first, began = counters(), sent(), time.process_time()
        result = sb.barycenter(measures, client=client, workers=None if client else 1, **options)
        driver, used = time.process_time() - began, counters() - before
    if result.status != "converged":
        raise Failure(f"mam ended as {result.status}")
    answer = hashlib.sha256(result.masses.tobytes() + repr((result.objective, result.lower_bound)).encode())
    found = {"driver": driver, "answer": answer.hexdigest(), "iterations": result.iterations}
    return found | (
        {"workers": used[0].tolist(), "tasks": int(used[1].sum()), "sent": sent() - first} if workers else {}
    )
