"""The next round's rows: those with mass, moved to their atoms' means, and those that pricing found."""

from __future__ import annotations

import numpy as np

from streambary.engine.executor import Executor
from streambary.methods.mam import centroids
from streambary.methods.mam.models import model_of
from streambary.methods.mam.state import State
from streambary.methods.pricing.prices import point_keys
from streambary.problem.problem import Problem
from streambary.problem.support import Support

# A free row moves to its atoms' mean if that gains this share of the gap. Less would only make near twins.
LEAST_MOVE = 1e-3
# Idle free rows stay while the next round would have at most this many rows for each loaded one.
IDLE_ROOM = 1.6


def staying(problem: Problem, state: State) -> np.ndarray:
    """The rows with mass, and the idle ones too once pricing finds few.

    Near the optimum many an idle row is what holds the potentials in place, and would only be found again.
    """
    loaded, keeps_all = state.loaded, model_of(problem).keeps_all_rows
    if problem.support is None and not state.depth and state.entering is not None:
        keeps_all |= len(loaded) + len(state.entering) <= IDLE_ROOM * loaded.sum()
    return np.flatnonzero(loaded | keeps_all)


def moves(run: Executor, state: State, loaded: np.ndarray, resolution: float) -> np.ndarray:
    """The way from each loaded row to its atoms' mean, as in Lloyd's algorithm."""
    pull, weight = run.fold(centroids.mean_displacements, state.blocks, state.support, loaded)[1]
    move = pull / np.where(weight > 0, weight, 1)[:, None]
    return np.where(np.einsum("rd,rd->r", move, move)[:, None] < LEAST_MOVE * resolution, 0.0, move)


def following(
    problem: Problem, state: State, loaded: np.ndarray, move: np.ndarray | None, resolution: float
) -> tuple[Support, np.ndarray]:
    """The loaded rows and those that enter, each once, and their places in that."""
    points = state.points.take(loaded, axis=0) + (0 if move is None else move)
    if problem.support is None:
        points = points if state.entering is None else np.concatenate([points, state.entering])
        first, place = Support(point_keys(problem, points, resolution)).distinct()
        return Support(points[first]), place
    assert state.rows is not None
    model = model_of(problem)
    entering = state.entering if state.entering is not None and model.chooses_rows else np.zeros(0, int)
    current = state.rows[loaded] if move is None else problem.support.nearest(points)
    return listed_once(problem.support, np.concatenate([current, entering]))


def listed_once(support: Support, numbers: np.ndarray) -> tuple[Support, np.ndarray]:
    """The rows with these numbers in order, and each number's place among them."""
    first = numbers.min()
    wanted = np.zeros(numbers.max() - first + 1, bool)
    wanted[numbers - first] = True
    return support.subset(first + np.flatnonzero(wanted)), (np.cumsum(wanted, dtype=np.int32) - 1)[
        numbers - first
    ]
