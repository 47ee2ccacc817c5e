"""Pricing of free space in up to three dimensions, by branch and bound over boxes."""

from __future__ import annotations

import functools

import numpy as np

from streambary import work
from streambary.engine.executor import Context, Executor
from streambary.kernels import boxes
from streambary.methods.pricing.prices import Prices
from streambary.problem import precision
from streambary.problem.problem import Problem

# The share of the gap that a bound may lose to the size of its boxes.
ACCURACY = 0.2
# A search is shared among so many tasks, if it has this many atoms times measures for each.
BOX_TASKS, BOX_WORK = 4, 2000
# The table of points found has this many slots for each atom, and a few.
SLOTS_AN_ATOM, LEAST_SLOTS = 4, 1001


def price_space(run: Executor, f: np.ndarray, accuracy: float, cell: float) -> Prices:
    """Exact to within `accuracy`, in one to three dimensions. One point at most enters for each `cell`."""
    problem = run.problem
    tasks = int(np.clip(len(f) * problem.count // BOX_WORK, 1, BOX_TASKS))
    found = run.map(_search, [(i, tasks) for i in range(tasks)], f, accuracy, cell)
    penalty = functools.reduce(np.minimum, (penalty for penalty, _ in found))
    points = np.concatenate([points for _, points in found])
    lower = precision.dual_value(problem, problem.masses, f + penalty)
    return Prices(lower, points[:, : problem.dimension] + problem.mean, points[:, 3])


def box_of_means(problem: Problem, atoms: np.ndarray) -> np.ndarray:
    extremes = (
        [extreme.reduceat(axis, problem.starts[:-1]) for axis in atoms.T]
        for extreme in (np.minimum, np.maximum)
    )
    return box_between(problem, *hull_of_means(problem, *map(np.array, extremes)))


def hull_of_means(problem: Problem, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a box that holds the mean of every tuple, and under TV of its parts.

    `low` and `high` are those of the measures, axes by measures.
    """
    return (
        (low.min(axis=1), high.max(axis=1))
        if problem.unbalanced
        else (low @ problem.weights, high @ problem.weights)
    )


def box_between(problem: Problem, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """A centre and half widths."""
    return np.array([(low + high) / 2, (high - low) / 2 * (1 + precision.relative_error(problem))])


def caps_of(problem: Problem) -> np.ndarray:
    """What a row pays for each measure that it does not serve."""
    return np.asarray(problem.marginals.price * precision.lowered(problem, problem.weights))


def centred(problem: Problem, points: np.ndarray) -> np.ndarray:
    """Three coordinates about the mean, and room for a potential."""
    found = np.zeros((len(points), 4))
    for axis, mean, out in zip(points.T, problem.mean, found.T, strict=False):
        np.subtract(axis, mean, out=out)
    return found


def _search(
    context: Context, hand: tuple[int, int], f: np.ndarray, accuracy: float, cell: float
) -> tuple[np.ndarray, np.ndarray]:
    problem = context.problem
    atoms = centred(problem, problem.atoms_in(slice(None)))
    return searched(
        problem, atoms, f, problem.starts, box_of_means(problem, atoms[:, :3]), (accuracy, cell), hand
    )


def searched(
    problem: Problem,
    atoms: np.ndarray,
    f: np.ndarray,
    starts: np.ndarray,
    box: np.ndarray,
    fineness: tuple[float, float],
    hand: tuple[int, int] = (0, 1),
) -> tuple[np.ndarray, np.ndarray]:
    """The penalties of some `centred` atoms within a box, and the points found there, each with its Φ."""
    atoms[:, 3] = precision.raised(problem, f)
    limits = float(fineness[0]), float(precision.relative_error(problem))
    if problem.unbalanced:
        atoms = np.concatenate([atoms, np.column_stack([np.zeros((problem.count, 3)), -caps_of(problem)])])
    penalty, found = np.zeros(len(atoms)), np.zeros((SLOTS_AN_ATOM * len(f) // hand[1] + LEAST_SLOTS, 4))
    visited = boxes.search(
        atoms, starts, problem.weights, box.ravel(), limits, fineness[1], penalty, found, hand
    )
    work.add(work.PRICING, visited)
    return penalty[: len(f)], found[found[:, 3] < 0]
