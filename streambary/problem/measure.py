"""A discrete measure, and the grid that it may lie on."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streambary import paged
from streambary.errors import InputError
from streambary.problem.checks import frozen, point_array, real_array, require_finite
from streambary.problem.header import Colours, Header


@dataclass(frozen=True, eq=False)
class Grid:
    """A product of coordinate axes. Its cells are numbered in C order.

    `units` is empty, or has one entry an axis, "" where the unit is not known.
    """

    axes: tuple[np.ndarray, ...]
    dims: tuple[str, ...]
    units: tuple[str, ...] = ()

    @classmethod
    def of(cls, axes: Any) -> Grid:
        return cls(tuple(axes), tuple(f"axis_{i}" for i in range(len(axes))))

    @classmethod
    def regular(cls, shape: Sequence[int], spacing: Any = 1.0, origin: Any = 0.0) -> Grid:
        steps, firsts = _per_axis(spacing, "spacing", len(shape)), _per_axis(origin, "origin", len(shape))
        if not steps.all():
            raise InputError("spacing must not be 0. Give the distance between neighbouring cells.")
        return cls.of([first + h * np.arange(n) for first, h, n in zip(firsts, steps, shape, strict=True)])

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    def points(self, cells: np.ndarray | None = None) -> np.ndarray:
        """The coordinates of the numbered cells, or of all."""
        if cells is None:
            points = np.empty((*self.shape, len(self.axes)))
            for k, axis in enumerate(np.meshgrid(*self.axes, indexing="ij", sparse=True)):
                points[..., k] = axis
            return points.reshape(self.size, -1)
        points = np.empty((len(cells), len(self.axes)))
        for k in range(len(self.axes) - 1, 0, -1):
            above = cells // len(self.axes[k])
            points[:, k], cells = self.axes[k].take(cells - above * len(self.axes[k])), above
        points[:, 0] = self.axes[0].take(cells)
        return points

    @property
    def index_type(self) -> type:
        return np.int32 if self.size < 2**31 else np.int64

    def locate(self, points: np.ndarray) -> np.ndarray:
        """The cell nearest to each point."""
        cells = np.zeros(len(points), np.int64)
        for axis, x in zip(self.axes, points.T, strict=True):
            order = np.argsort(axis, kind="stable")
            cells *= len(axis)
            cells += order[np.searchsorted(axis[order][:-1] + np.diff(axis[order]) / 2, x)]
        return cells

    def indices(self, points: np.ndarray) -> np.ndarray:
        """Where points lie, in cells and their fractions. One beyond an end counts as on it."""
        orders = [np.argsort(axis, kind="stable") for axis in self.axes]
        return np.column_stack(
            [np.interp(x, a[o], o) for x, a, o in zip(points.T, self.axes, orders, strict=True)]
        )

    @cached_property
    def monotone(self) -> bool:
        return all((np.diff(axis) > 0).all() or (np.diff(axis) < 0).all() for axis in self.axes)

    def same(self, other: Grid) -> bool:
        return self.shape == other.shape and all(map(np.array_equal, self.axes, other.axes))


class Measure:
    """Atoms with masses.

    `points` has the shape (S, d) or (S,), and `masses` (S,); masses are uniform by default.
    `name` is what error messages and pictures call the measure, and `axes` what they call its coordinates.
    """

    # A measure that is made from a grid holds its cells, and finds their points only when they are asked for.
    _cells: tuple[Grid, np.ndarray] | None = None
    # Set by the readers of files.
    header: Header | None = None
    colours: Colours | None = None

    def __init__(
        self, points: Any, masses: Any = None, *, name: str | None = None, axes: Sequence[str] | None = None
    ) -> None:
        label = name or "the measure"
        self.name = name
        self.grid: Grid | None = None
        self.points = frozen(paged.kept(point_array(points, f"The points of {label}")))
        self.axes = None if axes is None else tuple(map(str, axes))
        if self.axes is not None and len(self.axes) != self.dimension:
            raise InputError(
                f"axes has {len(self.axes)} names, but {label} is {self.dimension}-D. Name each."
            )
        count = len(self.points)
        masses = np.full(count, 1 / count) if masses is None else real_array(masses, f"The masses of {label}")
        if masses.shape != (count,):
            raise InputError(
                f"The masses of {label} have the shape {masses.shape}, for {count} points. "
                "Give one mass for each point."
            )
        _require_mass(masses, label)
        self.masses = frozen(paged.kept(masses))

    @classmethod
    def from_grid(
        cls, array: Any, spacing: Any = 1.0, origin: Any = 0.0, *, name: str | None = None
    ) -> Measure:
        """A histogram, image or volume. Coordinate i runs along axis i; empty cells are left out.

        `spacing` and `origin` are one number, or one for each axis.
        """
        values = real_array(array, f"The grid of {name or 'the measure'}")
        if values.ndim == 0:
            raise InputError(f"The grid of {name or 'the measure'} is a single number. Give an array.")
        return cls.on_grid(values, Grid.regular(values.shape, spacing, origin), name=name)

    @classmethod
    def on_grid(cls, array: Any, grid: Grid, *, name: str | None = None) -> Measure:
        """The measure with the masses `array` on the cells of `grid`."""
        label = name or "the measure"
        values = real_array(array, f"The grid of {label}")
        if values.shape != grid.shape:
            raise InputError(f"The grid of {label} has the shape {values.shape}, its axes {grid.shape}.")
        require_cell_masses(values, label)
        for axis in grid.axes:
            point_array(axis, f"The points of {label}")
        flat = values.reshape(-1)
        shape = (paged.count_nonzero(flat),)
        cells = paged.joined(
            (own.start + np.flatnonzero(flat[own]) for own in paged.runs(len(flat))), shape, grid.index_type
        )
        masses = (
            flat
            if shape == flat.shape
            else paged.joined((own[own > 0] for own in paged.pieces(flat)), shape, float)
        )
        return cls.in_cells(grid, cells, masses, name)

    @classmethod
    def in_cells(cls, grid: Grid, cells: np.ndarray, masses: np.ndarray, name: str | None) -> Measure:
        """From cells and masses that have been checked."""
        measure = cls.__new__(cls)
        measure.name, measure.grid, measure.axes, measure.masses = (
            name,
            grid,
            None,
            frozen(paged.kept(masses)),
        )
        measure._cells = grid, frozen(paged.kept(cells.astype(grid.index_type, copy=False)))
        return measure

    @cached_property
    def points(self) -> np.ndarray:
        return frozen(self.take(slice(None)))

    def take(self, atoms: slice | np.ndarray) -> np.ndarray:
        """points[atoms], without keeping those of a whole grid."""
        if self._cells is None or "points" in vars(self):
            return self.points[atoms]
        return self._cells[0].points(self._cells[1][atoms])

    @property
    def made_of_cells(self) -> bool:
        return self._cells is not None and self._cells[0] is self.grid

    def cells(self) -> np.ndarray:
        """Each atom's cell of `grid`."""
        assert self.grid
        if self._cells and self.made_of_cells:
            return self._cells[1]
        return self.grid.locate(self.points).astype(self.grid.index_type)

    @property
    def dimension(self) -> int:
        return (
            len(self._cells[0].axes) if self._cells and "points" not in vars(self) else self.points.shape[1]
        )

    def __repr__(self) -> str:
        where = f"on a {'×'.join(map(str, self.grid.shape))} grid" if self.grid else f"in {self.dimension}-D"
        return f"<Measure: {len(self.masses)} atoms {where}, mass {paged.total(self.masses):g}>"


def require_cell_masses(values: np.ndarray, label: str) -> None:
    try:
        _require_mass(values, label)
    except InputError as error:
        if "a negative value" not in str(error):
            raise
        raise InputError(
            f"{error} To drop all negative values, give --threshold 0 (threshold=0 in read_measures)."
        ) from None


def _require_mass(masses: np.ndarray, label: str) -> None:
    require_finite(masses, f"The masses of {label}", signed=False)
    if not any(piece.any() for piece in paged.pieces(masses)):
        raise InputError(
            f"The masses of {label} are all zero, so it is empty. Give it mass, or leave it out."
        )


def _per_axis(value: Any, what: str, count: int) -> np.ndarray:
    values = np.atleast_1d(real_array(value, what))
    if values.shape not in ((1,), (count,)):
        raise InputError(f"{what} must be one number, or one for each of the {count} axes, not {value!r}.")
    require_finite(values, what)
    return np.broadcast_to(values, count)
