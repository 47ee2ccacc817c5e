"""Pricing of free space in up to three dimensions, by branch and bound over boxes."""

from __future__ import annotations

import numpy as np

from streambary import work
from streambary.engine.executor import Context, Executor
from streambary.engine.lockstep import shared_out
from streambary.kernels import boxes
from streambary.methods.pricing.prices import Prices
from streambary.problem import precision
from streambary.problem.problem import Problem
from streambary.store.refs import Ref

# The share of the gap that a bound may lose to the size of its boxes.
ACCURACY = 0.2
# A search is shared among up to FEW_TASKS once it has this many atoms times measures for each. A larger one
# has a task for so many atoms. Boxes are unequal, so one may have the atoms of a few tasks.
FEW_TASKS, BOX_WORK, TASK_ATOMS, BOX_TASKS = 16, 2000, 10_000, 4
# The table of points found has this many slots for each atom, and a few.
SLOTS_AN_ATOM, LEAST_SLOTS = 4, 1001


def price_space(run: Executor, f: np.ndarray, accuracy: float, cell: float) -> Prices:
    """Exact to within `accuracy`, in one to three dimensions. One point at most enters for each `cell`."""
    problem = run.problem
    tasks = int(max(np.clip(len(f) * problem.count // BOX_WORK, 1, FEW_TASKS), len(f) // TASK_ATOMS))
    ((penalty, points, shares),) = run.map(_begun, [f], (accuracy, cell), tasks)
    found = run.map(_finished, shares, (accuracy, cell)) if shares else []
    for numbers, own, _ in found:
        penalty[numbers] = np.minimum(penalty[numbers], own)
    points = np.concatenate([points, *(own for _, _, own in found)])
    lower = precision.dual_value(problem, problem.masses, f + penalty)
    return Prices(lower, points[:, : problem.dimension] + problem.mean, points[:, 3])


def _begun(
    context: Context, f: np.ndarray, fineness: tuple[float, float], tasks: int
) -> tuple[np.ndarray, np.ndarray, list[Ref]]:
    """Cut space until a box has only a share of the atoms. Also each task's boxes and atoms."""
    problem = context.problem
    atoms = centred(problem, problem.atoms_in(slice(None)))
    box = box_of_means(problem, atoms[:, :3])
    penalty, points, left = searched(
        problem,
        atoms,
        f,
        problem.starts,
        box,
        fineness,
        len(f) // max(tasks // BOX_TASKS, BOX_TASKS) if tasks > 1 else 0,
    )
    shares = []
    for hand in filter(None, shared_out([len(own) for _, own in left], tasks)):
        numbers = np.concatenate([left[i][1] for i in hand])
        ends = np.cumsum([len(left[i][1]) for i in hand])
        shares.append(
            context.put(boxes=np.array([left[i][0] for i in hand]), ends=ends, numbers=numbers, f=f[numbers])
        )
    return penalty, points, shares


def _finished(
    context: Context, share: Ref, fineness: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some atoms with their penalties, and the points found."""
    problem, own = context.problem, share.load()
    distinct, place = np.unique(own["numbers"], return_inverse=True)
    atoms, penalty, points = centred(problem, problem.atoms_in(distinct)), np.zeros(len(distinct)), []
    for box, at, f in zip(
        own["boxes"], *(np.split(values, own["ends"][:-1]) for values in (place, own["f"])), strict=True
    ):
        context.check()
        starts = np.searchsorted(distinct[at], problem.starts)
        charged, found, _ = searched(problem, atoms[at], f, starts, box, fineness)
        penalty[at] = np.minimum(penalty[at], charged)
        points.append(found)
    return distinct, penalty, np.concatenate(points)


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


def searched(
    problem: Problem,
    atoms: np.ndarray,
    f: np.ndarray,
    starts: np.ndarray,
    box: np.ndarray,
    fineness: tuple[float, float],
    most: int = 0,
) -> tuple[np.ndarray, np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """The penalties of some `centred` atoms within a box, and the points found there, each with its Φ.

    Also the boxes that are left to search, in which only `most` atoms matter.
    """
    atoms[:, 3] = precision.raised(problem, f)
    limits = float(fineness[0]), float(precision.relative_error(problem))
    if problem.unbalanced:
        atoms = np.concatenate([atoms, np.column_stack([np.zeros((problem.count, 3)), -caps_of(problem)])])
    penalty, found = np.zeros(len(atoms)), np.zeros((SLOTS_AN_ATOM * len(f) + LEAST_SLOTS, 4))
    visited, left = boxes.search(
        atoms, starts, problem.weights, box.ravel(), limits, fineness[1], penalty, found, most
    )
    work.add(work.PRICING, visited)
    return penalty[: len(f)], found[found[:, 3] < 0], left
