"""Pricing: a lower bound on the optimum, and the rows with Φ < 0, which would lower the cost."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streambary.engine.executor import Context, Executor
from streambary.methods.pricing import corners, partial, tuples
from streambary.methods.pricing.boxes import ACCURACY, price_space
from streambary.methods.pricing.listed import listed_bound
from streambary.methods.pricing.local import price_locally
from streambary.methods.pricing.prices import DISCOUNT, FEW_ENTERING, Prices, Quote, discounted
from streambary.problem import precision
from streambary.problem.problem import Problem
from streambary.problem.support import Support

# One free row enters for each cell of this squared size, in gaps. Rows any closer gain too little.
CELL = 0.6
# Among many measures, where rows are dear, it must also lie this far from the others, squared and in gaps:
# half as far at APART_MEASURES. Below APART_FROM the search costs more than the rows.
APART, APART_MEASURES, APART_FROM = 0.6, 100, 10
# So many rows may enter for each that has mass. Among hundreds of measures, the first pricing would otherwise
# bring in far more than the gap needs.
GROWTH = 2
# Tuples are searched among at most this many atoms, whose pairs take 50 MB, and if the number of all
# tuples has at most this many digits.
TUPLE_ATOMS, TUPLE_DIGITS = 2500, 16


class Pricing:
    """One way to search for rows. It is exact if it misses none, and so proves a bound."""

    is_exact = True

    def prices(
        self, run: Executor, bounds: list[int], f: np.ndarray, loaded: np.ndarray, quote: Quote
    ) -> Prices:
        """`loaded` are the points with mass."""
        f = discounted(run.problem, f, DISCOUNT * quote.accuracy)
        return self._search(run, _Query(bounds, f, loaded, quote))

    def bound(self, run: Executor, bounds: list[int], f: np.ndarray, quote: Quote) -> float | None:
        return self.prices(run, bounds, f, np.empty((0, run.problem.dimension)), quote).lower

    def _search(self, run: Executor, query: _Query) -> Prices:
        raise NotImplementedError


class _Query(NamedTuple):
    bounds: list[int]
    f: np.ndarray
    loaded: np.ndarray
    quote: Quote


class ListPricing(Pricing):
    """Every row of a listed support."""

    def _search(self, run: Executor, query: _Query) -> Prices:
        return price_list(run, query.bounds, query.f, query.quote.drift).thinned(len(query.f) + 2)


class BoxPricing(Pricing):
    """Free space, by branch and bound over boxes."""

    def _search(self, run: Executor, query: _Query) -> Prices:
        resolution = query.quote.resolution
        prices = price_space(run, query.f, ACCURACY * query.quote.accuracy, (CELL * resolution) ** 0.5)
        return worth_entering(prices, query.loaded, len(query.f), run.problem.count, resolution)


def worth_entering(prices: Prices, loaded: np.ndarray, atoms: int, count: int, resolution: float) -> Prices:
    """Of the free points that were found among so many atoms, of `count` measures."""
    if len(loaded) and len(prices.entering) and count >= APART_FROM:
        apart = ((prices.entering - loaded[Support(loaded).nearest(prices.entering)]) ** 2).sum(axis=1)
        prices = prices.only(apart >= APART * resolution * count / (count + APART_MEASURES))
    return prices.thinned(min(atoms + 2, GROWTH * len(loaded) + FEW_ENTERING))


class LocalPricing(Pricing):
    """Free space, by descent from many starts."""

    is_exact = False

    def _search(self, run: Executor, query: _Query) -> Prices:
        if not len(query.loaded):  # Only a bound is asked for, and there is none.
            return Prices(None, query.loaded, np.zeros(0))
        return price_locally(run, query.bounds, query.f, query.loaded, query.quote.seed).thinned(
            len(query.f) + 2
        )


class TuplePricing(LocalPricing):
    """Free space and few measures, by branch and bound over tuples. It has no bound if its work runs out."""

    def _search(self, run: Executor, query: _Query) -> Prices:
        (prices,) = run.map(_price_tuples, [query.f])
        return super()._search(run, query) if prices.lower is None else prices.thinned(len(query.f) + 2)


class CornerPricing(Pricing):
    """Free space in a few more dimensions. Its work is limited, so its bound may be loose."""

    is_exact = False

    def _search(self, run: Executor, query: _Query) -> Prices:
        accuracy = max(corners.CORNER_ACCURACY * query.quote.accuracy, np.finfo(float).tiny ** 0.5)
        prices = Prices(*corners.priced(run, query.f, accuracy, corners.ROUND_CORNERS)[:3])
        return prices.thinned(min(len(query.f) + 2, len(query.loaded) + FEW_ENTERING))


def pricing_for(problem: Problem) -> Pricing:
    dimension = problem.dimension
    if problem.support:
        return ListPricing()
    if dimension <= 3:
        return BoxPricing()
    few = len(problem.masses) <= TUPLE_ATOMS and np.log10(problem.sizes).sum() <= TUPLE_DIGITS
    if few and (not problem.unbalanced or problem.count <= partial.PARTIAL_MEASURES):
        return TuplePricing()
    quick = dimension <= corners.CORNER_DIMENSION and len(problem.masses) << dimension <= corners.CORNER_ATOMS
    return CornerPricing() if quick else LocalPricing()


def _price_tuples(context: Context, f: np.ndarray) -> Prices:
    problem = context.problem
    if problem.unbalanced:
        return Prices(*partial.priced(context, f))
    found = tuples.cheap_tuples(
        problem, f, tuples.TUPLE_SHARE, tuples.TUPLES_EACH * problem.count, context.check
    )
    lower = None
    if found.least is not None:  # Lowering the first measure's potentials by these leaves no tuple negative.
        lowered = f + np.pad(found.least, (0, len(f) - len(found.least)))
        lower = precision.dual_value(problem, problem.masses, lowered)
    return Prices(lower, tuples.means(problem, found.tuples), found.reduced)


def price_list(run: Executor, bounds: list[int], f: np.ndarray, drift: np.ndarray | None) -> Prices:
    lower, total, wanted = listed_bound(run, bounds, f, drift)
    entering = np.flatnonzero((total < 0) | wanted)
    return Prices(lower, entering, total[entering])
