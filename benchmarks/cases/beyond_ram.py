"""Problems larger than the memory that they are allowed, and how well `estimate` foresees them."""

import contextlib
import re
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import Bench, Failure, Measured, case, show

SWEEP_CAP = 2_000_000_000
PATTERN_CAP = 380_000_000


def digits() -> np.ndarray:
    from streambary.datasets import blobs

    return blobs(100)


@case("beyond-sweep")
def killed_sweep(bench: Bench) -> None:
    """Three iterations of mam-full on 100 digits with free support under 2 GB, killed after the first."""
    from streambary import StoreError, open_run

    path, store = bench.stack("mnist-threes.npy", digits), bench.scratch / "run.zarr"
    flags = [
        "--method",
        "mam-full",
        "--max-iter",
        "3",
        "--memory",
        str(SWEEP_CAP),
        "--checkpoint-every",
        "1s",
    ]
    began, peak, reached = time.perf_counter(), 0, 0
    with subprocess.Popen(
        [sys.executable, "-m", "streambary", "solve", path, "--store", store, "-q", *flags]
    ) as run:
        while not reached:
            time.sleep(2)
            if run.poll() is not None:
                raise Failure("the run ended before it could be killed")
            peak = 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{run.pid}/status").read_text())[0])
            try:
                reached = open_run(store).iterations
            except StoreError:
                continue
        run.kill()
    show(
        f"killed after iteration {reached}", f"{time.perf_counter() - began:.0f} s, peak {peak / 1e6:.0f} MB"
    )
    options = {"method": "mam-full", "max_iter": 3, "memory": SWEEP_CAP, "checkpoint_every": 1}
    resumed = bench.measure(run_job, path, None, store, options, warm_up=False)
    report("resumed", resumed)
    if max(peak, resumed.peak) > SWEEP_CAP:
        raise Failure("the peak is above the cap")


@case("beyond-pattern")
def capped_pattern(bench: Bench) -> None:
    """mam to 1.5e-4 on 60 digits with free support, in memory and under a cap."""
    path, sides = bench.stack("mnist-threes.npy", digits), []
    for label, cap in (("no cap", None), (f"memory={PATTERN_CAP / 1e6:.0f}MB", PATTERN_CAP)):
        options = {"tol": 1.5e-4, "memory": cap, "checkpoint_every": 10}
        sides.append(bench.measure(run_job, path, 60, bench.scratch / "run.zarr", options, warm_up=False))
        report(label, sides[-1])
    if sides[1].peak > PATTERN_CAP or sides[0].value["objective"] != sides[1].value["objective"]:
        raise Failure("the capped run passed its cap, or gave another answer")


@case("scaling")
def scaling(bench: Bench) -> None:
    """Time and memory at ten times M and ten times R, from zarr inputs, beside their estimates."""
    import zarr

    from streambary.datasets import nested_ellipses

    path = bench.scratch / "input.zarr"
    zarr.create_array(path, data=nested_ellipses(100), chunks=(1, 60, 60))
    for method, limit in (("mam", {"tol": 1e-3}), ("mam-full", {"max_iter": 20})):
        for count, side in ((10, 120), (100, 120), (10, 380)):
            options = {"method": method, "support": side, "checkpoint_every": 0.1, **limit}
            run = bench.measure(run_job, path, count, bench.scratch / "run.zarr", options, warm_up=False)
            report(f"{method}, M {count}, R {side**2:,}", run)


def report(label: str, run: Measured) -> None:
    found = run.value
    show(
        label,
        f"{run} (estimate {found['memory'] / 1e6:.0f}), disk {found['disk_used'] / 1e6:.1f} MB "
        f"(estimate {found['disk'] / 1e6:.1f}), iteration {found['iterations']}, gap {found['gap']:.1e}",
    )


def run_job(path: str, count: int | None, store: str, options: dict[str, Any]) -> dict[str, Any]:
    """A number for the support means a square grid of that many points a side."""
    import streambary as sb

    if path.endswith(".zarr"):
        import dask.array

        stack = dask.array.from_zarr(path)[:count]
    else:
        stack = np.load(path)[:count]
    if "support" in options:
        axis = np.linspace(0, stack.shape[1] - 1, options["support"])
        options["support"] = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    sizes = sb.estimate(stack, **{k: v for k, v in options.items() if k in ("method", "support", "memory")})
    used, done = [0], threading.Event()

    def weigh() -> None:
        while not done.wait(0.1):
            with contextlib.suppress(OSError):  # A file was deleted meanwhile.
                used.append(sum(file.stat().st_size for file in Path(store).rglob("*") if file.is_file()))

    threading.Thread(target=weigh, daemon=True).start()
    result = sb.barycenter(stack, store=store, **options)
    done.set()
    shutil.rmtree(store)
    return result.summary() | {"memory": sizes.memory, "disk": sizes.disk, "disk_used": max(used)}
