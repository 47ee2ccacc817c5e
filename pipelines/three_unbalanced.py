"""γ, TV and KL on one input: three blobs of unequal mass, each with a far speck."""

import argparse

import numpy as np
from matplotlib.figure import Figure

import streambary as sb

SIZE = 32


def disc(row: float, column: float, radius: float) -> np.ndarray:
    down, across = np.indices((SIZE, SIZE))
    return 1.0 * (np.hypot(down - row, across - column) <= radius)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", default="three-unbalanced.png")
    images = np.array(
        [
            disc(13, 12, 4) + disc(2, 29, 1.5),
            disc(15, 19, 5) + disc(29, 2, 1.5),
            disc(20, 15, 4.5) + disc(2, 2, 1.5),
        ]
    )
    models = {
        "gamma=100": {"gamma": 100},
        "TV(40)": {"unbalanced": sb.TV(40)},
        "KL(40)": {"unbalanced": sb.KL(40)},
    }
    pictures = {"inputs, one in each colour": 1 - np.moveaxis(images, 0, -1)}
    for name, model in models.items():
        pictures[name] = sb.barycenter(images, support="input", tol=1e-3, **model).density()
        print(f"{name}: mass {pictures[name].sum():.1f}")
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    for axes, (name, picture) in zip(figure.subplots(1, 4), pictures.items(), strict=True):
        axes.imshow(picture, cmap="Greys", vmin=0, vmax=1.2)
        axes.set(title=name, xticks=[], yticks=[])
    figure.savefig(parser.parse_args().output, dpi=80)


if __name__ == "__main__":
    main()
