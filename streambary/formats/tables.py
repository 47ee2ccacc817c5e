"""CSV tables of one atom a row: an optional `measure` column, coordinates, and an optional `mass` column."""

import codecs
import csv
import math
import unicodedata
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streambary.errors import InputError

# Every other column is a coordinate, so these would quietly add a dimension.
_LIKELY_MEANT = {
    **dict.fromkeys(("masses", "weight", "weights", "prob", "probability", "count", "intensity"), "mass"),
    **dict.fromkeys(("measures", "measure_id", "id", "label", "group", "cloud", "class"), "measure"),
}
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TOTALS = ("total", "totals", "grand total", "sum")
_EXAMPLE = "such as measure,x,y,mass"


TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xlsm", ".parquet", ".pq")


@dataclass(frozen=True)
class TableOptions:
    columns: str | Sequence[str] | None = None
    measure_column: str | None = None
    mass_column: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None


@dataclass(frozen=True)
class Table:
    """A parsed table. `groups` gives each measure's rows, in order of first appearance.

    Without a `measure` column there is one group, labelled "".
    """

    columns: tuple[str, ...]
    points: np.ndarray
    masses: np.ndarray | None
    groups: dict[str, np.ndarray]
    how: str = ""


def frame_table(frame: object, options: TableOptions = TableOptions()) -> Table:
    raise InputError("Data frames cannot be read yet. Save the frame as CSV.")


def read_table(path: Path, options: TableOptions = TableOptions()) -> Table:
    rows = _rows(path)
    line, header = next(rows, (0, []))
    if not header:
        raise InputError(f"{path} is empty. Give a header, {_EXAMPLE}, and then one atom a row.")
    names = _column_names(header, f"{path}, line {line}")
    coordinates = [name for name in names if name not in ("measure", "mass")]
    # We write x, y, z in this order, so a table of y, x must not come back with its names swapped.
    if set(coordinates) <= set("xyz"):
        coordinates.sort()
    numeric = [(names.index(name), name) for name in [*coordinates, "mass"] if name in names]
    label_at = names.index("measure") if "measure" in names else None

    values = array("d")
    groups: dict[str, array[int]] = {}
    for index, (line, row) in enumerate(rows):
        if len(row) != len(names):
            raise InputError(
                f"{path}, line {line} has {len(row)} fields, but the header has {len(names)}. "
                "Give one value for each column, with a point for decimals."
            )
        label = "" if label_at is None else unicodedata.normalize("NFC", row[label_at].strip())
        if label_at is not None and label not in groups:
            _check_label(label, f"{path}, line {line}")
        for at, name in numeric:
            try:
                values.append(_number(row[at], signed=name != "mass"))
            except ValueError as error:
                owner = f", measure {label}" if label else ""
                raise InputError(f"{path}{owner}, line {line}, column {name!r}: {error}") from None
        groups.setdefault(label, array("q")).append(index)
    if not groups:
        raise InputError(f"{path} has a header but no rows. Give one atom a row.")
    if label.casefold() in _TOTALS and len(groups[label]) == 1:
        raise InputError(f"{path}, line {line} looks like a row of totals. Remove it, or rename the measure.")

    matrix = np.frombuffer(values).reshape(-1, len(numeric))
    masses = matrix[:, -1] if "mass" in names else None
    members = {label: np.asarray(indices) for label, indices in groups.items()}
    return Table(tuple(coordinates), matrix[:, : len(coordinates)], masses, members)


def is_coordinate_name(name: str) -> bool:
    """Whether a column of this name is read back as a coordinate, in its place."""
    reserved = {"measure", "mass", "index", "x", "y", "z", *_LIKELY_MEANT}
    return name.isidentifier() and name.casefold() not in reserved and not _is_number(name)


def _rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with its line number."""
    with path.open("rb") as raw:
        start = raw.read(4)
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")
    with path.open(encoding=encoding, newline="") as stream:
        reader = csv.reader(stream, skipinitialspace=True)
        try:
            for row in reader:
                if any(field.strip() for field in row):
                    yield reader.line_num, row
        except UnicodeError:
            raise InputError(f"{path} is not UTF-8 text. Save it as 'CSV UTF-8'.") from None
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from None


def _column_names(header: list[str], place: str) -> list[str]:
    # np.savetxt puts "# " before the header.
    names = [_fold(field) for field in [header[0].lstrip("#"), *header[1:]]]
    joined = ",".join(names)
    if "\0" in joined:
        raise InputError(f"{place} is not UTF-8 text. Save the file as 'CSV UTF-8'.")
    for mark, word in ((";", "semicolons"), ("\t", "tabs"), ("|", "bars")):
        if mark in joined:
            raise InputError(f"{place} is separated by {word}. Save it with commas, and points for decimals.")
    if names[0] == "sep=":
        raise InputError(f"{place} is a spreadsheet's 'sep=' line. Remove it, so that the header is first.")
    if any(map(_is_number, names)):
        raise InputError(f"{place} holds numbers, not column names. Add a header, {_EXAMPLE}.")
    for position, name in enumerate(names, start=1):
        if not name or name == "index" or name.startswith("unnamed:"):
            raise InputError(
                f"{place}: column {position} is an index or has no name. Name it or remove it, "
                f"and start the file with its header, {_EXAMPLE}."
            )
        first_word = name.replace("(", " ").replace("[", " ").split()[:1]
        meant = _LIKELY_MEANT.get(name) or next((w for w in ("mass", "measure") if [w] == first_word), name)
        if meant != name:
            raise InputError(
                f"{place}: the column {name!r} would be read as a coordinate. Call it {meant!r} if it is "
                f"the {meant}, or 'x{position}' if it is a coordinate, or remove it."
            )
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{place} has the column {repeated[0]!r} twice. Rename or remove one.")
    if set(names) <= {"measure", "mass"}:
        raise InputError(f"{place} names no coordinate. Give a header {_EXAMPLE}.")
    return names


def _check_label(label: str, place: str) -> None:
    if not label:
        raise InputError(f"{place}: the measure is blank. Name it on every row.")
    # These cannot be seen in a spreadsheet, and would split one measure in two.
    if any(unicodedata.category(c) == "Cc" for c in label):
        raise InputError(f"{place}: the measure {label[:40]!r} has a control character. Remove it.")


def _fold(name: str) -> str:
    """A column's name without case, outer spaces or invisible marks."""
    visible = "".join(c for c in name if unicodedata.category(c) != "Cf")
    return unicodedata.normalize("NFKC", visible).strip().casefold()


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _number(text: str, *, signed: bool) -> float:
    try:
        # float() would read "1_0" as 10.
        value = float(text.replace("_", "?"))
    except ValueError:
        shown = repr(text[:40]) if text.strip() else "a blank"
        raise ValueError(f"{shown} is not a number. Write numbers like 1234.5 or 1e-3.") from None
    if not math.isfinite(value):
        kind = "NaN" if math.isnan(value) else "infinite"
        raise ValueError(f"the value is {kind}. Mend or remove the row.")
    if value < 0 and not signed:
        raise ValueError(f"the mass is negative ({value:g}). Mend or remove the row.")
    return value
