"""Which columns are the coordinates, the measure and the mass. In doubt, the user is asked."""

import difflib
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streambary.errors import InputError
from streambary.formats.read.tables.cells import EXAMPLE, Cells, fold, label
from streambary.formats.read.tables.numerals import is_number
from streambary.problem.roles import split_unit

_MASSES = (
    "mass masses weight weights wt w p prob probability count counts intensity density value "
    "amount population gewicht masse poids peso masa massa вес масса 重量 质量 权重"
)
_MEASURES = (
    "measure measures id label labels group cloud class cluster sample subject patient name category "
    "species file frame trial run series gruppe probe groupe grupo группа"
)
MASS_WORDS, MEASURE_WORDS = frozenset(_MASSES.split()), frozenset(_MEASURES.split())
_INDEX = re.compile(r"|index|unnamed: ?\d+|__index_level_\d+__|row|no\.?|nr\.?|#")
_AXIS = re.compile(r"[xyz]\d*|t|time|lat|latitude|lon|long|lng|longitude|alt|altitude|depth|elevation|height")
NOTES = re.compile(r"(note|remark|comment|description)s?")
_UNIT = re.compile(r"\s*[(\[].*")


@dataclass(frozen=True)
class Roles:
    coordinates: list[int]
    measure: int | None
    mass: int | None


def stem(name: str) -> str:
    """A folded name without its unit."""
    return _UNIT.sub("", fold(name)[:200]) or fold(name)


def is_index_name(name: str) -> bool:
    return _INDEX.fullmatch(name) is not None


def likely_role(name: str) -> str | None:
    words = re.split(r"[\s_.-]+", name)
    # One letter says little within a longer name, and p_x is a momentum.
    words = [word for word in words if len(word) > 1 or len(words) == 1]
    if MEASURE_WORDS.intersection(words[-1:]) or "measure" in words:
        return "measure"
    return "mass" if MASS_WORDS.intersection(words[-1:]) or "mass" in words else None


def find_roles(
    cells: Cells, columns: str | Sequence[str] | None, measure_column: str | None, mass_column: str | None
) -> Roles:
    names = [stem(name) for name in cells.names or [""] * len(cells.columns)]
    if isinstance(columns, str):
        whole = fold(columns) in map(fold, cells.names or ())
        columns = [columns] if whole else columns.split(",")
    chosen = [_find(cells, name, "--columns") for name in columns or ()]
    given = {"measure": measure_column, "mass": mass_column}
    found = {
        role: None if name is None or (fold(str(name)) == "none" and "none" not in names)
        else _find(cells, name, f"--{role}-column")
        for role, name in given.items()
    }  # fmt: skip
    taken = [*chosen, *(at for at in found.values() if at is not None)]
    if len(set(taken)) < len(taken):
        raise InputError(f"{cells.place}: the options name one column twice. Give each column one role.")
    free = [at for at in range(len(names)) if at not in taken]
    for role in given:
        own = [at for at in free if names[at] == role]
        if len(own) > 1 and given[role] is None:
            raise InputError(f"{cells.place} has the column {role!r} twice. Rename or remove one.")
        if own and given[role] is None:
            found[role] = own[0]
        free = [at for at in free if at not in own]
    if found["measure"] is None and measure_column is None:
        texts = [at for at in free if cells.is_text(at)]
        fits = len(texts) == 1 and (cells.names is None or likely_role(names[texts[0]]) == "measure")
        if fits and len(cells.coded(texts[0])[0]) < len(cells.lines):
            found["measure"] = texts[0]
            free.remove(texts[0])
    unsettled = [role for role in given if found[role] is None and given[role] is None]
    if chosen:
        for at in free:
            if (meant := likely_role(names[at])) in unsettled:
                raise InputError(
                    f"{cells.place}: the column {cells.called(at)} may be the {meant}. Give "
                    f"--{meant}-column {cells.called(at)}, or --{meant}-column none."
                )
    else:
        chosen = _coordinates(cells, names, free, unsettled)
    return Roles(chosen, found["measure"], found["mass"])


def check_guess(cells: Cells, roles: Roles, points: np.ndarray, groups: Sequence[np.ndarray]) -> None:
    """Refuse coordinates, taken without --columns, whose values look like labels or masses."""
    count, width = points.shape
    first, last = roles.coordinates[0], roles.coordinates[-1]
    whole = (points == np.round(points)).all(axis=0)
    unknown = [cells.names is None or not _AXIS.fullmatch(stem(cells.names[at])) for at in (first, last)]
    cause = None
    if width > 1 and unknown[0] and whole[0] and roles.measure is None:
        repeats = len(np.unique(points[:, 0])) < count
        running = count > 2 and (np.diff(points[:, 0]) == 1).all()
        # An exported barycenter has a header and a mass, and may lie on whole numbers.
        odd = (
            (width > 2 or not whole[1]) if cells.names is None else roles.mass is None and not whole[1:].any()
        )
        if (repeats or running) and odd:
            cause = f"column {cells.called(first)} may be a coordinate, a row number or the measure"
    if width > 1 and unknown[1] and roles.mass is None and (points[:, -1] >= 0).all():
        with np.errstate(over="ignore"):
            shares = count > 1 and all(abs(points[rows, -1].sum() - 1) < 1e-3 for rows in groups)
        if (shares and not whole[-1]) or (cells.names is None and width > 2):
            cause = cause or f"column {cells.called(last)} may be a coordinate or the mass"
    if cause:
        raise InputError(
            f"{cells.place}: {cause}. Add a header, {EXAMPLE}, or give --columns, --measure-column and "
            "--mass-column, with names or places from 1."
        )


def _identity(name: str) -> str:
    """A unit keeps its case, since MW is not mW."""
    own, unit = split_unit(name)
    return f"{fold(own)} ({unit})" if unit else fold(name)


def _find(cells: Cells, wanted: object, flag: str) -> int:
    key, names = fold(str(wanted)), cells.names or []
    if names.count(label(wanted)) == 1:
        return names.index(label(wanted))
    for form in (fold, stem):
        found = [at for at, name in enumerate(names) if form(name) == key]
        if len(found) > 1:
            raise InputError(f"{cells.place} has the column {key!r} twice. Give {flag} its place, from 1.")
        if found:
            return found[0]
    if key.isdecimal() and 1 <= int(key[:9]) <= len(cells.columns):
        return int(key) - 1
    close = difflib.get_close_matches(key, [fold(name)[:80] for name in names], 1)
    listed = ", ".join(cells.called(at) for at in range(min(len(cells.columns), 20)))
    hint = f"Did you mean {close[0]!r}? " if close else ""
    raise InputError(f"{cells.place} has no column {wanted!r} for {flag}. {hint}Its columns are {listed}.")


def _coordinates(cells: Cells, names: list[str], free: list[int], unsettled: list[str]) -> list[int]:
    def doubt(at: int, cause: str, role: str | None = None) -> InputError:
        roles = [role] if role else unsettled
        mends = "".join(f"Call it {r!r} or give --{r}-column if it is the {r}. " for r in roles)
        return InputError(
            f"{cells.place}: the column {cells.called(at)} {cause}. {mends}"
            f"{'Otherwise name' if mends else 'Name'} the coordinates with --columns."
        )

    if cells.title:
        raise InputError(
            f"{cells.place}: {cells.title[:40]!r} does not name the {len(names)} columns below it. Add a "
            "header, or give --columns if it is a title, or --decimal , if the commas are decimal."
        )
    kept = []
    for at in free:
        name = names[at]
        if cells.names is not None and is_index_name(name):
            labels = cells.coded(at)[0]
            counts = at == 0 and all(text.isdecimal() or not is_number(text) for text in labels)
            if not counts or ("measure" in unsettled and len(labels) < len(cells.lines)):
                raise doubt(at, "has no name of its own, and does not number the rows")
            cells.how.append("index column left out")
        elif cells.is_text(at) and not _AXIS.fullmatch(name):
            texts = [cell for cell in cells.columns[at] if not isinstance(cell, str) or cell.strip()]
            doubtful = "measure" in unsettled or any(re.match(r"\s*[-+−$€£]?\d", str(t)) for t in texts)
            if texts and doubtful and not NOTES.fullmatch(name):
                raise doubt(at, f"holds text, such as {str(texts[0])[:40]!r}")
            cells.how.append(f"column {cells.called(at)} left out")
        elif role := likely_role(name):
            raise doubt(at, "would be read as a coordinate", role if role in unsettled else None)
        else:
            kept.append(at)
    if not kept:
        raise InputError(f"{cells.place} names no coordinate. Give a header {EXAMPLE}.")
    if cells.names is None:
        return kept
    if twice := [name for name, n in Counter(_identity(cells.names[at]) for at in kept).items() if n > 1]:
        raise InputError(f"{cells.place} has the column {twice[0]!r} twice. Rename or remove one.")
    present = {names[at] for at in kept}
    if "x" in present or ("mass" in unsettled and present & {"lat", "latitude"}):
        for at in kept:
            if not _AXIS.fullmatch(names[at]):
                raise doubt(at, "may not be a coordinate")
    # We write x, y, z in this order, so a table of y, x must not come back with its names swapped.
    return sorted(kept, key=names.__getitem__) if present <= set("xyz") else kept
