"""PNG and JPEG files, and the one rule by which pixels become masses."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streambary.errors import InputError, ResourceError
from streambary.formats.read.limits import MOST_CELLS, require_cells


@dataclass(frozen=True)
class Picture:
    """Brightness, its value for white where the format fixes one, and opacity from 0 to 1."""

    brightness: np.ndarray
    white: float | None
    alpha: np.ndarray | None = None
    kind: str = "grey"

    @classmethod
    def of(cls, samples: np.ndarray, white: float | None, *, colour: bool, alpha: bool) -> "Picture":
        """`samples` has its channels last: grey, or red, green and blue, and then alpha."""
        if colour:
            # Whole weights keep grey pixels exact, so that inverted white has no mass at all.
            brightness = sum(w * samples[..., k].astype(float) for k, w in enumerate((299, 587, 114))) / 1000
        else:
            brightness = samples[..., 0]
        opacity = samples[..., 3 if colour else 1] / (white or 1) if alpha else None
        return cls(np.asarray(brightness), white, opacity, "colour as brightness" if colour else "grey")


def read_image(path: Path) -> Picture:
    from PIL import Image, ImageOps

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        try:
            with Image.open(path, formats=("PNG", "JPEG")) as image:
                require_cells(image.size[::-1], path)
                image.verify()  # loading alone skips a PNG's checksums
        except Image.DecompressionBombError:
            raise ResourceError(
                f"{path} has more pixels than the limit of {MOST_CELLS:,}. Crop it or scale it down."
            ) from None
        with Image.open(path, formats=("PNG", "JPEG")) as image:
            if image.format == "PNG" and getattr(image, "n_frames", 1) > 1:
                raise InputError(f"{path} is animated. Save one file a frame, or a multi-page TIFF.")
            if image.format == "PNG" and _is_deep(path):
                return _read_deep(path, image.getexif().get(274, 1))
            ImageOps.exif_transpose(image, in_place=True)
            colour, alpha = image.mode not in ("1", "L", "LA"), image.has_transparency_data
            samples = np.asarray(image.convert(("RGB" if colour else "L") + "A" * alpha))
    return Picture.of(np.atleast_3d(samples), 255, colour=colour, alpha=alpha)


def upright(samples: np.ndarray, orientation: int) -> np.ndarray:
    """Rows and columns as a viewer shows them, by the orientation tag of EXIF and TIFF."""
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(0, 1)
    return samples[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def _is_deep(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(25)[24] == 16


def _read_deep(path: Path, orientation: int) -> Picture:
    """Pillow would keep only 8 of the 16 bits of colour and alpha."""
    import imagecodecs

    samples = upright(np.atleast_3d(imagecodecs.png_decode(path.read_bytes())), orientation)
    return Picture.of(samples, 65535, colour=samples.shape[2] > 2, alpha=samples.shape[2] % 2 == 0)
