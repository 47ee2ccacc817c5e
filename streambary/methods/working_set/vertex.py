"""Finish at a vertex: HiGHS on the arcs that MAM found, and pricing until none is missing."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streambary.engine import memory
from streambary.engine.executor import Context, Executor
from streambary.engine.records import record, stored_as
from streambary.engine.solver import Goal, Standing, Theta
from streambary.methods import constants as K
from streambary.methods.certify import pricing
from streambary.methods.certify.duals import total_price
from streambary.methods.lp import handover, linear
from streambary.methods.lp.linear import Arcs
from streambary.methods.working_set import iterate, sizing
from streambary.methods.working_set.legacy import upgraded
from streambary.methods.working_set.solver import WorkingSet
from streambary.methods.working_set.state import State
from streambary.problem.block import Block
from streambary.problem.division import Span, split
from streambary.problem.support import Support

TOL = 1e-9


@record("vertex")
@dataclass(frozen=True)
class Corner:
    """The LP's rows, and its arcs as places in `points` and atoms of the problem.

    `f` gave the best bound. The gap has not fallen below `best_gap` for `idle` rounds.
    `inner` is MAM's own state, which takes a round after each LP while `waiting` is set.
    """

    inner: State
    points: np.ndarray
    rows: np.ndarray | None
    row: np.ndarray
    atom: np.ndarray
    f: np.ndarray
    best_gap: float = stored_as("mark", np.inf)
    idle: int = stored_as("quiet", 0)
    waiting: bool = False

    @property
    def bounds(self) -> list[int]:
        return self.inner.bounds


class Sharpening(WorkingSet):
    """The working set, until it is nearly done. Each LP after that counts as one iteration."""

    def needs(self) -> memory.Needs:
        needs = super().needs()
        arcs = self.problem.count * sizing.expected_rows(self.problem) + 3 * len(self.problem.masses)
        return replace(needs, driver=needs.driver + linear.ARC_BYTES * arcs)

    def error(self, standing: Standing) -> float | None:
        return super().error(standing) if isinstance(standing.state, Corner) else None

    def step(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        standing = upgraded(run, standing)
        state = standing.state
        if isinstance(state, Corner) and state.waiting:
            return self._refine(run, standing, goal)
        if not isinstance(state, Corner):
            enough = K.VERTEX_TUPLE_GAP if self._suits_tuples else K.VERTEX_GAP
            if not state.is_certified or state.depth or (standing.gap(self.problem) or 0.0) > enough:
                standing = self.advance_anywhere(run, standing, replace(goal, tol=enough))
                if not self.handover_is_due(standing):
                    return standing
            if self._suits_tuples and (found := handover.vertex(run, standing, goal.tol)):
                standing = replace(found, state=standing.state, iterations=standing.iterations + 1)
                corner = self._handed_over(run, standing)
                proven = (standing.gap(self.problem) or 0.0) <= goal.tol
                return replace(standing, state=replace(corner, f=found.state) if proven else corner)
            state = self._handed_over(run, standing)
        standing = self._pivot(run, standing, state)
        quick = handover.seconds(self.problem) <= K.VERTEX_QUICK_SECONDS
        return handover.settled(run, standing, goal.tol) if quick or standing.halt else standing

    @property
    def _suits_tuples(self) -> bool:
        """Free rows take many passes of pricing, and that LP goes on from its last basis in each.

        An assignment among three measures is so degenerate that the pivots would only stall.
        """
        problem = self.problem
        assignment = problem.count == 3 and np.ptp(problem.masses) == 0
        return problem.support is None and not assignment and handover.seconds(problem) < np.inf

    def finish(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        return standing if isinstance(standing.state, Corner) else super().finish(run, standing, goal)

    def _refine(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        """MAM's potentials are central, and close the gap of a degenerate LP where a vertex's do not."""
        after = self.advance_anywhere(run, _inner(standing), replace(goal, tol=0.0))
        corner = replace(standing.state, inner=after.state, waiting=not after.state.is_certified)
        if after.lower_bound != standing.lower_bound:
            corner = replace(corner, f=iterate.potentials(self.problem, after.state))
        return replace(after, answer=standing.answer, state=corner, halt=None)

    def _handed_over(self, run: Executor, standing: Standing) -> Corner:
        """The best answer's own arcs make the LP feasible."""
        problem, answer, f = self.problem, standing.answer, iterate.potentials(self.problem, standing.state)
        plans = [answer.plan(problem, m) for m in range(problem.count)]
        row = np.concatenate([plan[0] for plan in plans])
        atom = np.concatenate([plan[1] + first for plan, first in zip(plans, problem.starts, strict=False)])
        corner = Corner(standing.state, answer.points, answer.rows, row, atom, f)
        margin = float(np.clip(answer.objective - (standing.lower_bound or 0.0), 0.0, problem.scale))
        near = self._prices(run, standing, corner, f + margin * problem.weights[problem.owner])
        return self._widened(
            run,
            self._widened(run, corner, near.entering, f),
            corner.points if answer.rows is None else answer.rows,
            f,
        )

    def _pivot(self, run: Executor, standing: Standing, corner: Corner) -> Standing:
        problem, rows = self.problem, Support(corner.points, corner.rows)
        memory.require_memory(memory.resident() + linear.ARC_BYTES * len(corner.row), run.cap)
        cost = Block(problem, (0, problem.count)).costs(rows).at(corner.row, corner.atom)
        arcs = Arcs(corner.row, corner.atom, cost, np.full(len(cost), np.inf))
        found = linear.solve(problem, rows.size, arcs, standing.answer.objective)
        if found is None:
            return replace(standing, state=corner, halt="stalled")
        answer = linear.answer(run, corner.bounds, rows, arcs, found)
        # Rows that go while the objective stands still are the ones that fix the potentials, and come back.
        if answer.objective < (1 - K.VERTEX_ACCURACY * TOL) * standing.answer.objective:
            corner = self._thinned(run, corner, found)
        standing = replace(standing, answer=answer, iterations=standing.iterations + 1, notes={})
        centre = corner.f
        for blend in K.VERTEX_BLENDS:
            f = found.f + blend * (centre - found.f)
            prices = self._prices(run, standing, corner, f)
            if prices.lower is not None and prices.lower > (standing.lower_bound or 0.0):
                standing, corner = standing.improved(lower=prices.lower), replace(corner, f=f)
            corner = self._widened(run, corner, prices.entering, f)
        gap = answer.objective - (standing.lower_bound or 0.0)
        corner = replace(
            corner,
            best_gap=min(gap, corner.best_gap),
            idle=0 if gap < (1 - K.VERTEX_PROGRESS) * corner.best_gap else corner.idle + 1,
        )
        return replace(
            standing,
            state=replace(corner, waiting=corner.inner.entering is not None),
            halt="stalled" if corner.idle >= K.VERTEX_PATIENCE else None,
        )

    def _prices(self, run: Executor, standing: Standing, corner: Corner, f: np.ndarray) -> pricing.Prices:
        accuracy = K.VERTEX_ACCURACY * TOL * (min(standing.answer.objective, self.problem.scale) or 1.0)
        f = pricing.discounted(self.problem, f, accuracy)
        if self.problem.support:
            return pricing.price_list(run, corner.inner.division, f, None)
        if not self.certifier.pricing.is_exact:
            return pricing.price_locally(run, corner.bounds, f, corner.points, standing.iterations)
        return pricing.price_space(run, f, accuracy, accuracy**0.5)

    def _thinned(self, run: Executor, corner: Corner, found: linear.Vertex) -> Corner:
        """Keep the rows in use, and those that the best potentials find cheapest."""
        most = K.VERTEX_ROWS * len(self.problem.masses)
        if len(found.p) <= most:
            return corner
        price = total_price(run, corner.bounds, corner.f, Support(corner.points, corner.rows))
        keep = np.zeros(len(price), bool)
        keep[np.argsort(np.where(found.p > 0, -np.inf, price), kind="stable")[:most]] = True
        rows, arcs = None if corner.rows is None else corner.rows[keep], keep[corner.row]
        row = (np.cumsum(keep) - 1)[corner.row[arcs]]
        return replace(corner, points=corner.points[keep], rows=rows, row=row, atom=corner.atom[arcs])

    def _widened(self, run: Executor, corner: Corner, entering: np.ndarray, f: np.ndarray) -> Corner:
        """With these points or listed rows, and their cheapest arc to each measure under f."""
        if not len(entering):
            return corner
        problem, size = self.problem, len(corner.points)
        new = problem.rows.subset(entering) if self.problem.support else Support(entering)
        best = np.concatenate(run.map(_best_atoms, split(problem, corner.bounds, f), new))
        points = np.concatenate([corner.points, new.points])
        rows = None if corner.rows is None else np.concatenate([corner.rows, entering])
        keys = pricing.point_keys(problem, points, problem.scale or 1.0) if rows is None else rows
        _, first, place = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        row = place.ravel()[np.concatenate([corner.row, np.tile(size + np.arange(new.size), problem.count)])]
        atom, row = np.divmod(
            np.unique(np.concatenate([corner.atom, best.ravel()]) * len(first) + row), len(first)
        )
        return replace(
            corner, points=points[first], rows=None if rows is None else rows[first], row=row, atom=atom
        )

    def potentials(self, standing: Standing) -> np.ndarray | None:
        return standing.state.f if isinstance(standing.state, Corner) else super().potentials(standing)

    def theta_points(self, standing: Standing) -> np.ndarray:
        return super().theta_points(_inner(standing))

    def theta(self, standing: Standing, m: int, first: int, stop: int) -> Theta:
        return super().theta(_inner(standing), m, first, stop)


def _inner(standing: Standing) -> Standing:
    return replace(standing, state=standing.state.inner) if isinstance(standing.state, Corner) else standing


def _best_atoms(context: Context, item: tuple[Span, np.ndarray], rows: Support) -> np.ndarray:
    block = Block(context.problem, item[0])
    return block.costs(rows).best_atoms(item[1])[1][:, :, 0].astype(np.int64) + block.columns.start
