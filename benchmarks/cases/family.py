"""The forms of MAM, each for the same time."""

from typing import Any

import numpy as np

from benchmarks.cases.beyond_ram import digits
from benchmarks.harness import Bench, case, show

SECONDS = 5
METHODS = ("mam-full", "mam-r", "mam-h", "mam")


@case("mam-family")
def family(bench: Bench) -> None:
    """mam-full, mam-r, mam-h and mam for 5 s of one worker each, on 10 digits and their grid."""
    rows = bench.measure(race, bench.stack("mnist-threes.npy", digits), warm_up=False).value
    lower, upper = max(row["lower_bound"] for row in rows), min(row["objective"] for row in rows)
    show("optimum", f"in [{lower:.10f}, {upper:.10f}]")
    for row in rows:
        pace = f"{row['iterations']:,} iterations in {row['seconds']:.1f} s"
        each = f"{1e3 * row['seconds'] / row['iterations']:.2f} ms each"
        error = f"error at most {1 - lower / row['objective']:.1e}"
        boost = f", λ ends at {row['boost']:g}" if row["boost"] else ""
        show(
            row["method"],
            f"{pace}, {each}, objective {row['objective']:.10f}, gap {row['gap']:.1e}, {error}{boost}",
        )


def race(path: str) -> list[dict[str, Any]]:
    from streambary import barycenter

    images, rows = np.load(path)[:10], []
    for method in METHODS:
        options = {"support": "input", "method": method, "tol": 1e-9, "workers": 1, "progress": False}
        barycenter(images, max_iter=120, max_time=60, **options)  # Loads the kernels, and is not timed.
        result = barycenter(images, max_time=SECONDS, **options)
        boost = float(result.history["boost"].dropna("iteration")[-1]) if method == "mam-h" else None
        rows.append(result.summary() | {"boost": boost})
    return rows
