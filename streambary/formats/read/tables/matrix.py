"""Text files and sheets that hold numbers only: costs, bounds and masks."""

from pathlib import Path

import numpy as np

from streambary.errors import InputError
from streambary.formats.read.tables.atoms import TEXT_SUFFIXES, WORKBOOKS
from streambary.formats.read.tables.cells import fold
from streambary.formats.read.tables.columns import is_index_name
from streambary.formats.read.tables.numerals import NotANumber, decimal_mark, is_number, numbers
from streambary.formats.read.tables.sheets import workbook_rows
from streambary.formats.read.tables.text import text_rows

NUMBER_SUFFIXES = TEXT_SUFFIXES + WORKBOOKS
LONGEST_ROW = 2**24
SETTLE_MARK = "Write one of the numbers with more or fewer than three decimals."
_JOIN = "\x1f"


def read_numbers(path: Path) -> np.ndarray:
    """A matrix, below any title or header, and without an unnamed index column."""
    sheet = path.suffix.lower() in WORKBOOKS
    source = workbook_rows(path, None) if sheet else text_rows(path, longest=LONGEST_ROW)
    header: list[str] = []
    # One string a row takes far less memory than one a cell.
    rows: list[tuple[int, str]] = []
    indexed = False
    for line, row in source.rows:
        cells = [_text(cell) for cell in row] if sheet else row
        if not rows and not header and _is_frame_header(cells):
            header, indexed = cells, True
        elif not rows and not any(map(is_number, cells)):
            header, indexed = cells, len(cells) > 1 and is_index_name(fold(cells[0]))
        else:
            rows.append((line, _JOIN.join(cells[indexed:])))
    if not rows:
        raise InputError(f"{path} is empty. Give rows of numbers.")
    every = (cell for _, text in rows for cell in text.split(_JOIN))
    mark = (
        "." if sheet else decimal_mark(every, str(path), semicolons=source.delimiter == ";", mend=SETTLE_MARK)
    )
    width = rows[0][1].count(_JOIN) + 1
    if len(header) == 1 and width == 2 and source.delimiter == ",":
        raise InputError(
            f"{path} has one name above rows like {rows[0][1].replace(_JOIN, ',')[:40]}. Write decimal "
            "points, or remove the title if these are two columns."
        )
    found = []
    for line, text in rows:
        place = f"{source.place}, {source.unit} {line}"
        try:
            found.append(numbers(text.split(_JOIN), mark))
        except NotANumber as error:
            raise InputError(f"{place}: {error} Give numbers only: no labels, and no header below.") from None
        if len(found[-1]) != width:
            raise InputError(f"{place} has {len(found[-1])} numbers. Give {width} on each line.")
    return np.array(found)


def _text(cell: object) -> str:
    return cell if isinstance(cell, str) else repr(cell)


def _is_frame_header(cells: list[str]) -> bool:
    """What pandas writes above a matrix: a blank, then the columns' numbers."""
    return len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]
