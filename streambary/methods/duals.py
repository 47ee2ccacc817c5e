"""Lower bounds on a listed support, from any potentials f of the atoms.

With φ_m(r) = min_s (c_rs − f_s) and Φ = Σ_m φ_m, the row potentials v^m = φ_m − α_m Φ add up to zero.
For such v, Σ_s q_s min_r (c_rs − v_r^m) is at most the optimum. If they add up to some g instead,
the least g·p that the barycenter's masses p allow is added.
"""

import numpy as np

from streambary.methods.base import dual_value
from streambary.problem.block import Block, Costs, Span, split
from streambary.problem.problem import Problem
from streambary.problem.regions import Pinned
from streambary.problem.support import Support
from streambary.runtime.executor import Executor, Site, Sums


def total_price(run: Executor, bounds: list[int], f: np.ndarray, rows: Support | None = None) -> np.ndarray:
    """Φ on `rows`, or on the whole support."""
    return run.fold(_phi, split(run.problem, bounds, f), rows, fan=2)[1][0]  # type: ignore[no-any-return]


def _phi(site: Site, item: tuple[Span, np.ndarray], rows: Support | None) -> tuple[None, Sums]:
    costs = Block(site.problem, item[0]).costs(rows or site.problem.rows)
    return None, (costs.best_atoms(item[1])[0][:, :, 0].sum(axis=0),)


def row_potentials(costs: Costs, f: np.ndarray, total: np.ndarray) -> np.ndarray:
    """v for a block, given Φ."""
    return costs.best_atoms(f)[0][:, :, 0] - costs.block.weights[:, None] * total  # type: ignore[no-any-return]


def proven(
    problem: Problem, f: np.ndarray, drift: np.ndarray, norm: float = 0.0, p: np.ndarray | None = None
) -> float | None:
    """The bound of row potentials v with the c-transform f, the sum `drift` and Σ S‖v‖² = norm².

    With γ the norm may be γ at most. The bound is concave in v and not negative at 0, so it scales with v.
    """
    region = problem.region
    if region and not region.convex:
        return None
    value = dual_value(problem.masses, f) + (
        region.least(drift, p) if region else drift.min() * problem.total
    )
    return value if problem.gamma is None or norm <= problem.gamma else value * problem.gamma / norm


def listed_bound(
    run: Executor, bounds: list[int], f: np.ndarray, drift: np.ndarray | None = None
) -> tuple[float | None, np.ndarray, np.ndarray]:
    """The bound, Φ, and each atom's cheapest row. `drift` is the multiplier of a constraint."""
    total = total_price(run, bounds, f)
    if isinstance(run.problem.region, Pinned):  # Any sum of the v^m will do, and φ_m are the largest.
        drift = total
    drift = np.zeros(len(total)) if drift is None else drift
    kept = run.map(_transform, split(run.problem, bounds, f), total - drift)
    g, rows = map(np.concatenate, zip(*kept, strict=True))
    return proven(run.problem, g, drift), total, rows


def _transform(site: Site, item: tuple[Span, np.ndarray], total: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    costs = Block(site.problem, item[0]).costs(site.problem.rows)
    values, rows = costs.best_rows(row_potentials(costs, item[1], total))
    return values[:, 0], rows[:, 0]
