"""Agents with truncated Gaussians reach their barycenter over four graphs (Uribe et al., 2018, IV-A)."""

import argparse
from pathlib import Path

import numpy as np
import ot
from matplotlib.figure import Figure

import streambary as sb

GRAPHS = ("star", "cycle", "complete", "erdos-renyi")
POINTS, REG, TOL = np.linspace(-5, 5, 100), 0.1, 0.05


def gaussians(count: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    mean, deviation = rng.uniform(-5, 5, (count, 1)), rng.uniform(0.1, 2, (count, 1))
    # The floor keeps the reference's logarithms finite.
    density = np.maximum(np.exp(-(((POINTS - mean) / deviation) ** 2) / 2), 1e-30)
    return density / density.sum(axis=1, keepdims=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--agents", type=int, default=50, help="default: %(default)s")
    parser.add_argument("--max-iter", type=int, default=50_000, help="default: %(default)s")
    parser.add_argument("-o", "--output", type=Path, default=Path(__file__).parent / "network-gaussians.png")
    given = parser.parse_args()
    if given.output.suffix != ".png" or not given.output.parent.is_dir():
        parser.error("--output must be a .png in a folder that exists")
    if given.agents < 2 or given.max_iter < 1:
        parser.error("--agents must be 2 or more, and --max-iter 1 or more")
    densities = gaussians(given.agents)
    measures = [sb.Measure(POINTS, masses) for masses in densities]
    cost = (POINTS[:, None] - POINTS) ** 2
    central = ot.bregman.barycenter(densities.T, cost, REG, method="sinkhorn_log", stopThr=1e-7)
    figure = Figure(figsize=(13, 6), layout="constrained")
    panels = figure.subplots(2, len(GRAPHS), sharey="row")
    for graph, (above, below) in zip(GRAPHS, panels.T, strict=True):
        method = sb.Network(graph, REG)
        result = sb.barycenter(measures, support=POINTS, method=method, tol=TOL, max_iter=given.max_iter)
        error = np.abs(result.agents - central).sum(axis=1).max()
        print(
            f"{graph:12} {result.iterations:6} iterations, consensus {result.consensus:.1e}, "
            f"farthest agent from the central answer {error:.1e}",
            flush=True,
        )
        above.plot(POINTS, result.agents.T, color="C0", linewidth=0.6)[0].set_label("agents")
        above.plot(POINTS, central, "k--", label="central (POT)")
        above.set(title=graph, xlabel="x")
        for name in ("residual", "consensus"):
            below.loglog(result.history.iteration[1:], result.history[name][1:], label=name)
        below.set(xlabel="iteration")
    for axes, label in zip(panels[:, 0], ("mass", "1-norm distance"), strict=True):
        axes.set(ylabel=label)
        axes.legend(loc="upper left" if label == "mass" else "lower left")
    figure.savefig(given.output)
    print(f"Saved {given.output}")


if __name__ == "__main__":
    main()
