"""Pictures of a barycenter. Figures are built without pyplot, so no backend or global state is touched."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

if TYPE_CHECKING:
    from streambary.problem.measure import Grid
    from streambary.result import Result

INK = "#14284b"
FAINT = "#c3c9d1"
# Marker areas in square points: the ink shared by all atoms, and the most that one may take.
TOTAL_AREA = 9000.0
LARGEST_AREA = 120.0
MOST_INPUT_ATOMS = 20_000


def plot_result(result: Result) -> Figure:
    """Draw the barycenter, in any dimension.

    Atoms off a grid are dots whose area is their mass: binning them into the input's pixels would blur
    what a free support has resolved. On images, coordinate 0 runs down. Above three dimensions the atoms
    are projected on their two principal axes.
    """
    dimension = result.points.shape[1]
    figure = Figure(figsize=(7, 4.2) if dimension == 1 else (6.4, 6.4), layout="constrained")
    axes = figure.add_subplot(projection="3d" if dimension == 3 else None)
    if dimension == 1:
        _draw_line(axes, result)
    elif dimension == 2 and result.grid is not None:
        _draw_image(axes, result, result.grid)
    elif dimension == 2:
        _draw_cloud(axes, result)
    elif dimension == 3:
        _draw_volume(axes, result)
    else:
        _draw_projection(axes, result)
    axes.set_title(_title(result), fontsize=10)
    return figure


def _title(result: Result) -> str:
    count = len(result.measures)
    title = f"Barycenter of {count:,} measure{'' if count == 1 else 's'}"
    if result.gap is not None:
        title += f", gap {result.gap:.1e}"
    return title if result.status == "converged" else f"{title} ({result.status.replace('_', ' ')})"


def _atoms(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The atoms heavy enough to be seen. A listed support may hold millions that are not."""
    seen = result.masses >= 1e-6 * result.masses.max()
    return result.points[seen], result.masses[seen]


def _dots(axes: Any, points: np.ndarray, masses: np.ndarray) -> None:
    scale = min(TOTAL_AREA / masses.sum(), LARGEST_AREA / masses.max())
    axes.scatter(*points.T, s=scale * masses, color=INK, linewidths=0, zorder=2, label="barycenter")


def _draw_line(axes: Axes, result: Result) -> None:
    points, masses = _atoms(result)
    width = float(np.clip(300 / len(points), 0.6, 3))
    axes.vlines(points[:, 0], 0, masses, color=INK, linewidth=width)
    if result.grid is not None:
        axes.update_datalim([(result.grid.axes[0].min(), 0), (result.grid.axes[0].max(), 0)])
        axes.autoscale_view()
    axes.set_ylim(bottom=0)
    axes.set_xlabel(_labels(result)[0], parse_math=False)
    axes.set_ylabel("mass")


def _draw_image(axes: Axes, result: Result, grid: Grid) -> None:
    down, across = (_edges(axis) for axis in grid.axes)
    points, masses = _atoms(result)
    if result.on_grid:
        axes.pcolormesh(across, down, result.masses.reshape(grid.shape), cmap="Greys", vmin=0)
    else:
        _dots(axes, points[:, ::-1], masses)
    axes.set_xlim(*_span(across, points[:, 1]))
    axes.set_ylim(*_span(down, points[:, 0])[::-1])
    # Axes in different units would squeeze the picture to a line.
    if 1 / 20 < np.ptp(down) / np.ptp(across) < 20:
        axes.set_aspect("equal")
    axes.set_ylabel(grid.dims[0], parse_math=False)
    axes.set_xlabel(grid.dims[1], parse_math=False)


def _edges(centres: np.ndarray) -> np.ndarray:
    if np.ptp(centres) == 0:
        return centres[0] + np.linspace(-0.5, 0.5, len(centres) + 1)
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _span(edges: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """From the grid's first cell to its last, widened for a given support that reaches outside it."""
    low, high = min(edges.min(), values.min()), max(edges.max(), values.max())
    return (low, high) if edges[0] < edges[-1] else (high, low)


def _draw_cloud(axes: Axes, result: Result) -> None:
    inputs = np.concatenate([measure.points[measure.masses > 0] for measure in result.measures])
    inputs = inputs[:: 1 + len(inputs) // MOST_INPUT_ATOMS]
    axes.scatter(inputs[:, 0], inputs[:, 1], s=8, color=FAINT, linewidths=0, label="inputs")
    _dots(axes, *_atoms(result))
    axes.set_aspect("equal", adjustable="datalim")
    axes.set(xlabel="x", ylabel="y")
    axes.figure.legend(loc="outside lower center", ncols=2, frameon=False)


def _draw_volume(axes: Any, result: Result) -> None:
    _dots(axes, *_atoms(result))
    for axis, label in zip((axes.xaxis, axes.yaxis, axes.zaxis), _labels(result), strict=True):
        axis.set_label_text(label, parse_math=False)
    axes.set_box_aspect(None, zoom=0.88)


def _draw_projection(axes: Axes, result: Result) -> None:
    points, masses = _atoms(result)
    centred = points - np.average(points, axis=0, weights=masses)
    directions = np.linalg.svd(centred * np.sqrt(masses)[:, None], full_matrices=False)[2][:2]
    flat = np.zeros((len(points), 2))  # a single atom has only one direction
    flat[:, : len(directions)] = centred @ directions.T
    _dots(axes, flat, masses)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set(xlabel=f"principal axis 1 of {points.shape[1]}", ylabel="principal axis 2")


def _labels(result: Result) -> tuple[str, ...]:
    return ("x", "y", "z") if result.grid is None else result.grid.dims
