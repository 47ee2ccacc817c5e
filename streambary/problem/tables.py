"""Users' matrices over rows and atoms, kept in slabs of columns so that they may exceed memory."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streambary.errors import InputError
from streambary.problem.atoms import Atoms
from streambary.problem.checks import detached, real_array
from streambary.problem.support import Support
from streambary.store.refs import Arrays, Ref

SLAB_ENTRIES = 1_000_000
# A matrix, the columns to read from it, and what to call it.
Part = tuple[Any, np.ndarray, str]
Convert = Callable[[np.ndarray], np.ndarray]


def slab_width(rows: int) -> int:
    return max(1, SLAB_ENTRIES // rows)


@dataclass(frozen=True)
class Rule:
    """What a kind of matrix is called, which entries it allows, and how they are then stored."""

    name: str
    allows: Convert
    mend: str
    convert: Convert = np.asarray


class Slab(Ref):
    """Read from the user's matrices until it has been stored."""

    def __init__(self, parts: list[Part], rows: int, rule: Rule) -> None:
        super().__init__(None)
        self._parts, self._rule = parts, rule
        self.nbytes = 8 * rows * sum(len(part[1]) for part in parts)

    def load(self, empty: Callable[..., np.ndarray] = np.empty) -> Arrays:
        if self.arrays is not None or self.stored:
            return super().load(empty)
        return {"values": self._rule.convert(np.concatenate([self._read(*part) for part in self._parts]))}

    def _read(self, matrix: Any, columns: np.ndarray, name: str) -> np.ndarray:
        run = columns[-1] - columns[0] + 1 == len(columns)
        part = matrix[:, int(columns[0]) : int(columns[-1]) + 1] if run else matrix[:, columns]
        values = real_array(part.toarray() if hasattr(part, "toarray") else part, name)
        bad = ~self._rule.allows(values)
        if bad.any():
            row, column = np.unravel_index(bad.argmax(), bad.shape)
            raise InputError(
                f"{name} has {values[row, column]:g} at ({row}, {columns[column]}). {self._rule.mend}"
            )
        return np.ascontiguousarray(values.T)


@dataclass(frozen=True, eq=False)
class Tables:
    """Atom s has line lines[s] of the slabs laid end to end. A line is a matrix's column, over the rows."""

    slabs: list[Ref]
    width: int
    lines: np.ndarray
    digest: str

    @classmethod
    def read(
        cls,
        given: Any,
        problem: Atoms,
        rule: Rule,
        visit: Callable[[np.ndarray, slice, np.ndarray], None] | None = None,
    ) -> Tables:
        """Check every entry that matters, a slab at a time. visit(lines, the slab's lines, the slab)."""
        parts, lines = _parts(detached(given), problem, rule.name)
        rows, digest = problem.rows.size, hashlib.sha256(lines.data)
        width, slabs = slab_width(rows), []
        for index, group in enumerate(_cut(parts, width)):
            slabs.append(Slab(group, rows, rule))
            values = slabs[-1].load()["values"]
            digest.update(values.data)
            if visit:
                visit(lines, slice(index * width, index * width + len(values)), values)
        return cls(list(slabs), width, lines, digest.hexdigest())

    def take(self, atoms: slice) -> np.ndarray:
        """The lines of some atoms, (atoms, rows). The caller must not change them."""
        slab, line = np.divmod(self.lines[atoms], self.width)
        if (slab == slab[0]).all() and (np.diff(line) == 1).all():
            return self.slabs[slab[0]].load()["values"][line[0] : line[-1] + 1]
        table = None
        for index in np.unique(slab):
            values = self.slabs[index].load()["values"]
            table = np.empty((len(slab), values.shape[1])) if table is None else table
            table[slab == index] = values[line[slab == index]]
        assert table is not None
        return table


def _matrices(given: Any, name: str) -> Sequence[Any] | None:
    """One matrix for each measure, or None if `given` is a single one."""
    if hasattr(given, "shape"):
        return [_Layer(given, m) for m in range(given.shape[0])] if len(given.shape) == 3 else None
    if not isinstance(given, list | tuple) or not given:
        raise InputError(f"{name} must be a matrix, or a list with one for each measure, not {given!r}.")
    return given if len(_shaped(given[0], name).shape) == 2 else None


class _Layer:
    """One matrix of a stack, left unread."""

    def __init__(self, stack: Any, m: int) -> None:
        self.stack, self.m, self.shape = stack, m, stack.shape[1:]

    def __getitem__(self, index: tuple[Any, Any]) -> Any:
        if isinstance(self.stack, np.ndarray):
            return self.stack[self.m][index]
        columns = np.arange(self.shape[1])[index[1]]
        return np.asarray(self.stack[self.m, :, int(columns[0]) : int(columns[-1]) + 1])[
            :, columns - columns[0]
        ]


def _shaped(matrix: Any, name: str) -> Any:
    if hasattr(matrix, "tocsc"):
        return matrix.tocsc()
    return matrix if hasattr(matrix, "shape") else real_array(matrix, name)


def _parts(given: Any, problem: Atoms, name: str) -> tuple[list[Part], np.ndarray]:
    each = _matrices(given, name)
    if each is None:
        matrix = _shaped(given, name)
        wanted = np.concatenate([_columns(matrix, problem, m, name) for m in problem.kept.tolist()])
        columns, lines = np.unique(wanted, return_inverse=True)
        return [(matrix, columns, name)], lines
    if len(each) != len(problem.inputs):
        raise InputError(
            f"{name} has {len(each)} matrices for {len(problem.inputs)} measures. Give one for each, "
            "or a single 2-D matrix for all."
        )
    parts = []
    for m in problem.kept.tolist():
        label = f"{name} of measure {m}"
        matrix = _shaped(each[m], label)
        parts.append((matrix, _columns(matrix, problem, m, label), label))
    return parts, np.arange(len(problem.masses))


def _columns(matrix: Any, problem: Atoms, m: int, name: str) -> np.ndarray:
    """The columns of measure m's atoms with mass. A matrix may also cover the empty cells of a grid."""
    measure, rows, shape = problem.inputs[m], problem.rows.size, tuple(matrix.shape)
    if shape == (rows, len(measure.masses)):
        return np.flatnonzero(measure.masses)
    if measure.grid and shape == (rows, measure.grid.size):
        return Support(measure.grid).nearest(measure.points[measure.masses > 0])
    whole = f" or ({rows}, {measure.grid.size})" if measure.grid else ""
    raise InputError(
        f"{name} has the shape {shape}, and measure {m} needs ({rows}, {len(measure.masses)}){whole}: "
        "a row for each point of the support, and a column for each atom."
    )


def _cut(parts: list[Part], width: int) -> list[list[Part]]:
    groups: list[list[Part]] = []
    room = 0
    for matrix, columns, name in parts:
        while len(columns):
            if not room:
                groups.append([])
                room = width
            groups[-1].append((matrix, columns[:room], name))
            columns, room = columns[room:], max(0, room - len(columns))
    return groups
