"""Reading a large table, and the accuracy of `density()`."""

import time

import numpy as np

from benchmarks.harness import Bench, case, show


def both_readers(path: str) -> list[float]:
    import pandas

    import streambary as sb

    def seconds(read) -> float:
        began = time.process_time()
        read(path)
        return time.process_time() - began

    return [min(seconds(read) for _ in range(3)) for read in (pandas.read_csv, sb.read_measures)]


@case("csv")
def csv(bench: Bench) -> None:
    """A CSV file of a million rows, against pandas."""
    import pandas

    random, path = np.random.default_rng(0), bench.scratch / "table.csv"
    frame = pandas.DataFrame(random.random((10**6, 3)), columns=["x", "y", "mass"])
    frame.insert(0, "measure", random.integers(10, size=len(frame)))
    frame.to_csv(path, index=False)
    theirs, ours = bench.measure(both_readers, path, warm_up=False).value
    show("read_measures", f"{ours:.2f} s of CPU, {ours / theirs:.1f} times pandas' {theirs:.2f} s")


@case("density")
def density(bench: Bench) -> None:
    """density() and to_grid() against the closed form for Gaussians, and the edges of solid shapes."""
    from scipy.ndimage import binary_closing, distance_transform_edt
    from scipy.stats import norm

    import streambary as sb

    def bump(dimension: int, mean: float, width: float) -> np.ndarray:
        line = np.diff(norm.cdf(np.arange(97) - 0.5, mean, width))
        return (
            line if dimension == 1 else np.outer(line, np.diff(norm.cdf(np.arange(97) - 0.5, 48, 12 - width)))
        )

    for dimension in (1, 2):
        result = sb.barycenter(np.array([bump(dimension, 30, 4), bump(dimension, 65, 7)]), support="input")
        smooth, grainy = (
            np.abs(x - bump(dimension, 47.5, 5.5)).sum() for x in (result.density(), result.to_grid())
        )
        show(f"Gaussians in {dimension}-D, 1-norm", f"density {smooth:.4f}, to_grid {grainy:.4f}")
    shapes = np.load(bench.stack("shapes.npy", lambda: sb.datasets.textures(4, 128) > 0))
    result = sb.barycenter(shapes, support="input")
    found, inside = result.density(), binary_closing(np.pad(result.to_grid() > 1e-9, 2))[2:-2, 2:-2]
    level = np.median(found[inside])
    outside, within = distance_transform_edt(~inside), distance_transform_edt(inside)
    for share in (0.5, 0.1):
        show(
            f"shapes: above {share} of the level",
            f"{outside[found > share * level].max():.1f} pixels outside",
        )
    deep = within[(found < 0.5 * level) & (within > 2)]
    show("shapes: below half of it", f"{len(deep)} pixels, 2 to {deep.max(initial=2):.1f} inside")
