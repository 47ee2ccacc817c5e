"""An image file's frames, pages or bands to measures."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from streambary.errors import InputError
from streambary.formats.read.images.geotiff import georeference
from streambary.formats.read.images.pictures import Picture, inspect_image, read_frames
from streambary.formats.read.images.tiffs import BANDS, Tiff
from streambary.formats.read.limits import require_stack
from streambary.formats.read.reader import Reader
from streambary.problem.measure import Measure


def image_measures(path: Path, reader: Reader, stack: bool) -> Iterator[Measure]:
    """An animation that stands alone has one measure a frame."""
    opened = inspect_image(path)
    reader.note(opened.kind)
    if opened.mark.get("kind") == "figure":
        cause = f"{path} is a figure with axes and a title, not the masses themselves."
        mend = "Export the barycenter as .csv, .npz or .nc, or with --plain."
        if reader.lenient:
            raise InputError(f"{cause} {mend}")
        warnings.warn(f"{cause} {mend}", stacklevel=2)
    if opened.frames > 1:
        reader.used.add("dim")
        if not stack and str(reader.dim) not in ("frame", "0"):
            raise InputError(f"{path} is animated. Give it alone, or --dim frame for one measure a frame.")
        reader.note("one measure a frame")
    reader.invert |= reader.lenient and bool(opened.mark.get("inverted"))
    for m, picture in enumerate(read_frames(path, reader.wanted(opened.frames))):
        yield reader.picture(picture, f"{path}, measure {m}" if opened.frames > 1 else str(path))


def tiff_measures(tiff: Tiff, reader: Reader, stack: bool) -> Iterator[Measure]:
    """Pages are measures, or the layers of a volume. A hyperstack has a choice of axes."""
    layout, path, grid = tiff.layout, tiff.path, tiff.grid()
    stack = stack and grid is None
    reader.invert |= reader.lenient and bool(tiff.mark.get("inverted"))
    # --spacing says that pixels are wanted, and not the map's coordinates.
    placed = georeference(tiff.pages[0]) if reader.spacing is None or reader.lenient else None
    if placed:
        reader.note("georeferenced")
    if len(tiff.pages) == 1 and (picture := tiff.picture(0)).kind == BANDS:
        yield from _bands(picture, str(path), reader, stack, placed or (grid, None))
        return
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
        pictures = [picture] if len(tiff.pages) == 1 else [tiff.picture(number) for number in np.ravel(group)]
        if pictures[0].kind == BANDS:
            raise InputError(f"{path} has several pages of several bands. Save each page as a file.")
        where = placed if placed and not np.shape(group) else (None if apart else grid, None)
        yield reader.picture(_volume(pictures, np.shape(group), name), name, *where)


def _bands(
    picture: Picture, name: str, reader: Reader, stack: bool, where: tuple[Any, Any]
) -> Iterator[Measure]:
    assert picture.channels is not None
    count = picture.channels.shape[-1]
    absent: Any = picture.absent
    if reader.channels:
        mean = picture.channels.mean(axis=-1)
        yield reader.picture(
            replace(picture, brightness=mean, absent=None if absent is None else absent.any(-1)), name, *where
        )
        return
    reader.used |= {"dim", "variable"}
    numbers = [str(k + 1) for k in range(count)]
    if str(reader.variable) in numbers:
        chosen = [numbers.index(str(reader.variable))]
    elif reader.variable is None and (str(reader.dim) in ("band", "0") or (stack and reader.dim is None)):
        chosen = list(range(reader.wanted(count)))
    else:
        raise InputError(
            f"{name} has {count} bands. Give --variable a band from 1 to {count}, --dim band for one measure "
            "a band, or --channels split for one barycenter a band."
        )
    for k in chosen:
        kind = "one measure a band" if reader.variable is None else f"band {k + 1}"
        band = Picture(
            picture.channels[..., k],
            picture.white,
            kind=kind,
            absent=None if absent is None else absent[..., k],
        )
        yield reader.picture(band, f"{name}, measure {k}" if reader.variable is None else name, *where)


def _volume(pictures: list[Picture], layout: tuple[int, ...], name: str) -> Picture:
    first = pictures[0]
    if not layout:
        return first
    if len({(p.brightness.shape, p.white, p.alpha is None) for p in pictures}) > 1:
        raise InputError(f"The pages of {name} differ, so they are no volume. Give --dim page.")

    def joined(layers: list[Any]) -> Any:
        if any(layer is None for layer in layers):
            return None
        return np.stack(layers).reshape(*layout, *layers[0].shape)

    brightness, alpha, channels, absent = (
        joined([getattr(p, field) for p in pictures])
        for field in ("brightness", "alpha", "channels", "absent")
    )
    return Picture(brightness, first.white, alpha, first.kind, channels, absent)
