"""TIFF files, a page at a time."""

import json
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from streambary.errors import InputError
from streambary.formats.exports import GRID_MARK
from streambary.formats.read.arrays.stored import require_numbers
from streambary.formats.read.images.geotiff import no_data
from streambary.formats.read.images.pictures import Picture, upright
from streambary.formats.read.limits import require_cells, require_memory
from streambary.problem.measure import Grid

MIN_IS_WHITE, MIN_IS_BLACK, RGB, PALETTE, YCBCR = 0, 1, 2, 3, 6
PREMULTIPLIED, ALPHA = 1, 2
JPEG = (6, 7)
# The kind of a picture whose channels are no colours. Its `absent` is by channel too.
BANDS = "bands"


class _Complaints(logging.Handler):
    """tifffile only logs a broken chain of pages, and goes on with those that it has."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.found: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.found.append(record.getMessage())


class Tiff:
    """`layout` is the shape in which the pages are arranged: (time, depth) in a hyperstack, say."""

    def __init__(self, file: Any, path: Path) -> None:
        self.file, self.path = file, path
        self.pages = [page for page in file.pages if not (page.is_reduced or page.is_mask)] or list(
            file.pages
        )
        if not self.pages:
            raise ValueError("it has no pages")
        self.layout: tuple[int, ...] = (len(self.pages),)
        self.page_shape = self.pages[0].imagelength, self.pages[0].imagewidth
        self.packed = None
        described = file.is_imagej or file.is_shaped or file.is_ome
        if described and len(file.series) == 1:
            series = file.series[0]
            count = series.size // max(1, self.pages[0].size)
            lead = tuple(n for n in series.shape[: series.ndim - self.pages[0].ndim] if n > 1)
            if series.is_truncated and count > 1:
                # Large ImageJ stacks describe only their first page.
                self.packed = np.memmap(
                    path,
                    file.byteorder + series.dtype.char,
                    "r",
                    series.dataoffset,
                    (count, *self.pages[0].shape),
                )
                self.pages = self.pages[:1] * count
            if math.prod(lead) == len(self.pages):
                self.layout = lead or (1,)

    @property
    def mark(self) -> dict[str, Any]:
        """What we wrote into a TIFF of our own."""
        text = self.pages[0].description
        return json.loads(text) if text.startswith(f'{{"{GRID_MARK}"') else {}

    def grid(self) -> Grid | None:
        if not (saved := self.mark.get(GRID_MARK)):
            return None
        axes = tuple(np.array(axis, float) for axis in saved["axes"])
        return Grid(axes, tuple(saved["dims"]), tuple(saved["units"]))

    def picture(self, number: int) -> Picture:
        page, label = self.pages[number], f"{self.path}, page {number}"
        require_cells((page.imagedepth, page.imagelength, page.imagewidth)[page.imagedepth == 1 :], label)
        require_numbers(np.dtype(page.dtype or "V"), page.shape, label)
        require_memory(page.nbytes + math.prod(page.chunks) * page.dtype.itemsize, label, "Scale it down.")
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        if max(ends) > self.file.filehandle.size:
            raise ValueError(f"page {number} is cut short")
        colour = page.photometric == RGB or (page.photometric == YCBCR and page.compression in JPEG)
        extra = page.samplesperpixel - (3 if colour else 1)
        alpha = extra == 1 and tuple(page.extrasamples) in ((PREMULTIPLIED,), (ALPHA,))
        if not (colour or page.photometric in (MIN_IS_WHITE, MIN_IS_BLACK, PALETTE)):
            raise InputError(f"{label} is in a colour space such as CMYK or Lab. Save it as grey or RGB.")
        if page.imagedepth > 1:
            raise InputError(f"{label} holds several layers. Save each as a page of its own.")
        raw = page.asarray(maxworkers=1) if self.packed is None else self.packed[number]
        samples = np.moveaxis(raw.reshape(page.shaped)[:, 0], 0, 2).reshape(*page.shaped[2:4], -1)
        samples = upright(samples, page.tags.valueof(274, 1))
        white = 2.0**page.bitspersample - 1 if samples.dtype.kind in "bu" else None
        absent: Any = no_data(page, samples)
        if extra and not alpha and not colour:
            return Picture(samples[..., 0], white, None, BANDS, samples, absent)
        absent = None if absent is None else absent[..., : 3 if colour else 1].all(axis=-1)
        if page.photometric == PALETTE:
            table = (page.colormap.T >> (8 if page.colormap.max() > 255 else 0)).astype(np.uint8)
            opacity = samples[..., 1] / (white or 1) if alpha else None
            found = Picture.of(table[samples[..., 0].astype(int)], 255, colour=True, alpha=False)
            return replace(found, alpha=opacity, kind="palette as brightness", absent=absent)
        found = replace(Picture.of(samples, white, colour=colour, alpha=alpha), absent=absent)
        if found.alpha is not None and page.extrasamples[0] == PREMULTIPLIED:
            opacity, top = np.where(found.alpha > 0, found.alpha, 1), white or np.inf
            channels = (
                None if found.channels is None else np.minimum(found.channels / opacity[..., None], top)
            )
            found = replace(found, brightness=np.minimum(found.brightness / opacity, top), channels=channels)
        if page.photometric == MIN_IS_WHITE:
            return replace(found, brightness=(white or float(np.nanmax(found.brightness))) - found.brightness)
        return found


@contextmanager
def open_tiff(path: Path) -> Iterator[Tiff]:
    import tifffile

    logger, complaints = logging.getLogger("tifffile"), _Complaints()
    logger.addHandler(complaints)
    try:
        # An OME header may name other files; only this one is read.
        with tifffile.TiffFile(path, _multifile=False) as file:
            tiff = Tiff(file, path)
            if complaints.found:
                raise ValueError(complaints.found[0])
            yield tiff
            if complaints.found:
                raise ValueError(complaints.found[0])
    finally:
        logger.removeHandler(complaints)
