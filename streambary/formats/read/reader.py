"""Pictures and stored arrays to measures, under the user's options."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streambary.errors import InputError
from streambary.formats.read.arrays.stored import Stored
from streambary.formats.read.images.pictures import Picture
from streambary.formats.read.limits import require_memory, require_stack, shape_text
from streambary.problem.checks import number, real_array, require_finite, whole
from streambary.problem.measure import Grid, Measure
from streambary.problem.stacks import SLAB_BYTES

Spacing = float | Sequence[float] | None

_SPATIAL = {"x", "y", "z", "lat", "lon", "latitude", "longitude", "easting", "northing", "row", "column"}
_LESS = "Drop faint cells with --threshold, or take fewer measures with --first."


@dataclass
class Reader:
    """One reading of an input. `used` gathers the options that applied, and `notes` how it was read.

    A `lenient` one lets a file's own coordinates overrule `spacing`.
    """

    spacing: Spacing = None
    invert: bool = False
    threshold: float | None = None
    variable: str | None = None
    dim: str | int | None = None
    nan_as_zero: bool = False
    points: bool = False
    first: int | None = None
    lenient: bool = False
    used: set[str] = field(default_factory=lambda: {"first"})
    notes: dict[str, None] = field(default_factory=dict)
    count: int = 0
    _grids: dict[Any, Grid] = field(default_factory=dict)
    _warned: bool = False

    def __post_init__(self) -> None:
        self.first = None if self.first is None else whole(self.first, "first")
        if self.threshold is not None and number(self.threshold, "threshold", zero=True) >= 1:
            raise InputError(
                f"threshold is a fraction of each measure's largest value, so {self.threshold:g} would "
                "drop everything. Give one below 1, such as 0.05."
            )

    def note(self, text: str) -> None:
        self.notes[text] = None

    def wanted(self, count: int) -> int:
        """How many of `count` further measures are to be read."""
        return count if self.first is None else min(count, self.first - self.count)

    def picture(self, picture: Picture, name: str, grid: Grid | None = None) -> Measure:
        self.note(picture.kind if picture.alpha is None else f"{picture.kind} times opacity")
        masses = self._masses(picture.brightness, name, picture.white, picture.alpha)
        if not masses.any() and not self.invert:
            raise InputError(
                f"{name} is all black or transparent, so it is empty. Leave it out, or use --invert for "
                "black ink on a transparent ground."
            )
        if not self.lenient:
            self._check_background(masses, name)
        grid = grid or self._plain_grid(masses.shape)
        return self._on_grid(masses.reshape(grid.shape), grid, name)

    def array(self, stored: Stored, label: str, *, stack: bool) -> Iterator[Measure]:
        """`stack` says whether the array holds several measures, unless `dim` or its axes' names tell."""
        shape = stored.shape
        if not shape:
            raise InputError(f"{label} is a single number. Give an array.")
        self.used.add("dim")
        axis = self._measure_axis(stored, label, stack)
        kept = [k for k in range(len(shape)) if k != axis and not _is_idle(stored, k)]
        if not kept:
            raise InputError(
                f"{label} has the shape {shape}, but a single file holds a stack whose first axis is the "
                "measure. Stack the grids, give one file for each, or use --dim none for one measure."
            )
        inner, count = tuple(shape[k] for k in kept), 1 if axis is None else self.wanted(shape[axis])
        require_stack(count, inner, label)
        require_memory(8 * math.prod(stored.chunks or ()), label, "Save it in smaller chunks.")
        grid = None if self.points else self.grid(stored, kept, label)
        if axis is not None:
            self.note(f"measures along {repr(stored.dims[axis]) if stored.dims else f'axis {axis}'}")
        atoms = cells = 0
        for m, values in enumerate(_slices(stored, axis, count, label)):
            name, values = label if axis is None else f"{label}, measure {m}", values.reshape(inner)
            if grid is None:
                measure = self._cloud(values, name)
            else:
                measure = self._on_grid(self._masses(values, name), grid, name)
            atoms, cells = atoms + len(measure.masses), cells + values.size + 1000
            if cells > SLAB_BYTES // 8 and m > 2:
                # Foresee that the rest will not fit, rather than find out when memory is full.
                each = 8 * (measure.dimension + 1) * atoms / (m + 1) + 500
                require_memory(each * (count - m - 1), label, _LESS)
                cells = 0
            yield measure

    def grid(self, stored: Stored, kept: Sequence[int], label: str) -> Grid:
        shape = tuple(stored.shape[k] for k in kept)
        if not stored.dims:
            return self._plain_grid(shape)
        dims = tuple(stored.dims[k] for k in kept)
        if not any(dim in stored.coords for dim in dims):
            return Grid(self._plain_grid(shape).axes, dims)
        if self.spacing is not None and not self.lenient:
            raise InputError(f"spacing is for grids without coordinates, but {label} has them. Leave it out.")
        axes = []
        for dim, n in zip(dims, shape, strict=True):
            what = f"{label}: the coordinate {dim!r}"
            axes.append(real_array(stored.coords.get(dim, np.arange(n)), what))
            require_finite(axes[-1], what)
        units = tuple(stored.units.get(dim, "") for dim in dims)
        shown = (f"{dim} ({unit})" if unit else dim for dim, unit in zip(dims, units, strict=True))
        self.note("coordinates " + " × ".join(shown))
        grid = Grid(tuple(axes), dims, units if any(units) else ())
        return self._grids.setdefault((dims, units, *(axis.tobytes() for axis in axes)), grid)

    def _plain_grid(self, shape: tuple[int, ...]) -> Grid:
        self.used.add("spacing")
        if shape not in self._grids:
            self._grids[shape] = Grid.regular(shape, 1.0 if self.spacing is None else self.spacing)
        return self._grids[shape]

    def _measure_axis(self, stored: Stored, label: str, stack: bool) -> int | None:
        shape, dims = stored.shape, stored.dims
        names = [*dims] or [str(k) for k in range(len(shape))]
        choices = ", ".join(f"{name} ({n} long)" for name, n in zip(names, shape, strict=True))
        mend = f"Give --dim one of {choices}, or none if it is all one measure."
        if self.dim is not None:
            text = str(self.dim)
            if text in names:
                return names.index(text)
            if text in map(str, range(-len(shape), len(shape))):
                return int(text) % len(shape)
            if text.lower() == "none":
                return None
            raise InputError(f"{label} has no axis {text!r}. {mend}")
        if not stack or (self.points and len(shape) < 3):
            return None
        others = [k for k, dim in enumerate(dims) if dim.lower() not in _SPATIAL]
        if len(others) < len(dims):
            others = [k for k in others if shape[k] > 1]
            if len(others) > 1:
                raise InputError(f"{label} has several axes that may count the measures. {mend}")
            return others[0] if others else None
        if stored.matlab and len(shape) > 2:
            if shape[0] == shape[1] != shape[-1]:
                raise InputError(f"{label} is {shape_text(shape)}, so its measures may come last. {mend}")
            warnings.warn(
                f"{label} is read as {shape[0]} measures of {shape_text(shape[1:])}. Give --dim -1 if "
                "they lie along the last axis, or --dim 0 to confirm.",
                stacklevel=2,
            )
        return 0

    def _masses(
        self, values: np.ndarray, name: str, white: float | None = None, alpha: np.ndarray | None = None
    ) -> np.ndarray:
        self.used |= {"invert", "threshold", "nan_as_zero"}
        masses = real_array(values, f"The grid of {name}")
        missing = np.isnan(masses)
        if missing.any() and not self.nan_as_zero:
            place = tuple(map(int, np.unravel_index(missing.argmax(), masses.shape)))
            raise InputError(
                f"{name} has NaN at index {place}. If NaN marks cells without mass, give --nan-as-zero."
            )
        if self.invert and not missing.all():
            require_finite(np.where(missing, 0, masses), f"The masses of {name}")
            np.subtract(white or np.nanmax(masses), masses, out=masses)
            self.note("inverted")
        masses[missing] = 0
        if self.nan_as_zero:
            self.note("NaN as no mass")
        if alpha is not None:
            masses *= alpha
        if self.threshold is not None and np.isfinite(peak := masses.max()):
            masses[masses < self.threshold * peak] = 0
            self.note(f"values below {self.threshold:g} of the peak dropped")
        return masses

    def _on_grid(self, masses: np.ndarray, grid: Grid, name: str) -> Measure:
        require_memory(24 * (masses.ndim + 1) * int(np.count_nonzero(masses)), name, _LESS)
        return Measure.on_grid(masses, grid, name=name)

    def _cloud(self, values: np.ndarray, name: str) -> Measure:
        self.used |= {"points", "nan_as_zero"}
        self.note("one point a row")
        if self.nan_as_zero:
            values = values[~np.isnan(values.reshape(len(values), -1)).any(axis=1)]
        return Measure(values, name=name)

    def _check_background(self, masses: np.ndarray, name: str) -> None:
        """The rim's median stands for the background."""
        if self._warned or min(masses.shape[-2:]) < 3:
            return
        rim = np.concatenate([masses[..., [0, -1], :].ravel(), masses[..., [0, -1]].ravel()])
        level, peak = np.median(rim), masses.max()
        if level <= 0 or masses.min() == peak or np.minimum(masses, level).sum() < 0.6 * masses.sum():
            return
        # A smooth field has no flat background.
        if np.mean(np.abs(masses - level) <= 0.1 * peak) < 0.5:
            return
        if level > peak / 2:
            mend = "Leave out --invert." if self.invert else "For dark ink on white, give --invert."
        else:
            mend = f"Drop it with a --threshold above {level / peak:.2g}."
        warnings.warn(f"The background of {name} holds most of its mass. {mend}", stacklevel=2)
        self._warned = True


def _is_idle(stored: Stored, k: int) -> bool:
    """Whether an axis is one cell long and no part of space, as the time of a single map."""
    spatial = [dim.lower() in _SPATIAL for dim in stored.dims]
    return stored.shape[k] == 1 and any(spatial) and not spatial[k]


def _slices(stored: Stored, axis: int | None, count: int, label: str) -> Iterator[np.ndarray]:
    """Slabs are whole chunks, so that no chunk is unpacked twice."""
    if axis is None:
        yield stored.whole(label)
        return
    each = 8 * math.prod(stored.shape) // stored.shape[axis]
    chunk = stored.chunks[axis] if stored.chunks else 1
    step = max(1, SLAB_BYTES // (each * chunk)) * chunk
    require_memory(min(step, count) * each, label, "Save it in chunks of fewer measures, or use --first.")
    key = [slice(None)] * len(stored.shape)
    for first in range(0, count, step):
        key[axis] = slice(first, min(first + step, count))
        yield from np.moveaxis(np.asarray(stored.data[tuple(key)]), axis, 0)
