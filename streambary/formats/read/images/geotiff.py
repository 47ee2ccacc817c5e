"""Where a GeoTIFF's pixels lie, and which of them hold no data."""

import json
from typing import Any

import numpy as np

from streambary.formats.exports import GEO_KEYS, NO_DATA, PIXEL_SCALE, TIE_POINTS, TRANSFORMATION
from streambary.problem.header import Header, Raster
from streambary.problem.measure import Grid

_MODEL, _RASTER_TYPE, _GEOGRAPHIC_CODE, _PROJECTED_CODE, _LINEAR_UNIT = 1024, 1025, 2048, 3072, 3076
_GEOGRAPHIC, _PIXEL_IS_POINT, _USER_DEFINED = 2, 2, 32767
_UNITS = {9001: "m", 9002: "ft", 9003: "US survey foot", 9036: "km"}


def no_data(page: Any, samples: np.ndarray) -> np.ndarray | None:
    text = page.tags.valueof(NO_DATA)
    if text is None or not str(text).strip():
        return None
    value = float(str(text).strip().replace(",", "."))
    if np.isnan(value):
        return np.isnan(samples)
    if samples.dtype.kind != "f":
        return samples == value
    # The tag is text, often with fewer digits than the lowest float has.
    return np.isclose(samples.astype(float), value, rtol=1e-5 if abs(value) > 1e30 else 1e-7, atol=0)


def georeference(page: Any) -> tuple[Grid | None, Header] | None:
    """The pixels' centres: a grid of northings by eastings, or in the header if they are rotated."""
    scale, ties, matrix = (page.tags.valueof(code) for code in (PIXEL_SCALE, TIE_POINTS, TRANSFORMATION))
    directory = np.ravel(page.tags.valueof(GEO_KEYS[0], ()))[4:].tolist()
    keys = {
        key: value
        for key, home, value in zip(directory[::4], directory[1::4], directory[3::4], strict=False)
        if not home
    }
    if matrix is not None:
        affine = np.reshape(matrix, (4, 4))[np.ix_([1, 0], [1, 0, 3])].astype(float)
    elif scale is not None and ties is not None:
        column, row, _, x, y = np.ravel(ties)[:5]
        affine = np.array([[-scale[1], 0, y + row * scale[1]], [0, scale[0], x - column * scale[0]]], float)
    else:
        return None
    if not np.isfinite(affine).all() or not np.linalg.det(affine[:, :2]):
        raise ValueError("its pixel size is 0 or not finite")
    shift = 0.0 if keys.get(_RASTER_TYPE) == _PIXEL_IS_POINT else 0.5
    affine[:, 2] += shift * affine[:, :2].sum(axis=1)
    geographic = keys.get(_MODEL) == _GEOGRAPHIC
    unit = _UNITS.get(keys.get(_LINEAR_UNIT, 0), "")
    names, units = (
        (("lat", "lon"), ("degrees_north", "degrees_east")) if geographic else (("y", "x"), (unit,) * 2)
    )
    code = keys.get(_GEOGRAPHIC_CODE if geographic else _PROJECTED_CODE)
    copied = {c: page.tags[c] for c in (*GEO_KEYS, NO_DATA) if c in page.tags}
    tags = {
        "copied": [
            [c, int(tag.dtype), tag.value if isinstance(tag.value, str) else np.ravel(tag.value).tolist()]
            for c, tag in copied.items()
        ],
        "shift": shift,
        "system": None if code in (None, _USER_DEFINED) else f"EPSG:{code}",
    }
    shape = page.imagelength, page.imagewidth
    if affine[0, 1] or affine[1, 0]:
        return None, Header("geotiff", names, units, text=json.dumps(tags), raster=Raster(shape, affine))
    axes = tuple(affine[k, 2] + affine[k, k] * np.arange(n) for k, n in enumerate(shape))
    return Grid(axes, names, units if any(units) else ()), Header("geotiff", text=json.dumps(tags))
