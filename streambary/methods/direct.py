"""Free-support problems with a direct answer: one dimension, one measure, or two."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streambary.methods import quantiles, rounding, settling
from streambary.methods.base import Answer, Goal, Solver, Standing, Theta, dot, offer
from streambary.methods.rough import sampled
from streambary.methods.transport import DENSE, DUST, Transport, transport
from streambary.problem import precision
from streambary.problem.block import Block, Costs, Span, cut_blocks, spans
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.runtime.executor import Executor, Site, Sums
from streambary.runtime.memory import Needs
from streambary.runtime.refs import Ref

# The pairwise bound's work, in arcs of the simplex, which takes about a second for five million. Pairs past
# it count their means' distance.
QUICK_ARCS, THOROUGH_ARCS = 15_000_000, 300_000_000
# What any call of the simplex costs, and any sort, in such arcs.
CALL_ARCS, SORT_ARCS = 30_000, 1000
# A lopsided problem is slower than its arcs suggest: this many pairs of its nodes count as one more.
NODE_PAIRS = 50
# Arcs that a c-transform searches in the time of one.
SEARCHED_ARCS = 20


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
        return settling.settled(
            run, Standing(answer, max(lower, 0.0), state="direct", halt="stalled"), goal.tol
        )

    def step(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        return replace(standing, halt="stalled")

    def theta_points(self, standing: Standing) -> np.ndarray:
        return standing.answer.points

    def theta(self, standing: Standing, m: int, first: int, stop: int) -> Theta:
        row, atom, mass = standing.answer.plan(self.problem, m)
        own = (atom >= first) & (atom < stop)
        return Theta(row[own], atom[own] - first, mass[own])


class _Tuples(NamedTuple):
    """Their masses, and either each measure's atoms in them or the levels between them."""

    masses: np.ndarray
    picks: np.ndarray | None
    levels: np.ndarray | None

    def atoms(self, problem: Problem, m: int) -> np.ndarray:
        if self.picks is not None:
            return self.picks[m]  # type: ignore[no-any-return]
        assert self.levels is not None
        order, ends = quantiles.ends(problem, m)
        return order[np.searchsorted(ends, self.levels[:-1], side="right").clip(max=len(order) - 1)]


def _quantile_levels(problem: Problem) -> np.ndarray:
    """Where any measure's quantile jumps. The last of some ties stands for those that are near it."""
    levels = np.unique(np.concatenate([quantiles.ends(problem, m)[1] for m in range(problem.count)]))
    last = np.append(np.diff(levels) > quantiles.TIE, True)
    ends = levels[last][np.cumsum(last) - last]
    return np.append(0, levels[last | (ends - levels > quantiles.TIE)])


def _offsets(site: Site, span: Span, tuples: _Tuples, origin: np.ndarray) -> tuple[None, Sums]:
    problem = site.problem
    steps = (problem.weights[m] * (problem.atoms[tuples.atoms(problem, m)] - origin) for m in range(*span))
    return None, (sum(steps),)


def _plans(site: Site, span: Span, tuples: _Tuples, points: np.ndarray) -> tuple[Ref, Sums]:
    """Sums: their cost, the way from each point to its tuple's mean, and what rounding levels may cost."""
    problem, block, masses = site.problem, Block(site.problem, span), tuples.masses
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
    drift = _offsets(site, span, tuples, points)[1][0]
    return site.put(row=row, atom=atom.astype(np.int32), mass=mass), (cost, drift, doubt)


def _pair(problem: Problem, m: int, n: int) -> tuple[Costs, Transport, float]:
    """The optimal plan from measure m to n, and a proven bound on α_m α_n W₂²."""
    left, right = problem.span(m), problem.span(n)
    plan = transport(problem.atoms[left], problem.masses[left], problem.atoms[right], problem.masses[right])
    costs, f = (
        Block(problem, (n, n + 1)).costs(Support(problem.atoms[left])),
        problem.weights[n] * plan.potential,
    )
    v = costs.best_atoms(precision.raised(problem, f))[0].ravel()
    lower = precision.dual_value(
        problem, np.append(problem.masses[left], problem.masses[right]), np.append(v, f)
    )
    return costs, plan, problem.weights[m] * lower


def _paired(site: Site, pair: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, float]:
    """That plan as masses and tuples, and its bound."""
    problem = site.problem
    costs, plan, lower = _pair(problem, *pair)
    entries = plan.row, plan.column, plan.mass
    row, column, mass = rounding.tightened(costs, entries, problem.masses[problem.span(pair[0])])[0]
    return mass, np.stack([row, column]) + problem.starts[list(pair), None], lower


def pairwise_bound(run: Executor, thorough: bool = False) -> float:
    """At most Σ_{m<n} α_m α_n W₂²(ν_m, ν_n), which is at most the optimum in any dimension.

    It takes a few seconds beyond a sort of the atoms. With `thorough`, it solves each measure's transport
    to at least one other exactly, however long that takes.
    """
    problem, size = run.problem, float(run.problem.sizes.mean())
    if thorough:
        reach, share = max(1, int(THOROUGH_ARCS / (problem.count * (size**2 + CALL_ARCS)))), np.inf
    else:
        least = CALL_ARCS + min(size**2, problem.dimension * (size + SORT_ARCS))
        reach = min(int(QUICK_ARCS / (problem.count * least)), problem.count - 1)
        reach = max(reach, int(problem.count * CALL_ARCS <= QUICK_ARCS))
        share = QUICK_ARCS / max(reach * (problem.count - (reach + 1) / 2), 1)
    bounds = cut_blocks(np.ones(problem.count), max(1, problem.count / 16), problem.sizes, None)
    apart = _means_apart(problem, reach)
    offer(lower=_means_apart(problem, 0))
    lower = apart + float(run.fold(_pairs, spans(bounds), reach, share)[1][0])
    lower *= 1 - precision.relative_error(problem) * (1 + problem.count)
    offer(lower=lower)
    return lower


def _means_apart(problem: Problem, reach: int) -> float:
    """Σ α_m α_n ‖mean_m − mean_n‖² over n > m + reach, by running sums."""
    means = np.add.reduceat(problem.masses[:, None] * (problem.atoms - problem.mean), problem.starts[:-1])
    weights, squares = problem.weights, (means**2).sum(axis=1)
    moments = weights[:, None] * np.column_stack([np.ones(len(means)), squares, means])
    rest = np.cumsum(moments[::-1], axis=0)[::-1][reach + 1 :]
    own = slice(len(rest))
    even = dot(weights[own], rest[:, 0] * squares[own] + rest[:, 1])
    crossed = 2 * dot(weights[own, None] * means[own], rest[:, 2:])
    apart = max(even * (1 - 4 * precision.relative_error(problem)) - crossed, 0.0) ** 0.5
    # Each mean is off by the rounding of a running sum, at most.
    return float(max(apart - 2 * DUST * (problem.sizes.max() + 8) * problem.scale**0.5, 0.0) ** 2)


def _pairs(site: Site, span: Span, reach: int, share: float) -> tuple[None, Sums]:
    """Each pair gets the best bound that `share` arcs of the simplex pay for."""
    problem, total = site.problem, 0.0
    for m in range(*span):
        for n in range(m + 1, min(m + 1 + reach, problem.count)):
            site.check()
            a, b = int(problem.sizes[m]), int(problem.sizes[n])
            if a * b + (a + b) ** 2 / NODE_PAIRS <= share:
                total += _pair(problem, m, n)[2]
                continue
            lower = _along_axes(site, m, n)
            if a * b <= SEARCHED_ARCS * share:
                small, large = (m, n) if a <= b else (n, m)
                lower = max(lower, _from_samples(problem, small, large, int((share / 2) ** 0.5)))
            total += problem.weights[m] * problem.weights[n] * lower
    return None, (total,)


def _along_axes(site: Site, m: int, n: int) -> float:
    """A plan's cost is a sum over the axes, and on each it is at least that of matching quantiles."""
    problem, total = site.problem, 0.0
    left, right = problem.span(m), problem.span(n)
    for x, y in zip(problem.atoms[left].T, problem.atoms[right].T, strict=True):
        site.check()
        cost = transport(x[:, None], problem.masses[left], y[:, None], problem.masses[right]).cost
        # Each entry of the plan may misplace a rounding error of mass.
        total += max(cost - 2 * DUST * (len(x) + len(y)) * np.ptp(np.append(x, y)) ** 2, 0.0)
    return total


def _from_samples(problem: Problem, m: int, n: int, count: int) -> float:
    """A bound on W₂² from the potentials between two samples, extended to all atoms by c-transforms."""
    left, right = Block(problem, (m, m + 1)), Block(problem, (n, n + 1))
    (i, a), (j, b) = sampled(left.masses, count), sampled(right.masses, count)
    plan = transport(left.atoms[i], a, right.atoms[j], b)
    v = left.costs(Support(right.atoms[j])).best_rows(left.weights[0] * plan.potential[None])[0].ravel()
    v *= right.weights[0] / left.weights[0]
    f = right.costs(Support(left.atoms)).best_rows(precision.raised(problem, v)[None])[0].ravel()
    value = precision.dual_value(problem, np.append(left.masses, right.masses), np.append(v, f))
    return float(value / right.weights[0])
