"""Algorithm 1, in its balanced, unbalanced, constrained, randomized and revisited forms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streambary import work
from streambary.engine.executor import Executor
from streambary.engine.records import record
from streambary.kernels.sums import dot
from streambary.methods.sweep import columns
from streambary.methods.sweep.columns import Rule, Totals
from streambary.problem.division import Division
from streambary.problem.problem import Problem
from streambary.problem.regions import onto_simplex
from streambary.store.refs import refs_in

# MAM-H has diverged once π̂ holds this many times the measures' mass.
BLOWN_UP = 30


@record("sweep")
@dataclass(frozen=True)
class State:
    """`average` is Σ a_m p^(m), and `energy` Σ ‖p^(m)‖²/S. `boost` is λ, or None for Algorithm 1.

    The bounds are next computed at iteration `due`. `marks` are sketches of π̂ and v from the last time.
    The gap last fell clearly at iteration `progressed`, to `mark`, and `good` is MAM-H's state there.
    `residual` is the figure of a stopping test. The LP on the pattern was last solved at `solved`.
    `swing` is MAM-H's Σ π̂, its last change, and how often that has turned since the last check.
    While there are `pinned` rows, p lies on them.
    """

    bounds: list[int]
    blocks: list[Any]
    average: np.ndarray
    energy: float
    rho: float
    boost: float | None = None
    due: int = 0
    checked: int = 0
    marks: np.ndarray | None = None
    mark: float = np.inf
    progressed: int = 0
    good: State | None = None
    residual: float = np.inf
    solved: int = 0
    swing: Sequence[float] = (0.0, 0.0, 0.0)
    pinned: np.ndarray | None = None

    @property
    def scale(self) -> float:
        """The potentials over the shifts, at a fixed point."""
        return self.rho * (2 - 1 / (self.boost or 1.0))

    def centre(self, problem: Problem) -> np.ndarray:
        """p: line 4."""
        if self.pinned is not None:
            return np.bincount(self.pinned, onto_simplex(self.average[self.pinned]), len(self.average))
        if problem.region:
            return problem.region.project(self.average)
        return self.average - (self.average.sum() - 1) / len(self.average) if self.boost else self.average

    def rule(self, problem: Problem, rule: Rule) -> Rule:
        """With t from line 5."""
        stride = 1.0
        if problem.gamma is not None:
            square = self.energy - dot(self.average, self.average) * (1 / problem.sizes).sum()
            pull = self.rho * max(square, 0.0) ** 0.5
            stride = 1.0 if pull <= problem.gamma else problem.gamma / pull
        return replace(rule, rho=self.rho, stride=stride, boost=self.boost)


def pooled(run: Executor, state: State) -> State:
    """With `average` and `energy` read off the blocks."""
    total, energy = run.fold(columns.marginals, state.blocks)[1]
    return replace(state, average=total / (1 / run.problem.sizes).sum(), energy=energy)


def retuned(run: Executor, state: State, rho: float, boost: float | None) -> State:
    """The same plans and potentials under another ρ or λ."""
    if (rho, boost) == (state.rho, state.boost):
        return state
    new = replace(state, rho=rho, boost=boost)
    return pooled(run, replace(new, blocks=run.map(columns.stretched, state.blocks, state.scale / new.scale)))


def advance(
    run: Executor, state: State, draws: Sequence[Sequence[int]], form: Rule, tol: float, division: Division
) -> tuple[State, int, bool]:
    """An iteration on each draw of blocks. Returns how many were taken, and whether they blew up."""
    problem, blocks, made = run.problem, list(state.blocks), set()
    total, p, portions = (1 / problem.sizes).sum(), state.centre(problem), division.portions()
    for count, drawn in enumerate(draws, 1):
        old = [blocks[i] for i in drawn]
        if any(division.parts[i] > 1 for i in drawn):
            parts = [portions[i] for i in drawn]
            kept, found = columns.iterate_in_parts(run, old, parts, p, state.rule(problem, form))
        else:
            kept, found = run.fold(columns.iterate, old, p, state.rule(problem, form))
        run.release(list(refs_in([blocks[i] for i in drawn if i in made])))
        for i, (block, _) in zip(drawn, kept, strict=True):
            blocks[i] = block
            made.add(i)
        atoms = sum(int(np.ptp(problem.starts[list(block.span)])) for block in old)
        work.add(work.STEPS, atoms * problem.rows.size)
        sums, before = Totals(*found), p
        average, energy = sums.pooled / total, sums.energy
        if form.changes:
            average, energy = state.average + average, state.energy + energy
        state = replace(state, blocks=blocks, average=average, energy=energy)
        if not np.isfinite(energy) or (state.good and sums.mass > BLOWN_UP * problem.count):
            return state, count, True
        if state.good:
            mass, change, turns = state.swing
            state = replace(
                state, swing=(sums.mass, sums.mass - mass, turns + ((sums.mass - mass) * change < 0))
            )
        p = state.centre(problem)
        if form.stop != "gap":
            figures = {
                "theta": max(moved for _, moved in kept),
                "p": dot(p - before, p - before) ** 0.5,
                "dist_B": max(sums.apart - dot(sums.away, sums.away) / total, 0.0) ** 0.5,
            }
            state = replace(state, residual=figures[form.stop])
            if state.residual <= tol:
                break
    return state, count, False
