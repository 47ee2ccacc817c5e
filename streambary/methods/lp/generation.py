"""Column generation over tuples by HiGHS, scaled so that light atoms and dear arcs keep their digits.

A tuple's variable counts in its lightest atom's mass, and each atom's constraint in its own. All entries are
then at most 1, and those that HiGHS takes for zero are of no account to their atom.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from streambary import attempt, work
from streambary.engine import routes
from streambary.engine.executor import Context, Executor, InTask
from streambary.engine.solver import Answer, Standing, offer
from streambary.engine.threads import IN_HIGHS
from streambary.kernels.sums import dot
from streambary.methods.pricing.local import price_locally
from streambary.methods.pricing.prices import DISCOUNT, LIGHTEST_PRICED, Quote, discounted
from streambary.methods.pricing.search import CornerPricing, Pricing, TuplePricing, pricing_for
from streambary.methods.pricing.tuples import means
from streambary.methods.rounding import answers, unbalanced
from streambary.problem.block import Block
from streambary.problem.problem import Problem
from streambary.problem.support import Support

# In units of the objective over the atoms: no column costs more, and none enters that gains less.
DEAREST, LEAST_GAIN = 1e7, 1e-8
# The costs are scaled afresh once the objective has moved by this factor.
RESCALING = 30
# Pricing is as fine as this share of the gap.
RESOLUTION = 0.03
# Branch and bound over this many tuples is as quick as descent, and finds better ones.
QUICK_TUPLES = 10**11
# Passes in all. A few dozen are usual.
MOST_PASSES = 400
# Past this many columns an atom, the dearest idle ones go.
MOST_COLUMNS = 6
# Pivots that lower the objective by less than this share are all degenerate.
LEAST_FALL = 1e-12
# From this many atoms, the interior point method finds the first basis sooner than the simplex does.
INTERIOR_FROM = 400
# HiGHS's finest tolerances, and the primal simplex, since columns enter a feasible basis.
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "simplex_strategy": 4,
    "simplex_iteration_limit": 2000,  # Between two chances to stop.
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-9,
}
_OPTIMAL, _UNFINISHED = "kOptimal", "kIterationLimit"


class _Master:
    """The LP over the tuples so far. `rows` numbers each one's row on a listed support.

    Under TV a tuple has -1 for each measure that it does not serve, and the first `slacks` columns each leave
    one atom out.
    """

    def __init__(self, problem: Problem, objective: float, patient: bool) -> None:
        import highspy

        self.problem, self.highs, size = problem, highspy.Highs(), len(problem.masses)
        self.patient, self.value = patient, np.inf
        self.whole = Block(problem, (0, problem.count))
        self.unit = objective / size if 0 < objective < problem.reach else 1.0
        self.highs.setOptionValue("solver", "ipm" if size >= INTERIOR_FROM else "simplex")
        for name, value in _OPTIONS.items():
            self.highs.setOptionValue(name, value)
        # The other constraints imply that of each later measure's heaviest atom.
        implied = [
            problem.starts[m] + problem.masses[problem.span(m)].argmax() for m in range(1, problem.count)
        ]
        slack = np.where(np.isin(np.arange(size), [] if problem.unbalanced else implied), np.inf, 0.0)
        self.highs.addRows(
            size, 1 - slack, 1 + slack, 0, np.zeros(size, np.int32), np.zeros(0, np.int32), np.zeros(0)
        )
        self.tuples, self.rows = np.zeros((0, problem.count), np.int64), np.zeros(0, np.int64)
        self.costs, self.lightest, self.slacks = np.zeros(0), np.zeros(0), size if problem.unbalanced else 0
        if self.slacks:
            alone = np.where(problem.owner[:, None] == np.arange(problem.count), np.arange(size)[:, None], -1)
            self._append(alone, np.full(size, -1), problem.marginals.price * problem.weights[problem.owner])

    def support(self, tuples: np.ndarray, rows: np.ndarray) -> tuple[Support, np.ndarray]:
        """The rows of these columns, and each one's place among them."""
        if self.problem.free:
            return Support(means(self.problem, tuples)), np.arange(len(tuples))
        used, place = np.unique(rows, return_inverse=True)
        return self.problem.rows.subset(used), place

    def add(self, tuples: np.ndarray, rows: np.ndarray, f: np.ndarray | None) -> int:
        """Those that are new, and would lower the cost under f."""
        problem, count, some = self.problem, self.problem.count, (tuples >= 0).any(axis=1)
        tuples, rows, known = tuples[some], rows[some], slice(self.slacks, None)
        keys = np.column_stack(
            [np.concatenate([self.tuples[known], tuples]), np.append(self.rows[known], rows)]
        )
        new = np.unique(keys[:, : count + (not problem.free)], axis=0, return_index=True)[1]
        new = new[new >= len(keys) - len(rows)] - (len(keys) - len(rows))
        if not len(new):
            return 0
        tuples, rows = tuples[new], rows[new]
        support, place = self.support(tuples, rows)
        costs = (
            self.whole.costs(support).at(np.repeat(place, count), tuples.clip(0).ravel()).reshape(-1, count)
        )
        costs = np.where(tuples < 0, problem.marginals.price * problem.weights, costs).sum(axis=1)
        if f is not None:
            lightest = self._masses(tuples).min(axis=1)
            gain = np.append(f, 0)[tuples].sum(axis=1) * lightest / self.unit - self._scaled(costs, lightest)
            tuples, rows, costs = (a[gain > LEAST_GAIN] for a in (tuples, rows, costs))
        self._append(tuples, rows, costs)
        return len(rows)

    def _masses(self, tuples: np.ndarray) -> np.ndarray:
        return np.asarray(np.append(self.problem.masses, np.inf)[tuples])

    def _append(self, tuples: np.ndarray, rows: np.ndarray, costs: np.ndarray) -> None:
        size, masses, there = len(rows), self._masses(tuples), tuples >= 0
        lightest, starts = masses.min(axis=1), np.cumsum(there.sum(axis=1)) - there.sum(axis=1)
        self.highs.addCols(
            size, self._scaled(costs, lightest), np.zeros(size), np.full(size, np.inf), int(there.sum()),
            starts.astype(np.int32), tuples[there].astype(np.int32), (lightest[:, None] / masses)[there],
        )  # fmt: skip
        self.tuples, self.rows = np.concatenate([self.tuples, tuples]), np.append(self.rows, rows)
        self.costs, self.lightest = np.append(self.costs, costs), np.append(self.lightest, lightest)

    def _scaled(self, costs: np.ndarray, lightest: np.ndarray) -> np.ndarray:
        return np.minimum(costs * lightest, DEAREST * self.unit) / self.unit

    def solve(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The tuples' masses and the atoms' potentials, in a unit that fits their cost."""
        masses = self.problem.masses
        for _ in range(MOST_PASSES):
            work.add_lp(self.tuples.size)
            if (status := self._run()) not in (_OPTIMAL, _UNFINISHED):
                self.highs.clearSolver()
                status = self._run()
            if status != _OPTIMAL:
                return None
            found: Any = self.highs.getSolution()
            shares = np.array(found.col_value)
            mass = np.where(shares > 1e-12, shares * self.lightest, 0.0)
            unit = dot(mass, self.costs) / len(masses)
            if not unit or 1 / RESCALING < unit / self.unit < RESCALING:
                f = (
                    np.array(found.row_dual)
                    * self.unit
                    / np.maximum(masses, LIGHTEST_PRICED * self.problem.total)
                )
                return self._thinned(mass, np.array(found.col_dual)), f
            self.unit, each = unit, np.arange(len(mass), dtype=np.int32)
            self.highs.changeColsCost(len(each), each, self._scaled(self.costs, self.lightest))
        return None

    def _run(self) -> str:
        for _ in range(MOST_PASSES):
            attempt.check()
            with IN_HIGHS:
                self.highs.run()
            self.highs.setOptionValue("solver", "simplex")
            before, self.value = self.value, self.highs.getObjectiveValue() * self.unit
            stuck = not self.patient and self.value > (1 - LEAST_FALL) * before
            if (status := self.highs.getModelStatus().name) != _UNFINISHED or stuck:
                break
        return status

    def _thinned(self, mass: np.ndarray, reduced: np.ndarray) -> np.ndarray:
        most = MOST_COLUMNS * len(self.problem.masses)
        if len(mass) <= most:
            return mass
        kept = reduced <= max(np.partition(reduced, most // 2)[most // 2], LEAST_GAIN)
        kept[: self.slacks] = True
        self.highs.deleteCols(int((~kept).sum()), np.flatnonzero(~kept).astype(np.int32))
        self.tuples, self.rows = self.tuples[kept], self.rows[kept]
        self.costs, self.lightest = self.costs[kept], self.lightest[kept]
        return mass[kept]

    def answer(self, run: Executor, mass: np.ndarray) -> Answer:
        used = self.slacks + np.flatnonzero(mass[self.slacks :] > 0)
        rows, place = self.support(self.tuples[used], self.rows[used])
        return of_tuples(run, rows, place, self.tuples[used], mass[used]).found_by(routes.TUPLE_LP)


def of_tuples(
    context: Context, rows: Support, place: np.ndarray, tuples: np.ndarray, mass: np.ndarray
) -> Answer:
    """The answer in which the atoms tuples[i] send mass[i] to the row place[i]."""
    problem, p, there = context.problem, np.bincount(place, mass), tuples.ravel() >= 0
    if not len(p):
        return unbalanced.nothing(problem)
    entries = (
        np.repeat(place, problem.count)[there],
        tuples.ravel()[there],
        np.repeat(mass, problem.count)[there],
    )
    costs, whole = Block(problem, (0, problem.count)).costs(rows), [0, problem.count]
    if problem.unbalanced:
        plan, sums = unbalanced.plan_task(context, costs, entries, p)
        answer = unbalanced.assemble(InTask(context, problem), rows, p, whole, [plan], sums)
    else:
        plan, sums = answers.plan_task(context, costs, entries, p)
        answer = answers.assemble(problem, rows, p, whole, [plan], sums)
    if problem.free and problem.support:  # The solver's own rows are an exact list.
        return replace(answer, rows=problem.rows.nearest(answer.points))
    return answer


def generated(
    run: Executor,
    standing: Standing,
    tuples: np.ndarray,
    rows: np.ndarray,
    tol: float,
    objective: float,
    patient: bool = True,
) -> Standing:
    """From tuples that hold feasible plans, until the gap is `tol` or no column is found. The state is f.

    `objective` is about what those plans cost. Unless `patient`, it also ends when pivots stop lowering that.
    """
    problem, master = run.problem, _Master(run.problem, objective, patient)
    master.add(tuples, rows, None)
    search = pricing_for(problem)
    descends_first = _is_dear(search, problem)
    for seed in range(MOST_PASSES):
        run.check()
        if (found := master.solve()) is None:
            break
        answer = master.answer(run, found[0])
        standing, cost = replace(standing, state=found[1]).improved(answer), master.unit * len(problem.masses)
        gap, cost = (answer.objective - (standing.lower_bound or 0.0)) / problem.total, cost / problem.total
        resolution = RESOLUTION * max(min(gap, cost), tol * cost)
        if descends_first:
            quick = price_locally(run, [0, problem.count], found[1], answer.points, seed).thinned(
                len(found[1])
            )
            if len(quick.entering) and master.add(
                *_columns(master.whole, quick.entering, found[1]), found[1]
            ):
                continue
        while True:
            prices = search.prices(
                run, [0, problem.count], found[1], answer.points, Quote(resolution, seed=seed)
            )
            standing = standing.improved(lower=prices.lower)
            offer(standing.answer, standing.lower_bound)
            if (standing.gap(problem) or 1.0) <= tol:
                return standing
            f = discounted(problem, found[1], DISCOUNT * resolution)
            if len(prices.entering) and master.add(*_columns(master.whole, prices.entering, f), found[1]):
                break
            if resolution < RESOLUTION * tol * cost:
                return standing
            resolution *= RESOLUTION
    return standing


def _is_dear(search: Pricing, problem: Problem) -> bool:
    """Whether descent finds columns far sooner than this search, which is then left only the proof."""
    if isinstance(search, TuplePricing):
        return math.prod(problem.sizes.tolist()) > QUICK_TUPLES
    return isinstance(search, CornerPricing)


def _columns(whole: Block, entering: np.ndarray, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each entering row's cheapest tuple, and each atom's cheapest way into one of those."""
    rows = whole.problem.rows.subset(entering) if entering.ndim == 1 else Support(entering)
    costs, atoms = whole.costs(rows), np.arange(len(f))
    prices, best = (a[:, :, 0] for a in costs.best_atoms(f))
    capped = whole.problem.marginals.capped(prices, whole.weights[:, None])
    prices, best = capped, np.where(capped < prices, -1, best)
    home = costs.best_rows(prices - prices.sum(axis=0))[1][:, 0]
    swapped = best.T[home]
    swapped[atoms, whole.owner] = atoms
    place = np.append(np.arange(rows.size), home)
    return np.concatenate([best.T, swapped]).astype(np.int64), entering[
        place
    ] if entering.ndim == 1 else place
