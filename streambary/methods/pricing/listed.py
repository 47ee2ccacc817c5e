"""Lower bounds on a listed support, from any potentials f of the atoms.

With φ_m(r) = min_s (c_rs − f_s) and Φ = Σ_m φ_m, the row potentials v^m = φ_m − α_m Φ add up to zero.
For such v, Σ_s q_s min_r (c_rs − v_r^m) is at most the optimum. If they add up to some g instead,
the least g·p that the barycenter's masses p allow is added.
"""

from typing import Any

import numpy as np

from streambary.engine.executor import Context, Executor, Sums
from streambary.problem import precision
from streambary.problem.block import Block, Costs
from streambary.problem.costs import FORBIDDEN
from streambary.problem.division import Span, split
from streambary.problem.problem import Problem
from streambary.problem.regions import Pinned
from streambary.problem.support import Support
from streambary.store.refs import Ref


def total_price(run: Executor, bounds: list[int], f: np.ndarray, rows: Support | None = None) -> np.ndarray:
    """Φ on `rows`, or on the whole support."""
    return np.asarray(run.fold(_phi, _by_block(run, bounds, f), rows)[1][0])


def _by_block(run: Executor, bounds: list[int], f: np.ndarray) -> list[tuple[Span, Ref]]:
    return [(span, run.put(f=own)) for span, own in split(run.problem, bounds, f)]


def _phi(context: Context, item: tuple[Span, Ref], rows: Support | None) -> tuple[tuple[Span, Ref], Sums]:
    """Keeps φ, or under the squared cost f, since searching again is then cheaper than the room for φ."""
    problem, block = context.problem, Block(context.problem, item[0])
    prices = block.costs(rows or problem.rows).best_atoms(item[1].load()["f"])[0][:, :, 0]
    kept = item if problem.squared else (item[0], context.put(prices=prices))
    return kept, (summed_prices(problem, prices, block.weights),)


def summed_prices(problem: Problem, prices: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Some measures' share of Φ, from their φ."""
    if problem.unbalanced:
        marginals, weights = problem.marginals, weights[:, None]
        prices = precision.lowered(problem, marginals.worth(marginals.capped(prices, weights), weights))
    return np.asarray(prices.sum(axis=0))


def price_floor(run: Executor, bounds: list[int], f: np.ndarray) -> np.ndarray:
    """At most Φ on every row, whatever the rounding."""
    return run.fold(_floor, split(run.problem, bounds, f))[1][0]


def _floor(context: Context, item: tuple[Span, np.ndarray]) -> tuple[None, Sums]:
    problem = context.problem
    prices = Block(problem, item[0]).costs(problem.rows).best_atoms(precision.raised(problem, item[1]))[0]
    return None, (precision.lowered(problem, prices[:, :, 0]).sum(axis=0),)


def balanced(
    problem: Problem, prices: np.ndarray, weights: np.ndarray, total: np.ndarray, drift: Any = 0.0
) -> np.ndarray:
    """v = φ − α (Φ − drift), raised so that rounding leaves Σ_m v^m no lower than it should be.

    An unbalanced model has its own way to give Σ_m ψ(v^m) that sum.
    """
    error, marginals = precision.relative_error(problem), problem.marginals
    if problem.unbalanced:
        prices = marginals.capped(prices, weights[:, None])
        rise = marginals.levelled(prices, weights[:, None], total, drift)
        return np.asarray(
            prices + rise + error * (np.abs(prices) + np.abs(rise) + weights[:, None] * np.abs(drift))
        )
    v, total = np.abs(prices), total - drift
    v *= error
    v += prices
    v += weights[:, None] * (error * np.abs(total) - total)
    return v


def row_potentials(costs: Costs, f: np.ndarray, total: np.ndarray) -> np.ndarray:
    """v for a block, given Φ."""
    return costs.best_atoms(f)[0][:, :, 0] - costs.block.weights[:, None] * total


def proven(
    problem: Problem, f: np.ndarray, drift: np.ndarray, norm: float = 0.0, p: np.ndarray | None = None
) -> float | None:
    """The bound of row potentials v with the sum `drift` and Σ S‖v‖² = norm².

    f is the c-transform of v, `raised`.
    With γ the norm may be γ at most. The bound is concave in v and not negative at 0, so it scales with v.
    """
    return proven_value(problem, precision.dual_value(problem, problem.masses, f), drift, norm, p)


def proven_value(
    problem: Problem, value: float, drift: np.ndarray, norm: float = 0.0, p: np.ndarray | None = None
) -> float | None:
    region = problem.region
    if region and not region.convex:
        return None
    return proven_sum(problem, value, region.least(drift, p) if region else drift.min() * problem.total, norm)


def proven_sum(problem: Problem, value: float, least: float, norm: float = 0.0) -> float:
    """Given the atoms' share of the bound, and the `least` that the barycenter's masses add."""
    error = precision.relative_error(problem)
    value += least - error * abs(least)
    if problem.gamma is not None and norm * (1 + error) > problem.gamma:
        value *= problem.gamma / (norm * (1 + error))
    return value - problem.rows.misplaced * problem.totals.max()


def listed_bound(
    run: Executor, bounds: list[int], f: np.ndarray, drift: np.ndarray | None = None
) -> tuple[float | None, np.ndarray, np.ndarray]:
    """The bound, Φ, and the rows that are some atom's cheapest. `drift` is the multiplier of a constraint."""
    kept, (total,) = run.fold(_phi, _by_block(run, bounds, f), None)
    if isinstance(run.problem.region, Pinned):  # Any sum of the v^m will do, and φ_m are the largest.
        drift = total
    value, wanted = run.fold(_transform, kept, total, 0.0 if drift is None else drift)[1]
    return proven_value(run.problem, value, np.zeros(len(total)) if drift is None else drift), total, wanted


def whole_bound(run: Executor, bounds: list[int], f: np.ndarray) -> float | None:
    """That bound alone."""
    return listed_bound(run, bounds, f)[0]


def _transform(context: Context, item: tuple[Span, Ref], total: np.ndarray, drift: Any) -> tuple[None, Sums]:
    block, kept = Block(context.problem, item[0]), item[1].load()
    costs = block.costs(context.problem.rows)
    prices = kept["prices"] if "prices" in kept else costs.best_atoms(kept["f"])[0][:, :, 0]
    problem, wanted = context.problem, np.zeros(len(total), bool)
    v = balanced(problem, prices, block.weights, total, drift)
    if problem.region and problem.region.limits:
        v[:, problem.region.limits[1] == 0] = -np.inf
    f, rows = (found[:, 0] for found in costs.best_rows(v))
    value, is_served = transformed_value(block, f)
    wanted[rows[is_served]] = True
    return None, (value, wanted)


def transformed_value(block: Block, f: np.ndarray) -> tuple[float, np.ndarray]:
    """Σ q·ψ(f) for a c-transform f, and which atoms would rather take their cheapest row than none."""
    problem, weights = block.problem, block.weights[block.owner]
    is_served = f < weights * problem.marginals.ceiling
    if problem.unbalanced:
        f = problem.marginals.worth(precision.lowered(problem, np.minimum(f, FORBIDDEN)), weights)
    return precision.dual_value(problem, block.masses, f), is_served
