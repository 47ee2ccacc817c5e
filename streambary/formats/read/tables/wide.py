"""Tables of histograms: one a row, or one a column."""

import re
import warnings
from dataclasses import dataclass

import numpy as np

from streambary.errors import InputError
from streambary.formats.read.tables.cells import Cells, label
from streambary.formats.read.tables.columns import NOTES, is_index_name, likely_role, stem
from streambary.formats.read.tables.numerals import is_number, number

_SETTLE = "Give --decimal point or --decimal comma."
_CORNERS = {"wavelength", "bin", "age", "date", "time", "year", "site", "station", "country", "spectrum"}
_SAMPLE = 100
_NUMBER = r"[-+]?\d+(?:[.,]\d+)?"
_RANGE = re.compile(rf"[\[(]?({_NUMBER})\s*(?:-|–|to|, )\s*({_NUMBER})[\])]?")


@dataclass(frozen=True)
class Histograms:
    """`values` has a row for each label. `bins` is None if they are only counted."""

    labels: list[str]
    values: np.ndarray
    bins: np.ndarray | None
    axis: str
    how: str


def histograms(cells: Cells, wide: str, decimal: str | None) -> Histograms:
    if wide not in ("rows", "columns"):
        raise InputError(f"--wide takes rows or columns, whichever are the histograms, not {wide!r}.")
    names, every = cells.names, range(len(cells.columns))
    mark = decimal or cells.mark(every, _SETTLE)
    first = [label(column[0]) for column in cells.columns]
    if names is None and len(cells.lines) > 1 and _is_header(cells, first, wide):
        names = first
        cells = Cells(
            cells.place,
            names,
            [column[1:] for column in cells.columns],
            cells.lines[1:],
            cells.how,
            unit=cells.unit,
        )
    corner = stem(names[0]) if names else None
    lead = len(every) > 1
    if wide == "rows" and not cells.is_text(0):  # Numbers may be labels too, if the header says so.
        numbered = all(map(is_number, (names or [])[1:]))
        lead &= corner is not None and not is_number(corner) and (numbered or _names_labels(corner))
    used = [
        at for at in every[lead:] if not (names and NOTES.fullmatch(stem(names[at])) and cells.is_text(at))
    ]
    values = np.array([cells.values(at, mark, what="mass") for at in used])
    heads, sides = [names[at] for at in used] if names else None, cells.labels(0) if lead else None
    labels, places, values = (sides, heads, values.T) if wide == "rows" else (heads, sides, values)
    bins = _positions(places, mark)
    if (bins is None and any(map(is_number, places or ()))) or (
        bins is not None and not np.isfinite(bins).all()
    ):
        raise InputError(f"{cells.place}: some bins are numbers, and some are not. Give each its position.")
    if bins is not None and len(set(np.diff(bins) > 0)) > 1:
        warnings.warn(f"{cells.place}: the bins are out of order. Check that they come first.", stacklevel=2)
    if bins is not None and len(np.unique(bins)) < len(bins):
        raise InputError(f"{cells.place}: a bin occurs twice. Give each once, or leave out --wide.")
    where = "bins counted from 0" if bins is None else f"bins from {bins[0]:g} to {bins[-1]:g}"
    axis = names[0] if names and lead and wide == "columns" and not is_index_name(corner or "") else "axis_0"
    how = ", ".join([*cells.how, f"one measure a {wide[:-1]}", where])
    return Histograms(labels or [str(m) for m in range(len(values))], values, bins, axis, how)


def _is_header(cells: Cells, first: list[str], wide: str) -> bool:
    """A header of numbers passes for data, unless its corner is blank or a word that no label is."""
    if is_number(first[0]):
        # Wavelengths above spectra: evenly spaced, which masses hardly are.
        steps = np.diff([number(text, ".") or number(text, ",") or 0 for text in first])
        return wide == "rows" and len(first) > 3 and steps[0] > 0 and np.allclose(steps, steps[0])
    if wide == "columns" or not cells.is_text(0):
        return True
    if _names_labels(stem(first[0])) or stem(first[0]) in _CORNERS:
        return True
    values = np.array([number(text, ".") or number(text, ",") or 0 for text in first[1:]])
    if len(values) < 2 or np.diff(values).min() <= 0:
        return False
    below = [number(cell, ".") or 0 for column in cells.columns[1:] for cell in column[1:_SAMPLE]]
    if (len(values) > 2 and np.allclose(np.diff(values), values[1] - values[0])) or values[0] > max(below):
        return True
    warnings.warn(
        f"{cells.place}: the row {first[0][:40]!r} is read as a histogram. "
        "If it holds the bins, call it measure.",
        stacklevel=2,
    )
    return False


def _names_labels(name: str) -> bool:
    return is_index_name(name) or (likely_role(name) == "measure" and not re.search(r"\d", name))


def _positions(texts: list[str] | None, mark: str) -> np.ndarray | None:
    """Numbers, the middles of ranges like 20-24, or the numbers in names like nm450."""
    found = []
    for text in texts or ():
        ends = _RANGE.fullmatch(text)
        inner = ends.groups() if ends else re.findall(r"\d+(?:[.,]\d+)?", text * (text[:1] != "#"))
        if is_number(text):
            found.append(number(text, mark) or number(text, ".") or 0.0)
        elif ends or len(inner) == 1:
            found.append(float(np.mean([float(part.replace(",", ".")) for part in inner])))
        else:
            return None
    return np.array(found) if found else None
