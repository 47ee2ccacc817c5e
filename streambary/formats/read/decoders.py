"""Each kind of file to its measures. A new format of arrays is one entry in `OPENERS`."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from streambary.errors import InputError
from streambary.formats.exports import export_kind, load_export
from streambary.formats.read.arrays.labelled import open_netcdf, open_zarr, refuse_pickles
from streambary.formats.read.arrays.matlab import open_matlab
from streambary.formats.read.arrays.nifti import open_nifti
from streambary.formats.read.arrays.npy import open_numpy
from streambary.formats.read.arrays.stored import Contents, Stored
from streambary.formats.read.images.tiffs import open_tiff
from streambary.formats.read.limits import decoding
from streambary.formats.read.meshes import MESH_SUFFIXES, mesh_measure
from streambary.formats.read.pages import image_measures, tiff_measures
from streambary.formats.read.reader import Reader
from streambary.formats.read.sources import IMAGE_SUFFIXES, known_suffix
from streambary.formats.read.tables.atoms import (
    TABLE_SUFFIXES,
    Table,
    TableOptions,
    frame_table,
    read_histograms,
    read_table,
)
from streambary.problem.header import Header
from streambary.problem.measure import Grid, Measure

OPENERS = {
    ".npy": open_numpy,
    ".npz": open_numpy,
    ".mat": open_matlab,
    ".zarr": open_zarr,
    ".nc": open_netcdf,
    ".nc4": open_netcdf,
    ".nii": open_nifti,
    ".nii.gz": open_nifti,
    ".hdr": open_nifti,
    ".img": open_nifti,
}
TIFFS = (".tif", ".tiff")
SUFFIXES = (*IMAGE_SUFFIXES, *OPENERS, *TABLE_SUFFIXES, *MESH_SUFFIXES)


def file_measures(path: Path, reader: Reader, options: TableOptions, *, stack: bool) -> list[Measure]:
    suffix = known_suffix(path, SUFFIXES)
    if suffix in TABLE_SUFFIXES:
        return list(table_measures(path, str(path), reader, options))
    with decoding(path):
        if suffix in MESH_SUFFIXES:
            return [mesh_measure(path, reader, options.mass_column)]
        if suffix in TIFFS:
            reader.note("TIFF")
            with open_tiff(path) as tiff:
                return list(tiff_measures(tiff, reader, stack))
        if suffix in IMAGE_SUFFIXES:
            return list(image_measures(path, reader, stack))
        if export_kind(path) == "barycenter" and reader.variable is None:
            refuse_pickles(path)
            reader.note("a saved barycenter")
            points, masses = load_export(path)
            with open_zarr(path) as contents:
                return [_cloud(points, masses, contents, str(path))]
        with OPENERS[suffix](path) as contents:
            return list(array_measures(str(path), contents, reader, stack))


def table_header(table: Table) -> Header:
    return Header("table", () if table.named else ("",) * len(table.columns), table.units)


def table_measures(source: Any, label: str, reader: Reader, options: TableOptions) -> Iterator[Measure]:
    """From a path or a pandas frame."""
    reader.used |= set(asdict(options))
    if options.wide is not None:
        found = read_histograms(source, options)
        reader.note(found.how)
        counted = reader.place(Stored(found.values), [1], label)[0] if found.bins is None else None
        grid = counted or Grid((found.bins,), (found.axis,))  # type: ignore[arg-type]
        for name, values in list(zip(found.labels, found.values, strict=True))[
            : reader.wanted(len(found.labels))
        ]:
            name = f"{label}, measure {name}"
            yield Measure.on_grid(reader.values(values, name), grid, name=name)
        return
    table = read_table(source, options) if isinstance(source, Path) else frame_table(source, options)
    reader.note(table.how)
    header = table_header(table)
    for name, rows in list(table.groups.items())[: reader.wanted(len(table.groups))]:
        measure = Measure(
            table.points[rows],
            None if table.masses is None else table.masses[rows],
            name=f"{label}, measure {name}" if name else label,
            axes=table.columns or None,
        )
        measure.header = header
        yield measure


def array_measures(label: str, contents: Contents, reader: Reader, stack: bool) -> Iterable[Measure]:
    if contents.is_cloud and reader.variable is None:
        points = contents.open("points")
        masses = contents.open("masses") if "masses" in contents.names else None
        if points.parts is not None:
            reader.note(f"{contents.kind} cells of points")
            reader.used.add("points")
            each = masses.parts if masses else [None] * len(points.parts)
            if each is None or len(each) != len(points.parts):
                raise InputError(f"{label} needs one cell of masses for each cell of points. Save as many.")
            pairs = list(zip(points.parts, each, strict=True))[: reader.wanted(len(each))]
            return [_cloud(*pair, contents, f"{label}, measure {m}") for m, pair in enumerate(pairs)]
        if len(points.shape) < 3 or not reader.points:
            reader.note(f"{contents.kind} point cloud")
            reader.used.add("points")
            return [_cloud(points.whole(label), masses and masses.whole(label), contents, label)]
    name = contents.choose(reader.variable, label)
    if name:
        reader.used.add("variable")
    reader.note(f"{contents.kind} array {name!r}" if name else f"{contents.kind} array")
    stored = contents.open(name)
    if stored.parts is None:
        return reader.array(stored, label, stack=stack)
    reader.note("one measure a cell")
    parts = [
        part.ravel() if part.ndim == 2 and 1 in part.shape and not reader.points else part
        for part in stored.parts
    ]
    return [
        measure
        for m, part in enumerate(parts[: reader.wanted(len(parts))])
        for measure in reader.array(Stored(part), f"{label}, measure {m}", stack=False)
    ]


def _cloud(points: Any, masses: Any, contents: Contents, name: str) -> Measure:
    # MATLAB has no flat vectors.
    flat = masses.ravel() if masses is not None and 1 in masses.shape else masses
    measure = Measure(points, flat, name=name)
    if contents.axes and len(contents.axes) == measure.dimension:
        measure.axes, measure.header = contents.axes, Header("table", units=contents.units)
    return measure
