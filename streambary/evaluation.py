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
from streambary.methods.mam import MAM
from streambary.methods.transport.exact import exact_plan, partial_cost
from streambary.methods.transport.pinned import held_at, pinned_if_large
from streambary.problem.atoms import unit
from streambary.problem.checks import number
from streambary.problem.costs import NoArc, Power
from streambary.problem.measure import Grid, Measure
from streambary.problem.metrics import Graph, Paths
from streambary.problem.problem import Problem
from streambary.problem.roles import Labels
from streambary.problem.sheets import PLACED, common_sheet, north_up
from streambary.problem.support import as_support
from streambary.problem.unbalanced import KL, TV
from streambary.result import Result
from streambary.run import session
from streambary.run.job import Job


def evaluate(
    measure: Measure | Result,
    measures: Any,
    weights: Any = None,
    *,
    cost: Any = "sqeuclidean",
    unbalanced: TV | KL | None = None,
    tol: float = session.TOL,
    progress: bool | None = None,
) -> float:
    """Σ_m α_m W₂²(measure, ν_m), or the same for another cost, with every measure scaled to 1.

    With `unbalanced` it is that model's objective, with all masses as given. A `Result` of the default method
    brings its own model. Arcs of infinite cost that cannot be avoided give inf.

    It is exact, except under `KL`, and where both sides have thousands of atoms in up to three dimensions.
    Then it is the cost of feasible plans, proven to be within `tol`, and a warning says so. `tol=0` is as
    exact as can be, at any price.
    """
    found, gap = evaluated(measure, measures, weights, cost, tol, progress, unbalanced)
    if gap:
        by_kl = isinstance(_model(measure, unbalanced), KL)
        cause = "KL has no exact transport" if by_kl else "The measures are too large for exact transport"
        warnings.warn(
            f"{cause}, so this is at most {gap:.1e} of itself above the exact cost. Lower `tol` (--tol) for "
            "a closer figure, or give 0 to wait for the closest.",
            stacklevel=2,
        )
    return found


def evaluated(
    measure: Measure | Result,
    measures: Any,
    weights: Any,
    cost: Any,
    tol: float,
    progress: bool | None,
    model: TV | KL | None = None,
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
    points, model = _points(measure, inputs), _model(measure, model)
    if isinstance(cost, Graph):
        inputs = on_first_mesh(inputs)
        cost = _placed(cost, points, inputs, isinstance(measure, Result))
    try:
        problem = Problem.build(inputs, weights=weights, support=points, cost=cost, unbalanced=model)
    except NoArc:
        return np.inf, 0.0
    if isinstance(problem.cost, Power):
        question_geometry(inputs)
    used = np.flatnonzero(measure.masses)
    if model and not len(used):
        return float(problem.marginals.price * problem.weights @ problem.totals), 0.0
    rows, measures = problem.rows.subset(used), range(problem.count)
    masses = (measure.masses if model else unit(measure.masses))[used]
    large = pinned_if_large(problem, rows.points, masses) if tol or isinstance(model, KL) else None
    if large or isinstance(model, KL):
        held = large[0] if large else held_at(problem, problem.rows, np.array(measure.masses))
        result = pinned_run(held, tol, progress)
        return result.objective, result.gap or 0.0
    if isinstance(model, TV):
        return float(
            problem.weights @ [partial_cost(problem, m, rows, masses, model.price) for m in measures]
        ), 0.0
    return float(problem.weights @ [exact_plan(problem, m, rows, masses).cost for m in measures]), 0.0


def _placed(graph: Graph, points: np.ndarray, inputs: list[Measure], solved: bool) -> Paths:
    """The graph with its vertices, which a matrix of edges only numbers.

    A result lists them in order. So may a bare candidate, or the inputs, and then the two have to agree.
    """
    listed: Any = as_support("input", inputs)
    size = np.shape(graph.edges)[:1]
    if solved or size != (listed.size,):
        return graph.on(points)
    whole = listed.grid or all(np.array_equal(m.points, listed.points) for m in inputs)
    if whole or np.array_equal(points, listed.points):
        return graph.on(listed.points)
    mend = (
        "Give the Result itself, or let every measure list all the vertices in order, with zeros for masses."
    )
    if size == (len(points),):
        raise InputError(
            f"The candidate and the measures list the graph's vertices in different orders. {mend}"
        )
    if not np.array_equal(listed.points, np.unique(listed.points, axis=0)):
        warnings.warn(
            f"The graph's vertices are taken in the order in which the measures first list them. {mend}",
            stacklevel=4,
        )
    return graph.on(listed.points)


def _model(measure: Measure | Result, given: TV | KL | None) -> TV | KL | None:
    if given is None and isinstance(measure, Result) and measure.method == MAM.name:
        return measure.unbalanced
    return given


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


def pinned_run(problem: Problem, tol: float, progress: bool | None) -> Result:
    """The default method on a problem whose barycenter is held."""
    settings = session.Settings.checked(tol=tol, progress=progress)
    result = session.solve(Job(problem, MAM()), None, settings, Result)
    if result.status == "interrupted":
        raise StreambaryError("Interrupted before the transport was found.")
    return result
