"""Finish at a vertex: HiGHS on the arcs that MAM found, and pricing until none is missing."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streambary.engine import memory
from streambary.engine.executor import Context, Executor
from streambary.engine.records import record, stored_as
from streambary.engine.solver import Goal, Standing, Theta
from streambary.methods.lp import handover, linear
from streambary.methods.lp.linear import Arcs
from streambary.methods.mam import sizing
from streambary.methods.mam.loop import WorkingSet
from streambary.methods.mam.parameters import PROGRESS
from streambary.methods.mam.state import Pattern
from streambary.methods.pricing import search
from streambary.methods.pricing.boxes import price_space
from streambary.methods.pricing.listed import total_price
from streambary.methods.pricing.local import price_locally
from streambary.methods.pricing.prices import Prices, discounted, point_keys
from streambary.problem.block import Block
from streambary.problem.division import Span, split
from streambary.problem.support import Support

TOL = 1e-9
# MAM hands over at this gap, since a step of it is far cheaper than a round of the LP. The LP over tuples is
# cheaper, and takes over at the second.
GAP, TUPLE_GAP = 1e-6, 1e-5
# A vertex's own potentials are extreme, so blends with the best ones so far are priced too.
BLENDS = (0.0, 0.5, 0.9)
# Pricing is right to this share of the tolerance, and the LP keeps this many rows for each atom.
ACCURACY, ROWS = 0.01, 3
# The LPs have stalled once so many have made no progress.
PATIENCE = 12
# If the LP over tuples takes no longer than this, it follows the first one.
QUICK_SECONDS = 0.1


@record("vertex")
@dataclass(frozen=True)
class VertexState:
    """The LP's rows, and its arcs as places in `points` and atoms of the problem.

    `f` gave the best bound. The gap has not fallen below `best_gap` for `idle` rounds.
    `inner` is MAM's own state, which takes a round after each LP while `waiting` is set.
    """

    inner: Pattern
    points: np.ndarray
    rows: np.ndarray | None
    row: np.ndarray
    atom: np.ndarray
    f: np.ndarray
    best_gap: float = stored_as("mark", np.inf)
    idle: int = stored_as("quiet", 0)
    waiting: bool = False


class VertexSolver(WorkingSet):
    """The working set, until it is nearly done. Each LP after that counts as one iteration."""

    def needs(self) -> memory.Needs:
        needs = super().needs()
        arcs = self.problem.count * sizing.expected_rows(self.problem) + 3 * len(self.problem.masses)
        return replace(needs, driver=needs.driver + linear.ARC_BYTES * arcs)

    def error(self, standing: Standing) -> float | None:
        return super().error(standing) if isinstance(standing.state, VertexState) else None

    def step(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        standing = self.upgraded(run, standing, goal)
        state = standing.state
        if isinstance(state, VertexState) and state.waiting:
            return self._refine(run, standing, goal)
        if not isinstance(state, VertexState):
            enough = TUPLE_GAP if self._suits_tuples else GAP
            if not state.is_certified or state.depth or (standing.gap(self.problem) or 0.0) > enough:
                standing = self.advance_anywhere(run, standing, replace(goal, tol=enough))
                if not self.handover_is_due(standing):
                    return standing
            if self._suits_tuples and (found := handover.vertex(run, standing, goal.tol)):
                standing = replace(found, state=standing.state, iterations=standing.iterations + 1)
                vertex = self._handed_over(run, standing)
                proven = (standing.gap(self.problem) or 0.0) <= goal.tol
                return replace(standing, state=replace(vertex, f=found.state) if proven else vertex)
            state = self._handed_over(run, standing)
        standing = self._pivot(run, standing, state)
        quick = handover.seconds(self.problem) <= QUICK_SECONDS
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
        return standing if isinstance(standing.state, VertexState) else super().finish(run, standing, goal)

    def _refine(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        """MAM's potentials are central, and close the gap of a degenerate LP where a vertex's do not."""
        after = self.advance_anywhere(run, _inner(standing), replace(goal, tol=0.0))
        vertex = replace(standing.state, inner=after.state, waiting=not after.state.is_certified)
        if after.lower_bound != standing.lower_bound:
            vertex = replace(vertex, f=self._potentials(after.state))
        return replace(after, answer=standing.answer, state=vertex, halt=None)

    def _potentials(self, state: Pattern) -> np.ndarray:
        return self.hierarchy.layout(state).potentials(state)

    def _handed_over(self, run: Executor, standing: Standing) -> VertexState:
        """The best answer's own arcs make the LP feasible."""
        problem, answer, f = self.problem, standing.answer, self._potentials(standing.state)
        plans = [answer.plan(problem, m) for m in range(problem.count)]
        row = np.concatenate([plan[0] for plan in plans])
        atom = np.concatenate([plan[1] + first for plan, first in zip(plans, problem.starts, strict=False)])
        vertex = VertexState(standing.state, answer.points, answer.rows, row, atom, f)
        margin = float(np.clip(answer.objective - (standing.lower_bound or 0.0), 0.0, problem.scale))
        near = self._prices(run, standing, vertex, f + margin * problem.weights[problem.owner])
        return self._widened(
            run,
            self._widened(run, vertex, near.entering, f),
            vertex.points if answer.rows is None else answer.rows,
            f,
        )

    def _pivot(self, run: Executor, standing: Standing, vertex: VertexState) -> Standing:
        problem, rows = self.problem, Support(vertex.points, vertex.rows)
        memory.require_memory(memory.resident() + linear.ARC_BYTES * len(vertex.row), run.cap)
        cost = Block(problem, (0, problem.count)).costs(rows).at(vertex.row, vertex.atom)
        arcs = Arcs(vertex.row, vertex.atom, cost, np.full(len(cost), np.inf))
        found = linear.solve(problem, rows.size, arcs, standing.answer.objective)
        if found is None:
            return replace(standing, state=vertex, halt="stalled")
        answer = linear.answer(run, self.hierarchy.bounds, rows, arcs, found)
        # Rows that go while the objective stands still are the ones that fix the potentials, and come back.
        if answer.objective < (1 - ACCURACY * TOL) * standing.answer.objective:
            vertex = self._thinned(run, vertex, found)
        standing = replace(standing, answer=answer, iterations=standing.iterations + 1, notes={})
        centre = vertex.f
        for blend in BLENDS:
            f = found.f + blend * (centre - found.f)
            prices = self._prices(run, standing, vertex, f)
            if prices.lower is not None and prices.lower > (standing.lower_bound or 0.0):
                standing, vertex = standing.improved(lower=prices.lower), replace(vertex, f=f)
            vertex = self._widened(run, vertex, prices.entering, f)
        gap = answer.objective - (standing.lower_bound or 0.0)
        vertex = replace(
            vertex,
            best_gap=min(gap, vertex.best_gap),
            idle=0 if gap < (1 - PROGRESS) * vertex.best_gap else vertex.idle + 1,
        )
        return replace(
            standing,
            state=replace(vertex, waiting=vertex.inner.is_priced),
            halt="stalled" if vertex.idle >= PATIENCE else None,
        )

    def _prices(self, run: Executor, standing: Standing, vertex: VertexState, f: np.ndarray) -> Prices:
        accuracy = ACCURACY * TOL * (min(standing.answer.objective, self.problem.scale) or 1.0)
        f = discounted(self.problem, f, accuracy)
        if self.problem.support:
            return search.price_list(run, self.hierarchy.bounds, f, None)
        if not self.certifier.pricing.is_exact:
            return price_locally(run, self.hierarchy.bounds, f, vertex.points, standing.iterations)
        return price_space(run, f, accuracy, accuracy**0.5)

    def _thinned(self, run: Executor, vertex: VertexState, found: linear.Vertex) -> VertexState:
        """Keep the rows in use, and those that the best potentials find cheapest."""
        most = ROWS * len(self.problem.masses)
        if len(found.p) <= most:
            return vertex
        price = total_price(run, self.hierarchy.bounds, vertex.f, Support(vertex.points, vertex.rows))
        keep = np.zeros(len(price), bool)
        keep[np.argsort(np.where(found.p > 0, -np.inf, price), kind="stable")[:most]] = True
        rows, arcs = None if vertex.rows is None else vertex.rows[keep], keep[vertex.row]
        row = (np.cumsum(keep) - 1)[vertex.row[arcs]]
        return replace(vertex, points=vertex.points[keep], rows=rows, row=row, atom=vertex.atom[arcs])

    def _widened(
        self, run: Executor, vertex: VertexState, entering: np.ndarray, f: np.ndarray
    ) -> VertexState:
        """With these points or listed rows, and their cheapest arc to each measure under f."""
        if not len(entering):
            return vertex
        problem, size = self.problem, len(vertex.points)
        new = problem.rows.subset(entering) if self.problem.support else Support(entering)
        best = np.concatenate(run.map(_best_atoms, split(problem, self.hierarchy.bounds, f), new))
        points = np.concatenate([vertex.points, new.points])
        rows = None if vertex.rows is None else np.concatenate([vertex.rows, entering])
        keys = point_keys(problem, points, problem.scale or 1.0) if rows is None else rows
        _, first, place = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        row = place.ravel()[np.concatenate([vertex.row, np.tile(size + np.arange(new.size), problem.count)])]
        atom, row = np.divmod(
            np.unique(np.concatenate([vertex.atom, best.ravel()]) * len(first) + row), len(first)
        )
        return replace(
            vertex, points=points[first], rows=None if rows is None else rows[first], row=row, atom=atom
        )

    def potentials(self, standing: Standing) -> np.ndarray | None:
        return standing.state.f if isinstance(standing.state, VertexState) else super().potentials(standing)

    def theta_points(self, standing: Standing) -> np.ndarray:
        return super().theta_points(_inner(standing))

    def theta(self, standing: Standing, m: int, first: int, stop: int) -> Theta:
        return super().theta(_inner(standing), m, first, stop)


def _inner(standing: Standing) -> Standing:
    return (
        replace(standing, state=standing.state.inner) if isinstance(standing.state, VertexState) else standing
    )


def _best_atoms(context: Context, item: tuple[Span, np.ndarray], rows: Support) -> np.ndarray:
    block = Block(context.problem, item[0])
    return block.costs(rows).best_atoms(item[1])[1][:, :, 0].astype(np.int64) + block.columns.start
