"""Problems just below and just above each size at which the route changes."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.cases.scale import timed
from benchmarks.harness import Bench, case, show

Call = Callable[[], Any]


@case("thresholds")
def thresholds(bench: Bench) -> None:
    """Both sides of the sizes that pick a route. The smaller problem should not take much longer."""
    from streambary.datasets import textures

    path = bench.stack("photos.npy", lambda: 0.2 + textures(4, 512))
    for name, (smaller, larger) in bench.measure(both_sides, path).value.items():
        show(name, f"{timed(bench, smaller)}; {timed(bench, larger)}; ratio {smaller / larger:.1f}")


def both_sides(path: str) -> dict[str, list[float]]:
    warnings.simplefilter("ignore")
    return {
        f"{name}: {sizes[0]:,}; {sizes[1]:,}": [_seconds(make(size)) for size in sizes]
        for name, make, *sizes in _ladders(np.load(path).astype(float))
    }


def _seconds(call: Call) -> float:
    """The better of two, since the first may load kernels."""
    times = []
    for _ in range(2):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return min(times)


def _ladders(stack: np.ndarray) -> list[tuple[str, Callable[[int], Call], int, int]]:
    from scipy.ndimage import zoom

    import streambary as sb

    def images(count: int, side: int) -> list[sb.Measure]:
        return [sb.Measure.from_grid(1 + zoom(x, side / len(x), order=1)) for x in stack[:count]]

    def normal(*shape: int) -> list[sb.Measure]:
        return list(map(sb.Measure, np.random.default_rng(0).normal(size=shape)))

    def solve(measures: Any, **options: Any) -> Call:
        return partial(sb.barycenter, measures, **options)

    def evaluate(measures: list[sb.Measure], **options: Any) -> Call:
        return partial(sb.evaluate, measures[0], measures[1:], **options)

    def far(size: int) -> list[sb.Measure]:
        return [sb.Measure(np.append(m.points, 1e7)) for m in normal(3, size)]

    grid = {"support": "input", "tol": 1e-3}
    return [
        ("evaluate, side", lambda n: evaluate(images(2, n)), 21, 22),
        ("evaluate, side", lambda n: evaluate(images(2, n)), 64, 128),
        ("evaluate, side", lambda n: evaluate(images(2, n)), 64, 65),
        ("evaluate, periodic", lambda n: evaluate(images(2, n), cost=sb.Periodic(n)), 74, 75),
        ("evaluate, clouds", lambda n: evaluate(normal(2, n, 2)), 5400, 5500),
        ("free pair, side", lambda n: solve(images(2, n)), 64, 128),
        ("free pair, side", lambda n: solve(images(2, n)), 64, 65),
        ("free pair in 10-D", lambda n: solve(normal(2, n, 10)), 2000, 2001),
        ("3 in 8-D", lambda n: solve(normal(3, n, 8)), 58, 59),
        ("6 in 30-D", lambda n: solve(normal(6, n, 30)), 7, 8),
        ("3 in 8-D with TV", lambda n: solve(normal(3, n, 8), unbalanced=sb.TV(8.0)), 57, 58),
        ("clouds of 8 in 8-D", lambda m: solve(normal(m, 8, 8)), 25, 26),
        ("clouds of 8 in 8-D", lambda m: solve(normal(m, 8, 8)), 17, 18),
        (
            "4-D grids of 3⁴",
            lambda m: solve(np.random.default_rng(0).random((m, 3, 3, 3, 3)), tol=1e-3),
            15,
            16,
        ),
        ("1-D with a far atom", lambda n: solve(far(n)), 59, 5900),
        ("4 clouds, listed", lambda n: solve(normal(4, n, 2), **grid), 25, 26),
        ("4 clouds, free", lambda n: solve(normal(4, n, 2), tol=1e-3), 2000, 2001),
        ("4 images, side", lambda n: solve(images(4, n), **grid), 44, 45),
        ("periodic, side", lambda n: solve(images(3, n), cost=sb.Periodic(n), **grid), 14, 15),
        ("ibp, side", lambda n: solve(images(3, n), method="ibp", **grid), 17, 18),
    ]
