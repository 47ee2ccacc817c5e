"""The default method's gain from a second thread or worker."""

import contextlib
import hashlib
import time
from typing import Any

import numpy as np

from benchmarks.cases.cluster import local_cluster
from benchmarks.cases.scale import many_digits, photos, warm_up
from benchmarks.harness import Bench, Failure, case, show

SIDES = {"one thread": 1, "two threads": 2, "two workers": None}


@case("spread")
def second_core(bench: Bench) -> None:
    """mam on one thread, two threads and two worker processes: 200 digits, and four images of 1024²."""
    warm_up(bench)
    problems = {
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
