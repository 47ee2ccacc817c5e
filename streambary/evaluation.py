"""Transport from a given measure: exact where that is quick, and otherwise by the default method."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from streambary.errors import InputError, StreambaryError
from streambary.formats.read.alignment import Change, leading, on_first_mesh
from streambary.formats.read.colours import coloured_inputs, refuse_split
from streambary.formats.read.held import is_frame, is_labelled
from streambary.formats.read.objects import one_measure, question_geometry
from streambary.methods.transport.exact import DENSE, exact_plan
from streambary.methods.working_set import MAM
from streambary.problem.atoms import unit
from streambary.problem.checks import number
from streambary.problem.costs import Power
from streambary.problem.levels import has_levels
from streambary.problem.measure import Grid, Measure
from streambary.problem.metrics import Graph
from streambary.problem.problem import Problem
from streambary.problem.regions import Pinned
from streambary.problem.roles import Labels
from streambary.problem.sheets import PLACED, common_sheet, north_up
from streambary.problem.support import Support, as_support
from streambary.result import Result
from streambary.run import session
from streambary.run.job import Job

# The network simplex takes about ten seconds for this many arcs, and grows faster than they do.
EXACT_ARCS = 30_000_000


def evaluate(
    measure: Measure | Result,
    measures: Any,
    weights: Any = None,
    *,
    cost: Any = "sqeuclidean",
    tol: float = session.TOL,
    progress: bool | None = None,
) -> float:
    """Σ_m α_m W₂²(measure, ν_m), or the same for another cost, with every measure scaled to 1.

    It is exact unless both sides have thousands of atoms in two or three dimensions. Then it is the cost of
    feasible plans, proven to be within `tol`, and a warning says so. `tol=0` is exact at any price.
    """
    found, gap = evaluated(measure, measures, weights, cost, tol, progress)
    if gap:
        warnings.warn(
            f"The measures are too large for exact transport, so this is at most {gap:.1e} of itself above "
            "the exact cost. Lower `tol` (--tol) for a closer figure, or give 0 to wait for the exact one.",
            stacklevel=2,
        )
    return found


def evaluated(
    measure: Measure | Result, measures: Any, weights: Any, cost: Any, tol: float, progress: bool | None
) -> tuple[float, float]:
    """The cost, and its gap, which is 0 if it is exact."""
    if is_labelled(measure) or is_frame(measure):
        measure = one_measure(measure)
    if not isinstance(measure, Measure | Result):
        raise InputError(f"The candidate is a {type(measure).__name__}. Wrap it as Measure(points, masses).")
    (inputs, split), tol = coloured_inputs(measures, None), number(tol, "tol", zero=True)
    refuse_split(split, "evaluate")
    if measure.points.shape[1] != inputs[0].dimension:
        raise InputError(
            f"The candidate is {measure.points.shape[1]}-D, but the measures are {inputs[0].dimension}-D. "
            "Give points of one dimension."
        )
    points = _points(measure, inputs)
    if isinstance(cost, Graph):  # A result lists all its vertices, and a bare candidate may not.
        inputs = on_first_mesh(inputs)
        own: Any = as_support("input", inputs)
        fits = not isinstance(measure, Result) and np.shape(cost.edges)[:1] == (own.size,)
        cost = cost.on(own.points if fits else points)
    problem = Problem.build(inputs, weights=weights, support=points, cost=cost)
    if isinstance(problem.cost, Power):
        question_geometry(inputs)
    used = np.flatnonzero(measure.masses)
    rows, masses = problem.rows.subset(used), unit(measure.masses)[used]
    if tol and too_large(problem, len(used)):
        result = pinned_run(problem, rows.points, masses, tol, progress)
        return result.objective, result.gap or 0.0
    return float(
        sum(w * exact_plan(problem, m, rows, masses).cost for m, w in enumerate(problem.weights))
    ), 0.0


def _points(candidate: Measure | Result, inputs: list[Measure]) -> np.ndarray:
    """In the inputs' coordinates. An image or bare array with the shape of their cells lies on those."""
    first = leading(inputs)
    own = leading(candidate.measures) if isinstance(candidate, Result) else candidate
    sheet, placed = common_sheet(inputs), first.header and first.header.kind in PLACED
    if own is candidate and own.grid and own.header and sheet and placed and not Labels.of(own).units[0]:
        cells = np.arange(sheet.size).reshape(sheet.shape)
        cells = north_up(cells, sheet, first) if own.header.kind == "picture" else cells
        if own.grid.dims == Grid.of(own.grid.axes).dims and own.grid.shape == cells.shape:
            return sheet.points(cells.ravel()[own.cells()])
    return Change.between(Labels.of(own), Labels.of(first), "the candidate").points(candidate.points)


def too_large(problem: Problem, rows: int) -> bool:
    """Whether exact transport from this many rows is slow, and levels can stand in for it."""
    slow = rows * int(problem.sizes.max()) > DENSE and rows * len(problem.masses) > EXACT_ARCS
    return slow and (problem.dimension > 1 or not problem.squared) and has_levels(problem)


def pinned_run(
    problem: Problem, points: np.ndarray, masses: np.ndarray, tol: float, progress: bool | None
) -> Result:
    """The default method with its barycenter held at these masses. The result's points may be more."""
    support, grid = Support(points), problem.grid
    if grid and np.array_equal(grid.points(cells := grid.locate(points)), points):
        support, masses = Support(grid), np.bincount(cells, masses, grid.size)
    pinned = Problem(problem.inputs, problem.given_weights, support, cost=problem.cost, region=Pinned(masses))
    result = session.solve(
        Job(pinned, MAM()), None, session.Settings.checked(tol=tol, progress=progress), Result
    )
    if result.status == "interrupted":
        raise StreambaryError("Interrupted before the transport was found.")
    return result
