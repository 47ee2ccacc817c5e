"""Pricing of free space by boxes in four to six dimensions."""

from __future__ import annotations

import functools
import itertools

import numpy as np

from streambary import work
from streambary.engine.executor import Context, Executor
from streambary.engine.solver import offer
from streambary.kernels import corners
from streambary.methods.pricing.boxes import BOX_WORK, LEAST_SLOTS, box_of_means, caps_of
from streambary.problem import precision
from streambary.problem.problem import Problem

# Boxes serve up to this dimension, and in every round if the atoms times a box's corners are this few.
CORNER_DIMENSION, CORNER_ATOMS = 6, 40_000
# Above three dimensions their work grows steeply, so they may lose this share of the gap.
CORNER_ACCURACY = 0.6
# Corners of all measures that a task looks at in a round, and for a last bound: 3 and 25 seconds.
ROUND_CORNERS, THOROUGH_CORNERS = 100_000_000, 800_000_000
# That bound is sought with boxes half as wide each time, squared, down to the gap over this.
FINEST_BOXES = 1000
# Space is halved this often at most to begin with. The boxes go to an odd number of tasks, so that each gets
# some of every region.
MOST_HALVINGS, TASKS = 6, 7


def priced(
    run: Executor, f: np.ndarray, accuracy: float, budget: int
) -> tuple[float, np.ndarray, np.ndarray, int]:
    """A lower bound, points with Φ < 0, that Φ, and the most corners that a task looked at.

    Once a task has looked at `budget`, the rest of its boxes get only a weak bound.
    """
    problem, first = run.problem, _first_boxes(run.problem)
    found = run.map(_search, [first[i::TASKS] for i in range(min(TASKS, len(first)))], f, accuracy, budget)
    f = f + functools.reduce(np.minimum, (penalty for penalty, _, _ in found))
    points, lower = (
        np.concatenate([own for _, own, _ in found]),
        precision.dual_value(problem, problem.masses, f),
    )
    return lower, points[:, :-1] + problem.mean, points[:, -1], max(spent for _, _, spent in found)


def best_bound(run: Executor, f: np.ndarray, gap: float) -> float:
    """By ever finer boxes, while the work allows. A search loses about its accuracy."""
    best, accuracy, spent, growth = 0.0, gap, 0, 2 ** (run.problem.dimension / 2 - 1)
    while spent * growth <= THOROUGH_CORNERS and accuracy > gap / FINEST_BOXES:
        accuracy /= 2
        lower, _, _, spent = priced(run, f, accuracy, 2 * THOROUGH_CORNERS)
        offer(lower=(best := max(best, lower)))
    return best


def _first_boxes(problem: Problem) -> list[np.ndarray]:
    """Centres and half widths. They overlap by more than their rounding."""
    centre, reach = box_of_means(problem, problem.atoms - problem.mean)
    parts = np.ones(len(centre), int)
    for _ in range(
        int(np.clip(np.log2(2 * len(problem.masses) * problem.count / BOX_WORK), 0, MOST_HALVINGS))
    ):
        parts[np.argmax(reach / parts)] *= 2
    half, cells = reach / parts, itertools.product(*map(range, parts))
    wider = half + precision.relative_error(problem) * reach
    return [np.array([centre - reach + (2 * np.array(cell) + 1) * half, wider]) for cell in cells]


def _search(
    context: Context, group: list[np.ndarray], f: np.ndarray, accuracy: float, budget: int
) -> tuple[np.ndarray, np.ndarray, int]:
    problem = context.problem
    f, caps = precision.raised(problem, f), caps_of(problem)
    penalty, found = np.zeros(len(f)), np.zeros((len(f) + LEAST_SLOTS, problem.dimension + 1))
    atoms, error = problem.atoms - problem.mean, precision.relative_error(problem)
    corners_each = problem.count << problem.dimension
    left = budget // corners_each
    for box in group:
        context.check()
        left = corners.search(
            atoms, problem.starts, problem.weights, f, caps, box, accuracy, error, left, penalty, found
        )
    spent = budget - left * corners_each
    work.add(work.PRICING, spent)
    return penalty, found[found[:, -1] < 0], spent
