"""Pricing: a lower bound on the optimum, and the rows with Φ < 0, which would lower the cost."""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from streambary.kernels import boxes
from streambary.methods.duals import by_block, listed_bound
from streambary.methods.working_set import constants as K
from streambary.problem import paged, precision
from streambary.problem.block import Block, Division, Span, split
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.runtime.executor import Executor, Site, Sums

# Tasks among which the first boxes are dealt out. Each returns a vector over the atoms.
GROUPS = 7
# A lighter atom is priced as if it had this mass, which keeps its potential finite.
LIGHTEST_PRICED = 1e-30


@dataclass(frozen=True)
class Prices:
    """`entering` holds points, or row numbers for a listed support. `reduced` is their Φ."""

    lower: float | None
    entering: np.ndarray
    reduced: np.ndarray


def priced(
    run: Executor,
    division: Division,
    f: np.ndarray,
    resolution: float,
    points: np.ndarray,
    drift: np.ndarray | None,
    seed: int,
) -> Prices:
    """By the means that suit the problem, as finely as a gap of `resolution` needs. `points` have mass."""
    problem = run.problem
    f = discounted(problem, f, K.DISCOUNT * resolution)
    most = len(f) + 2
    if problem.support:
        prices = price_list(run, division, f, drift)
    elif problem.dimension <= 3:
        prices = price_space(run, f, K.ACCURACY * resolution, (K.CELL * resolution) ** 0.5)
        if len(points) and len(prices.entering) and problem.count >= K.APART_FROM:
            nearest = points[Support(points).nearest(prices.entering)]
            apart = ((prices.entering - nearest) ** 2).sum(axis=1) >= K.APART * resolution * problem.count / (
                problem.count + K.APART_MEASURES
            )
            prices = Prices(prices.lower, prices.entering[apart], prices.reduced[apart])
        most = min(most, int(K.ENTERING * len(points)) + K.FEW_ENTERING)
    else:
        prices = price_locally(run, division.bounds, f, points, seed)
    if len(prices.reduced) <= most:
        return prices
    # The best points crowd together, so half are drawn from the rest.
    order, half = np.argsort(prices.reduced, kind="stable"), most // 2
    order = order[np.r_[:half, np.linspace(half, len(order) - 1, half).astype(int)]]
    return Prices(prices.lower, prices.entering[order], prices.reduced[order])


def discounted(problem: Problem, f: np.ndarray, allowance: float) -> np.ndarray:
    """Lower the potentials of light atoms, at a cost to the bound of `allowance` at most.

    Theirs settle last. Left too high, they would make Φ negative at the heavy atoms' expense.
    """
    lowered = (f[problem.span(m)] - allowance * lightness(problem, m) for m in range(problem.count))
    return paged.joined(lowered, f.shape, float)


def lightness(problem: Problem, m: int) -> np.ndarray:
    """For measure m's atoms: 0 from a third of their mean mass up, and Σ q·lightness ≤ 1 over all atoms."""
    share = 1 / np.maximum(problem.masses[problem.span(m)], LIGHTEST_PRICED) - 3 * problem.sizes[m]
    return share.clip(0) / len(problem.masses)  # type: ignore[no-any-return]


def point_keys(problem: Problem, points: np.ndarray, cost: float) -> np.ndarray:
    """Equal for points too close to matter beside `cost`: the same tuple's mean, summed in another order."""
    return np.rint((points - problem.mean) / (1e-7 * cost**0.5) + 0.123)  # type: ignore[no-any-return]


def price_list(run: Executor, division: Division, f: np.ndarray, drift: np.ndarray | None) -> Prices:
    lower, total, wanted = listed_bound(run, division, by_block(run, division.bounds, f), drift)
    entering = np.flatnonzero((total < 0) | wanted)
    return Prices(lower, entering, total[entering])


def price_space(run: Executor, f: np.ndarray, accuracy: float, cell: float) -> Prices:
    """Exact to within `accuracy`, in one to three dimensions. One point at most enters for each `cell`."""
    problem = run.problem
    first = _first_boxes(problem)
    groups = [first[i::GROUPS] for i in range(min(GROUPS, len(first)))]
    found = run.map(
        _search,
        groups,
        f,
        accuracy,
        cell,
        8 * min(len(f), 50 * int(problem.sizes.max())) // (len(first) + 1) + 1001,
    )
    penalty = functools.reduce(np.minimum, (penalty for penalty, _ in found))
    points = np.concatenate([points for _, points in found])
    lower = precision.dual_value(problem, problem.masses, f + penalty)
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
    atoms = np.zeros((len(problem.masses), 3))
    np.subtract(problem.atoms_in(slice(None)), problem.mean, out=atoms[:, : problem.dimension])
    return atoms


def _search(
    site: Site, group: list[np.ndarray], f: np.ndarray, accuracy: float, cell: float, slots: int
) -> tuple[np.ndarray, np.ndarray]:
    problem, atoms, penalty, points = site.problem, _centred(site.problem), np.zeros(len(f)), []
    f, error = precision.raised(problem, f), precision.relative_error(problem)
    for box in group:
        site.check()
        found = np.zeros((slots, 4))
        boxes.search(atoms, problem.starts, problem.weights, f, box, accuracy, cell, error, penalty, found)
        points.append(found[found[:, 3] < 0])
    return penalty, np.concatenate(points)


def price_locally(run: Executor, bounds: list[int], f: np.ndarray, rows: np.ndarray, seed: int) -> Prices:
    """Above three dimensions: descend from each row and atom to the mean of its cheapest tuple."""
    problem, random = run.problem, np.random.default_rng(seed)
    pairs = rows[random.integers(len(rows), size=(2, len(f)))]
    points = np.concatenate([rows, (pairs[0] + pairs[1]) / 2, (pairs[0] + problem.atoms) / 2])
    if len(points) > (most := max(K.LOCAL_ARCS // len(f), K.FEW_ENTERING)):
        points = points[random.choice(len(points), most, replace=False)]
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
