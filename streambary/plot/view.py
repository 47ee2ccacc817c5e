"""A fixed frame in which several measures are drawn alike, in any dimension."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from streambary.problem.axes import axis_names, axis_units, spread
from streambary.problem.density import edges
from streambary.problem.measure import Grid, Measure
from streambary.problem.roles import map_axes

INK = "#14284b"
FAINT = "#c3c9d1"
# Marker areas in square points, on a full page: the ink shared by all atoms, and the most that one may take.
TOTAL_AREA = 9000.0
LARGEST_AREA = 120.0
MOST_DOTS = 100_000
MOST_DOTS_IN_SPACE = 15_000
MOST_STEMS = 2_000
# On a mesh of more vertices than this, the exact optimum's grain is averaged over neighbours this often.
FINE_MESH, MESH_SMOOTHINGS = 500, 3


class Page(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


class View:
    """Holds all of `measures` and the `atoms`, given as points and masses.

    On images, coordinate 0 runs down, and on maps north is up.
    Above three dimensions, points are projected on two principal axes.
    """

    def __init__(
        self, measures: Sequence[Measure], grid: Grid | None, atoms: Sequence[tuple[np.ndarray, np.ndarray]]
    ) -> None:
        self.dimension = dimension = measures[0].dimension
        named = zip(axis_names(measures, grid), axis_units(measures, grid), strict=True)
        self.labels = [f"{name} ({unit})" if unit else name for name, unit in named]
        self.image = dimension == 2 and (grid is not None or all(m.grid for m in measures))
        self._facing: np.ndarray | None = None
        north = map_axes(measures[0])
        # Whether coordinate 0 is the vertical one.
        self.turned, self.map = north[0] == 0 if north else self.image, bool(north)
        clouds = [visible(*pair) for pair in atoms]
        if dimension > 3:
            self._centre, self._directions = _principal(clouds)
            self.labels = [f"principal axis 1 of {dimension}", "principal axis 2"]
        flats = [self._flat(points) for points, _ in clouds]
        low, high = np.min([p.min(axis=0) for p in flats], 0), np.max([p.max(axis=0) for p in flats], 0)
        if grid is not None and dimension <= 3:
            self.limits = [_span(edges(a), *ends) for a, *ends in zip(grid.axes, low, high, strict=True)]
        else:
            sides = high - low
            margins = 0.06 * np.where(sides > 0, sides, sides.max() or np.abs(high).max() or 1.0)
            # A thin cloud gets room around it, unless its axes seem to be in different units.
            margins += np.where(sides > sides.max() / 20, (sides.max() / 2 - sides).clip(0) / 2, 0)
            self.limits = list(zip(low - margins, high + margins, strict=True))

    def add_axes(self, figure: Any, *place: Any) -> Any:
        return figure.add_subplot(*place, projection="3d" if self.dimension == 3 else None)

    def dots(
        self, axes: Any, points: np.ndarray, masses: np.ndarray, *, size: float = 1.0, top: float = 0.0
    ) -> None:
        """Atoms as dots whose area is their mass, or as stems in 1-D. `top` is a mass to scale by."""
        points, masses = visible(points, masses)
        if not masses.any():
            return
        if self.dimension == 1:
            x = points[:, 0]
            if len(x) > MOST_STEMS:  # Stems that share a pixel would hide each other's mass.
                masses, bins = np.histogram(x, MOST_STEMS // 10, weights=masses)
                x, top = (bins[1:] + bins[:-1]) / 2, 0.0
            axes.vlines(x, 0, masses, color=INK, linewidth=float(np.clip(300 * size**0.5 / len(x), 0.6, 3)))
            axes.set_ylim(0, 1.05 * (top or masses.max()))
            return
        points, masses = _thinned(points, masses, MOST_DOTS_IN_SPACE if self.dimension == 3 else MOST_DOTS)
        scale = size * min(TOTAL_AREA / masses.sum(), LARGEST_AREA / (top or masses.max()))
        axes.scatter(
            *self._placed(points).T,
            s=scale * masses,
            color=INK,
            linewidths=0,
            zorder=2,
            label="barycenter",
            rasterized=len(masses) > 5000,
        )

    def backdrop(self, axes: Any, points: np.ndarray) -> None:
        axes.scatter(*self._placed(points).T, s=8, color=FAINT, linewidths=0, label="inputs")

    def cells(self, axes: Any, grid: Grid, values: np.ndarray, *, top: float = 0.0, power: float = 1) -> None:
        """A 1-D or 2-D grid of masses, as an area or as shades of grey."""
        top = top or values.max() or 1.0
        if self.dimension == 1:
            axes.stairs(values, edges(grid.axes[0]), fill=True, color=INK)
            axes.set_ylim(0, 1.05 * top)
            return
        down, across = map(edges, grid.axes)
        if not self.turned:
            down, across, values = across, down, values.swapaxes(0, 1)
        shades = {"cmap": "Greys", "norm": PowerNorm(power, 0, top)}
        shades = shades if values.ndim == 2 else {}
        if all(np.allclose(np.diff(e), e[1] - e[0], rtol=1e-6, atol=0) for e in (down, across)):
            # Unlike a mesh, an image is averaged when it has more cells than the page has pixels.
            axes.imshow(values, extent=(across[0], across[-1], down[-1], down[0]), aspect="auto", **shades)
        else:
            axes.pcolormesh(across, down, values, rasterized=True, **shades)

    def surface(self, axes: Any, mesh: Measure, masses: np.ndarray) -> None:
        """Masses on a mesh's vertices, as the density on its faces."""
        from matplotlib import colormaps
        from mpl_toolkits.mplot3d.art3d import Poly3DCollection

        assert mesh.header and mesh.header.faces is not None
        faces, corners = mesh.header.faces, mesh.points[mesh.header.faces]
        areas = np.linalg.norm(np.cross(*(corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)), axis=1)
        held, room = masses, np.bincount(faces.ravel(), np.repeat(areas, 3), len(masses))
        for _ in range(MESH_SMOOTHINGS if len(masses) > FINE_MESH else 0):
            held, room = (
                np.bincount(faces.ravel(), np.repeat(x[faces].mean(axis=1), 3), len(masses))
                for x in (held, room)
            )
        values = held[faces].sum(axis=1) / room[faces].sum(axis=1).clip(1e-300)
        if self._facing is None:  # Toward the first mass that is drawn, where it differs from an even one.
            x, y, z = (masses / (masses.sum() or 1) - room / room.sum()) @ mesh.points
            self._facing = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
        axes.view_init(*self._facing)
        colours = colormaps["viridis"](values / (values.max() or 1))
        axes.add_collection3d(
            Poly3DCollection(corners, facecolors=colours, edgecolors=colours, linewidths=0.2, rasterized=True)
        )

    def measure(self, axes: Any, measure: Measure, *, size: float = 1.0) -> None:
        if measure.header and measure.header.faces is not None:
            self.surface(axes, measure, measure.masses)
        elif measure.grid is not None and self.dimension <= 2:
            self.cells(axes, measure.grid, spread(measure.grid, measure.points, measure.masses))
        else:
            self.dots(axes, measure.points, measure.masses, size=size)

    def frame(self, axes: Any, *, labelled: bool = True) -> None:
        """Set the limits and labels, after drawing."""
        limits, labels = self.limits, self.labels
        if self.turned:
            limits, labels = [limits[1], limits[0][::-1]], labels[::-1]
        if self.map:
            limits = [(min(ends), max(ends)) for ends in limits]
        sides = np.abs([high - low for low, high in limits])
        # Axes in different units would squeeze the picture to a line.
        alike = sides.max() < 20 * sides.min()
        for letter, ends, label in zip("xyz", limits, labels, strict=False):
            getattr(axes, f"set_{letter}lim")(*ends)
            if labelled:
                getattr(axes, f"set_{letter}label")(label, parse_math=False)
        if self.dimension == 3:
            axes.locator_params(nbins=4)
            axes.set_box_aspect(sides if alike else None, zoom=0.85 if labelled else 1)
        elif self.dimension > 1 and alike:
            axes.set_aspect("equal")
        elif self.dimension == 1 and labelled:
            axes.set_ylabel("mass")
        if not labelled:
            axes.set(**{f"{letter}ticks": [] for letter in ("xyz" if self.dimension == 3 else "xy")})

    def _flat(self, points: np.ndarray) -> np.ndarray:
        return points if self.dimension <= 3 else (points - self._centre) @ self._directions.T

    def _placed(self, points: np.ndarray) -> np.ndarray:
        return points[:, ::-1] if self.turned else self._flat(points)


def visible(points: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The atoms heavy enough to be seen. A listed support may hold millions that are not."""
    seen = masses >= 1e-6 * masses.max()
    return (points, masses) if seen.all() else (points[seen], masses[seen])


def _span(ends: np.ndarray, least: float, most: float) -> tuple[float, float]:
    """From the grid's first cell to its last, widened for a given support that reaches outside it."""
    low, high = min(ends.min(), least), max(ends.max(), most)
    return (low, high) if ends[0] < ends[-1] else (high, low)


def _thinned(points: np.ndarray, masses: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `most` atoms, drawn in proportion to their mass."""
    if len(masses) <= most:
        return points, masses
    counts = np.random.default_rng(0).multinomial(most, masses / masses.sum())
    return points[counts > 0], counts[counts > 0] * (masses.sum() / most)


def _principal(clouds: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    points = np.concatenate([points for points, _ in clouds])
    shares = np.concatenate([masses / (masses.sum() or 1) for _, masses in clouds])
    centre = np.average(points, axis=0, weights=shares)
    found = np.linalg.svd((points - centre) * np.sqrt(shares)[:, None], full_matrices=False)[2][:2]
    return centre, np.pad(found, ((0, 2 - len(found)), (0, 0)))  # a single atom has only one direction
