"""Tables that read as atoms, but probably mean something else."""

import re
import warnings

import numpy as np

from streambary.formats.read.tables.cells import Cells, label
from streambary.formats.read.tables.columns import Roles, stem
from streambary.formats.read.tables.numerals import is_number
from streambary.problem.roles import PLANE, role_of

_TIMES = re.compile(r"t|time|date|day|week|month|year|step|timestep|epoch|period|iteration|hour")
_AMOUNTS = re.compile(
    r"(.*[ _])?(n|freq|frequency|num|number|total|share|fraction|percent|proportion|abundance|size|people)"
)
_BY_ROWS = "If each row is a histogram, give --wide rows."
_BY_COLUMNS = "If each column is a histogram over the first, give --wide columns."


def has_bins_on_top(cells: Cells) -> bool:
    """Whether the first row is a word and then rising numbers, as `measure,450,550` is."""
    first = cells.names or [label(column[0]) for column in cells.columns]
    if len(first) < 3 or not all(map(is_number, first[1:])):
        return False
    return cells.names is not None or stem(first[0]) in ("", "measure", "sample", "name", "id", "label")


def wide_hint(cells: Cells) -> str:
    """For the error about a table that is no list of atoms."""
    numeric = sum(not cells.is_text(at) for at in range(len(cells.columns)))
    return f" {_BY_ROWS}" if has_bins_on_top(cells) or numeric > 3 else ""


def question(cells: Cells, roles: Roles, points: np.ndarray, count: int) -> None:
    """For a table of `count` measures whose coordinates the user did not name."""
    names = [stem(cells.names[at]) if cells.names else "" for at in roles.coordinates]
    said = []
    for k, (at, name) in enumerate(zip(roles.coordinates, names, strict=True)):
        read = f"The column {cells.called(at)} is read as a coordinate."
        if len(names) > 1 and roles.measure is None and _TIMES.fullmatch(name):
            if len(np.unique(points[:, k])) < len(points):
                said.append(
                    f"{read} If it tells the measures apart, give --measure-column {cells.called(at)}."
                )
        elif len(names) > 1 and roles.mass is None and _AMOUNTS.fullmatch(name) and points[:, k].min() >= 0:
            said.append(f"{read} If it is the mass, give --mass-column {cells.called(at)}.")
    spatial = any(role_of(name) in PLANE for name in names)
    if has_bins_on_top(cells):
        said.append(
            f"Each row is read as a point, and not as a histogram over the first row's numbers. {_BY_ROWS}"
        )
    elif not said and roles.mass is None and not spatial and len(names) > 1 and points[:, 1:].min() >= 0:
        rising = len(points) > 2 and bool((np.diff(points[:, 0]) > 0).all())
        if (count == 1 and (rising or len(names) > 3)) or count == len(points) > 1:
            hints = f"{_BY_COLUMNS} " * (rising and count == 1) + _BY_ROWS
            said.append(f"Each row is read as a point in {len(names)}-D. {hints}")
    if said:
        warnings.warn(
            f"{cells.place}: {' '.join(said)} To confirm the coordinates, give --columns.", stacklevel=2
        )
