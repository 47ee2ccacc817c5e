"""Solve gamma.toml for several values of γ, and draw the barycenters side by side.

Other arguments, such as your own 2-D images, go to `streambary solve`.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from matplotlib.figure import Figure

import streambary as sb

HERE = Path(__file__).parent
STOPPED_EARLY = 3


def solve(gamma: float, words: list[str]) -> sb.Result:
    flags = ["--job", str(HERE / "gamma.toml"), "--gamma", str(gamma), "--json"]
    command = [sys.executable, "-m", "streambary", "solve", *flags, *words]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    if done.returncode not in (0, STOPPED_EARLY):
        sys.exit(done.returncode)
    return sb.open_run(json.loads(done.stdout)["store"])


def numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--gamma", type=numbers, default="10,100,1000,10000", help="default: %(default)s")
    parser.add_argument("-o", "--output", type=Path, default=HERE / "gamma-sweep.png")
    given, words = parser.parse_known_args()
    if given.output.suffix != ".png" or not given.output.parent.is_dir():
        parser.error("--output must be a .png in a folder that exists")
    figure = Figure(figsize=(3 * len(given.gamma), 3.4), layout="constrained")
    for axes, gamma in zip(figure.subplots(1, len(given.gamma), squeeze=False)[0], given.gamma, strict=True):
        result = solve(gamma, words)
        if result.grid is None or len(result.grid.shape) != 2:
            parser.error("the inputs must be 2-D images of one shape")
        axes.imshow(result.to_grid(), cmap="Greys", vmin=0)
        axes.set(title=f"γ = {gamma:g}, {result.status.replace('_', ' ')}", xticks=[], yticks=[])
    figure.savefig(given.output)
    print(f"Saved {given.output}")


if __name__ == "__main__":
    main()
