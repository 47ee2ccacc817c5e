"""The default method under each unbalanced model, cost and limit on the barycenter."""

import time
from pathlib import Path

import numpy as np

from benchmarks.cases.scale import photos, timed
from benchmarks.harness import Bench, Failure, case, show
from benchmarks.kinds import waves

TOL, SIDE = 1e-3, 128


@case("options")
def options(bench: Bench) -> None:
    """Rain and photographs under TV, KL, other costs, a cap and a mask, and with none, to 1e-3."""
    rain = bench.stack("rain.npy", showers)
    runs = bench.measure(timings, rain, photos(bench, SIDE), photos(bench), warm_up=False).value
    for label, (took, gap) in runs.items():
        if gap > TOL:
            raise Failure(f"{label} ended at a gap of {gap:.1e}")
        show(label, f"{timed(bench, took)}, gap {gap:.1e}")


def showers(count: int = 6) -> np.ndarray:
    """Cells of rain that drift, grow and decay."""
    random = np.random.default_rng(0)
    weather = waves(random, (SIDE, SIDE), 3)
    fields = [np.roll(weather, 2 * step, 1) + 0.4 * waves(random, weather.shape, 2) for step in range(count)]
    return np.expm1(fields).clip(0)


def timings(rain_file: Path, small_file: Path, large_file: Path) -> dict[str, tuple[float, float]]:
    """The seconds and the gap of each. A short run loads the kernels first."""
    import streambary as sb

    rain, small, large = map(np.load, (rain_file, small_file, large_file))
    land = waves(np.random.default_rng(0), (SIDE, SIDE), 6) < 0.7
    problems = {
        "rain, plain": (rain, {}),
        **{f"rain, TV({price})": (rain, {"unbalanced": sb.TV(price)}) for price in (2, 32, 2000)},
        "rain, TV(32), free": (rain, {"unbalanced": sb.TV(32), "support": "free"}),
        "rain, KL(32)": (rain, {"unbalanced": sb.KL(32)}),
        "512², plain": (large, {}),
        "512², TV(800)": (large, {"unbalanced": sb.TV(800)}),
        "512², KL(800)": (large, {"unbalanced": sb.KL(800)}),
        "128², plain": (small, {}),
        "128², euclidean": (small, {"cost": "euclidean"}),
        "128², cityblock": (small, {"cost": "cityblock"}),
        "128², Power(3)": (small, {"cost": sb.Power(3)}),
        "128², periodic": (small, {"cost": sb.Periodic(SIDE)}),
        "128², capped": (small, {"constraint": sb.Bounds(upper=1.3 / SIDE**2)}),
        "128², masked": (small * land, {"constraint": sb.Bounds(upper=1.0 * land)}),
        "128², both, tightly": (small * land, {"constraint": sb.Bounds(upper=1.05 * land / land.sum())}),
    }
    runs = {}
    for label, (images, own) in problems.items():
        chosen = {"support": "input", "tol": TOL, **own}
        sb.barycenter(images, max_iter=1, **chosen)
        began = time.perf_counter()
        gap = sb.barycenter(images, **chosen).gap
        runs[label] = time.perf_counter() - began, gap
    return runs
