"""An answer's density, from its plans."""

from __future__ import annotations

import numpy as np

from streambary.engine.solver import Answer
from streambary.problem import density
from streambary.problem.measure import Grid
from streambary.problem.problem import BY_KL, BY_TV, Problem
from streambary.problem.sheets import Sheet, on_sheet
from streambary.problem.support import common_raster

# More measures add nothing that can be seen to the detail.
GUIDING = 16


def has_patches(problem: Problem) -> bool:
    """Not on a support of the user's, nor under a constraint but a mask, which smoothing would break."""
    inputs = problem.support is None or problem.free or problem.support.grid or common_raster(problem.inputs)
    return bool(inputs) and (problem.region is None or _mask(problem) is not None) and problem.caps is None


def _mask(problem: Problem) -> np.ndarray | None:
    """The cells of the grid that may have mass, if the constraint says no more than that."""
    if not (problem.region and problem.region.limits and problem.rows.grid):
        return None
    lower, upper = problem.region.limits
    is_open = upper >= (np.inf if problem.unbalanced else 1)
    if lower.any() or upper[~is_open].any():
        return None
    return np.asarray(is_open.reshape(problem.rows.grid.shape))


def patch_density(problem: Problem, answer: Answer, sheet: Sheet) -> np.ndarray:
    measures = [problem.inputs[m] for m in problem.kept]
    if isinstance(sheet, Grid) and len(sheet.shape) == 1 and not problem.features:
        return density.on_line(sheet, measures, problem.weights)
    if (len(sheet.shape) == 1 and not isinstance(sheet, Grid)) or not answer.masses.any():
        return on_sheet(sheet, answer.points, answer.masses)
    # Evenly by weight, so that heavy measures count more often.
    levels = (np.arange(GUIDING) + 0.5) / GUIDING
    chosen, counts = np.unique(np.searchsorted(np.cumsum(problem.weights), levels), return_counts=True)
    shares = (
        dict(enumerate(problem.weights))
        if problem.count <= GUIDING
        else dict(zip(chosen, counts, strict=True))
    )
    plans = (density.Plan(measures[m], share, *answer.plan(problem, m)) for m, share in shares.items())
    return density.from_plans(sheet, _centres(problem, answer), answer.masses, plans, _mask(problem))


def _centres(problem: Problem, answer: Answer) -> np.ndarray:
    """Each atom at the mean of where it goes, which undoes its rounding to a cell."""
    if problem.features - {BY_TV, BY_KL} or problem.free:
        return answer.points
    moments = np.zeros((problem.dimension + 1, len(answer.masses)))
    for row, atom, mass in answer.entries(problem):
        share = mass * problem.weights[np.searchsorted(problem.starts, atom, "right") - 1]
        points = problem.grid.points(problem.cells[atom]) if problem.grid else problem.atoms[atom]
        for moment, values in zip(moments, [*points.T, 1.0], strict=True):
            moment += np.bincount(row, share * values, len(moment))
    return np.divide(moments[:-1], moments[-1], out=answer.points.T.copy(), where=moments[-1] > 0).T
