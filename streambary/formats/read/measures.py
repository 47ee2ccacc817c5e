"""Files to measures and supports."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from streambary.errors import InputError
from streambary.formats.exports import export_kind, load_export
from streambary.formats.paths import PathLike, existing
from streambary.formats.read.arrays.labelled import open_netcdf, open_zarr, refuse_pickles
from streambary.formats.read.arrays.matlab import open_matlab
from streambary.formats.read.arrays.nifti import open_nifti
from streambary.formats.read.arrays.npy import open_numpy
from streambary.formats.read.arrays.stored import Contents
from streambary.formats.read.images.pictures import read_image
from streambary.formats.read.images.tiffs import open_tiff
from streambary.formats.read.limits import decoding, require_cells
from streambary.formats.read.pages import tiff_measures
from streambary.formats.read.reader import Reader, Spacing
from streambary.formats.read.sources import (
    IMAGE_SUFFIXES,
    Source,
    find_files,
    known_suffix,
    readable,
    suffix_of,
)
from streambary.formats.read.tables.atoms import TABLE_SUFFIXES, Table, TableOptions, frame_table, read_table
from streambary.problem.checks import point_array
from streambary.problem.measure import Grid, Measure
from streambary.problem.stacks import as_measures

OPENERS = {
    ".npy": open_numpy,
    ".npz": open_numpy,
    ".mat": open_matlab,
    ".zarr": open_zarr,
    ".nc": open_netcdf,
    ".nc4": open_netcdf,
    ".nii": open_nifti,
    ".nii.gz": open_nifti,
}
TIFFS = (".tif", ".tiff")
SUFFIXES = (*IMAGE_SUFFIXES, *OPENERS, *TABLE_SUFFIXES)

_PURPOSES = {
    "spacing": "grids without coordinates of their own",
    "invert": "images and grids",
    "threshold": "images and grids",
    "variable": "files of several named arrays",
    "dim": "stacks of grids or of clouds",
    "nan_as_zero": "images and arrays",
    "points": "arrays",
}


class Measures(list[Measure]):
    """A list of measures. `how` says how the input was understood."""

    how = ""


def read_measures(
    source: Source,
    *,
    spacing: Spacing = None,
    invert: bool = False,
    threshold: float | None = None,
    variable: str | None = None,
    dim: str | int | None = None,
    nan_as_zero: bool = False,
    points: bool = False,
    first: int | None = None,
    columns: str | Sequence[str] | None = None,
    measure_column: str | None = None,
    mass_column: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Measures:
    """Read the measures in a file, a folder, a glob, a list of these, or a pandas frame.

    One array file or multi-page TIFF holds a stack. Several files, a folder or a glob hold one grid each,
    and the last two are read in natural order. A table has one atom a row. A pixel's mass is its
    brightness times its opacity.

    `spacing` is the distance between cells, 1 by default: one number, or one for each axis. `invert` gives
    the mass to dark cells, and `threshold` drops those below this fraction of a measure's largest.
    `variable` names the array in a file, and `dim` the axis that counts the measures, or is "none".
    `nan_as_zero` takes NaN for no mass. `points` reads arrays as clouds of one point a row. `first` stops
    after that many measures. The rest describe tables. An option that does not apply is an error.
    """
    reader = Reader(spacing, invert, threshold, variable, dim, nan_as_zero, points, first)
    options = TableOptions(columns, measure_column, mass_column, delimiter, decimal, encoding, sheet)
    if is_frame(source):
        table = frame_table(source, options)
        return finish(list(_table_measures("the frame", table, reader)), reader, options, "a data frame")
    measures: list[Measure] = []
    leading: tuple[Path, Table] | None = None
    with readable(source):
        files, alone = find_files(source, SUFFIXES, TABLE_SUFFIXES)
        for path in files:
            if known_suffix(path, SUFFIXES) in TABLE_SUFFIXES:
                table = read_table(path, options)
                leading = leading or (path, table)
                _require_same_order(path, table, *leading)
                measures += _table_measures(path, table, reader)
            else:
                measures += _file_measures(path, reader, stack=alone)
            reader.count = len(measures)
            if not reader.wanted(1):
                break
    return finish(measures, reader, options, files[0])


def finish(measures: list[Measure], reader: Reader, options: TableOptions, source: object) -> Measures:
    """Refuse the options that did nothing, and say how the input was read."""
    given = {name: getattr(reader, name) for name in _PURPOSES} | asdict(options)
    for name, value in given.items():
        if value is not None and value is not False and name not in reader.used:
            raise InputError(
                f"{name} is for {_PURPOSES.get(name, 'tables')}, and does not apply to {source}. "
                f"Leave out --{name.replace('_', '-')}."
            )
    found = Measures(as_measures(measures))
    if _share_largest_grid(found):
        reader.note("sizes differ, aligned at the first cell")
    if len(found) == reader.first:
        reader.note(f"the first {reader.first:,}")
    notes = [note for note in reader.notes if note]
    found.how = ", ".join(notes if len(notes) <= 12 else [*notes[:12], "..."])
    return found


def read_support(path: PathLike) -> np.ndarray:
    """The (R, d) points in a table, an array or a saved barycenter, or the cells of an image."""
    with readable(path):
        file = existing(path)
        suffix = known_suffix(file, SUFFIXES)
        if suffix in TABLE_SUFFIXES:
            points = read_table(file).points
        elif suffix in IMAGE_SUFFIXES or _is_export(file):
            measure = read_barycenter(file)
            points = measure.grid.points() if measure.grid else measure.points
        else:
            with decoding(file), OPENERS[suffix](file) as contents:
                stored = contents.open("points" if contents.is_cloud else contents.choose(None, file))
                if not contents.is_cloud and stored.dims and set(stored.dims) <= set(stored.coords):
                    require_cells(stored.shape, file)
                    points = Reader().grid(stored, range(len(stored.dims)), str(file)).points()
                else:
                    points = stored.whole(file)
    return point_array(points, f"The support in {file}")


def read_barycenter(path: PathLike, *, spacing: Spacing = None) -> Measure:
    """One measure: what `write_result` saved, or a grid. `spacing` serves a grid without coordinates."""
    with readable(path):
        file = existing(path)
        reader = Reader(spacing, lenient=True)
        if known_suffix(file, SUFFIXES) in TABLE_SUFFIXES:
            measures = list(_table_measures(file, read_table(file), reader))
        else:
            measures = _file_measures(file, reader, stack=False)
    if len(measures) != 1:
        raise InputError(f"{file} holds {len(measures)} measures, and a barycenter is one. Give it alone.")
    return measures[0]


def _require_same_order(path: Path, table: Table, first_path: Path, first: Table) -> None:
    """Coordinates are matched by position, so a name that has moved would mix up the axes."""
    positions = {name.casefold(): i for i, name in enumerate(first.columns)}
    if any(positions.get(name.casefold(), i) != i for i, name in enumerate(table.columns)):
        raise InputError(
            f"{path} has the coordinates {', '.join(table.columns)}, but {first_path} has "
            f"{', '.join(first.columns)}. Put them in the same order."
        )


def _table_measures(path: object, table: Table, reader: Reader) -> Iterator[Measure]:
    reader.used |= set(asdict(TableOptions()))
    reader.note(table.how)
    for label, rows in list(table.groups.items())[: reader.wanted(len(table.groups))]:
        yield Measure(
            table.points[rows],
            None if table.masses is None else table.masses[rows],
            name=f"{path}, measure {label}" if label else str(path),
            axes=table.columns or None,
        )


def _is_export(path: Path) -> bool:
    return export_kind(path) == "barycenter"


def _file_measures(path: Path, reader: Reader, *, stack: bool) -> list[Measure]:
    suffix = suffix_of(path)
    with decoding(path):
        if suffix in TIFFS:
            reader.note("TIFF")
            with open_tiff(path) as tiff:
                return list(tiff_measures(tiff, reader, stack))
        if suffix in IMAGE_SUFFIXES:
            reader.note("PNG" if suffix == ".png" else "JPEG")
            return [reader.picture(read_image(path), str(path))]
        if _is_export(path) and reader.variable is None:
            refuse_pickles(path)
            reader.note("a saved barycenter")
            return [Measure(*load_export(path), name=str(path))]
        with OPENERS[suffix](path) as contents:
            return list(_array_measures(path, contents, reader, stack))


def _array_measures(path: Path, contents: Contents, reader: Reader, stack: bool) -> Iterable[Measure]:
    if contents.is_cloud and reader.variable is None:
        points = contents.open("points").whole(path)
        masses = contents.open("masses").whole(path) if "masses" in contents.names else None
        if points.ndim < 3 or not reader.points:
            reader.note(f"{contents.kind} point cloud")
            reader.used.add("points")
            # MATLAB has no flat vectors.
            flat = masses.ravel() if masses is not None and 1 in masses.shape else masses
            return [Measure(points, flat, name=str(path))]
    name = contents.choose(reader.variable, path)
    if name:
        reader.used.add("variable")
    reader.note(f"{contents.kind} array {name!r}" if name else f"{contents.kind} array")
    return reader.array(contents.open(name), str(path), stack=stack)


def _share_largest_grid(measures: list[Measure]) -> bool:
    """Put images of different sizes on the one grid that holds them all, and say whether that was needed."""
    grids = list({id(m.grid): m.grid for m in measures if m.grid}.values())
    if not all(m.grid for m in measures) or len({grid.shape for grid in grids}) < 2:
        return False
    axes = tuple(max(each, key=len) for each in zip(*(grid.axes for grid in grids), strict=True))
    for grid in grids:
        if not all(np.array_equal(a, b[: len(a)]) for a, b in zip(grid.axes, axes, strict=True)):
            return False
    shared = Grid(axes, grids[0].dims, grids[0].units)
    for measure in measures:
        measure.grid = shared
    return True


def is_frame(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)
