"""A barycenter as pictures and files need it: arrays and measures, with nothing of the run behind them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from streambary import paged
from streambary.errors import InputError
from streambary.problem.measure import Grid, Measure
from streambary.problem.sheets import Sheet, common_sheet, on_sheet

# Arrays by name, each with the names of its axes.
Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]


@dataclass(frozen=True, eq=False)
class Outcome:
    """`grid` is the measures' common one, and `on_grid` says whether `points` are exactly its cells.

    `smooth` masses sample a density. `more` reads the method's own arrays, which may be large.
    `patches` gives the density, where that differs from the masses. With `keeps_mass`, the inputs' totals
    counted. `channels` has each colour's own outcome, if it has mass, and the factor for that mass.
    """

    points: np.ndarray
    masses: np.ndarray
    measures: Sequence[Measure]
    summary: dict[str, Any]
    grid: Grid | None = None
    on_grid: bool = False
    smooth: bool = False
    more: Callable[[], Variables] = field(default=dict, repr=False)
    weights: np.ndarray | None = None
    patches: Callable[[Sheet], np.ndarray] | None = field(default=None, repr=False)
    keeps_mass: bool = False
    channels: tuple[tuple[Outcome | None, float], ...] = ()

    @staticmethod
    def of(source: Any) -> Outcome:
        """Itself, or the one that it has."""
        return getattr(source, "outcome", source)

    @cached_property
    def sheet(self) -> Sheet | None:
        return self.grid or common_sheet(self.measures, self.weights, self.points[self.masses > 0])

    def to_grid(self) -> np.ndarray:
        """An atom between cells is shared linearly among them."""
        sheet = self._required_sheet()
        if self.channels:
            return self._stacked(Outcome.to_grid)
        if self.on_grid:
            return paged.computed(np.array, self.masses).reshape(sheet.shape)
        used = self.masses > 0
        return on_sheet(sheet, self.points[used], self.masses[used])

    def density(self) -> np.ndarray:
        sheet = self._required_sheet()
        if self.channels:
            return self._stacked(Outcome.density)
        return self.patches(sheet) if self.patches else self.to_grid()

    def pixels(self) -> np.ndarray:
        """The density at the inputs' brightness and polarity."""
        values = self.density()
        if not self.channels and not self.keeps_mass:
            factor = brightness(self.measures, self.weights) / paged.total(values)
            values = paged.computed(partial(np.multiply, factor), values)
        grounds = [m.header.ground if m.header else None for m in self.measures]
        if any(ground is None for ground in grounds):
            return values
        ground = np.average(np.array(grounds, float) * to_first_white(self.measures), weights=self.weights)
        return paged.computed(partial(np.subtract, ground), values)

    def on_mesh(self) -> np.ndarray | None:
        """The masses on the vertices of the first input, if that is a mesh and they lie on it."""
        mesh, used = self.measures[0], self.masses > 0
        if not mesh.header or mesh.header.faces is None:
            return None
        from scipy.spatial import KDTree

        away, vertex = KDTree(mesh.points).query(self.points[used])
        return None if away.any() else np.bincount(vertex, self.masses[used], len(mesh.masses))

    def variables(self) -> Variables:
        found: Variables = {"points": (("point", "axis"), self.points), "masses": (("point",), self.masses)}
        if self.channels:
            counts = [len(own.masses) if own else 0 for own, _ in self.channels]
            found["in_channel"] = ("point",), np.repeat(np.arange(len(counts)), counts)
        return found

    def _required_sheet(self) -> Sheet:
        if self.sheet is None:
            raise InputError("The measures share no grid. Use points and masses, or to_xarray().")
        return self.sheet

    def _stacked(self, show: Callable[[Outcome], np.ndarray]) -> np.ndarray:
        sheet = self._required_sheet()
        layers = []
        for own, scale in self.channels:
            if own:
                vars(own)["sheet"] = sheet
            layers.append(scale * show(own) if own else np.zeros(sheet.shape))
        return np.stack(layers, axis=-1)


def to_first_white(measures: Sequence[Measure | None]) -> np.ndarray:
    """Factors that put pictures of several bit depths on the first one's scale."""
    whites = np.array([(m.header.white if m and m.header else None) or np.nan for m in measures])
    return np.nan_to_num(whites[0] / whites, nan=1.0)


def brightness(measures: Sequence[Measure], weights: np.ndarray | None) -> float:
    """The weighted mean of their totals."""
    return float(
        np.average([paged.total(m.masses) for m in measures] * to_first_white(measures), weights=weights)
    )
