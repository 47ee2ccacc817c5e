"""Pricing: a lower bound on the optimum, and the rows with Φ < 0, which would lower the cost."""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from streambary.kernels import boxes
from streambary.methods.base import dual_value
from streambary.methods.duals import listed_bound
from streambary.problem.block import Block, Span, split
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.runtime.executor import Executor, Site, Sums


@dataclass(frozen=True)
class Prices:
    """`entering` holds points, or row numbers for a listed support. `reduced` is their Φ."""

    lower: float | None
    entering: np.ndarray
    reduced: np.ndarray


def discounted(problem: Problem, f: np.ndarray, allowance: float) -> np.ndarray:
    """Lower the potentials of light atoms, at a cost to the bound of `allowance` at most.

    Theirs settle last. Left too high, they would make Φ negative at the heavy atoms' expense.
    """
    typical = (problem.sizes / len(f))[problem.owner]
    return f - allowance * np.maximum(1 / (len(f) * np.maximum(problem.masses, 1e-30)) - 3 * typical, 0)  # type: ignore[no-any-return]


def point_keys(problem: Problem, points: np.ndarray, cost: float) -> np.ndarray:
    """Equal for points too close to matter beside `cost`: the same tuple's mean, summed in another order."""
    return np.rint((points - problem.mean) / (1e-7 * cost**0.5) + 0.123)  # type: ignore[no-any-return]


def price_list(run: Executor, bounds: list[int], f: np.ndarray, drift: np.ndarray | None) -> Prices:
    lower, total, wanted = listed_bound(run, bounds, f, drift)
    entering = np.union1d(np.flatnonzero(total < 0), wanted)
    return Prices(lower, entering, total[entering])


def price_space(run: Executor, f: np.ndarray, accuracy: float, cell: float) -> Prices:
    """Exact to within `accuracy`, in one to three dimensions. One point at most enters for each `cell`."""
    problem = run.problem
    first = _first_boxes(problem)
    found = run.map(_search, first, f, accuracy, cell, 8 * len(f) // (len(first) + 1) + 1001)
    penalty = functools.reduce(np.minimum, (penalty for penalty, _ in found))
    points = np.concatenate([points for _, points in found])
    lower = dual_value(problem.masses, f + penalty)
    return Prices(lower, points[:, : problem.dimension] + problem.mean, points[:, 3])


def _first_boxes(problem: Problem) -> list[np.ndarray]:
    """Boxes, about the problem's mean, that hold the mean of every tuple of atoms."""
    atoms, first = _centred(problem), problem.starts[:-1]
    low = (problem.weights[:, None] * np.minimum.reduceat(atoms, first)).sum(axis=0)
    high = (problem.weights[:, None] * np.maximum.reduceat(atoms, first)).sum(axis=0)
    parts = np.ones(3, int)
    for _ in range(int(np.clip(np.log2(len(atoms) * problem.count / 1000), 0, 6))):
        parts[np.argmax((high - low) / parts)] *= 2
    half = (high - low) / parts / 2
    cells = itertools.product(*map(range, parts))
    return [np.concatenate([low + (2 * np.array(cell) + 1) * half, half * (1 + 1e-12)]) for cell in cells]


def _centred(problem: Problem) -> np.ndarray:
    return np.pad(problem.atoms - problem.mean, ((0, 0), (0, 3 - problem.dimension)))


def _search(
    site: Site, box: np.ndarray, f: np.ndarray, accuracy: float, cell: float, slots: int
) -> tuple[np.ndarray, np.ndarray]:
    problem = site.problem
    penalty, found = np.zeros(len(f)), np.zeros((slots, 4))
    boxes.search(_centred(problem), problem.starts, problem.weights, f, box, accuracy, cell, penalty, found)
    return penalty, found[found[:, 3] < 0]


def price_locally(run: Executor, bounds: list[int], f: np.ndarray, rows: np.ndarray, seed: int) -> Prices:
    """Above three dimensions: descend from each row and atom to the mean of its cheapest tuple."""
    problem, random = run.problem, np.random.default_rng(seed)
    pairs = rows[random.integers(len(rows), size=(2, len(f)))]
    points = np.concatenate([rows, (pairs[0] + pairs[1]) / 2, (pairs[0] + problem.atoms) / 2])
    for _ in range(3):
        total, pull = run.fold(_descend, split(problem, bounds, f), Support(points))[1]
        points, reduced = points + pull, total - (pull**2).sum(axis=1)
    return Prices(None, points[reduced < 0], reduced[reduced < 0])


def _descend(site: Site, item: tuple[Span, np.ndarray], rows: Support) -> tuple[None, Sums]:
    block = Block(site.problem, item[0])
    values, atoms = block.costs(rows).best_atoms(item[1])
    pull = sum(
        w * (block.atoms[best[:, 0]] - rows.points) for w, best in zip(block.weights, atoms, strict=True)
    )
    return None, (values[:, :, 0].sum(axis=0), pull)
