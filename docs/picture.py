"""Draw the README's picture: python docs/picture.py [OUTPUT]."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import streambary as sb

figure = Figure(figsize=(8, 3.5), layout="constrained")
lines = figure.subplots(2, 5, sharex="row", sharey="row", subplot_kw={"xticks": [], "yticks": []})
for (*panels, _), images in zip(
    lines, (sb.datasets.nested_ellipses(), sb.datasets.textures(3, 512)), strict=True
):
    pictures = {f"input {m + 1} of {len(images)}": images[m] for m in range(3)}
    pictures["pixelwise mean"] = images.mean(axis=0)
    for panel, (title, picture) in zip(panels, pictures.items(), strict=True):
        panel.imshow(picture, cmap="gray_r")
        panel.set_title(title, fontsize=10)

sparse, dense = lines[:, -1]
result = sb.barycenter(sb.datasets.nested_ellipses())
sparse.scatter(*result.points.T[::-1], s=700 * result.masses, color="#1450a0", linewidths=0)
sparse.set_aspect("equal")
dense.imshow(sb.barycenter(images, support="input").to_grid(), cmap="Blues")
for panel in (sparse, dense):
    panel.set_title("barycenter", fontsize=10)
figure.savefig(sys.argv[1] if sys.argv[1:] else Path(__file__).with_name("barycenter.png"), dpi=100)
