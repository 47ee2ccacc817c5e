"""`mam-full` on the ellipses' exact lattice: the time of an iteration, and memory under a cap."""

import itertools
import statistics
import time
from typing import Any

import numpy as np

from benchmarks.harness import Bench, Failure, case, show

# The first certification is at iteration 20. The first iterations load the kernels.
TIMED = range(3, 20)
COLUMNS = 32
CAP = 700_000_000


@case("full-iteration", peer=True)
def iteration(bench: Bench) -> None:
    """One iteration of mam-full against Algorithm 1 in plain NumPy."""
    from streambary.datasets import nested_ellipses

    path = bench.stack("ellipses.npy", nested_ellipses)
    sides = {
        "mam-full, 1 worker": bench.measure(time_sweep, path, 1),
        "mam-full, all cores": bench.measure(time_sweep, path, None, warm_up=False),
        "mam-full, streamed": bench.measure(time_sweep, path, None, True, warm_up=False),
    }
    for label, side in sides.items():
        show(label, f"{1e3 * side.value:.0f} ms an iteration, peak {side.peak / 1e6:.0f} MB")
    plain = bench.measure(time_numpy, path, warm_up=False)
    sample, columns, atoms = plain.value
    seconds = sample * atoms / columns
    show("plain NumPy", f"{seconds:.1f} s an iteration, scaled from {columns} of {atoms} columns")
    show("plain NumPy, those columns", f"{sample:.2f} s, peak {plain.peak / 1e6:.0f} MB")
    for label, side in sides.items():
        show(f"NumPy / {label}", f"{seconds / side.value:.0f}×")


@case("full-memory")
def capped(bench: Bench) -> None:
    """25 iterations of mam-full under a cap of 700 MB."""
    from streambary import estimate
    from streambary.datasets import nested_ellipses

    path = bench.stack("ellipses.npy", nested_ellipses)
    run, sizes = bench.measure(run_capped, path), estimate(np.load(path), method="mam-full")
    show("mam-full, memory=700MB", f"{run}, {run.value} iterations")
    show("plain θ", f"{sizes.plain_theta_bytes / 1e9:.2f} GB ({sizes.rows:,} × {sizes.atoms:,})")
    show("plain θ / peak", f"{sizes.plain_theta_bytes / run.peak:.1f}×")
    if run.peak > CAP:
        raise Failure("the peak is above the cap")


def run_capped(path: str) -> int:
    from streambary import barycenter

    return barycenter(np.load(path), method="mam-full", memory=CAP, max_iter=25, progress=False).iterations


def time_sweep(path: str, workers: int | None, streamed: bool = False) -> float:
    """The mean seconds of an iteration, between reports that have no certification between them."""
    from streambary import barycenter
    from streambary.engine.executor import Executor

    if streamed:  # These blocks would fit under any cap that leaves room for two tasks.
        Executor._shortfall = lambda self: 1
    marks = []

    def note(report: Any) -> bool:
        if report.iterations in TIMED:
            marks.append((report.iterations, time.perf_counter()))
        return bool(report.iterations >= TIMED[-1])

    barycenter(np.load(path), method="mam-full", workers=workers, callback=note, progress=False)
    (first, began), (last, ended) = marks[0], marks[-1]
    return (ended - began) / (last - first)


def time_numpy(path: str) -> tuple[float, int, int]:
    """The median seconds of an iteration on some columns of one measure, their number, and that of all.

    The costs are computed beforehand, and each column is contiguous. Both favour NumPy.
    """
    images = np.load(path)
    count, atoms = len(images), np.argwhere(images[0])
    axes = [np.linspace(0, side - 1, count * (side - 1) + 1) for side in images.shape[1:]]
    lattice = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    atoms = atoms[:: max(1, len(atoms) // COLUMNS)][:COLUMNS]
    masses = images[0][tuple(atoms.T)].astype(float)
    masses /= masses.sum()
    cost = np.stack([((lattice - atom) ** 2).sum(axis=1) / count for atom in atoms])
    theta, average, rho = np.zeros_like(cost), np.full(len(lattice), 1 / len(lattice)), cost.mean()
    marginal, marks = theta.sum(axis=0), [time.perf_counter()]
    for _ in range(3):
        shift = (average - marginal) / len(atoms)
        theta = project(theta + 2 * shift - cost / rho, masses) - shift
        marginal = theta.sum(axis=0)
        marks.append(time.perf_counter())
    seconds = statistics.median(b - a for a, b in itertools.pairwise(marks))
    return seconds, len(atoms), int(np.count_nonzero(images))


def project(w: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Project each w[s] onto the simplex of mass masses[s], by sorting."""
    falling = np.sort(w, axis=1)[:, ::-1]
    levels = (np.cumsum(falling, axis=1) - masses[:, None]) / np.arange(1, w.shape[1] + 1)
    tau = levels[np.arange(len(w)), np.count_nonzero(falling > levels, axis=1) - 1]
    return np.maximum(w - tau[:, None], 0)
