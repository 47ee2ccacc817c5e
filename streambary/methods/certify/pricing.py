"""Pricing: a lower bound on the optimum, and the rows with Φ < 0, which would lower the cost."""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streambary import work
from streambary.engine.executor import Context, Executor, Sums
from streambary.kernels import boxes
from streambary.methods import constants as K
from streambary.methods.certify import corners, partial, tuples
from streambary.methods.certify.duals import by_block, listed_bound
from streambary.problem import paged, precision
from streambary.problem.block import Block
from streambary.problem.division import Division, Span, split
from streambary.problem.problem import Problem
from streambary.problem.support import Support


@dataclass(frozen=True)
class Prices:
    """`entering` holds points, or row numbers for a listed support. `reduced` is their Φ."""

    lower: float | None
    entering: np.ndarray
    reduced: np.ndarray

    def only(self, chosen: np.ndarray) -> Prices:
        return Prices(self.lower, self.entering[chosen], self.reduced[chosen])

    def thinned(self, most: int) -> Prices:
        """The best points crowd together, so half are drawn from the rest."""
        if len(self.reduced) <= most:
            return self
        order, half = np.argsort(self.reduced, kind="stable"), most // 2
        return self.only(order[np.r_[:half, np.linspace(half, len(order) - 1, half).astype(int)]])


class Pricing:
    """One way to search for rows. It is exact if it misses none, and so proves a bound."""

    is_exact, in_boxes = True, False

    def prices(
        self,
        run: Executor,
        division: Division,
        f: np.ndarray,
        resolution: float,
        loaded: np.ndarray,
        drift: np.ndarray | None = None,
        seed: int = 0,
    ) -> Prices:
        """As finely as a gap of `resolution` needs. `loaded` are the points with mass."""
        f = discounted(run.problem, f, K.DISCOUNT * resolution)
        return self._search(run, _Query(division, f, resolution, loaded, drift, seed))

    def bound(
        self,
        run: Executor,
        division: Division,
        f: np.ndarray,
        resolution: float,
        drift: np.ndarray | None = None,
    ) -> float | None:
        return self.prices(run, division, f, resolution, np.empty((0, run.problem.dimension)), drift).lower

    def _search(self, run: Executor, query: _Query) -> Prices:
        raise NotImplementedError


class _Query(NamedTuple):
    division: Division
    f: np.ndarray
    resolution: float
    loaded: np.ndarray
    drift: np.ndarray | None
    seed: int


class ListPricing(Pricing):
    """Every row of a listed support."""

    def _search(self, run: Executor, query: _Query) -> Prices:
        return price_list(run, query.division, query.f, query.drift).thinned(len(query.f) + 2)


class BoxPricing(Pricing):
    """Free space, by branch and bound over boxes."""

    in_boxes = True

    def _search(self, run: Executor, query: _Query) -> Prices:
        count, resolution, loaded = run.problem.count, query.resolution, query.loaded
        prices = price_space(run, query.f, K.ACCURACY * resolution, (K.CELL * resolution) ** 0.5)
        if len(loaded) and len(prices.entering) and count >= K.APART_FROM:
            apart = ((prices.entering - loaded[Support(loaded).nearest(prices.entering)]) ** 2).sum(axis=1)
            prices = prices.only(apart >= K.APART * resolution * count / (count + K.APART_MEASURES))
        return prices.thinned(min(len(query.f) + 2, len(loaded) + K.FEW_ENTERING))


class LocalPricing(Pricing):
    """Free space, by descent from many starts."""

    is_exact = False

    def _search(self, run: Executor, query: _Query) -> Prices:
        if not len(query.loaded):  # Only a bound is asked for, and there is none.
            return Prices(None, query.loaded, np.zeros(0))
        return price_locally(run, query.division.bounds, query.f, query.loaded, query.seed).thinned(
            len(query.f) + 2
        )


class TuplePricing(LocalPricing):
    """Free space and few measures, by branch and bound over tuples. It has no bound if its work runs out."""

    def _search(self, run: Executor, query: _Query) -> Prices:
        (prices,) = run.map(_price_tuples, [query.f])
        return super()._search(run, query) if prices.lower is None else prices.thinned(len(query.f) + 2)


class CornerPricing(Pricing):
    """Free space in a few more dimensions, or under TV. Its work is limited, so its bound may be loose."""

    def __init__(self, dimension: int) -> None:
        self.is_exact = dimension <= 3

    def _search(self, run: Executor, query: _Query) -> Prices:
        share = K.ACCURACY if self.is_exact else K.CORNER_ACCURACY
        accuracy = max(share * query.resolution, np.finfo(float).tiny ** 0.5)
        prices = Prices(*corners.priced(run, query.f, accuracy, K.ROUND_CORNERS)[:3])
        return prices.thinned(min(len(query.f) + 2, len(query.loaded) + K.FEW_ENTERING))


def pricing_for(problem: Problem) -> Pricing:
    dimension = problem.dimension - (not problem.squared)
    if problem.support:
        return ListPricing()
    if dimension <= 3:
        return BoxPricing() if problem.squared else CornerPricing(dimension)
    few = len(problem.masses) <= K.TUPLE_ATOMS and np.log10(problem.sizes).sum() <= K.TUPLE_DIGITS
    if few and (problem.squared or problem.count <= K.PARTIAL_MEASURES):
        return TuplePricing()
    quick = dimension <= K.CORNER_DIMENSION and len(problem.masses) << dimension <= K.CORNER_ATOMS
    return CornerPricing(dimension) if quick else LocalPricing()


def _price_tuples(context: Context, f: np.ndarray) -> Prices:
    problem = context.problem
    if not problem.squared:
        return Prices(*partial.priced(context, f))
    found = tuples.cheap_tuples(problem, f, K.TUPLE_SHARE, K.TUPLES_EACH * problem.count, context.check)
    lower = None
    if found.least is not None:  # Lowering the first measure's potentials by these leaves no tuple negative.
        lowered = f + np.pad(found.least, (0, len(f) - len(found.least)))
        lower = precision.dual_value(problem, problem.masses, lowered)
    return Prices(lower, tuples.means(problem, found.tuples), found.reduced)


def discounted(problem: Problem, f: np.ndarray, allowance: float) -> np.ndarray:
    """Lower the potentials of light atoms, at a cost to the bound of `allowance` at most.

    Theirs settle last. Left too high, they would make Φ negative at the heavy atoms' expense.
    """
    lowered = (f[problem.span(m)] - allowance * lightness(problem, m) for m in range(problem.count))
    return paged.joined(lowered, f.shape, float)


def lightness(problem: Problem, m: int) -> np.ndarray:
    """For measure m's atoms: 0 but for the light ones, and Σ q·lightness ≤ 1 over all atoms."""
    share = (
        1 / np.maximum(problem.masses[problem.span(m)], K.LIGHTEST_PRICED) - K.LIGHT_BELOW * problem.sizes[m]
    )
    return share.clip(0) / len(problem.masses)


def point_keys(problem: Problem, points: np.ndarray, cost: float) -> np.ndarray:
    """Equal for points too close to matter beside `cost`: the same tuple's mean, summed in another order."""
    return np.rint((points - problem.mean) / (K.TWINS * cost**0.5) + K.OFF_LATTICE)


def price_list(run: Executor, division: Division, f: np.ndarray, drift: np.ndarray | None) -> Prices:
    lower, total, wanted = listed_bound(run, division, by_block(run, division.bounds, f), drift)
    entering = np.flatnonzero((total < 0) | wanted)
    return Prices(lower, entering, total[entering])


def price_space(run: Executor, f: np.ndarray, accuracy: float, cell: float) -> Prices:
    """Exact to within `accuracy`, in one to three dimensions. One point at most enters for each `cell`."""
    problem = run.problem
    first = _first_boxes(problem)
    groups = [first[i :: K.BOX_TASKS] for i in range(min(K.BOX_TASKS, len(first)))]
    rows = min(len(f), K.ROWS_AN_ATOM * int(problem.sizes.max()))
    slots = K.SLOTS_A_ROW * rows // (len(first) + 1) + K.LEAST_SLOTS
    found = run.map(_search, groups, f, accuracy, cell, slots)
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
    for _ in range(int(np.clip(np.log2(len(atoms) * problem.count / K.BOX_WORK), 0, K.MOST_HALVINGS))):
        parts[np.argmax((high - low) / parts)] *= 2
    half = (high - low) / parts / 2
    cells = itertools.product(*map(range, parts))
    return [
        np.concatenate([low + (2 * np.array(cell) + 1) * half, half * (1 + K.BOX_OVERLAP)]) for cell in cells
    ]


def _centred(problem: Problem) -> np.ndarray:
    atoms = np.zeros((len(problem.masses), 3))
    np.subtract(problem.atoms_in(slice(None)), problem.mean, out=atoms[:, : problem.dimension])
    return atoms


def _search(
    context: Context, group: list[np.ndarray], f: np.ndarray, accuracy: float, cell: float, slots: int
) -> tuple[np.ndarray, np.ndarray]:
    problem, atoms, penalty, points = context.problem, _centred(context.problem), np.zeros(len(f)), []
    f, error = precision.raised(problem, f), precision.relative_error(problem)
    for box in group:
        context.check()
        found = np.zeros((slots, 4))
        visited = boxes.search(
            atoms, problem.starts, problem.weights, f, box, accuracy, cell, error, penalty, found
        )
        work.add(work.PRICING, visited)
        points.append(found[found[:, 3] < 0])
    return penalty, np.concatenate(points)


def price_locally(run: Executor, bounds: list[int], f: np.ndarray, rows: np.ndarray, seed: int) -> Prices:
    """Above three dimensions: descend from each row and atom to the mean of its cheapest tuple."""
    problem, random = run.problem, np.random.default_rng(seed)
    pairs = rows[random.integers(len(rows), size=(2, len(f)))]
    points = np.concatenate([rows, (pairs[0] + pairs[1]) / 2, (pairs[0] + problem.atoms) / 2])
    if len(points) > (most := max(K.LOCAL_ARCS // len(f), K.FEW_ENTERING)):
        points = points[random.choice(len(points), most, replace=False)]
    if not problem.squared:
        points = points[points[:, -1] == 0]
    for _ in range(K.DESCENTS):
        total, pull, held = run.fold(_descend, split(problem, bounds, f), Support(points))[1]
        pull /= held.clip(1e-300)[:, None]
        points, reduced = points + pull, total - held * (pull**2).sum(axis=1)
    return Prices(None, points[reduced < 0], reduced[reduced < 0])


def _descend(context: Context, item: tuple[Span, np.ndarray], rows: Support) -> tuple[None, Sums]:
    block = Block(context.problem, item[0])
    values, atoms = block.costs(rows).best_atoms(item[1])
    # Under TV a spare atom does not pull.
    shares = block.weights[:, None] * (context.problem.squared | (block.atoms[atoms[:, :, 0], -1] == 0))
    pull = sum(
        w[:, None] * (block.atoms[best[:, 0]] - rows.points) for w, best in zip(shares, atoms, strict=True)
    )
    return None, (values[:, :, 0].sum(axis=0), pull, shares.sum(axis=0))
