"""High dimensions, the sphere and a mesh."""

import time
import warnings
from typing import Any

import numpy as np

from benchmarks.cases.scale import timed
from benchmarks.harness import Bench, case, show


def gaussians(count: int, atoms: int, dimension: int) -> list[np.ndarray]:
    random = np.random.default_rng(0)
    return [
        random.normal(size=(atoms, dimension)) * random.uniform(0.7, 1.3, dimension)
        + 0.4 * random.normal(size=dimension)
        for _ in range(count)
    ]


def ours(shape: list[int], options: dict[str, Any]) -> dict[str, Any]:
    import ot  # noqa: F401  Neither side's time includes this.
    import scipy.optimize  # noqa: F401

    import streambary as sb

    warnings.simplefilter("ignore")
    result = sb.barycenter(list(map(sb.Measure, gaussians(*shape))), **options)
    return result.summary() | {
        "curve": [result.history[key].values.tolist() for key in ("time", "objective")]
    }


def pots(shape: list[int]) -> dict[str, float]:
    import ot

    import streambary as sb

    clouds, began = gaussians(*shape), time.perf_counter()
    points = ot.lp.free_support_barycenter(clouds, [ot.unif(len(x)) for x in clouds], clouds[0].copy())
    seconds = time.perf_counter() - began
    return {"seconds": seconds, "objective": sb.evaluate(sb.Measure(points), list(map(sb.Measure, clouds)))}


def figures(bench: Bench, found: dict[str, Any]) -> str:
    return "{objective:.6g}, gap {gap:.1e}, {status} in ".format(**found) + timed(bench, found["seconds"])


@case("dimensions")
def dimensions(bench: Bench) -> None:
    """Gaussian clouds in 4 to 50 dimensions, against POT's free support."""
    for shape in ([6, 30, 4], [6, 30, 6], [5, 40, 30]):
        show("{} of {} in {}-D".format(*shape), figures(bench, bench.measure(ours, shape, {}).value))
    for shape, tol in (([3, 1800, 50], 1e-4), ([10, 1000, 5], 5e-2)):
        theirs = bench.measure(pots, shape, warm_up=False).value
        show(
            "{} of {} in {}-D: POT".format(*shape), f"{theirs['objective']:.6g} in {theirs['seconds']:.2f} s"
        )
        found = bench.measure(ours, shape, {"tol": tol, "max_time": 180}, warm_up=False).value
        below = min(
            (t for t, x in zip(*found["curve"], strict=True) if x < theirs["objective"]), default=np.inf
        )
        show("  mam is below that after", f"{below:.2f} s, {below / theirs['seconds']:.2f} of POT's time")
        show("  and ends at", figures(bench, found))


def on_surface(kind: str, size: int) -> dict[str, Any]:
    """Eight generated maps, on a global grid of `size` latitudes or on a bumpy mesh of `size` vertices."""
    from scipy.sparse import coo_array
    from scipy.spatial import ConvexHull

    import streambary as sb
    from streambary.problem.metrics import Sphere

    if kind == "sphere":
        grid = sb.Measure.from_grid(np.ones((size, 2 * size)), 180 / size, (90 / size - 90, 0)).grid
        maps = sb.datasets.fields(Sphere().embedded(grid.points()))
        measures, cost = [sb.Measure.on_grid(own.reshape(grid.shape), grid) for own in maps], kind
    else:
        height, turn = 1 - (2 * np.arange(size) + 1) / size, np.arange(size) * np.pi * (3 - 5**0.5)
        unit = np.c_[np.sqrt(1 - height**2)[:, None] * np.c_[np.cos(turn), np.sin(turn)], height]
        faces = ConvexHull(unit).simplices
        points = unit * (1 + 0.15 * np.sin(5 * unit[:, :1]) * np.cos(4 * unit[:, 1:2])) * [1.3, 1, 0.8]
        ends = faces.ravel(), np.roll(faces, 1, axis=1).ravel()
        cost = sb.Graph(coo_array((np.linalg.norm(points[ends[0]] - points[ends[1]], axis=1), ends)))
        measures = [sb.Measure(points, own) for own in sb.datasets.fields(unit)]
    return sb.barycenter(measures, support="input", cost=cost, tol=1e-3).summary()


@case("surfaces")
def surfaces(bench: Bench) -> None:
    """Eight maps with no zeros, to 1e-3: on a 1° global grid, and on a mesh of 10,000 vertices."""
    bench.measure(on_surface, "sphere", 18, warm_up=False)
    for kind, size in (("mesh", 10_000), ("sphere", 180)):
        found = bench.measure(on_surface, kind, size, warm_up=False)
        show(kind, f"{figures(bench, found.value)}, peak {found.peak / 1e6:.0f} MB")
