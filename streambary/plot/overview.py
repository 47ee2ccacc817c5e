"""A run on one page: the inputs beside the barycenter, and the bounds against time."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from streambary.plot.barycenter import draw_barycenter
from streambary.plot.view import INK, Page, View
from streambary.problem.outcome import Outcome

MOST_INPUTS = 12
LOWER = "#c8641e"


def draw_overview(outcome: Outcome, weights: np.ndarray, history: Any, tol: float) -> Figure:
    """`history` is a dataset of the time and the bounds."""
    count = len(outcome.measures)
    shown = np.linspace(0, count - 1, min(count, MOST_INPUTS)).round().astype(int).tolist()
    atoms = [(m.points, m.masses) for m in (outcome.measures[m] for m in shown)]
    view = View(outcome.measures, outcome.grid, [*atoms, (outcome.points, outcome.masses)])
    figure = Page(figsize=(11, 8), layout="constrained")
    cells = figure.add_gridspec(2, 2, height_ratios=(2, 1))
    inputs, answer, bounds, gap = (figure.add_subfigure(cells[k]) for k in range(4))
    draw_barycenter(view.add_axes(answer), view, outcome, size=0.6)
    _draw_inputs(inputs, view, outcome, weights, shown)
    _draw_history(bounds.add_subplot(), gap.add_subplot(), outcome, history, tol)
    return figure


def _draw_inputs(panel: Any, view: View, outcome: Outcome, weights: np.ndarray, shown: list[int]) -> None:
    count, columns = len(outcome.measures), math.ceil(len(shown) ** 0.5)
    panel.suptitle("Inputs" if count == len(shown) else f"{len(shown)} of {count:,} inputs", fontsize=10)
    for place, m in enumerate(shown, start=1):
        axes, measure = (
            view.add_axes(panel, math.ceil(len(shown) / columns), columns, place),
            outcome.measures[m],
        )
        view.measure(axes, measure, size=0.7 / columns**2)
        view.frame(axes, labelled=False)
        name, room = " ".join((measure.name or f"measure {m}").split()), 72 // columns
        # Names are often paths, which differ at the end.
        title = name if len(name) <= room else "…" + name[1 - room :]
        if np.ptp(weights) > 0:
            title += f"\nweight {weights[m]:.3g}"
        axes.set_title(title, fontsize=7, parse_math=False)


def _draw_history(bounds: Any, gap: Any, outcome: Outcome, history: Any, tol: float) -> None:
    # The history skips steps that move no bound, so it may end before the run does.
    time = np.append(history["time"].values, outcome.summary["seconds"])
    upper = np.append(history["objective"].values, np.array(outcome.summary["objective"], float))
    lower = np.append(history["lower_bound"].values, np.array(outcome.summary["lower_bound"], float))
    upper[~np.isfinite(upper)] = np.nan
    lower[~np.isfinite(lower)] = np.nan
    style = {"drawstyle": "steps-post", "marker": "." if len(time) < 100 else None}
    for values, label, colour in ((upper, "objective", INK), (lower, "lower bound", LOWER)):
        if np.isfinite(values).any():
            bounds.plot(time, values, color=colour, label=label, **style)
    gaps = np.divide((upper - lower).clip(0), upper, out=upper - upper + 0 * lower, where=upper > 0)
    if outcome.summary["gap"] is not None:
        gaps[-1] = outcome.summary["gap"]
    if np.isfinite(gaps).any():
        # A gap of zero has no place on a log scale.
        gap.plot(time, np.maximum(gaps, 1e-16), color=INK, label="gap", **style)
    if "residual" in history and (residuals := history["residual"].values).size:
        kept = np.isfinite(residuals)
        gap.plot(time[:-1][kept], np.maximum(residuals[kept], 1e-16), ".:", color=LOWER, label="residual")
    if gap.lines:
        gap.set_yscale("log")
        if tol > 0:
            gap.axhline(tol, color="grey", linestyle="--", linewidth=0.8, label="target")
    bounds.ticklabel_format(axis="y", useOffset=False)
    low, high = bounds.get_ylim()
    if high - low < 1e-6 * high:  # Bounds that meet at once would be magnified to their rounding error.
        bounds.set_ylim(0.99 * high, 1.01 * high)
    missing = " (no feasible answer yet)" if outcome.summary["objective"] is None else ""
    missing = missing or (" (no lower bound)" if outcome.summary["lower_bound"] is None else "")
    for axes, title in ((bounds, "Bounds on the optimum"), (gap, "Relative gap")):
        axes.set_title(title + missing, fontsize=10)
        axes.set(xlabel="seconds", xlim=(0, 1.03 * time.max() or 1))
        if axes.lines:
            axes.legend(frameon=False, fontsize=8)
        else:
            axes.set_yticks([])
