"""The barycenter alone."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from streambary.plot.view import Page, View
from streambary.problem.axes import spread
from streambary.problem.density import are_dense
from streambary.problem.measure import Grid
from streambary.problem.outcome import Outcome

MOST_INPUT_ATOMS = 20_000
# Points count as a lattice if they fill at least this share of it.
LEAST_FILL = 0.1


def plot_result(result: Outcome) -> Figure:
    """Draw the barycenter, in any dimension. Behind that of 2-D clouds, the inputs are a faint backdrop."""
    outcome = Outcome.of(result)
    dimension, atoms = outcome.points.shape[1], [(outcome.points, outcome.masses)]
    figure = Page(figsize=(7, 4.2) if dimension == 1 else (6.4, 6.4), layout="constrained")
    backdrop = dimension == 2 and outcome.sheet is None and _lattice(outcome) is None
    if backdrop:
        inputs = np.concatenate([measure.points[measure.masses > 0] for measure in outcome.measures])
        inputs = inputs[:: 1 + len(inputs) // MOST_INPUT_ATOMS]
        atoms.append((inputs, np.ones(len(inputs))))
    if outcome.on_mesh() is not None:
        atoms.append((outcome.measures[0].points, np.ones(len(outcome.measures[0].masses))))
    view = View(outcome.measures, outcome.sheet if isinstance(outcome.sheet, Grid) else None, atoms)
    axes = view.add_axes(figure)
    if backdrop:
        view.backdrop(axes, inputs)
    draw_barycenter(axes, view, outcome)
    if backdrop:
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def draw_barycenter(axes: Any, view: View, outcome: Outcome, *, size: float = 1.0) -> None:
    """Between drawings of lines or dots, exact atoms are dots: pixels would blur what they have resolved."""
    if len(outcome.channels) == 3 and isinstance(outcome.sheet, Grid) and view.dimension == 2:
        colours = outcome.pixels()
        header = outcome.measures[0].header
        view.cells(axes, outcome.sheet, (colours / ((header and header.white) or colours.max())).clip(0, 1))
    elif (
        outcome.patches
        and isinstance(outcome.sheet, Grid)
        and view.dimension <= 2
        and are_dense(outcome.measures)
    ):
        view.cells(axes, outcome.sheet, outcome.density())
    elif (masses := outcome.on_mesh()) is not None:
        view.surface(axes, outcome.measures[0], masses)
    elif outcome.on_grid and outcome.grid is not None and view.dimension <= 2:
        view.cells(axes, outcome.grid, outcome.masses.reshape(outcome.grid.shape))
    elif lattice := _lattice(outcome):
        view.cells(axes, lattice, _density(outcome, lattice))
    else:
        view.dots(axes, outcome.points, outcome.masses, size=size)
    view.frame(axes)
    axes.set_title(_title(outcome), fontsize=10)


def _lattice(outcome: Outcome) -> Grid | None:
    """The lattice that an entropic answer fills. As dots, its even rows would beat against the pixels."""
    if not outcome.smooth or outcome.points.shape[1] > 2:
        return None
    axes = [np.unique(x) for x in outcome.points.T]
    if min(map(len, axes)) < 8 or len(outcome.points) < LEAST_FILL * math.prod(map(len, axes)):
        return None
    cells = [np.ptp(axis) / np.diff(axis).min() + 1 for axis in axes]
    if len(outcome.points) < LEAST_FILL * math.prod(cells):
        return None
    return Grid.of([np.linspace(a[0], a[-1], round(n)) for a, n in zip(axes, cells, strict=True)])


def _density(outcome: Outcome, lattice: Grid) -> np.ndarray:
    """Averaged over one cell of the inputs' grid, whose period is otherwise printed on a finer lattice."""
    from scipy.ndimage import uniform_filter

    values = spread(lattice, outcome.points, outcome.masses)
    if outcome.grid is None:
        return values
    widths = [
        max(1, round(np.abs(np.diff(coarse)).min() / (fine[1] - fine[0]))) if len(coarse) > 1 else 1
        for coarse, fine in zip(outcome.grid.axes, lattice.axes, strict=True)
    ]
    return uniform_filter(values, widths, mode="nearest").clip(0)


def _title(outcome: Outcome) -> str:
    count = len(outcome.measures)
    title = f"Barycenter of {count:,} measure{'' if count == 1 else 's'}"
    if outcome.summary["objective"] is None:
        title += ", not yet feasible"
    elif outcome.summary["gap"] is not None:
        title += f", gap {outcome.summary['gap']:.1e}"
    return (
        title
        if outcome.summary["status"] == "converged"
        else f"{title} ({outcome.summary['status'].replace('_', ' ')})"
    )
