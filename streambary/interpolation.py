"""A morph between measures: the barycenters of each neighbouring pair, as the weight moves across."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from streambary.api import barycenter
from streambary.errors import InputError, StreambaryError
from streambary.evaluation import pinned_run
from streambary.formats.read.colours import coloured_inputs, refuse_split
from streambary.formats.read.objects import question_geometry
from streambary.formats.read.sides import on_axes
from streambary.methods.transport.exact import transport
from streambary.methods.transport.pinned import pinned_if_large
from streambary.problem.atoms import unit
from streambary.problem.axes import given_names
from streambary.problem.checks import number, whole
from streambary.problem.costs import SQUARED, Power
from streambary.problem.density import Frame, Plan, are_dense, from_plans, on_line
from streambary.problem.measure import Grid, Measure
from streambary.problem.metrics import Graph, Metric
from streambary.problem.problem import Problem
from streambary.problem.sheets import Sheet
from streambary.problem.support import Support, as_support, common_grid
from streambary.problem.unbalanced import KL, TV

FRAMES_A_PAIR = 20
# A frame on fewer points is solved before a progress line could be read.
QUIET_ROWS = 20_000


def interpolate(
    measures: Any,
    frames: int | None = None,
    *,
    support: Any = "free",
    cost: Any = "sqeuclidean",
    unbalanced: TV | KL | None = None,
    tol: float = 1e-4,
    progress: bool | None = None,
) -> list[Measure]:
    """The frames of a morph through two or more measures in turn, each of mass 1.

    measures: as for `barycenter`. Each is itself a frame, and the others are shared evenly among the pairs.
    frames: how many in all. By default 20 for each pair, and one more.
    support: on "free" support the frames come from one transport for each pair, which is exact, or within
        the gap `tol` between large measures. With "input" or points, each frame is solved to `tol`.
    cost, unbalanced: as for `barycenter`. With either, each frame is solved to `tol`. With `unbalanced`, the
        frames have the masses that the model gives them.
    progress: show the progress of large solves; by default in a terminal or a notebook.
    """
    (inputs, split), tol = coloured_inputs(measures, None), number(tol, "tol", zero=True)
    if len(inputs) < 2:
        raise InputError("A morph needs two or more measures, and there is one. Give another.")
    count = FRAMES_A_PAIR * (len(inputs) - 1) + 1 if frames is None else whole(frames, "frames")
    if count < len(inputs):
        raise InputError(
            f"Each of the {len(inputs):,} measures is a frame, so {count} is too few. "
            f"Ask for {len(inputs):,} frames or more."
        )
    refuse_split(split, "interpolate")
    if not isinstance(cost, str | Power | Metric | Graph):
        raise InputError("A morph needs a cost between points, not matrices. Name one, or use `barycenter`.")
    if isinstance(cost, str | Power):
        question_geometry(inputs)
    rows = as_support(on_axes(support, inputs), inputs)
    # On the inputs' own grid, the solver finds costs an axis at a time.
    listed = "free" if rows is None else "input" if rows.grid and common_grid(inputs) else rows.points
    terms = {"support": listed, "cost": cost, "unbalanced": unbalanced, "tol": tol}
    is_straight = rows is None and not unbalanced and cost in ("sqeuclidean", SQUARED)
    keys = np.linspace(0, count - 1, len(inputs)).round().astype(int)
    found: list[Measure] = []
    for pair, steps in zip(itertools.pairwise(inputs), np.diff(keys), strict=True):
        times = np.linspace(0, 1, steps + 1)[1 if found else 0 :]
        found += (
            _displaced(*pair, times, tol, progress)
            if is_straight
            else _solved(pair, times, rows, terms, progress)
        )
    names = given_names(inputs, None)
    for index, own in enumerate(found):
        own.name, own.axes = f"frame {index}", names
    return found


def _solved(
    pair: tuple[Measure, Measure],
    times: np.ndarray,
    rows: Support | None,
    terms: dict[str, Any],
    progress: bool | None,
) -> Iterator[Measure]:
    holds_inputs = isinstance(terms["support"], str)
    size = rows.size if rows else sum(len(measure.masses) for measure in pair)
    for t in times:
        if t in (0, 1) and holds_inputs:
            yield _trimmed(pair[int(t)], keeps_mass=bool(terms["unbalanced"]))
            continue
        result = barycenter(
            pair, weights=[1 - t, t], **terms, progress=progress if size > QUIET_ROWS else False
        )
        if result.status == "interrupted":
            raise StreambaryError("Interrupted before the morph was complete.")
        used = result.masses > 0
        if not used.any() and not holds_inputs:
            raise InputError(
                "A frame is empty, since its points are too far from the measures. Raise TV's price."
            )
        if not used.any():  # This happens only at equal weights, where either measure is as good.
            yield _trimmed(pair[0], keeps_mass=True)
            continue
        frame = Frame(result.points[used], result.masses[used])
        frame.grid, frame.header = (rows.grid, None) if rows else (None, pair[0].header)
        if holds_inputs and are_dense(pair) and common_grid(pair):  # At once: the result may hold a store.
            frame.patches = partial(_given, result.density())
        yield frame


def _displaced(
    first: Measure, last: Measure, times: np.ndarray, tol: float, progress: bool | None
) -> Iterator[Measure]:
    """McCann's interpolation: each piece of the optimal plan moves along a straight line."""
    start, end = _trimmed(first), _trimmed(last)
    if ((times > 0) & (times < 1)).any():
        sources, targets, masses = _pieces(start, end, tol, progress)
    for t in times:
        if t in (0, 1):
            yield end if t else start
            continue
        frame = Frame(start.points[sources] + t * (end.points[targets] - start.points[sources]), masses)
        frame.header = start.header
        if start.grid and end.grid:
            rows = np.arange(len(masses))
            plans = Plan(start, 1 - t, rows, sources, masses), Plan(end, t, rows, targets, masses)
            frame.patches = partial(_patches, frame.points, plans)
        yield frame


def _patches(points: np.ndarray, plans: tuple[Plan, Plan], sheet: Sheet) -> np.ndarray:
    if isinstance(sheet, Grid) and len(sheet.shape) == 1:
        return on_line(sheet, [plan.measure for plan in plans], np.array([plan.weight for plan in plans]))
    return from_plans(sheet, points, plans[0].mass, plans)


def _given(values: np.ndarray, sheet: Sheet) -> np.ndarray:
    return values


def _pieces(start: Measure, end: Measure, tol: float, progress: bool | None) -> tuple[np.ndarray, ...]:
    """A plan's entries: the atoms that each joins, and its mass. Every frame has the plan's relative gap."""
    if tol and (large := pinned_if_large(Problem.build([end]), start.points, np.array(start.masses))):
        entries = pinned_run(large[0], tol, progress).plan(0).tocoo()
        return large[1][entries.row], entries.col, entries.data
    plan = transport(start.points, np.array(start.masses), end.points, np.array(end.masses))
    return plan.row, plan.column, plan.mass


def _trimmed(measure: Measure, keeps_mass: bool = False) -> Measure:
    used = measure.masses > 0
    found = Measure(measure.points[used], (measure.masses if keeps_mass else unit(measure.masses))[used])
    found.grid, found.header = measure.grid, measure.header
    return found
