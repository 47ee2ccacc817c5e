"""Measures and points onto the first input's coordinates: axes by name, and lengths by unit."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streambary.formats.read.conversion import conversion
from streambary.problem.header import Header, Raster
from streambary.problem.measure import Grid, Measure
from streambary.problem.roles import Labels, broadly

# Grids are one if their cells lie within this share of a step, since headers often hold single precision.
SNAP = 1e-3
_PIXELS = ("row", "column")


@dataclass(frozen=True)
class Change:
    """Coordinate k of the result is the given one `order[k]`, times `factors[k]`, plus `offsets[k]`."""

    order: tuple[int, ...]
    factors: tuple[float, ...]
    offsets: tuple[float, ...]

    @classmethod
    def between(cls, given: Labels, wanted: Labels, what: str) -> Change:
        order = _order(given, wanted, what)
        pairs = [
            conversion(given.units[k], unit, f"The coordinate {given.names[k]!r} of {what}")
            for k, unit in zip(order, wanted.units, strict=True)
        ]
        return cls(order, *zip(*pairs, strict=True))

    @property
    def idle(self) -> bool:
        return self.order == tuple(sorted(self.order)) and set(self.factors) == {1} and not any(self.offsets)

    def points(self, points: np.ndarray) -> np.ndarray:
        return points if self.idle else points[:, self.order] * self.factors + self.offsets

    def axes(self, axes: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
        return tuple(axes[k] * a + b for k, a, b in zip(self.order, self.factors, self.offsets, strict=True))

    def raster(self, raster: Raster) -> Raster:
        if raster.affine is None:
            return Raster(raster.shape, centres=self.points(raster.points()))
        affine = raster.affine[list(self.order)] * np.array(self.factors)[:, None]
        affine[:, -1] += self.offsets
        return Raster(raster.shape, affine)


def leading(measures: Sequence[Measure]) -> Measure:
    """The measure whose coordinates all take: the first that names its own."""
    kinds = {_kind(m): m for m in reversed(measures)}
    named = {kind for kind, m in kinds.items() if Labels.of(m).named}
    return next((m for m in measures if _kind(m) in named), measures[0])


def aligned(measures: Sequence[Measure], *, flip: bool = False) -> list[Measure]:
    """Those that need no change stay as they are. `flip` also turns a grid that only runs backwards."""
    first = leading(measures)
    wanted, plans = Labels.of(first), {}
    found = []
    for m, measure in enumerate(measures):
        if (kind := _kind(measure)) not in plans:
            change = Change.between(Labels.of(measure), wanted, measure.name or f"measure {m}")
            plans[kind] = _Plan(measure, first, change, flip)
        found.append(plans[kind].applied(measure))
    return found


class _Plan:
    """The change for all measures with one grid and header."""

    def __init__(self, sample: Measure, first: Measure, change: Change, flip: bool) -> None:
        self.change, self.grid, self.header, self.backwards = change, sample.grid, sample.header, []
        labels, own = Labels.of(first), Labels.of(sample)
        self.names, self.moves = labels.names, not change.idle
        self.renamed = self.moves or (own.named and labels.named and own.names != labels.names)
        units = tuple(unit or own.units[k] for unit, k in zip(labels.units, change.order, strict=True))
        if sample.grid and (self.renamed or (flip and sample.grid is not first.grid)):
            axes = change.axes(sample.grid.axes)
            turns = _turns(axes, first.grid) if first.grid and (flip or self.moves) else None
            if turns is not None:
                self.grid, self.backwards = first.grid, turns
                self.moves |= any(turns) or not sample.grid.same(self.grid)  # type: ignore[arg-type]
            elif self.renamed:
                self.grid = Grid(axes, labels.names, units if any(units) else ())
        if self.renamed:
            header = sample.header or Header("array")
            raster = header.raster and (change.raster(header.raster) if self.moves else header.raster)
            self.header = replace(header, roles=labels.roles, units=units, raster=raster)

    def applied(self, measure: Measure) -> Measure:
        if not self.moves and not self.renamed:
            return measure
        if not self.moves:
            moved = copy.copy(measure)
            if measure.made_of_cells and self.grid:
                moved = Measure.in_cells(self.grid, measure.cells(), measure.masses, measure.name)
        elif measure.grid and self.grid and measure.made_of_cells:
            index = np.unravel_index(measure.cells(), measure.grid.shape)
            turns = self.backwards or [False] * len(index)
            places = zip(self.change.order, turns, self.grid.shape, strict=True)
            cells = np.ravel_multi_index(
                [n - 1 - index[k] if t else index[k] for k, t, n in places], self.grid.shape
            )
            order = np.argsort(cells)
            moved = Measure.in_cells(self.grid, cells[order], measure.masses[order], measure.name)
        else:
            moved = Measure(self.change.points(measure.points), measure.masses, name=measure.name)
        moved.grid, moved.header, moved.colours = self.grid, self.header, measure.colours
        moved.axes = None if self.grid else self.names
        return moved


def _kind(measure: Measure) -> tuple[Any, ...]:
    return id(measure.grid), id(measure.header), measure.axes


def _turns(axes: Sequence[np.ndarray], grid: Grid) -> list[bool] | None:
    """Which axes run against the grid's, if they hold the same cells."""
    if tuple(map(len, axes)) != grid.shape:
        return None
    turns = []
    for own, wanted in zip(axes, grid.axes, strict=True):
        near = SNAP * (np.abs(np.diff(wanted)).min() if len(wanted) > 1 else SNAP * abs(wanted[0]))
        along, against = (np.abs(axis - wanted).max() <= near for axis in (own, own[::-1]))
        if not along and not against:
            return None
        turns.append(not along)
    return turns


def _order(given: Labels, wanted: Labels, what: str) -> tuple[int, ...]:
    count = len(given.names)
    if not (given.named and wanted.named) or count == 1:
        return tuple(range(count))
    found: dict[int, int] = {}
    readings = (
        (given.names, wanted.names),
        (given.roles, wanted.roles),
        (tuple(map(broadly, given.roles)), tuple(map(broadly, wanted.roles))),
    )
    for own, theirs in readings:
        for k, word in enumerate(theirs):
            unique = own.count(word) == 1 == theirs.count(word)
            if unique and k not in found and own.index(word) not in found.values():
                found[k] = own.index(word)
    rest = iter(sorted(set(range(count)) - set(found.values())))
    order = tuple(found[k] if k in found else next(rest) for k in range(count))
    if len(found) < count:
        pixels = " An image's first coordinate runs down." if _PIXELS in (given.roles, wanted.roles) else ""
        own, theirs = (x.roles if x.roles == _PIXELS else x.names for x in (given, wanted))
        warnings.warn(
            f"The coordinates {', '.join(own[k] for k in order)} of {what} are taken for "
            f"{', '.join(theirs)}, by their places.{pixels} Give them the same names, or order a table's "
            "with --columns.",
            stacklevel=2,
        )
    return order


def on_first_mesh(measures: Sequence[Measure]) -> list[Measure]:
    """Meshes with the same faces are one surface in several poses, as registered cortices are."""
    faces: list[Any] = [m.header.faces if m.header else None for m in measures]
    first = measures[0]
    if any(own is None or not np.array_equal(own, faces[0]) for own in faces):
        return list(measures)
    found = [copy.copy(m) for m in measures]
    for measure in found:
        measure.points = first.points if len(measure.masses) == len(first.masses) else measure.points
    return found


def share_largest_grid(measures: list[Measure]) -> bool:
    """Put images of different sizes on the one grid that holds them all, and say whether that was needed."""
    grids = list({id(m.grid): m.grid for m in measures if m.grid}.values())
    if not all(m.grid for m in measures) or len({grid.shape for grid in grids}) < 2:
        return False
    axes = tuple(max(each, key=len) for each in zip(*(grid.axes for grid in grids), strict=True))
    for grid in grids:
        if not all(np.array_equal(a, b[: len(a)]) for a, b in zip(grid.axes, axes, strict=True)):
            return False
    shared = Grid(axes, grids[0].dims, grids[0].units)
    for measure in measures:
        measure.grid = shared
    return True
