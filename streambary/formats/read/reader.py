"""Pictures and stored arrays to measures, under the user's options."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streambary import paged
from streambary.errors import InputError
from streambary.formats.read import layouts
from streambary.formats.read.arrays.stored import Lazy, Stored
from streambary.formats.read.images.pictures import Picture
from streambary.formats.read.limits import require_memory, require_stack
from streambary.formats.read.placement import is_placed, placement
from streambary.problem.checks import number, real_array, require_finite, whole
from streambary.problem.header import Colours, Header, Raster
from streambary.problem.measure import Grid, Measure, require_cell_masses
from streambary.problem.stacks import SLAB_BYTES, band_axis, in_bands

Spacing = float | Sequence[float] | None

_LESS = "Drop faint cells with --threshold, or take fewer measures with --first."


def require_split(channels: object) -> None:
    if channels is not None and not (isinstance(channels, str) and channels == "split"):
        raise InputError(f'channels takes "split", not {channels!r}. Leave it out to average brightness.')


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
    channels: str | None = None
    lenient: bool = False
    used: set[str] = field(default_factory=lambda: {"first"})
    notes: dict[str, None] = field(default_factory=dict)
    count: int = 0
    # Equal grids and headers are kept once.
    _shared: dict[Any, Any] = field(default_factory=dict)
    _last: Grid | None = None
    _raster: Raster | None = None
    _warned: bool = False

    def __post_init__(self) -> None:
        self.first = None if self.first is None else whole(self.first, "first")
        require_split(self.channels)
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

    def picture(
        self, picture: Picture, name: str, grid: Grid | None = None, header: Header | None = None
    ) -> Measure:
        self.note(picture.kind if picture.alpha is None else f"{picture.kind} times opacity")
        masses, ground = self._masses(picture, name)
        if not masses.any() and not self.invert:
            raise InputError(
                f"{name} is all black or transparent, so it is empty. Leave it out, or use --invert for "
                "black ink on a transparent ground."
            )
        if not self.lenient and header is None and not self.channels:
            self._check_background(masses, name)
        if header is None:
            header = Header("picture", ("row", "column") if grid is None and masses.ndim == 2 else ())
            grid = grid or self._plain_grid(masses.shape)
        return self._measure(masses, picture, grid, replace(header, white=picture.white, ground=ground), name)

    def array(self, stored: Stored, label: str, *, stack: bool) -> Iterator[Measure]:
        """`stack` says whether the array holds several measures, unless `dim` or its axes' names tell."""
        shape = stored.shape
        if not shape:
            raise InputError(f"{label} is a single number. Give an array.")
        self.used.add("dim")
        channel = layouts.channel_axis(stored, label) if self.channels else None
        stack = stack and not (self.points and len(shape) < 3)
        axis = layouts.measure_axis(stored, label, self.dim, stack=stack, skip=channel)
        if (
            not (stored.dims or self.points or self.channels or self.lenient or self._warned)
            and self.dim is None
        ):
            self._warned = layouts.question(stored.data, label, stack=stack)
        kept = stored.spanning(axis, channel)
        if not kept or (channel is not None and channel == axis):
            raise InputError(
                f"{label} has the shape {shape}, but a single file holds a stack whose first axis is the "
                "measure. Stack the grids, give one file for each, or use --dim none for one measure."
            )
        inner, count = tuple(shape[k] for k in kept), 1 if axis is None else self.wanted(shape[axis])
        require_stack(count, inner, label)
        require_memory(8 * math.prod(stored.chunks or ()), label, "Save it in smaller chunks.")
        grid, header = (None, stored.header) if self.points else self.place(stored, kept, label)
        if axis is not None:
            self.note(f"measures along {repr(stored.dims[axis]) if stored.dims else f'axis {axis}'}")
        atoms = cells = 0
        for m, values in enumerate(_slices(stored, axis, count, label)):
            name = label if axis is None else f"{label}, measure {m}"
            if self.points:
                measure = self._cloud(values.reshape(inner), name)
            else:
                last = None if channel is None else channel - (axis is not None and axis < channel)
                picture = _as_picture(values, inner, last, stored)
                masses, ground = self._masses(picture, name)
                own = header if ground is None else replace(header, ground=ground)
                measure = self._measure(masses, picture, grid, own, name)
            atoms, cells = atoms + len(measure.masses), cells + values.size + 1000
            if cells > SLAB_BYTES // 8 and m > 2 and not paged.is_paged(measure.masses):
                # Foresee that the rest will not fit, rather than find out when memory is full.
                each = 8 * (measure.dimension + 1) * atoms / (m + 1) + 500
                require_memory(each * (count - m - 1), label, _LESS)
                cells = 0
            yield measure

    def place(self, stored: Stored, kept: Sequence[int], label: str) -> tuple[Grid | None, Header]:
        shape = tuple(stored.shape[k] for k in kept)
        if not stored.dims:
            return self._plain_grid(shape), stored.header
        if not is_placed(stored, kept):
            return Grid(self._plain_grid(shape).axes, tuple(stored.dims[k] for k in kept)), stored.header
        if self.spacing is not None and not self.lenient:
            raise InputError(f"spacing is for grids without coordinates, but {label} has them. Leave it out.")
        grid, header = placement(stored, kept, label)
        names, units = (grid.dims, grid.units or [""] * len(shape)) if grid else (header.roles, header.units)
        shown = (f"{name} ({unit})" if unit else name for name, unit in zip(names, units, strict=True))
        self.note("coordinates " + " × ".join(shown) + ("" if grid else " of each cell"))
        return grid, header

    def values(self, values: np.ndarray, name: str) -> np.ndarray:
        """Masses from the values on a mesh's vertices."""
        masses = self._masses(Picture(values, None), name)[0]
        require_cell_masses(masses, name)
        return masses

    def mesh_header(self, faces: np.ndarray | None) -> Header:
        return self._shared.setdefault(faces is None or faces.tobytes(), Header("mesh", faces=faces))

    def _plain_grid(self, shape: tuple[int, ...]) -> Grid:
        self.used.add("spacing")
        if shape not in self._shared:
            self._shared[shape] = Grid.regular(shape, 1.0 if self.spacing is None else self.spacing)
        return self._shared[shape]

    def _masses(self, picture: Picture, name: str) -> tuple[np.ndarray, float | None]:
        """With the level that they were taken from, if they are inverted."""
        self.used |= {"invert", "threshold", "nan_as_zero"}
        masses, ground = real_array(picture.brightness, f"The grid of {name}"), None
        missing = paged.computed(np.isnan, masses, bool)
        unexplained = missing if picture.absent is None else missing & ~picture.absent
        if unexplained.any() and not self.nan_as_zero:
            place = tuple(map(int, np.unravel_index(unexplained.argmax(), masses.shape)))
            raise InputError(
                f"{name} has NaN at index {place}. If NaN marks cells without mass, give --nan-as-zero "
                "(nan_as_zero=True in read_measures)."
            )
        if picture.absent is not None and picture.absent.any():
            missing |= picture.absent
            self.note("no-data as no mass")
        if self.invert and not missing.all():
            require_finite(np.where(missing, 0, masses), f"The masses of {name}")
            ground = float(
                picture.white
                or (
                    masses[~missing]
                    if picture.channels is None or not self.channels
                    else picture.channels[~missing]
                ).max()
            )
            np.subtract(ground, masses, out=masses)
            self.note("inverted")
        if missing.any():
            masses[missing] = 0
        if self.nan_as_zero:
            self.note("NaN as no mass")
        if picture.alpha is not None:
            masses *= picture.alpha
        if self.threshold is not None and np.isfinite(peak := masses.max()):
            masses[masses < self.threshold * peak] = 0
            self.note(f"values below {self.threshold:g} of the peak dropped")
        return masses, ground

    def _measure(
        self, masses: np.ndarray, picture: Picture, grid: Grid | None, header: Header, name: str
    ) -> Measure:
        if grid is None or not paged.is_paged(masses):
            require_memory(24 * (masses.ndim + 1) * paged.count_nonzero(masses), name, _LESS)
        if grid is not None and grid is not self._last:
            key = (grid.dims, grid.units, *(axis.tobytes() for axis in grid.axes))
            grid = self._last = self._shared.setdefault(key, grid)
        if header.raster and self._raster and header.raster.same(self._raster):
            header = replace(header, raster=self._raster)
        self._raster = header.raster
        header = self._shared.setdefault(header.key, header)
        measure = placed(masses, grid, header, name)
        if picture.channels is not None:
            self.used.add("channels")
            opacity = picture.alpha
            if picture.absent is not None:
                opacity = ~picture.absent * (1.0 if opacity is None else opacity)
            measure.colours = Colours(
                picture.channels, grid, header, opacity, self.threshold, bool(self.channels)
            )
        return measure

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


def placed(masses: np.ndarray, grid: Grid | None, header: Header, name: str) -> Measure:
    """The measure on a grid, or else on the header's raster."""
    if grid is not None:
        measure = Measure.on_grid(masses.reshape(grid.shape), grid, name=name)
    else:
        assert header.raster
        require_cell_masses(masses, name)
        cells = np.flatnonzero(masses)
        measure = Measure(header.raster.points(cells), masses.ravel()[cells], name=name, axes=header.roles)
    measure.header = header
    return measure


def _as_picture(values: np.ndarray, shape: tuple[int, ...], channel: int | None, stored: Stored) -> Picture:
    if channel is None:
        values = values.reshape(shape)
        return Picture(values, None, absent=stored.absent and stored.absent(values))
    values = np.array(np.moveaxis(values, channel, -1)).reshape(*shape, -1)
    absent, alpha = np.asarray(stored.absent(values).any(axis=-1)) if stored.absent else None, None
    if values.shape[-1] == 4 and not stored.dims:
        values, alpha = values[..., :3], values[..., 3] / (values[..., 3].max() or 1)
    return Picture(values.mean(axis=-1), None, alpha, channels=values, absent=absent)


def _slices(stored: Stored, axis: int | None, count: int, label: str) -> Iterator[np.ndarray]:
    """Slabs are whole chunks, so that none is unpacked twice. One of large measures is paged."""
    if axis is None:
        yield stored.whole(label)
        return
    each = 8 * math.prod(stored.shape) // stored.shape[axis]
    chunk = stored.chunks[axis] if stored.chunks else 1
    step = max(1, SLAB_BYTES // (each * chunk)) * chunk
    is_large, held = each > SLAB_BYTES, min(step, count) * each
    if is_large:
        down = band_axis(stored.shape, axis)
        held = held * (stored.chunks[down] if stored.chunks else 1) // stored.shape[down]
    require_memory(held, label, "Save it in chunks of fewer measures, or use --first.")
    key, lazy = [slice(None)] * len(stored.shape), Lazy(stored.shape, stored.data.__getitem__, stored.chunks)
    for first in range(0, count, step):
        key[axis] = slice(first, min(first + step, count))
        slab = in_bands(lazy, axis, key[axis]) if is_large else np.asarray(stored.data[tuple(key)])
        yield from np.moveaxis(slab, axis, 0)
