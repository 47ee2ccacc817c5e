"""Tables of one atom a row: an optional `measure` column, coordinates, and an optional `mass` column."""

import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from streambary.errors import InputError
from streambary.formats.read.naming import suffix_of
from streambary.formats.read.tables import doubts
from streambary.formats.read.tables.cells import Cells, frame_cells, is_total, row_cells
from streambary.formats.read.tables.columns import check_guess, find_roles, is_index_name, likely_role, stem
from streambary.formats.read.tables.numerals import is_number
from streambary.formats.read.tables.sheets import parquet_frame, workbook_rows
from streambary.formats.read.tables.text import text_rows
from streambary.formats.read.tables.wide import Histograms, histograms

TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat")
XYZ = ".xyz"
WORKBOOKS = (".xlsx", ".xlsm")
PARQUET = (".parquet", ".pq")
TABLE_SUFFIXES = (*TEXT_SUFFIXES, XYZ, *WORKBOOKS, *PARQUET)


@dataclass(frozen=True)
class TableOptions:
    """What a table does not say itself. A column is a name, or a place counted from 1."""

    columns: str | Sequence[str] | None = None
    measure_column: str | None = None
    mass_column: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    wide: str | None = None


@dataclass(frozen=True)
class Table:
    """A parsed table. `groups` gives each measure's rows, in order of first appearance.

    Without a `measure` column there is one group, labelled "". `how` says how the table was read.
    Unless it is `named`, the `columns` are our own. `units` come from a row below the header.
    """

    columns: tuple[str, ...]
    points: np.ndarray
    masses: np.ndarray | None
    groups: dict[str, np.ndarray]
    how: str = ""
    named: bool = True
    units: tuple[str, ...] = ()


_DETECT = TableOptions()
_DECIMALS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}


def read_table(path: Path, options: TableOptions = _DETECT) -> Table:
    options = _checked(options)
    cells = read_cells(path, options)
    if suffix_of(path) == XYZ and not options.columns:
        options = _first_three(cells, options)
    if cells.delimiter == "," and options.delimiter is None and stem(cells.title) == "x":
        # One name above rows like 1,5.
        options = replace(options, decimal=options.decimal or ",")
        cells = read_cells(path, options)
    return _table(cells, options)


def frame_table(frame: Any, options: TableOptions = _DETECT) -> Table:
    """The table in a pandas frame. A named index counts as a column."""
    return _table(_frame_cells(frame, options), _checked(options))


def read_histograms(source: Any, options: TableOptions) -> Histograms:
    """From a path or a pandas frame."""
    _refuse(options, "a wide table", "columns", "measure_column", "mass_column")
    options = _checked(options)
    if isinstance(source, Path):
        cells = read_cells(source, options)
    else:
        # The index holds the labels or the bins, unless it only counts beside a column that does.
        counts = source.index.name is None and source.index.tolist() == list(range(len(source)))
        lacking = options.wide == "columns" and all(isinstance(name, int) for name in source.columns)
        cells = _frame_cells(source if counts and not lacking else source.reset_index(), options)
    return histograms(cells, str(options.wide), options.decimal)


def _frame_cells(frame: Any, options: TableOptions) -> Cells:
    _refuse(options, "a data frame", "delimiter", "encoding", "sheet")
    return frame_cells(frame, "The data frame", [])


def _first_three(cells: Cells, options: TableOptions) -> TableOptions:
    """An .xyz file has a point a line. Before it may stand an element, and after it normals or colours."""
    if cells.names and {"x", "y"} <= set(map(stem, cells.names)):
        return options
    cells.names, cells.title = None, ""
    numeric = [str(at + 1) for at in range(len(cells.columns)) if not cells.is_text(at)]
    if len(numeric) == 4 and options.mass_column is None:
        warnings.warn(
            f"{cells.place}: column {numeric[3]} is left out. Give --mass-column {numeric[3]}, or none.",
            stacklevel=2,
        )
    return replace(options, columns=numeric[:3], measure_column=options.measure_column or "none")


def read_cells(path: Path, options: TableOptions = _DETECT) -> Cells:
    suffix = suffix_of(path)
    if suffix in PARQUET:
        _refuse(options, path, "delimiter", "encoding", "sheet")
        return frame_cells(parquet_frame(path), str(path), ["Parquet"])
    if suffix in WORKBOOKS:
        _refuse(options, path, "delimiter", "encoding")
        return row_cells(workbook_rows(path, options.sheet))
    _refuse(options, path, "sheet")
    rows = text_rows(path, delimiter=options.delimiter, decimal=options.decimal, encoding=options.encoding)
    if suffix == XYZ:
        # Chemistry's form starts with the number of atoms, and a line of free text.
        first = list(islice(rows.rows, 1))
        counted = first and len(first[0][1]) == 1 and first[0][1][0].strip().isdecimal()
        rows.rows = chain(
            [] if counted else first,
            (
                r
                for r in rows.rows
                if not counted or r[0] != first[0][0] + 1 or (len(r[1]) > 2 and all(map(is_number, r[1])))
            ),
        )
    return row_cells(rows)


def is_coordinate_name(name: str) -> bool:
    """Whether a column of this name is read back as a coordinate, in its place."""
    key = stem(name)
    reserved = key in ("x", "y", "z") or is_index_name(key) or likely_role(key)
    return name[:1].isidentifier() and not reserved and not is_number(name)


def _checked(options: TableOptions) -> TableOptions:
    if options.decimal is not None and options.decimal not in _DECIMALS:
        raise InputError(f"--decimal must be point or comma, not {options.decimal!r}.")
    return replace(options, decimal=_DECIMALS.get(options.decimal or ""))


def _refuse(options: TableOptions, source: object, *names: str) -> None:
    for name in names:
        if getattr(options, name) is not None:
            raise InputError(f"--{name.replace('_', '-')} does not apply to {source}. Leave it out.")


def _table(cells: Cells, options: TableOptions) -> Table:
    try:
        roles = find_roles(cells, options.columns, options.measure_column, options.mass_column)
    except InputError as error:
        raise InputError(f"{error}{'' if options.columns else doubts.wide_hint(cells)}") from None
    used = [*roles.coordinates, *([] if roles.mass is None else [roles.mass])]
    mark = options.decimal or cells.mark(used, "Give --decimal point or --decimal comma.")
    labels = roles.measure
    groups = {"": np.arange(len(cells.lines))} if labels is None else _groups(cells, *cells.coded(labels))
    points = np.column_stack([cells.values(at, mark, owners=labels) for at in roles.coordinates])
    masses = None if roles.mass is None else cells.values(roles.mass, mark, what="mass", owners=labels)
    if not options.columns:
        try:
            check_guess(cells, roles, points, list(groups.values()))
        except InputError as error:
            raise InputError(f"{error}{doubts.wide_hint(cells)}") from None
        doubts.question(cells, roles, points, len(groups))
    if labels is None:
        _check_last_row(cells, points if masses is None else np.column_stack([points, masses]))

    names = [cells.names[at] if cells.names else "" for at in roles.coordinates]
    units = tuple(cells.units[at] for at in roles.coordinates) if cells.units else ()
    plain = "xyz" if len(names) <= 3 else [f"x{i + 1}" for i in range(len(names))]
    how = [*cells.how, *(["decimal commas"] if mark == "," else []), *([] if cells.names else ["no header"])]
    shown = [name or f"column {at + 1}" for name, at in zip(names, roles.coordinates, strict=True)]
    shown = shown if len(shown) < 8 else [*shown[:5], f"{len(shown) - 5} more"]
    how.append(
        f"coordinates {', '.join(shown[:-1])} and {shown[-1]}" if shown[1:] else f"coordinate {shown[0]}"
    )
    for role, at in (("measures", roles.measure), ("mass", roles.mass)):
        if at is not None:
            how.append(f"{role} from {'' if cells.names else 'column '}{cells.called(at)}")
    if roles.mass is None:
        how.append("equal masses")
    columns = tuple(name or plain[i] for i, name in enumerate(names))
    return Table(columns, points, masses, groups, ", ".join(how), all(names), units if any(units) else ())


def _groups(cells: Cells, labels: list[str], codes: np.ndarray) -> dict[str, np.ndarray]:
    codes = codes.astype(np.min_scalar_type(len(labels)))  # Short integers sort in linear time.
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    groups = dict(zip(labels, members, strict=True))
    for label, rows in groups.items():
        place = f"{cells.place}, {cells.where(rows[0])}"
        if not label:
            raise InputError(f"{place}: the measure is blank. Name it on every row.")
        # These cannot be seen in a spreadsheet, and would split one measure in two.
        if not label.isprintable() and any(unicodedata.category(c) == "Cc" for c in label):
            raise InputError(f"{place}: the measure {label[:40]!r} has a control character. Remove it.")
        owner, _, word = label.rpartition(" ")
        if len(rows) == 1 and (is_total(label) or (owner in groups and is_total(word))):
            raise InputError(f"{place} looks like a row of totals. Remove it, or rename the measure.")
    return groups


def _check_last_row(cells: Cells, values: np.ndarray) -> None:
    above, last = values[:-1], values[-1]
    if len(above) < 3 or len(last) < 2 or not (abs(last) > abs(above).max(axis=0)).any():
        return
    with np.errstate(all="ignore"):
        if last.all() and np.allclose(above.sum(axis=0), last, rtol=1e-9, atol=0):
            raise InputError(
                f"{cells.place}, {cells.where(-1)} is the sum of the rows above. Remove it if it holds "
                "totals, or move it up if it is an atom."
            )
