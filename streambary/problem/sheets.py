"""The cells on which a barycenter is shown: the inputs' own, or the like where theirs lie apart."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from streambary.problem.axes import spread
from streambary.problem.header import Raster
from streambary.problem.measure import Grid, Measure
from streambary.problem.roles import map_axes
from streambary.problem.support import common_grid, common_raster

Sheet = Grid | Raster
# A sheet that must reach scattered atoms has at most this many cells.
MOST_CELLS = 200_000_000
PLACED = ("geotiff", "nifti", "labelled")


def sheet_of(measure: Measure) -> Sheet | None:
    return measure.grid or (measure.header.raster if measure.header else None)


def affine_of(sheet: Sheet | None) -> np.ndarray | None:
    """None unless the cells are evenly spaced."""
    if not isinstance(sheet, Grid):
        return None if sheet is None else sheet.affine
    steps = [(axis[-1] - axis[0]) / (len(axis) - 1) if len(axis) > 1 else 1.0 for axis in sheet.axes]
    even = all(
        h and np.allclose(np.diff(axis), h, rtol=1e-3, atol=0)
        for axis, h in zip(sheet.axes, steps, strict=True)
    )
    return np.column_stack([np.diag(steps), [axis[0] for axis in sheet.axes]]) if even else None


def common_sheet(
    measures: Sequence[Measure], weights: np.ndarray | None = None, points: np.ndarray | None = None
) -> Sheet | None:
    """For maps that lie apart, cells like the first one's, at their mean place and reaching `points`."""
    if shared := common_grid(measures) or common_raster(measures):
        return shared
    sheets = [sheet_of(m) if m.header and m.header.kind in PLACED else None for m in measures]
    affines = [affine_of(sheet) for sheet in sheets]
    if any(affine is None for affine in affines) or len({sheet and len(sheet.shape) for sheet in sheets}) > 1:
        return None
    first, boxes = sheets[0], []
    assert first and affines[0] is not None
    frame = Raster(first.shape, affines[0])
    for sheet, affine in zip(sheets, affines, strict=True):
        assert sheet and affine is not None
        corners = np.array(list(itertools.product(*((0, n - 1) for n in sheet.shape), [1])))
        index = frame.indices(corners @ affine.T)
        boxes.append([index.min(axis=0), index.max(axis=0)])
    low, high = np.average(boxes, axis=0, weights=weights)
    if points is not None:
        index = frame.indices(points)
        low, high = low - np.rint(low - index.min(axis=0)).clip(0), np.maximum(high, index.max(axis=0) - 0.5)
    counts = np.ceil(high - low - 1e-3) + 1
    if counts.prod() > MOST_CELLS:
        return None
    steps, origin = affines[0][:, :-1], affines[0] @ np.append(low, 1)
    if isinstance(first, Grid):
        return Grid(Grid.regular(counts.astype(int), np.diag(steps), origin).axes, first.dims, first.units)
    return Raster(tuple(counts.astype(int).tolist()), np.column_stack([steps, origin]))


def on_sheet(sheet: Sheet, points: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """An atom between cells is shared linearly among them."""
    if isinstance(sheet, Grid):
        return spread(sheet, points, masses)
    index = sheet.indices(points)
    whole = np.rint(index)
    return spread(Grid.regular(sheet.shape), np.where(np.abs(index - whole) < 1e-6, whole, index), masses)


def north_up(values: np.ndarray, sheet: Sheet, measure: Measure) -> np.ndarray:
    """A map's rows from north to south, and its columns from west to east. Anything else stays as it is."""
    axes = map_axes(measure)
    if axes is None or not isinstance(sheet, Grid):
        return values
    north, east = (sheet.axes[k] for k in axes)
    turned = values.transpose(*axes, *range(2, values.ndim))
    return turned[:: -1 if north[-1] > north[0] else 1, :: 1 if east[-1] >= east[0] else -1]
