"""The barycenter alone."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from streambary.axes import spread
from streambary.plot.view import Page, View
from streambary.problem.measure import Grid

if TYPE_CHECKING:
    from streambary.result import Result

MOST_INPUT_ATOMS = 20_000
# Points count as a lattice if they fill at least this share of it.
LEAST_FILL = 0.1


def plot_result(result: Result) -> Figure:
    """Draw the barycenter, in any dimension. Behind that of 2-D clouds, the inputs are a faint backdrop."""
    dimension, atoms = result.points.shape[1], [(result.points, result.masses)]
    figure = Page(figsize=(7, 4.2) if dimension == 1 else (6.4, 6.4), layout="constrained")
    backdrop = dimension == 2 and result.grid is None and _lattice(result) is None
    if backdrop:
        inputs = np.concatenate([measure.points[measure.masses > 0] for measure in result.measures])
        inputs = inputs[:: 1 + len(inputs) // MOST_INPUT_ATOMS]
        atoms.append((inputs, np.ones(len(inputs))))
    view = View(result.measures, result.grid, atoms)
    axes = view.add_axes(figure)
    if backdrop:
        view.backdrop(axes, inputs)
    draw_barycenter(axes, view, result)
    if backdrop:
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def draw_barycenter(axes: Any, view: View, result: Result, *, size: float = 1.0) -> None:
    """Exact atoms off the grid are dots: binning them into pixels would blur what they have resolved."""
    if result.on_grid and result.grid is not None and view.dimension <= 2:
        view.cells(axes, result.grid, result.masses.reshape(result.grid.shape))
    elif lattice := _lattice(result):
        view.cells(axes, lattice, _density(result, lattice))
    else:
        view.dots(axes, result.points, result.masses, size=size)
    view.frame(axes)
    axes.set_title(_title(result), fontsize=10)


def _lattice(result: Result) -> Grid | None:
    """The lattice that an entropic answer fills. As dots, its even rows would beat against the pixels."""
    if not result.smooth or result.points.shape[1] > 2:
        return None
    axes = [np.unique(x) for x in result.points.T]
    if min(map(len, axes)) < 8 or len(result.points) < LEAST_FILL * math.prod(map(len, axes)):
        return None
    cells = [np.ptp(axis) / np.diff(axis).min() + 1 for axis in axes]
    if len(result.points) < LEAST_FILL * math.prod(cells):
        return None
    return Grid.of([np.linspace(a[0], a[-1], round(n)) for a, n in zip(axes, cells, strict=True)])


def _density(result: Result, lattice: Grid) -> np.ndarray:
    """Averaged over one cell of the inputs' grid, whose period is otherwise printed on a finer lattice."""
    from scipy.ndimage import uniform_filter

    values = spread(lattice, result.points, result.masses)
    if result.grid is None:
        return values
    widths = [
        max(1, round(np.abs(np.diff(coarse)).min() / (fine[1] - fine[0]))) if len(coarse) > 1 else 1
        for coarse, fine in zip(result.grid.axes, lattice.axes, strict=True)
    ]
    return uniform_filter(values, widths, mode="nearest").clip(0)


def _title(result: Result) -> str:
    count = len(result.measures)
    title = f"Barycenter of {count:,} measure{'' if count == 1 else 's'}"
    if result.objective == math.inf:
        title += ", not yet feasible"
    elif result.gap is not None:
        title += f", gap {result.gap:.1e}"
    return title if result.status == "converged" else f"{title} ({result.status.replace('_', ' ')})"
