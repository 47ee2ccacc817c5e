"""The diagonal scaling of the step: what each column's arcs weigh."""

from __future__ import annotations

import numpy as np

from streambary.problem.block import Block
from streambary.problem.levels import has_levels
from streambary.problem.problem import Problem

# An atom is scaled as if it had at least this share of the mean mass around it, since their mass must be able
# to pass through it. By the whole measure's mean, the potentials in a thin tail would hardly move.
LIGHTEST = 0.2
# No region counts as thinner than this share of its measure, since mass may have to cross it too.
THINNEST = 0.005
# A measure counts with at least this share of the largest weight, which keeps its arcs within float32.
LEAST_WEIGHT = 1e-6
# A cloud's columns are scaled by this power of their local spacing, which is a noisy estimate, within this
# range. Heavy tails need nearly all of it.
LOCAL_POWER, LOCAL_RANGE = 0.8, (1e-2, 1e6)


def typical_weight(problem: Problem) -> float:
    """That of an arc."""
    return float(problem.count * problem.total / problem.sizes.mean())


def measure_weights(block: Block) -> np.ndarray:
    return np.maximum(block.weights, LEAST_WEIGHT * block.problem.weights.max())


def column_weights(block: Block, rows: int, served: np.ndarray | float = 1.0) -> np.ndarray:
    """What each column's arcs weigh, among so many rows, if it holds `served` times its atom's mass.

    It is about the lesser of that and a mean row's mass, over the size of the costs that tell the arcs apart.
    """
    problem = block.problem
    around = (problem.totals / problem.sizes)[slice(*block.span)][block.owner]
    if has_levels(problem):
        around = block.local_mass.clip(THINNEST * around, around)
    mass = np.maximum(block.masses * served, LIGHTEST * around * np.minimum(served, 1))
    local = np.clip(block.local_spacing, *LOCAL_RANGE) ** LOCAL_POWER
    return np.asarray(2 / ((1 / mass + rows / problem.total) * measure_weights(block)[block.owner] * local))


def cost_scales(block: Block) -> np.ndarray:
    """For each atom, how much its arcs' costs differ, relative to the level's scales."""
    return block.weights[block.owner] * np.maximum(block.local_spacing, 1)
