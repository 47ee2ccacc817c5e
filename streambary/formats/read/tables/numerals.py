"""Numbers as people write them: either decimal mark, grouped thousands, typographic signs and spaces."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from streambary.errors import InputError
from streambary.formats.read.tables.bulk import Texts

_PLAIN = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "\u200b": None, "\u200e": None, "\u200f": None, "\ufeff": None}
)
_SPECIAL = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
_LONGEST = 400


def _form(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{other}' ])\d{{3}}(?:\1\d{{3}})*|[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?")


_FORMS = {".": _form(".", ","), ",": _form(",", ".")}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ",' "), ",": str.maketrans(",dD", ".ee", ".' ")}


def number(cell: Any, mark: str) -> float | None:
    """A cell's value with this decimal mark, or None if it is no number."""
    if not isinstance(cell, str):
        return float(cell)
    if len(cell) > _LONGEST:
        return None
    if not cell.isascii():
        # NFKC would turn 10² into 102.
        if any(unicodedata.category(c) == "No" for c in cell):
            return None
        cell = unicodedata.normalize("NFKC", cell).translate(_PLAIN)
    text = cell.strip()
    if _FORMS[mark].fullmatch(text):
        return float(text.translate(_TO_PYTHON[mark]))
    return float(text) if text.isascii() and _SPECIAL.fullmatch(text) else None


def is_number(cell: Any) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def decimal_mark(cells: Iterable[Any], place: str, *, semicolons: bool, mend: str) -> str:
    """The mark of the first cell that reads one way only. 1,234 alone settles nothing."""
    doubtful = None
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            point, comma = number(cell, "."), number(cell, ",")
            if (point is None) != (comma is None):
                return "," if point is None else "."
            # Semicolons come from places where 1.234 is a thousand and more.
            if point != comma and doubtful is None and (semicolons or "," in cell):
                doubtful = cell.strip()
    if doubtful is not None:
        raise InputError(f"{place}: {doubtful!r} may have decimals or grouped thousands. {mend}")
    return "."


class NotANumber(ValueError):
    def __init__(self, index: int, cell: str, mark: str) -> None:
        shown = repr(cell[:40]) if cell.strip() else "a blank"
        if is_number(cell):
            super().__init__(f"{shown} lacks the decimal mark {mark!r}. Use one mark throughout.")
        else:
            super().__init__(f"{shown} is not a number. Write numbers like 1234{mark}5 or 1e-3.")
        self.index = index


def numbers(cells: Sequence[Any] | np.ndarray, mark: str) -> np.ndarray:
    if isinstance(cells, np.ndarray):
        return cells.astype(float)
    if isinstance(cells, Texts) and (plainly := cells.numbers(mark)) is not None:
        return plainly
    try:
        joined = "".join(cells)
        # float() would read "1_0" as 10.
        if "_" not in joined and (mark == "." or "." not in joined):
            plain = cells if mark == "." else (cell.replace(",", ".") for cell in cells)
            return np.fromiter(map(float, plain), float, len(cells))
    except (TypeError, ValueError):
        pass
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        if (value := number(cell, mark)) is None:
            raise NotANumber(index, cell, mark)
        values[index] = value
    return values
