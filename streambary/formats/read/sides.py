"""Supports, masks and bounds: read in the inputs' own formats, and laid on the inputs' own axes."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from streambary.errors import InputError
from streambary.formats.exports import export_kind
from streambary.formats.paths import PathLike, existing
from streambary.formats.read.alignment import Change, leading
from streambary.formats.read.arrays.stored import Stored
from streambary.formats.read.decoders import OPENERS, SUFFIXES, TIFFS, file_measures, table_header
from streambary.formats.read.held import is_frame, is_labelled, object_contents
from streambary.formats.read.images.geotiff import georeference
from streambary.formats.read.images.pictures import inspect_image, read_frames
from streambary.formats.read.images.tiffs import open_tiff
from streambary.formats.read.limits import decoding, require_cells
from streambary.formats.read.matrices import read_values
from streambary.formats.read.measures import read_barycenter
from streambary.formats.read.meshes import MESH_SUFFIXES
from streambary.formats.read.placement import is_placed, placement
from streambary.formats.read.reader import Reader, Spacing
from streambary.formats.read.sources import IMAGE_SUFFIXES, known_suffix, readable
from streambary.formats.read.tables.atoms import (
    TABLE_SUFFIXES,
    Table,
    TableOptions,
    frame_table,
    read_cells,
    read_table,
)
from streambary.formats.read.tables.matrix import SETTLE_MARK
from streambary.problem.checks import point_array, real_array
from streambary.problem.header import Header, Raster
from streambary.problem.measure import Grid, Measure
from streambary.problem.roles import SPACE, VERTICAL, Labels, map_axes, role_of
from streambary.problem.sheets import north_up
from streambary.problem.support import Support

# A point is in a cell up to this many cells from its centre, which allows for rounding at the rim.
REACH = 0.501


class Points(np.ndarray):
    """Points that know their coordinates. Any array made from them does not."""

    labels: Labels | None = None


@dataclass(frozen=True, eq=False)
class Field:
    """Values on cells or at points. Without `where`, they lie as the inputs' cells do, by any `labels`."""

    values: np.ndarray
    name: str
    where: Grid | Raster | np.ndarray | None = None
    labels: Labels | None = None
    picture: bool = False


def read_support(path: PathLike, *, spacing: Spacing = None) -> np.ndarray:
    """The (R, d) points in a table, an array, a mesh or a saved barycenter, or the cells of an image or map.

    They keep their coordinates' names and units, by which `barycenter` matches them to the measures.
    """
    with readable(path):
        file = existing(path)
        suffix, labels = known_suffix(file, SUFFIXES), None
        if suffix in TABLE_SUFFIXES:
            table = read_table(file)
            points, labels = table.points, _table_labels(table)
        elif suffix in (*IMAGE_SUFFIXES, *MESH_SUFFIXES) or export_kind(file) == "barycenter":
            measure = read_barycenter(file, spacing=spacing)
            cells = measure.grid or (measure.header and measure.header.raster)
            points, labels = cells.points() if cells else measure.points, Labels.of(measure)
        else:
            with decoding(file), OPENERS[suffix](file) as contents:
                stored = contents.open("points" if contents.is_cloud else contents.choose(None, file))
                if contents.is_cloud:
                    points = stored.whole(file)
                    labels = Labels.from_names(contents.axes, (), contents.units) if contents.axes else None
                else:
                    points, labels = _array_points(stored, str(file))
    named = point_array(points, f"The support in {file}").view(Points)
    named.labels = labels
    return named


def read_graph(path: PathLike) -> Any:
    """A mesh, a matrix that scipy.sparse.save_npz wrote, or rows of two vertices and maybe a length."""
    from scipy import sparse

    with readable(path):
        file = existing(path)
        if file.suffix.lower() in MESH_SUFFIXES:
            return file_measures(file, Reader(), TableOptions(mass_column="none"), stack=False)[0]
        if file.suffix.lower() == ".npz":
            with decoding(file):
                matrix = sparse.load_npz(file)
                getattr(matrix, "check_format", bool)()  # Wrong indices would crash SciPy later.
                return matrix
        cells = read_cells(file)
    numeric = [at for at in range(len(cells.columns)) if not cells.is_text(at)]
    named = [
        at for at in numeric if cells.names and role_of(cells.names[at]) in ("length", "distance", "weight")
    ]
    mark = cells.mark(numeric, SETTLE_MARK)
    columns = [cells.values(at, mark, what="number") for at in sorted(numeric, key=named.__contains__)]
    table = np.reshape(columns, (len(numeric), len(cells.lines))).T
    ends = table[:, :2]
    if table.shape[1:] not in ((2,), (3,)) or not ((ends % 1 == 0) & (ends >= 0) & (ends < 2**31)).all():
        raise InputError(f"{file} is no list of edges. Write two vertices a line, and any length.")
    lengths = table[:, 2] if table.shape[1] == 3 else np.ones(len(table))
    return sparse.coo_array((lengths, tuple(ends.astype(int).T)), (int(ends.max()) + 1,) * 2)


def on_axes(support: Any, measures: Sequence[Measure]) -> Any:
    """A support in the measures' coordinates, if it names its own."""
    points, labels = support, getattr(support, "labels", None) if isinstance(support, Points) else None
    if is_frame(support):
        try:
            table = frame_table(support)
            points, labels = table.points, _table_labels(table)
        except InputError:  # All its columns, then.
            labels = Labels.from_names(tuple(map(str, support.columns)))
    elif is_labelled(support):
        contents = object_contents(support, "the support")
        points, labels = _array_points(contents.open(contents.choose(None, "the support")), "the support")
    if labels is None or len(labels.names) != measures[0].dimension:
        return points
    change = Change.between(labels, Labels.of(leading(measures)), "the support")
    return change.points(point_array(points, "The support"))


def read_field(path: PathLike, measures: Sequence[Measure] = ()) -> Field:
    """One number for each cell or point. No data counts as 0."""
    with readable(path):
        file = existing(path)
        suffix = known_suffix(file, SUFFIXES) if not file.is_dir() else ".zarr"
        if suffix in TABLE_SUFFIXES:
            return _table_field(file, measures) or Field(read_values(file), str(file))
        if suffix in (".npy", ".npz"):
            return Field(read_values(file), str(file))
        if suffix in MESH_SUFFIXES:
            (mesh,) = file_measures(file, Reader(), TableOptions(), stack=False)
            return Field(mesh.masses, str(file), mesh.points, Labels.of(mesh))
        with decoding(file):
            if suffix in IMAGE_SUFFIXES:
                return _picture_field(file, suffix in TIFFS)
            with OPENERS[suffix](file) as contents:
                return _array_field(contents.open(contents.choose(None, file)), str(file))


def as_mask(field: Field) -> Field:
    """Upper bounds: none where the field is 1, or white, and 0 elsewhere."""
    levels = np.unique(field.values)
    if not (np.isin(levels, (0, 1)).all() or (field.picture and np.count_nonzero(levels) == 1)):
        raise InputError(
            f"{field.name} holds values other than 0 and 1. Put 1 where mass may lie, and 0 elsewhere."
        )
    return replace(field, values=np.where(field.values, np.inf, 0))


def over_support(bound: Any, measures: Sequence[Measure], support: Support | None) -> Any:
    """A bound for each point of the support, if it says where its values lie."""
    if is_labelled(bound) and bound.sizes:
        contents = object_contents(bound, "the bound")
        bound = _array_field(contents.open(contents.choose(None, "the bound")), "the bound")
    if not isinstance(bound, Field):
        return bound
    first, values = leading(measures), bound.values
    if bound.labels is None or support is None or len(bound.labels.names) != first.dimension:
        return _as_laid(bound, first)
    change = Change.between(bound.labels, Labels.of(first), bound.name)
    if bound.where is None:
        return values.transpose(change.order)
    found = _sampled(bound, change, support.points)
    if found is not None:
        return found
    problem = f"{bound.name} does not cover the support: their coordinates differ."
    if (
        not isinstance(bound.where, Grid)
        or not support.grid
        or values.transpose(change.order).shape != support.grid.shape
    ):
        raise InputError(f"{problem} Resample it to the inputs' grid.")
    warnings.warn(f"{problem} It is matched cell by cell. Give it the inputs' coordinates.", stacklevel=2)
    return values.transpose(change.order)


def _as_laid(field: Field, first: Measure) -> np.ndarray:
    values, grid = field.values, first.grid
    if field.picture and grid and values.ndim == 2 and map_axes(first):
        index = north_up(np.arange(grid.size).reshape(grid.shape), grid, first)
        if index.shape == values.shape:
            return values.ravel()[np.argsort(index, axis=None)]
    order = first.header.tags["order"] if first.header and first.header.kind == "nifti" else []
    if order != sorted(order) and values.ndim > 1:
        warnings.warn(
            f"{field.name} is taken along x, y and z, and the NIfTI files have their axes in another order. "
            "Save it as NIfTI with their affine.",
            stacklevel=2,
        )
    return values


def _sampled(field: Field, change: Change, points: np.ndarray) -> np.ndarray | None:
    """The value of the cell that each point is in. None if one is in none."""
    where, values = field.where, field.values
    if isinstance(where, Grid):
        grid, values = Grid.of(change.axes(where.axes)), values.transpose(change.order)
        cells = grid.locate(points)
        steps = np.array([np.abs(np.diff(axis)).max() if len(axis) > 1 else np.inf for axis in grid.axes])
        return values.ravel()[cells] if (np.abs(grid.points(cells) - points) <= REACH * steps).all() else None
    if isinstance(where, Raster) and len(where.shape) > 1:
        index = change.raster(where).indices(points)
        nearest = np.rint(index).clip(0, np.array(where.shape) - 1).astype(int)
        return values[tuple(nearest.T)] if (np.abs(index - nearest) <= REACH).all() else None
    listed = change.points(where.points() if isinstance(where, Raster) else np.asarray(where))
    cells = Support(listed).nearest(points)
    return (
        values.ravel()[cells] if np.abs(listed[cells] - points).max() <= 1e-6 * np.abs(points).max() else None
    )


def _table_labels(table: Table) -> Labels:
    header = table_header(table)
    return Labels.from_names(table.columns, header.roles, header.units)


def _table_field(file: Path, measures: Sequence[Measure]) -> Field | None:
    """A table of the inputs' coordinates and one more column."""
    try:
        names = read_cells(file).names or []
    except InputError:
        return None
    known = Labels.of(leading(measures)).roles if measures else ()
    axes = [name for name in names if role_of(name) and role_of(name) in known]
    if not axes or len(axes) != len(known) or len(names) != len(axes) + 1:
        return None
    (last,) = (name for name in names if name not in axes)
    table = read_table(file, TableOptions(axes, "none", last))
    assert table.masses is not None
    return Field(table.masses, str(file), table.points, _table_labels(table))


def _picture_field(file: Path, tiff: bool) -> Field:
    where = labels = None
    if tiff:
        with open_tiff(file) as opened:
            pictures = [opened.picture(number) for number in range(len(opened.pages))]
            placed = georeference(opened.pages[0]) if len(pictures) == 1 else None
            grid, header = placed or (opened.grid(), Header("picture"))
        if grid or header.raster:
            where, labels = _where(grid, header)
    else:
        inspect_image(file)
        pictures = list(read_frames(file, 1))
    layers = [
        np.where(
            False if p.absent is None else p.absent, 0, p.brightness * (1 if p.alpha is None else p.alpha)
        )
        for p in pictures
    ]
    values = np.array(layers if len(layers) > 1 else layers[0], float)
    return Field(values.reshape(where.shape) if where else values, str(file), where, labels, picture=True)


def _where(grid: Grid | None, header: Header) -> tuple[Any, Labels]:
    if grid:
        return grid, Labels.from_names(grid.dims, header.roles, grid.units)
    return header.raster, Labels.from_names(header.roles, header.roles, header.units)


def _array_field(stored: Stored, label: str) -> Field:
    values = real_array(stored.whole(label), label)
    if stored.absent:
        values[stored.absent(values)] = 0
    kept = stored.spanning(None)
    values = values.reshape([stored.shape[k] for k in kept])
    if is_placed(stored, kept):
        return Field(values, label, *_where(*placement(stored, kept, label)))
    values = values.ravel() if stored.matlab and values.ndim == 2 and 1 in values.shape else values
    return Field(
        values, label, None, Labels.from_names(tuple(stored.dims[k] for k in kept)) if stored.dims else None
    )


def _array_points(stored: Stored, label: str) -> tuple[np.ndarray, Labels | None]:
    """The cells of a map or volume, or else the array's rows."""
    kept = stored.spanning(None)
    spatial = [k for k in kept if stored.dims and stored.axis_roles[k] in SPACE]
    if len(spatial) > 1:
        kept = [k for k in kept if k in spatial or stored.axis_roles[k] in VERTICAL]
    last = stored.coords.get(stored.dims[-1]) if len(stored.dims) == 2 else None
    if last is not None and np.dtype(last.dtype).kind in "OUT":
        return stored.whole(label), Labels.from_names(tuple(map(str, np.asarray(last))))
    whole = bool(stored.dims) and all(stored.dims[k] in stored.coords for k in kept)
    if not (whole or stored.centres or stored.header.raster):
        return stored.whole(label), None
    require_cells([stored.shape[k] for k in kept], label)
    where, labels = _where(*placement(stored, kept, label))
    points = where.points()
    return points[np.isfinite(points).all(axis=1)], labels
