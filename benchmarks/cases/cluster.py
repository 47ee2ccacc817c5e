"""dask.distributed on loopback: the gain from a second worker, the traffic of a step, and leaks."""

import time
from typing import Any

import numpy as np

from benchmarks.cases.beyond_ram import digits
from benchmarks.harness import Bench, case, show

TIMED = range(2, 7)


@case("cluster")
def two_workers(bench: Bench) -> None:
    """An iteration of mam-full on one worker process and on two: mostly arithmetic, and mostly traffic."""
    from streambary.datasets import shells

    np.save(bench.scratch / "shells.npy", shells(80))
    problems = {
        "80 images of 256×256": (bench.scratch / "shells.npy", "input"),
        "40 digits, free": (bench.stack("mnist-threes.npy", digits), "free"),
    }
    for label, (path, support) in problems.items():
        seconds = []
        for count in (1, 2):
            side = bench.measure(
                time_steps, path, support, count, bench.scratch / f"{support}{count}", warm_up=False
            ).value
            traffic = f"{side['moved'] / 1e6:.0f} MB sent by workers, {side['written'] / 1e6:.0f} MB written"
            show(
                f"{label}, {count} worker(s)",
                f"{side['seconds']:.2f} s, {side['tasks']:.0f} tasks, {traffic}",
            )
            seconds.append(side["seconds"])
        show("one / two", f"{seconds[0] / seconds[1]:.2f}×")


@case("scheduler")
def flat_scheduler(bench: Bench) -> None:
    """The scheduler's resident memory over 1,000 iterations, each a graph of its own."""
    sizes = bench.measure(watch_scheduler, warm_up=False).value
    show("MB at each 200 iterations", ", ".join(f"{size / 1e6:.1f}" for size in sizes))


def local_cluster(workers: int) -> Any:
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tcp",
        dashboard_address="127.0.0.1:0",
    )


def _counters(dask_worker: Any) -> list[float]:
    import psutil

    written = psutil.Process().io_counters().write_chars
    return [dask_worker.state.executed_count, dask_worker.transfer_outgoing_bytes_total, written]


def time_steps(path: str, support: str, workers: int, store: str) -> dict[str, float]:
    from distributed import Client

    import streambary as sb

    marks = []
    with local_cluster(workers) as cluster, Client(cluster) as client:

        def note(report: Any) -> bool:
            if report.iterations in (TIMED[0], TIMED[-1]):
                marks.append([time.perf_counter(), *np.sum(list(client.run(_counters).values()), axis=0)])
            return bool(report.iterations >= TIMED[-1])

        sb.barycenter(
            np.load(path)[:40], support=support, method="mam-full", client=client, store=store, callback=note
        )
    return dict(
        zip(
            ("seconds", "tasks", "moved", "written"),
            np.subtract(*marks[::-1]) / (len(TIMED) - 1),
            strict=True,
        )
    )


def watch_scheduler() -> list[int]:
    """The scheduler shares this process with the driver, so the figure covers both."""
    import psutil
    from distributed import Client

    import streambary as sb
    from streambary.engine.cluster import driver

    driver.SHORT_FOLD, sizes = 0, {}
    with local_cluster(2) as cluster, Client(cluster) as client:
        sb.barycenter(
            sb.datasets.nested_ellipses(3, 40),
            method="mam-full",
            tol=0,
            max_iter=1000,
            client=client,
            callback=lambda report: sizes.setdefault(
                report.iterations // 200, psutil.Process().memory_info().rss
            ),
        )
    return list(sizes.values())
