"""The default method, and which solver it gives a problem to."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from streambary.engine.records import record
from streambary.engine.solver import Method, Solver
from streambary.errors import InputError
from streambary.methods.direct import free, line
from streambary.methods.lp import handover
from streambary.methods.mam.loop import WorkingSet
from streambary.methods.mam.matched import Matched
from streambary.methods.mam.vertex import VertexSolver
from streambary.methods.reductions import pair
from streambary.methods.reductions.base import Inner
from streambary.methods.reductions.flat import Flat, FlatFirst, span_of
from streambary.methods.start import matching
from streambary.methods.sweep import BOOST, FullMAM, RevisitedMAM
from streambary.methods.switch import Switch
from streambary.problem.problem import BY_KL, BY_TV, CAPS, COST, GAMMA, REGION, Problem
from streambary.problem.regions import Pinned, Polytope

# A list that stands for free space has at most this many rows. With more than the second figure for each
# atom, it is slower to price than a search.
MOST_LISTED, ROWS_AN_ATOM = 1_000_000, 100


@record("mam")
@dataclass(frozen=True)
class MAM(Method):
    """The fastest certified route to min_μ Σ_m α_m W₂²(μ, ν_m). There is nothing to tune.

    It runs the Method of Averaged Marginals (Mimouni, Malisani, Zhu and de Oliveira, 2024) on a sparse
    pattern of arcs and prices all others. Free support is exact in one to three dimensions, and for
    few measures in any.
    Constraints that a pattern cannot serve go to the full sweep: those on plans to MAM-H, and `Sparsity`
    and `Projection` to Algorithm 1.
    """

    name: ClassVar[str] = "mam"
    serves: ClassVar[frozenset[str]] = frozenset({COST, GAMMA, REGION, CAPS, BY_TV, BY_KL})

    def solver(self, problem: Problem, block_size: int | None, seed: int) -> Solver:
        return self._route(problem, block_size, seed, WorkingSet)

    def sharpening(self, problem: Problem, block_size: int | None) -> Solver:
        """The solver for `vertex=True`. Direct answers are vertices already."""
        return self._route(problem, block_size, 0, VertexSolver)

    def _route(self, problem: Problem, block_size: int | None, seed: int, kind: type[WorkingSet]) -> Solver:
        if problem.unbalanced:
            return WorkingSet(_unbalanced(problem), block_size)
        if problem.caps:
            return RevisitedMAM(boost=BOOST).solver(problem, block_size, seed)
        if problem.region and not isinstance(problem.region, Polytope | Pinned):
            return FullMAM().solver(problem, block_size, seed)
        if problem.support is None and problem.features == {COST}:
            problem = problem.on_exact_list() or problem
            if problem.support is None:
                return free.Direct(problem, block_size)
        if line.applies(problem):
            return line.Line(problem, lambda: kind(problem, block_size), block_size)
        if problem.features:
            return kind(problem.listed(self.name), block_size)
        iterative: Callable[[], Solver] = partial(kind, problem, block_size)
        if pair.applies(problem) and kind is WorkingSet:
            return Switch(pair.Paired(problem, lambda inner: kind(inner, block_size)), Inner, iterative)
        if free.applies(problem):
            return Switch(free.Direct(problem, block_size), str, iterative)
        if problem.support or problem.dimension <= 3:
            return iterative()
        if listed := _worth_listing(problem):
            return kind(listed, block_size)
        if kind is WorkingSet and matching.applies(problem):
            iterative = partial(Matched, problem, block_size)
        if span_of(problem) is None:
            return iterative()
        return FlatFirst(Flat(problem, lambda inner: self._route(inner, block_size, seed, kind)), iterative)


def _unbalanced(problem: Problem) -> Problem:
    if problem.support is None and BY_KL in problem.features:
        raise InputError('KL needs a listed support. Pass support="input" (--support input), or use TV.')
    if not problem.squared:
        return problem.listed(MAM.name)
    return (problem.support is None and problem.dimension > 3 and _worth_listing(problem)) or problem


def _worth_listing(problem: Problem) -> Problem | None:
    """Above three dimensions: the problem on an exact list, if that is quicker or alone gives a proof."""
    searched = handover.closes_by_search(problem)
    listed = problem.on_exact_list(lattice_only=searched)
    most = min(MOST_LISTED, ROWS_AN_ATOM * len(problem.masses)) if searched else MOST_LISTED
    return listed if listed and listed.rows.size <= most else None
