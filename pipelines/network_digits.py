"""Agents with one scaled and shifted digit each reach a common picture (Uribe et al., 2018, Figure 4)."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import zoom

import streambary as sb

STOPS, SHOWN = (0, 60, 300), 3


def scattered(digits: list[sb.Measure], count: int) -> np.ndarray:
    """Each digit at half to twice its size, somewhere on a blank image of twice its width."""
    rng, shape = np.random.default_rng(0), digits[0].grid.shape
    stack = np.zeros((count, *(2 * n for n in shape)))
    for m, image in enumerate(stack):
        digit = digits[m % len(digits)]
        pixels = np.bincount(digit.cells(), digit.masses, digit.grid.size).reshape(shape)
        pixels = zoom(pixels, rng.uniform(0.5, 2), order=1).clip(0)
        top, left = (rng.integers(room - n + 1) for room, n in zip(image.shape, pixels.shape, strict=True))
        image[top : top + pixels.shape[0], left : left + pixels.shape[1]] = pixels
    return stack


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("digits", nargs="*", help="a stack of images for each digit; default: generated ones")
    parser.add_argument("--agents", type=int, default=100, help="default: %(default)s")
    parser.add_argument("--reg", type=float, default=12.0, help="in squared pixels; default: %(default)s")
    parser.add_argument("--printed", action="store_true", help="take the paper's own step")
    parser.add_argument("-o", "--output", type=Path, default=Path(__file__).parent / "network-digits.png")
    given = parser.parse_args()
    if given.output.suffix != ".png" or not given.output.parent.is_dir():
        parser.error("--output must be a .png in a folder that exists")
    if given.agents < SHOWN:
        parser.error(f"--agents must be {SHOWN} or more")
    try:
        method = sb.Network("erdos-renyi", given.reg, adaptive=not given.printed)
        kinds = [sb.read_measures(path, first=given.agents) for path in given.digits]
    except sb.StreambaryError as error:
        parser.error(str(error))
    kinds = kinds or [[sb.Measure.from_grid(x) for x in sb.datasets.blobs(given.agents, 28)]]
    if any(
        m.grid is None or m.grid.shape != kind[0].grid.shape or m.dimension != 2
        for kind in kinds
        for m in kind
    ):
        parser.error("each file must hold images of one size")
    figure = Figure(figsize=(2 * len(STOPS) * len(kinds), 2 * SHOWN + 0.5), layout="constrained")
    panels = figure.subplots(SHOWN, len(STOPS) * len(kinds)).reshape(SHOWN, len(STOPS), -1)
    for column, digits in enumerate(kinds):
        stack = scattered(digits, given.agents)
        with tempfile.TemporaryDirectory() as folder:
            for stop, shown in zip(STOPS, panels[:, :, column].T, strict=True):
                result = sb.barycenter(
                    stack, support="input", method=method, tol=0, max_iter=stop, store=f"{folder}/run"
                )
                print(f"{stop:4} iterations: consensus {result.consensus:.3f}", flush=True)
                shown[0].set_title(f"{stop} iterations\nconsensus {result.consensus:.2f}")
                for axes, estimate in zip(shown, result.agents, strict=False):
                    axes.imshow(estimate.reshape(stack.shape[1:]), cmap="gray_r")
                    axes.set(xticks=[], yticks=[])
    for agent, axes in enumerate(panels[:, 0, 0]):
        axes.set_ylabel(f"agent {agent}")
    figure.savefig(given.output)
    print(f"Saved {given.output}")


if __name__ == "__main__":
    main()
