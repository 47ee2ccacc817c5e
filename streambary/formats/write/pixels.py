"""Values on the inputs' cells, as an image, a GeoTIFF, a NIfTI volume or a bare array."""

from __future__ import annotations

import gzip
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from streambary import paged
from streambary.formats.exports import MARK, PIXEL_SCALE, TIE_POINTS, TRANSFORMATION, describe_grid
from streambary.problem.header import Header
from streambary.problem.measure import Grid, Measure
from streambary.problem.outcome import Outcome
from streambary.problem.roles import Labels
from streambary.problem.sheets import Sheet, affine_of, north_up, sheet_of

IMAGES = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".bmp": "BMP", ".gif": "GIF", ".webp": "WEBP"}
IMAGES |= {".pgm": "PPM", ".ppm": "PPM"}
_NIFTI_UNITS = {"m": "meter", "mm": "mm", "µm": "micron"}
_DOUBLE = 12


@dataclass(frozen=True)
class Pixels:
    """`values` has any channels last. They are `plain` if they have the inputs' brightness."""

    values: np.ndarray
    sheet: Sheet
    measures: Sequence[Measure]
    plain: bool

    @classmethod
    def of(cls, outcome: Outcome, plain: bool) -> Pixels:
        values = outcome.pixels() if plain else outcome.to_grid()
        assert outcome.sheet
        return cls(values, outcome.sheet, outcome.measures, plain)

    @property
    def header(self) -> Header:
        return self.measures[0].header or Header("array")

    @property
    def channels(self) -> int:
        return self.values.shape[-1] if self.values.ndim > len(self.sheet.shape) else 0

    @property
    def inverted(self) -> bool:
        return self.plain and self.header.ground is not None

    @property
    def white(self) -> float:
        """Arrays state none, so it is 1 or 255 if their values suggest that, and otherwise their peak."""
        if self.header.white or self.inverted:
            return self.header.white or self.header.ground or 1.0
        colours = [m.colours.values if m.colours and self.channels else m.masses for m in self.measures]
        peak = max(float(np.fmax.reduce(piece, None)) for values in colours for piece in paged.pieces(values))
        if 1 < peak <= 255 and all(
            (piece % 1 == 0).all() for values in colours for piece in paged.pieces(values)
        ):
            return 255.0
        return 1.0 if 0.5 <= peak <= 1 else max(peak, paged.largest(self.values))

    def levels(self, kind: type[np.uint8 | np.uint16]) -> np.ndarray:
        white, top = self.white, np.iinfo(kind).max
        return paged.computed(lambda values: np.rint((values / white).clip(0, 1) * top), self.values, kind)

    def floats(self) -> np.ndarray:
        # Few viewers open 64-bit pixels, so those are only for values that need their range.
        peak = max(np.abs(piece).max() for piece in paged.pieces(self.values))
        return paged.computed(np.asarray, self.values, np.float32 if 1e-30 < peak < 1e30 else np.float64)


def write_npy(pixels: Pixels, path: Path) -> None:
    with path.open("wb") as stream:
        header = {"descr": pixels.values.dtype.str, "fortran_order": False, "shape": pixels.values.shape}
        np.lib.format.write_array_header_1_0(stream, header)
        _write_values(pixels.values, stream)


def _write_values(values: np.ndarray, stream: BinaryIO) -> None:
    stream.writelines(np.ascontiguousarray(piece).data for piece in paged.pieces(values))


def write_image(pixels: Pixels, path: Path, form: str) -> None:
    from PIL import Image, PngImagePlugin

    deep = (pixels.header.white or 0) > 255 and (form == "PNG" or (form == "PPM" and not pixels.channels))
    levels = north_up(pixels.levels(np.uint16 if deep else np.uint8), pixels.sheet, pixels.measures[0])
    levels = np.ascontiguousarray(levels[None] if len(pixels.sheet.shape) == 1 else levels)
    if deep and pixels.channels:
        import imagecodecs

        path.write_bytes(imagecodecs.png_encode(levels))
        return
    text = PngImagePlugin.PngInfo()
    text.add_text(MARK, json.dumps({"kind": "plain", "inverted": pixels.inverted}))
    options: dict[str, Any] = {"PNG": {"pnginfo": text}, "JPEG": {"quality": 95}, "WEBP": {"lossless": True}}
    Image.fromarray(levels).save(path, form, **options.get(form, {}))


def write_tiff(pixels: Pixels, path: Path) -> None:
    import tifffile

    header, sheet = pixels.header, pixels.sheet
    picture = pixels.plain and header.kind == "picture" and header.white
    values = (
        pixels.levels(np.uint16 if (header.white or 0) > 255 else np.uint8) if picture else pixels.floats()
    )
    colour = pixels.channels == 3 and (header.kind != "geotiff" or header.white == 255)
    if colour and pixels.plain and header.white == 255:
        values = pixels.levels(np.uint8)
    mapped = header.kind == "geotiff" and affine_of(sheet) is not None
    place = tifffile.imwrite(
        path,
        shape=(1, *values.shape) if len(sheet.shape) == 1 else values.shape,
        dtype=values.dtype,
        returnoffset=True,
        photometric="rgb" if colour else "minisblack",
        planarconfig="contig" if pixels.channels else None,
        metadata=None,
        description=describe_grid(sheet if isinstance(sheet, Grid) else None, pixels.inverted),
        extratags=_geotags(pixels) if mapped else (),
    )
    assert place
    with path.open("r+b") as stream:
        stream.seek(place[0])
        _write_values(values, stream)


def _geotags(pixels: Pixels) -> list[tuple[Any, ...]]:
    tags, affine = pixels.header.tags, affine_of(pixels.sheet)
    assert affine is not None
    (down, skew_y), (skew_x, across) = affine[:, :2].tolist()
    y, x = (affine[:, 2] - tags["shift"] * affine[:, :2].sum(axis=1)).tolist()
    own: dict[int, list[float]] = {PIXEL_SCALE: [across, -down, 0], TIE_POINTS: [0, 0, 0, x, y, 0]}
    if skew_x or skew_y or down > 0 or across < 0:
        own = {TRANSFORMATION: [across, skew_x, 0, x, skew_y, down, 0, y, *[0] * 7, 1]}
    listed: list[Any] = [*tags["copied"], *([code, _DOUBLE, values] for code, values in own.items())]
    return [
        (code, kind, *((0, value.encode()) if isinstance(value, str) else (len(value), value)), True)
        for code, kind, value in listed
    ]


def write_nifti(pixels: Pixels, path: Path, packed: bool) -> None:
    import nibabel

    own, count = affine_of(pixels.sheet), len(pixels.sheet.shape)
    assert own is not None
    axes = list(range(count))
    tags = pixels.header.tags if pixels.header.kind == "nifti" else {}
    affine, order, codes = (
        np.array(tags.get("affine", np.eye(4))),
        tags.get("order", axes),
        tags.get("codes", [2, 0]),
    )
    if not tags or pixels.sheet is not sheet_of(pixels.measures[0]):
        affine[np.ix_(tags.get("worlds") or list(range(len(own))), [*order, 3])] = own
    values = pixels.floats().transpose(*np.argsort(order), *range(count, pixels.values.ndim))
    if pixels.channels:
        values = values.reshape(*values.shape[:-1], *[1] * (3 - count), -1)
    image = (nibabel.Nifti1Image if max(values.shape) < 2**15 else nibabel.Nifti2Image)(values, affine)
    if any(codes):
        image.set_sform(affine, codes[0])
        image.set_qform(affine, codes[1])
    image.header.set_xyzt_units(_NIFTI_UNITS.get(Labels.of(pixels.measures[0]).units[0]))
    content = image.to_bytes()
    path.write_bytes(gzip.compress(content, mtime=0) if packed else content)
