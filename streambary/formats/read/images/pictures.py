"""PNG, JPEG, BMP, GIF, WebP and PGM files, and the one rule by which pixels become masses."""

import json
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from streambary.errors import InputError, ResourceError
from streambary.formats.exports import MARK
from streambary.formats.read.limits import MOST_CELLS, require_cells

_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "WEBP", "PPM")
_KINDS = {"MPO": "JPEG", "WEBP": "WebP", "PPM": "PGM or PPM"}
# The sizes of the figures that releases drew before they marked them.
_EARLIER_FIGURES = ((960, 960), (1050, 630), (1430, 1040))


@dataclass(frozen=True)
class Picture:
    """Brightness, its value for white where the format fixes one, and opacity from 0 to 1.

    `channels` has the colours on its last axis. `absent` marks the pixels with no data.
    """

    brightness: np.ndarray
    white: float | None
    alpha: np.ndarray | None = None
    kind: str = "grey"
    channels: np.ndarray | None = None
    absent: np.ndarray | None = None

    @classmethod
    def of(cls, samples: np.ndarray, white: float | None, *, colour: bool, alpha: bool) -> "Picture":
        """`samples` has its channels last: grey, or red, green and blue, and then alpha."""
        if colour:
            # Whole weights keep grey pixels exact, so that inverted white has no mass at all.
            brightness = sum(w * samples[..., k].astype(float) for k, w in enumerate((299, 587, 114))) / 1000
        else:
            brightness = samples[..., 0]
        opacity = samples[..., 3 if colour else 1] / (white or 1) if alpha else None
        if not colour:
            return cls(np.asarray(brightness), white, opacity)
        return cls(np.asarray(brightness), white, opacity, "colour as brightness", samples[..., :3])


@dataclass(frozen=True)
class Opened:
    """`mark` is what we wrote into a PNG of our own."""

    kind: str
    frames: int
    mark: dict[str, Any]


def inspect_image(path: Path) -> Opened:
    from PIL import Image

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        try:
            with Image.open(path, formats=_FORMATS) as image:
                require_cells(image.size[::-1], path)
                image.verify()  # loading alone skips a PNG's checksums
        except Image.DecompressionBombError:
            raise ResourceError(
                f"{path} has more pixels than the limit of {MOST_CELLS:,}. Crop it or scale it down."
            ) from None
        with Image.open(path, formats=_FORMATS) as image:
            kind = _KINDS.get(image.format or "", image.format or "")
            # A camera's JPEG may hold a preview as a second frame.
            frames = 1 if kind == "JPEG" else getattr(image, "n_frames", 1)
            if kind == "PNG" and frames > 1:
                raise InputError(f"{path} is animated. Save one file a frame, or a multi-page TIFF.")
            mark = json.loads(image.info.get(MARK, "{}"))
            if "Matplotlib" in str(image.info.get("Software")) and image.size in _EARLIER_FIGURES:
                mark = {"kind": "figure"}
            return Opened(kind, frames, mark)


def read_frames(path: Path, count: int) -> Iterator[Picture]:
    from PIL import Image, ImageOps

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        file = Image.open(path, formats=_FORMATS)
    with file:
        if file.format == "PNG" and _is_beyond_pillow(path, "transparency" in file.info):
            yield _read_by_libpng(path, file.getexif().get(274, 1))
            return
        for frame in range(count):
            file.seek(frame)
            image = ImageOps.exif_transpose(file) or file
            if image.mode[0] in "IF":  # A PGM of 16 bits, or of floats.
                yield Picture(np.asarray(image), 65535 if image.mode[0] == "I" else None)
                continue
            colour, alpha = image.mode not in ("1", "L", "LA"), image.has_transparency_data
            samples = np.asarray(image.convert(("RGB" if colour else "L") + "A" * alpha))
            yield Picture.of(np.atleast_3d(samples), 255, colour=colour, alpha=alpha)


def upright(samples: np.ndarray, orientation: int) -> np.ndarray:
    """Rows and columns as a viewer shows them, by the orientation tag of EXIF and TIFF."""
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(0, 1)
    return samples[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def _is_beyond_pillow(path: Path, transparent: bool) -> bool:
    """It keeps only 8 of 16 bits of colour and alpha, and misses the transparent grey of fewer than 8."""
    with path.open("rb") as stream:
        depth, kind = stream.read(26)[24:]
    return depth == 16 or (depth < 8 and kind == 0 and transparent)


def _read_by_libpng(path: Path, orientation: int) -> Picture:
    import imagecodecs

    samples = upright(np.atleast_3d(imagecodecs.png_decode(path.read_bytes())), orientation)
    return Picture.of(
        samples, np.iinfo(samples.dtype).max, colour=samples.shape[2] > 2, alpha=samples.shape[2] % 2 == 0
    )
