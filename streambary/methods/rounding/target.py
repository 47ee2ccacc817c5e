"""The masses that a pattern's plans are to be given, and the plainest way to do so."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from streambary.engine.executor import Context
from streambary.kernels.arcs import Columns
from streambary.methods.rounding.answers import Entries, atoms_of, places
from streambary.methods.rounding.paths import feasible_plans
from streambary.problem.block import Block
from streambary.problem.support import Support


class Rounding:
    """Plans over the rows `every` are to have the masses p on `rows`, the places `used` among those."""

    # Whether its work grows so steeply with the rows that light ones should go first.
    thins: ClassVar[bool] = False

    def __init__(self, every: Support, used: np.ndarray, p: np.ndarray) -> None:
        self.every, self.used, self.p = every, used, p
        self.rows = every
        if len(used) < every.size:
            self.rows = Support(every.points[used], None if every.numbers is None else every.numbers[used])

    def plans(
        self, context: Context, block: Block, columns: Columns, v: np.ndarray, f: np.ndarray
    ) -> Entries:
        """Feasible ones on `rows`, near these columns and their potentials."""
        raise NotImplementedError


class ByPaths(Rounding):
    """Along shortest paths of cheap arcs, under any cost."""

    thins = True

    def plans(
        self, context: Context, block: Block, columns: Columns, v: np.ndarray, f: np.ndarray
    ) -> Entries:
        row = places(self.used, self.every.size)[columns.row]
        used = (columns.plan > 0) & (row >= 0)
        hint = row[used], atoms_of(columns.ptr)[used], columns.plan[used]
        return feasible_plans(context, block.costs(self.rows), self.p, f, hint, is_close=True)
