"""Free-support problems with a direct answer: one dimension, one measure, or two.

In one dimension the cost may be any power above 1.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streambary.engine import routes
from streambary.engine.executor import Context, Executor, Sums
from streambary.engine.memory import Needs
from streambary.engine.solver import Answer, Goal, Solver, Standing, Theta
from streambary.kernels import powers
from streambary.kernels.sums import dot
from streambary.methods.direct import quantiles
from streambary.methods.lp import handover
from streambary.methods.pricing.pairwise import exact_pair
from streambary.methods.rounding import answers
from streambary.methods.transport.exact import transport_bytes
from streambary.problem import precision
from streambary.problem.block import Block
from streambary.problem.division import Span, cut_blocks, spans
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.store.refs import Ref

# Atoms of tuples whose centres one task finds.
CENTRED_ENTRIES = 2_000_000


def applies(problem: Problem) -> bool:
    return problem.support is None and (problem.count <= 2 or problem.dimension == 1)


class Direct(Solver):
    """The optimal tuples of atoms are known, and the barycenter is their cheapest points."""

    def __init__(self, problem: Problem, block_size: int | None) -> None:
        super().__init__(problem)
        self.block_size, self.is_pair = block_size, problem.count == 2 and problem.dimension > 1

    def needs(self) -> Needs:
        problem, atoms = self.problem, len(self.problem.masses)
        task = transport_bytes(*problem.sizes.tolist(), problem.dimension) if self.is_pair else 0  # type: ignore[call-arg]
        return Needs(
            60 * atoms * problem.dimension, task + 100 * max(atoms, 100_000), 16 * atoms * problem.count
        )

    def start(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        problem = self.problem
        if self.is_pair:
            masses, picks, lower = run.map(_paired, [(0, 1)])[0]
            found = self._at_centres(run, _Picked(masses, picks), lower)
            return handover.settled(run, replace(found, halt="stalled"), goal.tol)
        if problem.count == 1:
            alone = _Picked(problem.masses, np.arange(len(problem.masses))[None])
            return replace(self._at_centres(run, alone), halt="stalled")
        return quantiles.matched(
            problem, lambda own: self._at_centres(run, _Quantiles(problem, own)), goal.tol
        )

    def _at_centres(self, run: Executor, tuples: _Tuples, lower: float | None = None) -> Standing:
        problem, masses = self.problem, tuples.masses
        bounds = cut_blocks(
            np.full(problem.count, float(len(masses))), 100_000, problem.sizes, self.block_size
        )
        if problem.squared:
            origin = problem.atoms[tuples.atoms(problem, 0)]
            points = origin + run.fold(_offsets, spans(bounds), tuples, origin)[1][0]
        else:
            width = max(CENTRED_ENTRIES // problem.count, 1)
            chunks = [(first, first + width) for first in range(0, len(masses), width)]
            points, losses = map(np.concatenate, zip(*run.map(_centres, chunks, tuples), strict=True))
        plans, (cost, drift, doubt) = run.fold(_plans, spans(bounds), tuples, points)
        if lower is None:  # The tuples are optimal, so only rounding separates the bounds.
            lost = dot(masses, (drift**2).sum(axis=1) if problem.squared else losses)
            lower = cost * (1 - 2 * precision.relative_error(problem)) - lost - doubt
        route = routes.TRANSPORT if self.is_pair else routes.QUANTILES
        answer = Answer(points, masses, precision.rounded_up(problem, cost), None, bounds, plans, route=route)
        return Standing(answer, max(lower, 0.0), state="direct")

    def step(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        """For a tighter tolerance than the start had."""
        return self.start(run, standing, goal)

    def resumed(self, standing: Standing, tol: float) -> Standing:
        """Release 0.1.0 may have stalled on rounded levels."""
        return replace(standing, halt=None) if self.problem.dimension == 1 else standing

    def theta_points(self, standing: Standing) -> np.ndarray:
        return standing.answer.points

    def theta(self, standing: Standing, m: int, first: int, stop: int) -> Theta:
        return standing.answer.as_theta(self.problem, m, first, stop)


class _Picked(NamedTuple):
    """Tuples as their masses, and each measure's atoms in them."""

    masses: np.ndarray
    picks: np.ndarray

    def atoms(self, problem: Problem, m: int, some: slice = slice(None)) -> np.ndarray:
        return self.picks[m, some]


class _Quantiles:
    """Tuple k lies between the levels jumps[k] and jumps[k + 1]."""

    def __init__(self, problem: Problem, levels: quantiles.Levels) -> None:
        self.levels, self.jumps = levels, levels.jumps(problem)
        self.masses = levels.between(self.jumps[:-1], self.jumps[1:])

    def atoms(self, problem: Problem, m: int, some: slice = slice(None)) -> np.ndarray:
        order, ends = self.levels.ends(problem, m)
        return order[np.searchsorted(ends, self.jumps[:-1][some], side="right").clip(max=len(order) - 1)]


_Tuples = _Picked | _Quantiles


def _offsets(context: Context, span: Span, tuples: _Tuples, origin: np.ndarray) -> tuple[None, Sums]:
    problem = context.problem
    steps = (problem.weights[m] * (problem.atoms[tuples.atoms(problem, m)] - origin) for m in range(*span))
    return None, (sum(steps),)


def _centres(context: Context, chunk: tuple[int, int], tuples: _Tuples) -> tuple[np.ndarray, np.ndarray]:
    """Of some tuples on a line, and how much more than the least each may cost."""
    problem = context.problem
    picks = np.stack([tuples.atoms(problem, m, slice(*chunk)) for m in range(problem.count)], axis=1)
    error = precision.relative_error(problem)
    x, losses = powers.centres(problem.atoms[picks, 0], problem.weights, problem.cost.p, error)
    return x[:, None], losses


def _plans(context: Context, span: Span, tuples: _Tuples, points: np.ndarray) -> tuple[Ref, Sums]:
    """Sums: their cost, the way from each point to its tuple's mean, and what rounding levels may cost."""
    problem, block, masses = context.problem, Block(context.problem, span), tuples.masses
    picks = np.stack([tuples.atoms(problem, m) for m in range(*span)])
    atom, doubt = picks.ravel() - block.columns.start, 0.0
    row, mass = np.tile(np.arange(len(masses), dtype=np.int32), block.count), np.tile(masses, block.count)
    cost = dot(mass, block.costs(Support(points)).at(row, atom))
    if isinstance(tuples, _Quantiles):
        # The optimum's slope in a level is at most the step between its two atoms, times the cost's there.
        x, own = points[:, 0], problem.atoms[picks, 0]
        reach = np.maximum(own[:, 1:], x[1:]) - np.minimum(own[:, :-1], x[:-1])
        slopes = problem.cost.p * block.weights[:, None] * np.diff(own) * reach ** (problem.cost.p - 1)
        doubt = dot(tuples.levels.doubt(problem, tuples.jumps[1:-1]), slopes.sum(axis=0))
    drift = sum(w * (problem.atoms[some] - points) for w, some in zip(block.weights, picks, strict=True))
    return context.put(row=row, atom=atom.astype(np.int32), mass=mass), (cost, drift, doubt)


def _paired(context: Context, pair: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, float]:
    """That plan as masses and tuples, and its bound."""
    problem = context.problem
    plan, lower, _ = exact_pair(problem, *pair)
    costs = Block(problem, (pair[1], pair[1] + 1)).costs(Support(problem.atoms[problem.span(pair[0])]))
    entries = plan.row, plan.column, plan.mass
    row, column, mass = answers.tightened(costs, entries, problem.masses[problem.span(pair[0])])[0]
    return mass, np.stack([row, column]) + problem.starts[list(pair), None], lower
