"""Files to measures and supports."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from streambary.errors import InputError
from streambary.formats.arrays import load_array, load_cloud
from streambary.formats.exports import load_export
from streambary.formats.sources import PathLike, Source, existing, find_files
from streambary.formats.tables import Table, read_table
from streambary.problem.checks import point_array
from streambary.problem.measure import Measure
from streambary.problem.stacks import as_measures

Spacing = float | Sequence[float] | None

TABLES = (".csv",)
ARRAYS = (".npy", ".npz")
SUFFIXES = ARRAYS + TABLES


def read_measures(source: Source, *, spacing: Spacing = None) -> list[Measure]:
    """Read the measures in a file, a folder, a glob, or a list of these.

    One .npy or .npz file holds a stack of grids, whose first axis is the measure. Several files, a folder
    or a glob hold one grid each, and the last two are read in natural order. A .npz file with the arrays
    `points` and `masses` is one point cloud.

    A .csv file has a header and one atom a row: an optional `measure` column, the coordinates, and an
    optional `mass` column. Its measures come in order of first appearance.

    `spacing` is the distance between grid cells, 1 by default: one number, or one for each axis.
    """
    with _readable(source):
        files, alone = find_files(source, SUFFIXES)
        measures: list[Measure] = []
        first: tuple[Path, Table] | None = None
        for path in files:
            if _suffix(path, SUFFIXES) in TABLES:
                table = read_table(path)
                first = first or (path, table)
                _require_same_order(path, table, *first)
                measures += _table_measures(path, table)
            else:
                measures += _array_measures(path, spacing, stack=alone)
    if spacing is not None and all(measure.grid is None for measure in measures):
        raise InputError(f"spacing is for grids, but {files[0]} lists its own coordinates. Leave it out.")
    return as_measures(measures)


def read_support(path: PathLike) -> np.ndarray:
    """The (R, d) points in a table, an array file or an exported barycenter. Masses are ignored."""
    with _readable(path):
        file = existing(path)
        suffix = _suffix(file, (*SUFFIXES, ".zarr"))
        if suffix == ".zarr":
            points = load_export(file)[0]
        elif suffix in TABLES:
            points = read_table(file).points
        else:
            cloud = load_cloud(file)
            points = cloud[0] if cloud else load_array(file)
    return point_array(points, f"The support in {file}")


def read_barycenter(path: PathLike, *, spacing: Spacing = None) -> Measure:
    """One measure: what `write_result` saved as .csv, .npz or .zarr, or a grid with cells `spacing` apart."""
    with _readable(path):
        file = existing(path)
        suffix = _suffix(file, (*SUFFIXES, ".zarr"))
        if suffix == ".zarr":
            return Measure(*load_export(file), name=str(file))
        if suffix in TABLES:
            measures = _table_measures(file, read_table(file))
        else:
            measures = _array_measures(file, spacing, stack=False)
    if len(measures) != 1:
        raise InputError(f"{file} holds {len(measures)} measures, and a barycenter is one. Give it alone.")
    return measures[0]


@contextmanager
def _readable(source: Source) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot read {error.filename or source}: {error.strerror or error}. Check the file."
        ) from None


def _suffix(path: Path, known: Sequence[str]) -> str:
    if path.suffix.lower() not in known:
        raise InputError(f"Cannot tell the format of {path} from its name. Give one of {', '.join(known)}.")
    return path.suffix.lower()


def _require_same_order(path: Path, table: Table, first_path: Path, first: Table) -> None:
    """Coordinates are matched by position, so a name that has moved would mix up the axes."""
    positions = {name: i for i, name in enumerate(first.columns)}
    if any(positions.get(name, i) != i for i, name in enumerate(table.columns)):
        raise InputError(
            f"{path} has the coordinates {', '.join(table.columns)}, but {first_path} has "
            f"{', '.join(first.columns)}. Put them in the same order."
        )


def _table_measures(path: Path, table: Table) -> list[Measure]:
    return [
        Measure(
            table.points[rows],
            None if table.masses is None else table.masses[rows],
            name=f"{path}, measure {label}" if label else str(path),
        )
        for label, rows in table.groups.items()
    ]


def _array_measures(path: Path, spacing: Spacing, *, stack: bool) -> list[Measure]:
    if cloud := load_cloud(path):
        return [Measure(*cloud, name=str(path))]
    values = load_array(path)
    step = 1.0 if spacing is None else spacing
    if not stack:
        return [Measure.from_grid(values, step, name=str(path))]
    if values.ndim < 2:
        raise InputError(
            f"{path} has the shape {values.shape}, but a single file holds a stack whose first axis is the "
            "measure. Stack the grids, or give one file for each."
        )
    return [Measure.from_grid(grid, step, name=f"{path}, measure {m}") for m, grid in enumerate(values)]
