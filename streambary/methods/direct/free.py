"""Free-support problems with a direct answer: one dimension, one measure, or two."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streambary.engine.executor import Context, Executor, Sums
from streambary.engine.memory import Needs
from streambary.engine.solver import Answer, Goal, Solver, Standing, Theta
from streambary.kernels.sums import dot
from streambary.methods.certify import answers
from streambary.methods.certify.pairwise import exact_pair
from streambary.methods.direct import quantiles
from streambary.methods.lp import handover
from streambary.methods.transport.exact import DENSE
from streambary.problem import precision
from streambary.problem.block import Block
from streambary.problem.division import Span, cut_blocks, spans
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.store.refs import Ref


def applies(problem: Problem) -> bool:
    if problem.support is not None:
        return False
    pair = problem.count == 2 and (problem.dimension > 3 or int(problem.sizes.prod()) <= DENSE)
    return pair or problem.count == 1 or problem.dimension == 1


class Direct(Solver):
    """The optimal tuples of atoms are known, and the barycenter is their weighted means."""

    def __init__(self, problem: Problem, block_size: int | None) -> None:
        super().__init__(problem)
        self.block_size = block_size

    def needs(self) -> Needs:
        problem = self.problem
        atoms, pair = len(problem.masses), problem.count == 2 and problem.dimension > 1
        task = 70 * min(DENSE, int(problem.sizes.prod())) if pair else 0
        return Needs(
            60 * atoms * problem.dimension, task + 100 * max(atoms, 100_000), 16 * atoms * problem.count
        )

    def start(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        problem, lower, levels = self.problem, None, None
        if problem.count == 1:
            masses, picks = problem.masses, np.arange(len(problem.masses))[None]
        elif problem.dimension == 1:
            levels, picks = _quantile_levels(problem), None
            masses = quantiles.between(levels[:-1], levels[1:])
        else:
            masses, picks, lower = run.map(_paired, [(0, 1)])[0]
        bounds = cut_blocks(
            np.full(problem.count, float(len(masses))), 100_000, problem.sizes, self.block_size
        )
        tuples = _Tuples(masses, picks, levels)
        origin = problem.atoms[tuples.atoms(problem, 0)]
        points = origin + run.fold(_offsets, spans(bounds), tuples, origin)[1][0]
        plans, (cost, drift, doubt) = run.fold(_plans, spans(bounds), tuples, points)
        if lower is None:  # The tuples are optimal, so only rounding separates the bounds.
            lower = (
                cost * (1 - 2 * precision.relative_error(problem))
                - dot(masses, (drift**2).sum(axis=1))
                - doubt
            )
        answer = Answer(points, masses, precision.rounded_up(problem, cost), None, bounds, plans)
        return handover.settled(
            run, Standing(answer, max(lower, 0.0), state="direct", halt="stalled"), goal.tol
        )

    def step(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        return replace(standing, halt="stalled")

    def theta_points(self, standing: Standing) -> np.ndarray:
        return standing.answer.points

    def theta(self, standing: Standing, m: int, first: int, stop: int) -> Theta:
        return standing.answer.as_theta(self.problem, m, first, stop)


class _Tuples(NamedTuple):
    """Their masses, and either each measure's atoms in them or the levels between them."""

    masses: np.ndarray
    picks: np.ndarray | None
    levels: np.ndarray | None

    def atoms(self, problem: Problem, m: int) -> np.ndarray:
        if self.picks is not None:
            return self.picks[m]
        assert self.levels is not None
        order, ends = quantiles.ends(problem, m)
        return order[np.searchsorted(ends, self.levels[:-1], side="right").clip(max=len(order) - 1)]


def _quantile_levels(problem: Problem) -> np.ndarray:
    """Where any measure's quantile jumps. The last of some ties stands for those that are near it."""
    levels = np.unique(np.concatenate([quantiles.ends(problem, m)[1] for m in range(problem.count)]))
    last = np.append(np.diff(levels) > quantiles.TIE, True)
    ends = levels[last][np.cumsum(last) - last]
    return np.append(0, levels[last | (ends - levels > quantiles.TIE)])


def _offsets(context: Context, span: Span, tuples: _Tuples, origin: np.ndarray) -> tuple[None, Sums]:
    problem = context.problem
    steps = (problem.weights[m] * (problem.atoms[tuples.atoms(problem, m)] - origin) for m in range(*span))
    return None, (sum(steps),)


def _plans(context: Context, span: Span, tuples: _Tuples, points: np.ndarray) -> tuple[Ref, Sums]:
    """Sums: their cost, the way from each point to its tuple's mean, and what rounding levels may cost."""
    problem, block, masses = context.problem, Block(context.problem, span), tuples.masses
    picks = np.stack([tuples.atoms(problem, m) for m in range(*span)])
    atom, doubt = picks.ravel() - block.columns.start, 0.0
    row, mass = np.tile(np.arange(len(masses), dtype=np.int32), block.count), np.tile(masses, block.count)
    cost = dot(mass, block.costs(Support(points)).at(row, atom))
    if tuples.levels is not None:
        # The optimum's slope in a level is at most the step between its two atoms, times twice their reach.
        x, own = points[:, 0], problem.atoms[picks, 0]
        reach = np.maximum(own[:, 1:], x[1:]) - np.minimum(own[:, :-1], x[:-1])
        slopes = 2 * block.weights[:, None] * np.diff(own) * reach
        doubt = dot(quantiles.doubt(problem, tuples.levels[1:-1]), slopes.sum(axis=0))
    drift = _offsets(context, span, tuples, points)[1][0]
    return context.put(row=row, atom=atom.astype(np.int32), mass=mass), (cost, drift, doubt)


def _paired(context: Context, pair: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, float]:
    """That plan as masses and tuples, and its bound."""
    problem = context.problem
    costs, plan, lower = exact_pair(problem, *pair)
    entries = plan.row, plan.column, plan.mass
    row, column, mass = answers.tightened(costs, entries, problem.masses[problem.span(pair[0])])[0]
    return mass, np.stack([row, column]) + problem.starts[list(pair), None], lower
