"""The forms of MAM, each for the same time."""

from typing import Any

import numpy as np

from benchmarks.cases.beyond_ram import digits
from benchmarks.harness import Bench, case, show

SECONDS = 4


@case("mam-family")
def family(bench: Bench) -> None:
    """mam-full, mam-r and mam-h for 4 s each on 10 digits and their grid, against mam's optimum."""
    for row in bench.measure(race, bench.stack("mnist-threes.npy", digits), warm_up=False).value:
        pace = f"{1e3 * row['seconds'] / row['iterations']:.2f} ms each"
        gap = 1 - row["lower_bound"] / row["objective"]
        show(
            row["method"],
            f"{row['iterations']:,} iterations, {pace}, gap {gap:.1e}, error {row['error']:.1e}",
        )


def race(path: str) -> list[dict[str, Any]]:
    from streambary import compare

    methods = ["mam", "mam-full", "mam-r", "mam-h"]
    return compare(np.load(path)[:10], methods, support="input", max_time=SECONDS, tol=1e-7).table()
