"""Draw the README's picture: python docs/picture.py [OUTPUT]."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import streambary as sb

images = sb.datasets.nested_ellipses()
result = sb.barycenter(images)

figure = Figure(figsize=(8, 1.8), layout="constrained")
*panels, last = figure.subplots(1, 5, sharex=True, sharey=True, subplot_kw={"xticks": [], "yticks": []})
pictures = {f"input {m + 1} of {len(images)}": images[m] for m in range(3)}
pictures["pixelwise mean"] = images.mean(axis=0)
for panel, (title, picture) in zip(panels, pictures.items(), strict=True):
    panel.imshow(picture, cmap="gray_r")
    panel.set_title(title, fontsize=10)
last.scatter(*result.points.T[::-1], s=700 * result.masses, color="#1450a0", linewidths=0)
last.set_aspect("equal")
last.set_title("barycenter", fontsize=10)
figure.savefig(sys.argv[1] if sys.argv[1:] else Path(__file__).with_name("barycenter.png"), dpi=100)
