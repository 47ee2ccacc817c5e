"""The next round's rows: those with mass, moved to their atoms' means, and those that pricing found."""

from __future__ import annotations

import numpy as np

from streambary.methods.mam.models import model_of
from streambary.methods.pricing.prices import point_keys
from streambary.problem.problem import Problem
from streambary.problem.support import Support

# Idle free rows stay while the next round would have at most this many rows for each loaded one.
IDLE_ROOM = 1.6


def loaded(masses: np.ndarray) -> np.ndarray:
    """Which rows have mass. If none has, the first stands in."""
    found = masses > 0
    found[0] |= not found.any()
    return found


def staying(problem: Problem, masses: np.ndarray, entering: np.ndarray | None, depth: int) -> np.ndarray:
    """The rows with mass, and the idle ones too once pricing finds few.

    Near the optimum many an idle row is what holds the potentials in place, and would only be found again.
    """
    busy, keeps_all = loaded(masses), model_of(problem).keeps_all_rows
    if problem.support is None and not depth and entering is not None:
        keeps_all |= len(busy) + len(entering) <= IDLE_ROOM * busy.sum()
    return np.flatnonzero(busy | keeps_all)


def moves(pull: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The way from each row to its atoms' mean, as in Lloyd's algorithm, from `centroids.weighted` sums."""
    return np.asarray(pull / np.where(weight > 0, weight, 1)[:, None])


def following(
    problem: Problem,
    listed: Support | None,
    kept: Support,
    move: np.ndarray | None,
    entering: np.ndarray | None,
    resolution: float,
) -> tuple[Support, np.ndarray]:
    """The rows that are `kept` and those that enter, each once, and their places in that.

    They are among the rows `listed`, in which `entering` counts.
    """
    points = kept.points + (0 if move is None else move)
    if listed is None:
        points = points if entering is None else np.concatenate([points, entering])
        first, place = Support(point_keys(problem, points, resolution)).distinct()
        return Support(points[first]), place
    entering = entering if entering is not None and model_of(problem).chooses_rows else np.zeros(0, int)
    current = listed.places(kept) if move is None else listed.nearest(points)
    return listed_once(listed, np.concatenate([current, entering]))


def listed_once(support: Support, numbers: np.ndarray) -> tuple[Support, np.ndarray]:
    """The rows with these numbers in order, and each number's place among them."""
    first = numbers.min()
    wanted = np.zeros(numbers.max() - first + 1, bool)
    wanted[numbers - first] = True
    return support.subset(first + np.flatnonzero(wanted)), (np.cumsum(wanted, dtype=np.int32) - 1)[
        numbers - first
    ]
