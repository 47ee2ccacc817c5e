"""IBP on grids against POT's convolutional barycenter, to the same accuracy."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import Bench, Failure, case, show
from streambary import datasets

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


@case("fast-ibp")
def momentum(bench: Bench) -> None:
    """fast-ibp, with momentum and as printed, against ibp: ten digits, and the paper's Gaussian mixtures."""
    digits = bench.stack("mnist-threes.npy", lambda: datasets.digits(10, 28))
    for label, source, reg in (("digits", digits, 0.05), ("digits", digits, 0.5), ("mixtures", None, 1e-3)):
        for name, side in bench.measure(three_ways, source, reg, warm_up=False).value.items():
            show(f"{label}, reg {reg:g}: {name}", side)


def three_ways(path: str | None, reg: float) -> dict[str, str]:
    """Without a path: 20 measures of 50 points in 3-D, with `reg` as a share of the largest cost."""
    import streambary as sb

    random, found, plain = np.random.default_rng(0), {}, None
    if path:
        measures, support = np.load(path)[:10], "input"
    else:
        support, *clouds = random.choice([-20, -10, 0, 10, 20], (21, 50, 3)) + random.normal(
            0, 5**0.5, (21, 50, 3)
        )
        measures = [sb.Measure(points, random.random(50)) for points in clouds]
        reg *= max(((support[:, None] - points) ** 2).sum(axis=2).max() for points in clouds)
    for name, method in {
        "ibp": sb.IBP(reg),
        "momentum": sb.FastIBP(reg),
        "printed": sb.FastIBP(reg, printed=True),
    }.items():
        solve = partial(sb.barycenter, measures, support=support, method=method, tol=1e-5, workers=1)
        solve(max_iter=2)
        seconds, result = timed(solve, 1)
        plain = plain or result
        apart = np.abs(result.masses - plain.masses).sum()
        found[name] = f"{result.iterations:,} iterations, {seconds:.2f} s CPU, {apart:.0e} from ibp's answer"
    return found
