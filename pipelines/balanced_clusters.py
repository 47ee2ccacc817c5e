"""Cluster weighted points twice, with free masses (k-means) and with equal ones, and draw both.

The generated towns stand in for the census data of Cuturi and Doucet (2014), at the same size.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import streambary as sb


def towns(count: int, seed: int) -> sb.Measure:
    """Most points crowd round a few cities of very unequal size. The rest are spread evenly."""
    random, extent = np.random.default_rng(seed), np.array([5.0, 3.0])
    cities, sizes = random.uniform(0.08, 0.92, (30, 2)) * extent, 1 / np.arange(1, 31)
    city = random.choice(30, count, p=sizes / sizes.sum())
    points = random.normal(cities[city], 0.04 + 0.12 * sizes[city, None] ** 0.5)
    rural = random.random(count) < 0.3
    points[rural] = random.random((rural.sum(), 2)) * extent
    return sb.Measure(points, random.lognormal(0, 0.5, count))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=57_647)
    parser.add_argument("--centres", type=int, default=48)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("-o", "--output", default=Path(__file__).with_suffix(".png"))
    given = parser.parse_args()
    if min(given.points, given.centres) < 1 or given.seed < 0:
        parser.error("--points and --centres must be 1 or more, and --seed 0 or more")
    measure, figure = towns(given.points, given.seed), Figure((13, 4.7), layout="constrained")
    for axes, uniform in zip(figure.subplots(1, 2), (False, True), strict=True):
        result = sb.barycenter([measure], method=sb.MovingAtoms(given.centres, uniform), seed=given.seed)
        cluster = result.plan(0).argmax(axis=0)
        axes.scatter(*measure.points.T, s=1, c=cluster % 20, cmap="tab20", linewidths=0)
        axes.scatter(*result.points.T, s=2000 * result.masses, c="black", edgecolors="white")
        title = (
            f"{'Equal' if uniform else 'Free'} masses: {result.masses.min():.2%} to "
            f"{result.masses.max():.2%}, cost {result.objective:.4f}"
        )
        axes.set(title=title, aspect="equal", xticks=[], yticks=[])
        print(f"{title} ({result.status} after {result.iterations} iterations, {result.seconds:.1f} s)")
    figure.savefig(given.output, dpi=130)


if __name__ == "__main__":
    main()
