"""A morph between measures: the barycenters of each neighbouring pair, as the weight moves across."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from streambary.api import barycenter
from streambary.axes import given_names
from streambary.errors import InputError, StreambaryError
from streambary.methods.transport import transport
from streambary.problem.checks import number, whole
from streambary.problem.measure import Measure
from streambary.problem.problem import unit
from streambary.problem.stacks import as_measures
from streambary.problem.support import as_support

FRAMES_A_PAIR = 20


def interpolate(
    measures: Any, frames: int | None = None, *, support: Any = "free", tol: float = 1e-4
) -> list[Measure]:
    """The frames of a morph through two or more measures in turn, each of mass 1.

    measures: as for `barycenter`. Each is itself a frame, and the others are shared evenly among the pairs.
    frames: how many in all. By default 20 for each pair, and one more.
    support: on "free" support the frames are exact, from one transport for each pair. With "input" or
        points, each frame is a barycenter solved to the gap `tol`.
    """
    inputs, tol = as_measures(measures), number(tol, "tol", zero=True)
    if len(inputs) < 2:
        raise InputError("A morph needs two or more measures, and there is one. Give another.")
    count = FRAMES_A_PAIR * (len(inputs) - 1) + 1 if frames is None else whole(frames, "frames")
    if count < len(inputs):
        raise InputError(
            f"Each of the {len(inputs):,} measures is a frame, so {count} is too few. "
            f"Ask for {len(inputs):,} frames or more."
        )
    rows = as_support(support, inputs)
    keys = np.linspace(0, count - 1, len(inputs)).round().astype(int)
    found: list[Measure] = []
    for pair, steps in zip(itertools.pairwise(inputs), np.diff(keys), strict=True):
        times = np.linspace(0, 1, steps + 1)[1 if found else 0 :]
        if rows is None:
            found += _displaced(*pair, times)
            continue
        for t in times:
            result = barycenter(pair, weights=[1 - t, t], support=rows.points, tol=tol, progress=False)
            if result.status == "interrupted":
                raise StreambaryError("Interrupted before the morph was complete.")
            used = result.masses > 0
            found.append(Measure(result.points[used], result.masses[used]))
            found[-1].grid = rows.grid
    names = given_names(inputs, None)
    for index, frame in enumerate(found):
        frame.name, frame.axes = f"frame {index}", names
    return found


def _displaced(first: Measure, last: Measure, times: np.ndarray) -> Iterator[Measure]:
    """McCann's interpolation: each piece of the optimal plan moves along a straight line."""
    start, end = _scaled(first), _scaled(last)
    if ((times > 0) & (times < 1)).any():
        plan = transport(start.points, np.array(start.masses), end.points, np.array(end.masses))
        sources, targets = start.points[plan.row], end.points[plan.column]
    for t in times:
        yield start if t == 0 else end if t == 1 else Measure(sources + t * (targets - sources), plan.mass)


def _scaled(measure: Measure) -> Measure:
    used = measure.masses > 0
    scaled = Measure(measure.points[used], unit(measure.masses)[used])
    scaled.grid = measure.grid
    return scaled
