"""A barycenter as pictures and files need it: arrays and measures, with nothing of the run behind them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streambary.errors import InputError
from streambary.problem.axes import spread
from streambary.problem.measure import Grid, Measure

# Arrays by name, each with the names of its axes.
Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]


@dataclass(frozen=True, eq=False)
class Outcome:
    """`grid` is the measures' common one, and `on_grid` says whether `points` are exactly its cells.

    `smooth` masses sample a density. `more` reads the method's own arrays, which may be large.
    """

    points: np.ndarray
    masses: np.ndarray
    measures: Sequence[Measure]
    summary: dict[str, Any]
    grid: Grid | None = None
    on_grid: bool = False
    smooth: bool = False
    more: Callable[[], Variables] = field(default=dict, repr=False)

    @staticmethod
    def of(source: Any) -> Outcome:
        """Itself, or the one that it has."""
        return getattr(source, "outcome", source)  # type: ignore[no-any-return]

    def to_grid(self) -> np.ndarray:
        """An atom between cells is shared linearly among them."""
        if self.grid is None:
            raise InputError("The measures share no grid. Use points and masses, or to_xarray().")
        if self.on_grid:
            return self.masses.reshape(self.grid.shape).copy()
        used = self.masses > 0
        return spread(self.grid, self.points[used], self.masses[used])

    def variables(self) -> Variables:
        return {"points": (("point", "axis"), self.points), "masses": (("point",), self.masses)}
