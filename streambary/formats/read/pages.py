"""A TIFF's pages to measures."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from streambary.errors import InputError
from streambary.formats.read.images.pictures import Picture
from streambary.formats.read.images.tiffs import Tiff
from streambary.formats.read.limits import require_stack
from streambary.formats.read.reader import Reader
from streambary.problem.measure import Measure


def tiff_measures(tiff: Tiff, reader: Reader, stack: bool) -> Iterator[Measure]:
    """Pages are measures, or the layers of a volume. A hyperstack has a choice of axes."""
    layout, path, grid = tiff.layout, tiff.path, tiff.grid()
    stack = stack and grid is None
    names = ["page"] if len(layout) == 1 else [str(k) for k in range(len(layout))]
    dim = None if reader.dim is None else str(reader.dim).lower()
    reader.used.add("dim")
    if dim not in (None, "none", "0", *names) or (dim is None and stack and len(layout) > 1):
        choices = ", ".join(f"{name} ({n} long)" for name, n in zip(names, layout, strict=True))
        raise InputError(
            f"{path} needs the axis that counts its measures. Give --dim one of {choices}, or none if it "
            "is all one measure."
        )
    numbers = np.arange(len(tiff.pages)).reshape(layout)
    apart = dim != "none" and (stack or dim is not None) and numbers.size > 1
    if apart:
        reader.note("one measure a page" if len(layout) == 1 else f"measures along axis {dim}")
        groups = np.moveaxis(numbers, names.index(dim) if dim in names else 0, 0)
    else:
        groups = numbers.squeeze()[None]
    groups = groups[: reader.wanted(len(groups))]
    require_stack(len(groups), (*groups.shape[1:], *tiff.page_shape), path)
    for m, group in enumerate(groups):
        name = f"{path}, measure {m}" if apart else str(path)
        pictures = [tiff.picture(number) for number in np.ravel(group)]
        yield reader.picture(_volume(pictures, np.shape(group), name), name, None if apart else grid)


def _volume(pictures: list[Picture], layout: tuple[int, ...], name: str) -> Picture:
    first = pictures[0]
    if not layout:
        return first
    if len({(p.brightness.shape, p.white, p.alpha is None) for p in pictures}) > 1:
        raise InputError(f"The pages of {name} differ, so they are no volume. Give --dim page.")

    def joined(layers: list[Any]) -> np.ndarray:
        return np.stack(layers).reshape(*layout, *first.brightness.shape)

    alpha = None if first.alpha is None else joined([p.alpha for p in pictures])
    return Picture(joined([p.brightness for p in pictures]), first.white, alpha, first.kind)
