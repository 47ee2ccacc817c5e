"""Exact pricing of free support for few measures, in any dimension.

A tuple's cost at its mean is Σ_{m<n} α_m α_n ‖ζ_m − ζ_n‖², so the cheapest is that of a Markov random field.
Min-sum diffusion moves the potentials into the pairs, which makes the search's bounds tight.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streambary import work
from streambary.kernels import tuples
from streambary.methods.transport.exact import squared_distances
from streambary.problem.precision import relative_error
from streambary.problem.problem import Problem

# More sweeps of diffusion save less search than they cost.
SWEEPS = 12
# Atoms that a search may look at: about two seconds.
BUDGET = 2_000_000_000
# Tuples within this share of the best enter too, up to this many for each measure and atom of the first.
TUPLE_SHARE, TUPLES_EACH = 0.8, 2


class Found(NamedTuple):
    """`least` is at most the reduced cost of any tuple with that atom of the first measure, and at most 0.

    It is None if the search ran out of work. `all_kept` says whether `tuples` holds every one that it met.
    """

    tuples: np.ndarray
    reduced: np.ndarray
    least: np.ndarray | None
    all_kept: bool


def cheap_tuples(
    problem: Problem, f: np.ndarray, share: float, each: int, check: Callable[[], None], budget: int = BUDGET
) -> Found:
    """Up to `each` tuples for each atom of the first measure, below `share` times its best and below 0."""
    pairs, own = _diffused(problem, f)
    later = problem.owner[:, None] < np.arange(problem.count)
    ahead = np.where(later, np.minimum.reduceat(pairs, problem.starts[:-1], axis=1), 0).sum(axis=1)
    picks, values = np.empty((each, problem.count), np.int64), np.empty(each)
    least, kept, reduced, all_kept = np.zeros(problem.sizes[0]), [], [], True
    left = budget
    for first in range(len(least)):
        check()
        least[first], count, left = tuples.search(
            pairs, own, ahead, problem.starts, first, share, left, picks, values
        )
        kept.append(picks[:count].copy())
        reduced.append(values[:count].copy())
        all_kept &= count <= each
    work.add(work.PRICING, SWEEPS * pairs.size + budget - left)
    return Found(np.concatenate(kept), np.concatenate(reduced), least if left >= 0 else None, all_kept)


def _diffused(problem: Problem, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Terms for pairs and for atoms that add up to each tuple's reduced cost, less its rounding error."""
    weights, firsts = problem.weights[problem.owner], problem.starts[:-1]
    costs = squared_distances(problem.atoms, problem.atoms) * weights * weights[:, None]
    moved = np.zeros((len(f), problem.count))  # From each atom's pairs with each measure, to the atom.
    for m in list(range(problem.count)) * SWEEPS:
        atoms = problem.span(m)
        least = np.minimum.reduceat(costs[atoms] - moved[:, m], firsts, axis=1)
        least[:, m] = 0
        moved[atoms] = least - (least.sum(axis=1) - f[atoms])[:, None] / problem.count
        moved[atoms, m] = 0
    # A tuple has M² terms, and each is lowered by its share of their sum's error.
    error, shifts = relative_error(problem) * problem.count, moved[:, problem.owner]
    pairs = costs - shifts - shifts.T - error * (costs + np.abs(shifts) + np.abs(shifts.T))
    return pairs, moved.sum(axis=1) - f - error * (np.abs(moved).sum(axis=1) + np.abs(f))


def means(problem: Problem, picks: np.ndarray) -> np.ndarray:
    """From a tuple's own first atom, so that equal atoms are their mean exactly. Under TV, -1 is no atom."""
    atoms, shares = problem.atoms[picks], problem.weights * (picks >= 0)
    first = atoms[np.arange(len(picks)), (picks >= 0).argmax(axis=1)]
    if problem.unbalanced:
        shares = shares / shares.sum(axis=1, keepdims=True)
    return first + (shares[:, :, None] * (atoms - first[:, None])).sum(axis=1)
