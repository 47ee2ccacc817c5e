"""Rows to columns of cells: the title, the header and a row of totals are told from the data."""

import re
import unicodedata
import warnings
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np

from streambary.errors import InputError
from streambary.formats.read.tables.bulk import Texts
from streambary.formats.read.tables.numerals import NotANumber, decimal_mark, is_number, number, numbers
from streambary.formats.read.tables.sheets import MOST_CELLS, MOST_COLUMNS, plain
from streambary.formats.read.tables.text import SHEET_ERROR, Row, Rows, split

EXAMPLE = "such as measure,x,y,mass"
_TOTAL = re.compile(
    r"(grand |sub)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|итого|всего|合計|合计|总计):?"
)
_HEAD = 100
_MIDNIGHT = re.compile(r"\d{4}-\d\d-\d\d[ T]00:00(:00(\.0+)?)?")
_MISSING = {"na", "n/a", "n.a.", "null", "none", "?"}
_HEADINGS = {"measure", "mass", "weight", "x", "y", "z", "lat", "lon"}


@dataclass
class Cells:
    """`names` is None without a header. A column is a list of cells, or an array of numbers."""

    place: str
    names: list[str] | None
    columns: list[Any]
    lines: Sequence[int]
    how: list[str]
    delimiter: str | None = None
    unit: str = "line"
    title: str = ""
    units: list[str] | None = None

    def where(self, row: int) -> str:
        return f"{self.unit} {self.lines[row]}"

    def called(self, at: int) -> str:
        return repr(self.names[at][:40]) if self.names and self.names[at] else str(at + 1)

    def is_text(self, at: int) -> bool:
        column = self.columns[at]
        return not isinstance(column, np.ndarray) and not any(map(is_number, column[:_HEAD]))

    def labels(self, at: int) -> list[str]:
        names, codes = self.coded(at)
        return np.array(names, object)[codes].tolist()

    def coded(self, at: int) -> tuple[list[str], np.ndarray]:
        """A column's distinct labels in order of first appearance, and each row's place among them."""
        column = self.columns[at]
        if isinstance(column, Texts):
            cells, codes = column.coded()
        else:
            places: dict[Any, int] = {}
            listed = column.tolist() if isinstance(column, np.ndarray) else column
            codes = np.fromiter(
                (places.setdefault(cell, len(places)) for cell in listed), np.int64, len(listed)
            )
            cells = list(places)
        known: dict[str, int] = {}
        merged = np.array([known.setdefault(label(cell), len(known)) for cell in cells])
        return list(known), merged[codes]

    def mark(self, used: Sequence[int], mend: str) -> str:
        texts = [self.columns[at] for at in used if not isinstance(self.columns[at], np.ndarray)]
        texts = [column.with_marks() if isinstance(column, Texts) else column for column in texts]
        return decimal_mark(chain(*texts), self.place, semicolons=self.delimiter == ";", mend=mend)

    def values(self, at: int, mark: str, *, what: str = "", owners: int | None = None) -> np.ndarray:
        """A column of finite numbers. `what` names a quantity that cannot be negative.

        `owners` is the column of the measures.
        """
        try:
            values = numbers(self.columns[at], mark)
        except NotANumber as error:
            row, cause = error.index, str(error)
        else:
            bad = ~np.isfinite(values) | ((values < 0) & bool(what))
            if not bad.any():
                return values
            row = int(bad.argmax())
            if np.isfinite(values[row]):
                cause = f"the {what} is negative ({values[row]:g}). Mend or remove the row."
            else:
                kind = "NaN" if np.isnan(values[row]) else "infinite"
                cause = f"the value is {kind}. Mend or remove the row."
        owner = "" if owners is None else f", measure {label(self.columns[owners][row])[:40]}"
        raise InputError(f"{self.place}{owner}, {self.where(row)}, column {self.called(at)}: {cause}")


def fold(name: str) -> str:
    """A name without case, outer spaces or invisible marks."""
    return unicodedata.normalize("NFKC", label(name)).strip().casefold()


def label(cell: Any) -> str:
    if isinstance(cell, float | np.floating):
        return "" if cell != cell else str(int(cell)) if cell.is_integer() else str(cell)
    text = unicodedata.normalize("NFC", re.sub("[\u200b\u200e\u200f\u2060\ufeff]", "", str(cell))).strip()
    # A sheet keeps a date as its midnight.
    return text[:10] if _MIDNIGHT.fullmatch(text) else text


def is_total(cell: Any) -> bool:
    return isinstance(cell, str) and _TOTAL.fullmatch(fold(cell)) is not None


def frame_cells(frame: Any, place: str, how: list[str]) -> Cells:
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(level=named) if named else frame
    if frame.empty:
        raise InputError(f"{place} has no rows. Give one atom a row.")
    columns: list[Any] = []
    for _, series in frame.items():
        if series.dtype.kind in "iuf" and not series.isna().any():
            columns.append(series.to_numpy())
        else:
            gaps = series.isna().tolist()
            columns.append(["" if gap else plain(v) for v, gap in zip(series.tolist(), gaps, strict=True)])
    names = [label(name) for name in frame.columns]
    numbered = names == [str(at) for at in range(len(names))]
    cells = Cells(place, None if numbered else names, columns, range(1, len(frame) + 1), how, unit="row")
    _drop_totals(cells)
    return cells


def row_cells(source: Rows) -> Cells:
    place, unit = source.place, source.unit
    head = list(islice(_bounded(source), _HEAD))
    if not head:
        raise InputError(f"{place} is empty. Give a header, {EXAMPLE}, and then one atom a row.")
    start = _first_data(head)
    if start is None:
        line, row = head[-1]
        if source.comments and len(head) == 1:
            raise InputError(
                f"{place} has only comments below its header. Put quotes around labels like # 1."
            )
        seen = f": in {unit} {line}, {str(row[-1])[:40]!r} is not a number" if len(head) > 1 else ""
        raise InputError(
            f"{place} has no rows of numbers at its top{seen}. Give a header, {EXAMPLE}, and then one atom "
            "a row; or give --delimiter."
        )
    # Bad rows just below a known header are data, and must not pass for a header under a title.
    for at, (_, row) in enumerate(head[:start]):
        if len(row) >= len(head[start][1]) and _HEADINGS.intersection(fold(str(cell)) for cell in row):
            start = at + 1 + (at + 1 < start and _is_units(head[at + 1][1]))
            break
    _check_numbered(source, head[start:])
    header, title = _header(source, head[:start], head[start:])
    width = len(header or head[start][1])
    columns: list[Any] | None = source.bulk(head[start][0], width) if len(head) == _HEAD else None
    if columns is None:
        columns, lines = _columns(source, chain(head[start:], source.rows), width)
    else:
        lines = range(head[start][0], head[start][0] + len(columns[0]))
        _require_few(place, len(lines) * width)
    under = (
        [label(cell) for cell in head[start - 1][1]] if start > 1 and _is_units(head[start - 1][1]) else []
    )
    units = [text.strip("()[]-") for text in [*under, *[""] * width][:width]]
    cells = Cells(place, header, columns, lines, source.how, source.delimiter, unit, title, units)
    _check_comments(source, cells)
    # A table need not start in a sheet's first column.
    for at in reversed(range(width)):
        if not (header and header[at]) and not any(cell != "" for cell in columns[at]):
            del columns[at], units[at]
            if header:
                del header[at]
    _drop_totals(cells)
    return cells


def _require_few(place: str, cells: int) -> None:
    if cells > MOST_CELLS:
        raise InputError(f"{place} has more than {MOST_CELLS:,} cells. Split it into several files.")


def _columns(source: Rows, rows: Iterable[Row], width: int) -> tuple[list[Any], Sequence[int]]:
    place, unit = source.place, source.unit
    columns: list[Any] = [[] for _ in range(width)]
    lines = array("q")
    for line, row in rows:
        if len(row) != width:
            if len(row) > width or (source.delimiter == " " and not is_total(row[0])):
                raise InputError(
                    f"{place}, {unit} {line} has {len(row)} fields, but the table has {width} columns. Give "
                    "one value for each, in quotes if it holds the delimiter; or give --delimiter."
                )
            row += [""] * (width - len(row))
        for column, cell in zip(columns, row, strict=True):
            column.append(cell)
        lines.append(line)
        _require_few(place, len(lines) * width)
    return columns, lines


def _bounded(source: Rows) -> Any:
    for line, row in source.rows:
        if len(row) > MOST_COLUMNS:
            raise InputError(
                f"{source.place}, {source.unit} {line} has more than {MOST_COLUMNS:,} columns. "
                "Give one atom a row."
            )
        yield line, row


def _is_value(cell: Any) -> bool:
    return is_number(cell) or cell.strip().lower() in _MISSING or SHEET_ERROR.match(cell) is not None


def _is_units(row: list[Any]) -> bool:
    """Whether a row below the header holds units in brackets, or a rule."""
    return all(re.fullmatch(r"|-+|[(\[].*[)\]]", label(cell)) for cell in row)


def _check_numbered(source: Rows, body: list[Row]) -> None:
    """pandas calls unnamed columns 0, 1, 2, which would pass for an atom."""
    line, first = body[0]
    below = [cell for _, row in body[1:] for cell in row]
    numbered = first == [str(i) for i in range(len(first))]
    if line == 1 and numbered and len(below) > 2 and all("." in str(cell) for cell in below):
        raise InputError(
            f"{source.place}, line 1 may be values, or the numbers of the columns. "
            "Write values with decimals, like 0.0, or give the columns names."
        )


def _first_data(head: list[Row]) -> int | None:
    """Where the data start. A title may hold a number too, but is narrower than the header below it."""
    numeric = [any(map(_is_value, row)) for _, row in head]
    if True not in numeric:
        return None
    first = numeric.index(True)
    widest = max(len(row) for _, row in head[: first + 1])
    for at in range(first + 1, len(head) - 1):
        row = head[at][1]
        if not numeric[at] and numeric[at + 1] and len(row) == len(head[at + 1][1]):
            worded = all(not all(map(is_number, above)) for _, above in head[:at])
            if worded and (len(row) > widest or (at == 1 and len(row) > 1)):
                return at + 1
        widest = max(widest, len(row))
    return first


def _header(source: Rows, above: list[Row], body: list[Row]) -> tuple[list[str] | None, str]:
    """The columns' names, and the last line of any title."""
    width = len(body[0][1])
    rows = [[label(cell) for cell in row] for _, row in above]
    if len(rows) > 1 and _is_units(rows[-1]):
        rows.pop()
    if rows and len(rows[-1]) >= width:
        return rows[-1], ""
    counted = [row[0] for _, row in body] == [str(i + 1) for i in range(len(body))]
    if rows and len(rows[-1]) == width - 1 and source.delimiter in (" ", "\t") and counted and len(body) > 1:
        return ["", *rows[-1]], ""  # R leaves out the name of its row numbers
    # np.savetxt writes the header as a comment.
    for line, text in reversed(source.comments):
        if line < body[0][0]:
            names = split(text.lstrip("#%/ "), source.delimiter)
            if len(names) == width and not any(map(is_number, names)):
                return [label(name) for name in names], ""
            break
    return None, " ".join(rows[-1]) if rows else ""


def _check_comments(source: Rows, cells: Cells) -> None:
    """A label such as #1 must not vanish as a comment."""
    if all(map(is_number, cells.columns[0][:_HEAD])) and not (
        cells.names and fold(cells.names[0]) == "measure"
    ):
        return
    for line, text in source.comments:
        row = split(text, source.delimiter)
        if len(row) == len(cells.columns) > 1 and any(map(is_number, row[1:])):
            doubt = f"{cells.place}, line {line} may be a comment, or a row labelled {row[0][:40]!r}."
            if text.lstrip("#%/")[:1] != " ":
                raise InputError(f"{doubt} Put a space after the comment's mark, or quotes around the label.")
            warnings.warn(f"{doubt} It is left out. To keep it, put quotes around the label.", stacklevel=2)
            return


def _drop_totals(cells: Cells) -> None:
    """Drop a last row that is called a total, or has a blank label, and that does add up."""
    last = [column[-1] for column in cells.columns]
    called = [at for at, cell in enumerate(last) if is_total(cell)]
    blank = any(isinstance(cell, str) and not cell.strip() for cell in last)
    if len(cells.lines) < 2 or not (called or blank):
        return
    if any(last[at] in cells.columns[at][:-1] for at in called):
        return
    sums = [_adds_up(column) for column in cells.columns if is_number(column[-1])]
    if (any(sums) or blank) if called else (len(cells.lines) > 3 and sums and all(sums)):
        cells.how.append(f"totals in {cells.where(-1)} left out")
        cells.columns = [column[:-1] for column in cells.columns]
        cells.lines = cells.lines[:-1]


def _adds_up(column: Any) -> bool:
    for mark in ".,":
        try:
            above = numbers(column[:-1], mark)
        except NotANumber:
            continue
        total = number(column[-1], mark)
        with np.errstate(all="ignore"):
            if total and abs(above.sum() - total) <= 1e-3 * abs(total):
                return True
    return False
