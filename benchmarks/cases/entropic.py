"""IBP on grids against POT's convolutional barycenter, to the same accuracy."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import Bench, Failure, case, show

SIZE, REG, TOL = 60, 0.002, 1e-4
# POT's log-domain form is timed on this many iterations, which all cost the same.
LOG_ITERATIONS = 10


@case("entropic")
def entropic(bench: Bench) -> None:
    """ibp, with its plans and bounds, against POT on 10 sparse and 10 dense 60×60 images."""
    for kind in ("sparse", "dense"):
        row = bench.measure(race, kind, warm_up=False).value
        show(
            f"{kind}: ibp",
            f"{row['ours']:.3f} s CPU, {row['iterations']} iterations, error {row['error']:.1e}",
        )
        show("  POT", f"{row['pot'] / row['ours']:.1f} times as long, {row['pot_iterations']} iterations")
        show("  POT, log domain (extrapolated)", f"{row['log'] / row['ours']:.1f} times as long")


def images(kind: str) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    from streambary.datasets import nested_ellipses

    stack = nested_ellipses(10, SIZE)
    if kind == "dense":
        stack = gaussian_filter(stack, (0, 2, 2)) + 0.1 / SIZE**2
    return stack / stack.sum(axis=(1, 2), keepdims=True)


def timed(call: Callable[[], Any], repeats: int = 2) -> tuple[float, Any]:
    best = np.inf
    for _ in range(repeats):
        began = time.process_time()
        value = call()
        best = min(best, time.process_time() - began)
    return best, value


def race(kind: str) -> dict[str, float]:
    from ot.bregman import convolutional_barycenter2d

    import streambary as sb

    warnings.filterwarnings("ignore", module="ot")
    stack = images(kind)
    # POT puts the image on the unit square.
    ours = partial(
        sb.barycenter, stack, support="input", method=sb.IBP(REG * (SIZE - 1) ** 2), progress=False
    )
    # With its default stabThr, POT converges to another image on the sparse input.
    pot = partial(convolutional_barycenter2d, stack, REG, stopThr=0, stabThr=1e-300, warn=False)
    limit = ours(tol=1e-7, max_iter=5000).to_grid()
    seconds, result = timed(partial(ours, tol=TOL, max_iter=5000))
    error = np.abs(result.to_grid() - limit).sum()
    # POT gets the fewest iterations, to within 10, that bring it as near to the limit.
    count = max(10, result.iterations - 20)
    while np.abs(pot(numItermax=count) - limit).sum() > 1.01 * error:
        count += 10
        if count > result.iterations + 100:
            raise Failure(f"POT does not come within {error:.1e} of ibp's limit on {kind} images")
    pace = timed(partial(pot, numItermax=LOG_ITERATIONS, method="sinkhorn_log"), 1)[0] / LOG_ITERATIONS
    return {
        "ours": seconds,
        "iterations": result.iterations,
        "error": error,
        "pot": timed(partial(pot, numItermax=count))[0],
        "pot_iterations": count,
        "log": pace * count,
    }
