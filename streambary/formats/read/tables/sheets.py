"""Workbooks and Parquet files, with their size checked before they are inflated."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl

from streambary.errors import InputError
from streambary.formats.read.naming import parquet_parts
from streambary.formats.read.tables.numerals import is_number
from streambary.formats.read.tables.text import Row, Rows, trimmed

MOST_CELLS = 100_000_000
MOST_COLUMNS = 16_384
LARGEST_INFLATED = 2**30
# Sheets deflate about tenfold; a part that shrinks far more is padding.
_RATIO, _SMALL = 200, 2**24
_LAST_ROW = 2**20


def plain(value: Any) -> str | float:
    """A typed cell as a number or as text. A date or a truth value is text."""
    if value is None:
        return ""
    return value if type(value) in (int, float) else str(value)


def workbook_rows(path: Path, sheet: str | int | None) -> Rows:
    import openpyxl

    with _damage(path, "an .xlsx workbook"), path.open("rb") as stream:
        parts = zipfile.ZipFile(stream).infolist()
        size, packed = sum(part.file_size for part in parts), path.stat().st_size
        if size > min(LARGEST_INFLATED, max(_SMALL, _RATIO * packed)):
            raise InputError(f"{path} inflates to {size:,} bytes, which is too much. Save the table as CSV.")
        with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book:
            chosen = _choose(book.worksheets, sheet, path)
            place = f"{path}, sheet {chosen.title!r}"
            rows = list(_rows(chosen, place, _merged(zipfile.ZipFile(stream), chosen)))
            return Rows(place, iter(rows), [f"sheet {chosen.title!r}"], unit="row")


def parquet_frame(path: Path) -> Any:
    import pyarrow.parquet as pq

    if path.is_dir():
        return _joined(path)
    with _damage(path, "a Parquet file"), path.open("rb") as stream:
        file = pq.ParquetFile(stream)
        rows, columns = file.metadata.num_rows, file.metadata.num_columns
        if rows * columns > MOST_CELLS or columns > MOST_COLUMNS:
            raise InputError(f"{path} has {rows:,} rows of {columns:,} columns, which is too many. Split it.")
        return file.read(use_threads=False).to_pandas()


def _joined(folder: Path) -> Any:
    """The parts as one frame. A folder named key=value gives its parts that column."""
    import pandas

    frames, cells = [], 0
    for part in parquet_parts(folder):
        keys = dict(parse_qsl("&".join(part.relative_to(folder).parts[:-1]).replace("+", "%2B")))
        frame = parquet_frame(part)
        frames.append(frame.assign(**{key: value for key, value in keys.items() if key not in frame}))
        if set(frames[-1].columns) != set(frames[0].columns):
            raise InputError(f"{part} has other columns than the parts before it. Move it out of {folder}.")
        if (cells := cells + frames[-1].size) > MOST_CELLS:
            raise InputError(f"{folder} has more than {MOST_CELLS:,} cells. Split it.")
    return pandas.concat([frame for frame in frames if len(frame)] or frames)


def _merged(archive: zipfile.ZipFile, sheet: Any) -> dict[int, list[tuple[int, int]]]:
    """By row, the column and last row of each cell merged downwards. Read-only openpyxl drops them."""
    from openpyxl.utils import range_boundaries

    found: dict[int, list[tuple[int, int]]] = {}
    for area in re.findall(rb"mergeCell\s+ref=.([A-Z]+\d+:[A-Z]+\d+)", archive.read(sheet._worksheet_path)):
        column, top, _, bottom = range_boundaries(area.decode())
        found.setdefault(top, []).append((column - 1, bottom))
    return found


@contextmanager
def _damage(path: Path, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions
            yield
    except (InputError, MemoryError, PermissionError, FileNotFoundError):
        raise
    except Exception as error:  # the libraries raise many kinds for a damaged file
        raise InputError(
            f"{path} is not {kind}, or is damaged or locked ({error!s:.80}). Save it again."
        ) from None


def _choose(sheets: list[Any], wanted: str | int | None, path: Path) -> Any:
    names = ", ".join(repr(sheet.title) for sheet in sheets[:20])
    if wanted is None:
        shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        filled = [sheet for sheet in shown if _has_numbers(sheet, path)] if len(shown) > 1 else shown
        if len(filled) > 1:
            raise InputError(f"{path} has numbers on several of its sheets {names}. Name one with --sheet.")
        return (filled or sheets)[0]
    key = str(wanted).strip().casefold()
    for sheet in sheets:
        if sheet.title.strip().casefold() == key:
            return sheet
    if key.isdecimal() and 1 <= int(key) <= len(sheets):
        return sheets[int(key) - 1]
    raise InputError(f"{path} has no sheet {wanted!r}. Give --sheet one of {names}, or its place from 1.")


def _has_numbers(sheet: Any, path: Path) -> bool:
    return any(is_number(cell) for _, row in _rows(sheet, str(path)) for cell in row)


def _rows(sheet: Any, place: str, merged: dict[int, list[tuple[int, int]]] | None = None) -> Iterator[Row]:
    sheet.reset_dimensions()  # the declared ones are often wrong
    cells = 0
    carried: dict[int, tuple[Any, int]] = {}
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells += len(values)
        if cells > MOST_CELLS // 4 or line > _LAST_ROW:
            raise InputError(f"{place} has too many cells. Delete the unused ones, or save it as CSV.")
        if values.count(None) < len(values) and (row := trimmed([plain(value) for value in values])):
            for at, (value, last) in carried.items():
                if line <= last and at < len(row):
                    row[at] = value
            # A header's merged cells are no labels.
            if merged and line in merged and any(map(is_number, row)):
                carried |= {at: (row[at], last) for at, last in merged[line] if at < len(row)}
            yield line, row
