"""What users pass to the API, under the rules that its files would get."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streambary.errors import InputError
from streambary.formats.read import layouts
from streambary.formats.read.alignment import aligned, leading
from streambary.formats.read.conversion import is_degrees, mixed_lengths
from streambary.formats.read.held import is_frame, is_labelled
from streambary.formats.read.measures import read_measures
from streambary.formats.read.sides import on_axes, over_support
from streambary.problem.checks import detached
from streambary.problem.constraints import Bounds
from streambary.problem.measure import Measure
from streambary.problem.roles import Labels
from streambary.problem.stacks import as_measures
from streambary.problem.support import as_support


def as_inputs(measures: Any) -> list[Measure]:
    """From a pandas table of atoms, xarray objects, or anything that `as_measures` takes."""
    listed = isinstance(measures, list | tuple) and measures and all(map(is_labelled, measures))
    if is_frame(measures):
        return read_measures(measures)
    if listed or is_labelled(measures):
        found = read_measures(measures)
        for m, measure in enumerate(found):
            measure.name = f"measure {m}"
        return found
    if hasattr(measures, "shape") and hasattr(measures, "dtype"):
        measures = detached(measures)
        layouts.question(measures, "The array", stack=True)
    return aligned(as_measures(measures))


def one_measure(value: Any) -> Measure:
    found = (
        read_measures(value)
        if is_frame(value) or "masses" in getattr(value, "data_vars", ())
        else read_measures(value, dim="none")
    )
    if len(found) != 1:
        raise InputError(
            f"The candidate holds {len(found)} measures, and a barycenter is one. Give it alone."
        )
    return found[0]


def on_inputs(measures: Sequence[Measure], terms: dict[str, Any]) -> dict[str, Any]:
    """The options of a problem, with its support and bounds laid on the measures' axes."""
    support, given = on_axes(terms.get("support", "free"), measures), terms.get("constraint")
    constraints = list(given) if isinstance(given, list | tuple) else [given]
    if not any(isinstance(each, Bounds) for each in constraints):
        return terms | {"support": support}
    rows = as_support(support, measures)
    laid = [
        replace(c, lower=over_support(c.lower, measures, rows), upper=over_support(c.upper, measures, rows))
        if isinstance(c, Bounds)
        else c
        for c in constraints
    ]
    return terms | {"support": support, "constraint": laid}


def question_geometry(measures: Sequence[Measure]) -> None:
    """For a cost that takes coordinates as lengths in flat space."""
    labels = Labels.of(leading(measures))
    if mixed_lengths(labels.units):
        listed = ", ".join(
            f"{name} in {unit}" for name, unit in zip(labels.names, labels.units, strict=True) if unit
        )
        warnings.warn(
            f"The coordinates have different units of length ({listed}), and the cost adds them as they "
            "stand. Convert them to one.",
            stacklevel=3,
        )
    k = labels.place("lon")
    if k is None or (labels.units[k] and not is_degrees(labels.units[k])):
        return
    ends = [(x.min(), x.max()) for x in (_coordinate(m, k) for m in measures)]
    if np.ptp(ends) > 180:
        warnings.warn(
            f"There is mass at the longitudes {np.min(ends):g} and {np.max(ends):g}. The short way "
            "between them crosses the seam, and this cost takes the long one. With --support input, give "
            '--cost sphere or periodic:P (cost="sphere" or Periodic). Or shift the longitudes.',
            stacklevel=3,
        )


def _coordinate(measure: Measure, k: int) -> np.ndarray:
    if measure.grid and measure.made_of_cells:
        stride = int(np.prod(measure.grid.shape[k + 1 :]))
        return measure.grid.axes[k][measure.cells() // stride % measure.grid.shape[k]]
    return measure.points[measure.masses > 0, k]
