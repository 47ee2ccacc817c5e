"""What an approximate barycenter truly costs, and how far at most that is from the optimum."""

from __future__ import annotations

import numpy as np

from streambary.methods import rounding
from streambary.methods.base import Answer
from streambary.methods.duals import listed_bound
from streambary.methods.rough import exact_plan, rough_bytes
from streambary.problem.block import Block, Span, split
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.runtime.executor import Executor, Site, Sums
from streambary.runtime.refs import Ref

# Up to this many arcs a measure, its plan is the optimal one.
EXACT_ARCS = 100_000


def appraisal_bytes(problem: Problem, measures: int) -> int:
    """What a task needs for a block of this many measures."""
    size = problem.rows.size
    repair = rounding.CELL_BYTES * (
        max(size, min(measures * size, rounding.CELLS)) + int(problem.sizes.max())
    )
    return max(repair + 32 * measures * size, rough_bytes(problem))


def appraise(
    run: Executor, bounds: list[int], masses: np.ndarray, f: np.ndarray
) -> tuple[Answer, float | None]:
    """Feasible plans for masses over the listed support, and a lower bound.

    `f` holds any potentials of the atoms, weighted by α like the costs. Better ones give better bounds.
    """
    problem, (used, p) = run.problem, rounding.carried(masses, thin=False)
    rows = problem.rows.subset(used)
    plans, sums = run.fold(_plans, split(problem, bounds, f), rows, p)
    return rounding.assemble(problem, rows, p, bounds, plans, sums), listed_bound(run, bounds, f)[0]


def _plans(site: Site, item: tuple[Span, np.ndarray], rows: Support, p: np.ndarray) -> tuple[Ref, Sums]:
    block = Block(site.problem, item[0])
    costs = block.costs(rows)
    if rows.size * block.sizes.max() > EXACT_ARCS:
        return rounding.plan_task(site, costs, rounding.feasible_plans(site, costs, p, item[1], None))
    found = [exact_plan(site.problem, m, rows, p) for m in range(*block.span)]
    parts = [
        (plan.row, plan.column + first, plan.mass) for plan, first in zip(found, block.starts, strict=False)
    ]
    row, atom, mass = map(np.concatenate, zip(*parts, strict=True))
    return rounding.plan_task(site, costs, (row, atom, mass))
