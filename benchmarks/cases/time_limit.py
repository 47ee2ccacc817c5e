"""How far past `max_time` a call returns, on inputs whose steps are long, and what it has by then."""

import time
import warnings
from typing import Any

import numpy as np

from benchmarks.cases.scale import photos
from benchmarks.harness import Bench, Failure, case, show

SECONDS = 10.0
PROMISED = 2.0
METHODS = {
    "images": ["ibp", "debiased", "fast-ibp", "network", "smoothed-dual", "moving-atoms", "mam", "mam-full"],
    "matrix": ["mam", "mam-full", "mam-r", "mam-h", "ibp"],
    "clouds": ["mam", "moving-atoms"],
}


@case("time-limit")
def overruns(bench: Bench) -> None:
    """Stop after 10 s on 512² images, a 4,096² cost matrix, and unequal clouds in 10-D."""
    path, late = photos(bench), []
    for kind, methods in METHODS.items():
        for method in methods:
            found = bench.measure(
                stopped, kind, method, path, bench.scratch / f"{kind}-{method}", warm_up=False
            )
            over, atoms, gap = found.value
            show(f"{kind}: {method}", f"{over:+.1f} s, {atoms:,} atoms, gap {gap:.1e}, {found}")
            late += [f"{kind}: {method}"] if over > PROMISED else []
    if late:
        raise Failure(f"more than {PROMISED:g} s late: {', '.join(late)}")


def problem(kind: str, path: str, small: bool) -> dict[str, Any]:
    import streambary as sb

    random = np.random.default_rng(0)
    if kind == "clouds":
        sizes = (30, 300, 900) if small else (50, 2000, 20_000, 100_000)
        return {"measures": [sb.Measure(random.normal(size=(n, 10)) + random.normal(size=10)) for n in sizes]}
    step = 16 if small else 1 if kind == "images" else 8
    images = np.load(path)[:, ::step, ::step].astype(float)
    if kind == "images":
        return {"measures": images, "support": "input"}
    from scipy.spatial.distance import cdist

    cells = np.indices(images.shape[1:]).reshape(2, -1).T
    return {"measures": images, "support": "input", "cost": cdist(cells, cells) ** 1.5}


def stopped(kind: str, method: str, path: str, store: str) -> tuple[float, int, float]:
    """The seconds past the limit, and the answer's atoms and gap."""
    import streambary as sb

    warnings.simplefilter("ignore")
    options = {"method": sb.MovingAtoms(atoms=200) if method == "moving-atoms" else method, "progress": False}
    small, large = (problem(kind, path, size) | options for size in (True, False))
    if method == "moving-atoms":
        small["support"] = large["support"] = "free"
    sb.barycenter(**small, max_iter=1)  # Compiles the kernels, and is not timed.
    began = time.perf_counter()
    result = sb.barycenter(**large, max_time=SECONDS, store=store)
    return time.perf_counter() - began - SECONDS, result.summary()["atoms"], result.gap
