"""Users' files and objects to measures."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from streambary.errors import InputError
from streambary.formats.paths import PathLike, existing
from streambary.formats.read.alignment import aligned, share_largest_grid
from streambary.formats.read.decoders import SUFFIXES, array_measures, file_measures, table_measures
from streambary.formats.read.held import held_arrays, is_frame, object_contents
from streambary.formats.read.reader import Reader, Spacing
from streambary.formats.read.sources import find_files, readable
from streambary.formats.read.tables.atoms import PARQUET, TABLE_SUFFIXES, TableOptions
from streambary.problem.measure import Measure
from streambary.problem.stacks import as_measures

_PURPOSES = {
    "spacing": "grids without coordinates of their own",
    "invert": "images and grids",
    "threshold": "images and grids",
    "variable": "files of several named arrays",
    "dim": "stacks of grids or of clouds",
    "nan_as_zero": "images and arrays",
    "points": "arrays",
    "channels": "colour images and arrays",
}


class Measures(list[Measure]):
    """A list of measures. `how` says how the input was understood."""

    how = ""


def read_measures(
    source: Any,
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
    wide: str | None = None,
    channels: str | None = None,
) -> Measures:
    """Read the measures in a file, a folder, a glob, a list of these, a pandas frame or an array.

    One array file or multi-page TIFF holds a stack. Several files, a folder or a glob hold one grid each,
    and the last two are read in natural order. A table has one atom a row. A pixel's mass is its
    brightness times its opacity.

    `spacing` is the distance between cells, 1 by default: one number, or one for each axis. `invert` gives
    the mass to dark cells, and `threshold` drops those below this fraction of a measure's largest.
    `variable` names the array in a file, and `dim` the axis that counts the measures, or is "none".
    `nan_as_zero` takes NaN for no mass. `points` reads arrays as clouds of one point a row. `first` stops
    after that many measures. `channels="split"` asks for one barycenter a colour channel. `wide` reads a
    table whose "rows" or "columns" are histograms. The rest describe tables of atoms. An option that does not
    apply is an error. Axes are matched to the first measure's by name, and lengths by unit.
    """
    reader = Reader(spacing, invert, threshold, variable, dim, nan_as_zero, points, first, channels)
    options = TableOptions(columns, measure_column, mass_column, delimiter, decimal, encoding, sheet, wide)
    if is_frame(source):
        return finish(
            list(table_measures(source, "the frame", reader, options)), reader, options, "a data frame"
        )
    measures: list[Measure] = []
    if arrays := held_arrays(source):
        for k, array in enumerate(arrays):
            label = "the array" if array is source else f"array {k}"
            measures += array_measures(label, object_contents(array, label), reader, array is source)
            reader.count = len(measures)
        return finish(measures[: reader.first], reader, options, "an array")
    with readable(source):
        files, alone = find_files(source, SUFFIXES, TABLE_SUFFIXES)
        for path in files:
            measures += file_measures(path, reader, options, stack=alone)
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
    _require_one_system(measures)
    _question_parts(measures)
    found = Measures(aligned(as_measures(measures), flip=True))
    if any(new is not old for new, old in zip(found, measures, strict=True)):
        reader.note("axes and units matched to the first")
    if share_largest_grid(found):
        reader.note("sizes differ, aligned at the first cell")
    if len(found) == reader.first:
        reader.note(f"the first {reader.first:,}")
    notes = [note for note in reader.notes if note]
    found.how = ", ".join(notes if len(notes) <= 12 else [*notes[:12], "..."])
    return found


def read_barycenter(path: PathLike, *, spacing: Spacing = None) -> Measure:
    """One measure: what `write_result` saved, or a grid. `spacing` serves a grid without coordinates."""
    with readable(path):
        file = existing(path)
        measures = file_measures(file, Reader(spacing, lenient=True), TableOptions(), stack=False)
    if len(measures) != 1:
        raise InputError(f"{file} holds {len(measures)} measures, and a barycenter is one. Give it alone.")
    return measures[0]


def _require_one_system(measures: Sequence[Measure]) -> None:
    headers = {id(m.header): m for m in measures if m.header and m.header.kind == "geotiff"}
    systems = {m.header.tags["system"]: m.name for m in headers.values() if m.header}
    if len(systems.keys() - {None}) > 1:
        listed = ", and ".join(f"{name} in {system}" for system, name in systems.items() if system)
        raise InputError(
            f"The maps have different coordinate systems: {listed}. Reproject them to one, or give "
            "--spacing 1 to compare their pixels."
        )


def _question_parts(measures: Sequence[Measure]) -> None:
    names = [(m.name or "").partition(", measure ") for m in measures]
    labels = [label for file, _, label in names if label and file.lower().endswith(PARQUET)]
    if len(set(labels)) < len(labels):
        warnings.warn(
            "Several Parquet files have measures of one label, which are kept apart. If the files are parts "
            "of one table, give their folder, with a name that ends in .parquet.",
            stacklevel=2,
        )
