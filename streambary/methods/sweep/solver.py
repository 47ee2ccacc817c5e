"""The full sweep: average the marginals, project every column, and now and then certify."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streambary.methods import rounding
from streambary.methods.base import Goal, Solver, Standing, Theta, dot, dual_value
from streambary.methods.duals import total_price
from streambary.methods.rough import rough_barycenter, rough_bytes
from streambary.methods.sweep import columns
from streambary.methods.sweep.columns import Columns
from streambary.methods.tuning import first_rho, retuned
from streambary.problem.block import cut_blocks, locate, spans, split
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.runtime.documents import record
from streambary.runtime.executor import Executor
from streambary.runtime.memory import Needs
from streambary.runtime.refs import refs_in

BLOCK_ARCS = 5_000_000
STEP_ARCS = 500_000_000
FIRST_CHECK = 20


@record("sweep")
@dataclass(frozen=True)
class State:
    """`average` is p. The stored shifts belong to `rho`, and the next iteration uses `next_rho`.

    The bounds are next computed at iteration `due`. `marks` are sketches of π̂ and v from the last time.
    The gap last fell clearly at iteration `progressed`, to `mark`.
    """

    bounds: list[int]
    blocks: list[Columns]
    average: np.ndarray
    rho: float
    next_rho: float
    estimate: float = 0.0
    due: int = FIRST_CHECK
    checked: int = 0
    marks: np.ndarray | None = None
    mark: float = np.inf
    progressed: int = 0


def advance(run: Executor, state: State, count: int, width: int | None) -> State:
    """`count` iterations of Algorithm 1."""
    total = (1 / run.problem.sizes).sum()
    for k in range(count):
        rho, spent = state.next_rho, list(refs_in(state.blocks)) if k else []
        blocks, (pooled, estimate) = run.fold(
            columns.iterate, state.blocks, state.average, rho, state.rho / rho, width, fan=2
        )
        state = replace(state, blocks=blocks, average=pooled / total, rho=rho, estimate=estimate)
        run.release(spent)
    return state


class Sweep(Solver):
    def __init__(self, problem: Problem, block_size: int | None, rho: float | None, start: str) -> None:
        super().__init__(problem)
        self.width, self.rho, self.opening = block_size, rho, start
        self.size = problem.rows.size
        self.bounds = cut_blocks(
            float(self.size) * (problem.sizes + 20), BLOCK_ARCS, problem.sizes, block_size
        )

    def needs(self) -> Needs:
        problem, size = self.problem, self.size
        cells, atoms = int(np.diff(self.bounds).max()) * size, len(problem.masses)
        entries = min(max(columns.PIECE, size), size * atoms)
        points = min(size, rounding.MOST_POINTS)
        repair = rounding.CELL_BYTES * (max(points, min(cells, rounding.CELLS)) + int(problem.sizes.max()))
        task = max(40 * cells + 12 * size + 24 * entries, repair + 8 * size, rough_bytes(problem))
        driver = 8 * size * (2 * problem.dimension + 3 + len(self.bounds).bit_length()) + 100 * atoms
        # π̂ is taken to have as many entries as the shifts, and four for each atom.
        return Needs(driver, task, 12 * (size * problem.count + 4 * atoms))

    def start(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        problem, bounds = self.problem, self.bounds
        # A row's shift is shared by S arcs here, so the potentials need a larger ρ to move.
        rho = self.rho or first_rho(problem) * max(1.0, float(problem.sizes.mean()) / 5)
        if self.opening == "zero":
            blocks = run.map(columns.zero_columns, spans(bounds))
            return replace(standing, state=State(bounds, blocks, np.zeros(self.size), rho, rho))
        rough = rough_barycenter(run, bounds)
        items = list(zip(split(problem, bounds, rough.f), rough.plans, strict=True))
        total = total_price(run, bounds, rough.f)
        blocks, (pooled,) = run.fold(columns.rough_columns, items, rough.rows, total, rho, fan=2)
        standing = standing.improved(rough.answer(run, bounds))
        return replace(standing, state=State(bounds, blocks, pooled / (1 / problem.sizes).sum(), rho, rho))

    def step(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        state, arcs = standing.state, self.size * len(self.problem.masses)
        count = min(
            state.due - standing.iterations, goal.iterations, max(1, STEP_ARCS // (10 * arcs + 1_000_000))
        )
        state = run.together(advance, 3e-10 * arcs, state, count, self.width)
        standing = replace(standing, state=state, iterations=standing.iterations + count, notes={})
        return self._certify(run, standing) if standing.iterations == state.due else standing

    def finish(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        if standing.state.checked == standing.iterations:
            return standing
        return replace(self._certify(run, standing), state=standing.state, halt=None)

    def _certify(self, run: Executor, standing: Standing) -> Standing:
        """Bound the optimum by the current iterate."""
        problem, state, iterations = self.problem, standing.state, standing.iterations
        parts, (drift, paid, dual_marks) = run.fold(columns.survey_duals, state.blocks, state.rho, fan=2)
        lower = (
            dual_value(problem.masses, np.concatenate(parts)) + drift.min()
        )  # Σ v is zero but for rounding.
        del drift
        pooled, energy, primal_marks = run.fold(columns.survey_plans, state.blocks, fan=2)[1]
        total, marks = (1 / problem.sizes).sum(), np.array([primal_marks, dual_marks])
        used, p = rounding.carried(pooled / total)
        distance = max(energy - dot(pooled, pooled) / total, 0.0) ** 0.5
        del pooled
        rows, items = Support(problem.rows.take(used)), list(zip(state.blocks, parts, strict=True))
        plans, sums = run.fold(columns.round_plans, items, rows, rounding.places(used, self.size), p)
        answer = rounding.assemble(rows, used, p, state.bounds, plans, sums)
        if self.opening == "zero":  # Whoever asks for the paper's iterates wants the last, not the best.
            standing = replace(standing, answer=answer)
        standing = standing.improved(answer, lower)
        gap, lagrangian = answer.objective - lower, state.estimate - paid
        if gap < 0.98 * state.mark:
            state = replace(state, mark=gap, progressed=iterations)
        rho = state.rho
        if self.rho is None and state.marks is not None:
            moves = ((marks - state.marks) ** 2).sum(axis=1)
            rho = retuned(
                rho, moves[0], moves[1], abs(answer.objective - lagrangian), abs(lagrangian - lower)
            )
        due = iterations + int(np.clip(iterations // 4, FIRST_CHECK, 2000))
        return replace(
            standing,
            state=replace(state, next_rho=rho, due=due, checked=iterations, marks=marks),
            notes={"dist_B": distance, "rho": state.rho},
            halt="stalled" if iterations > 4 * state.progressed + 20_000 else None,
        )

    def theta(self, standing: Standing, m: int, first: int, stop: int) -> Theta:
        index, own = locate(self.problem, standing.state.bounds, m)
        block: Columns = standing.state.blocks[index]
        first, stop, parts = own.start + first, own.start + stop, []
        for a, b, piece in zip(block.cuts, block.cuts[1:], block.pieces, strict=False):
            if a < stop and first < b:
                arrays = piece.load()
                ptr = arrays["ptr"][max(first, a) - a : min(stop, b) - a + 1]
                column = rounding.atoms_of(ptr) + max(first, a) - first
                parts.append((arrays["row"][ptr[0] : ptr[-1]], column, arrays["plan"][ptr[0] : ptr[-1]]))
        row, column, value = map(np.concatenate, zip(*parts, strict=True))
        return Theta(row, column, value, block.shifts(self.size)[m - block.span[0]])
