"""One dimension with a listed support, solved directly for any `Power`.

A convex cost of the distance is submodular, and so is a tuple's least cost over the rows. Matching quantiles
is therefore optimal, with each tuple on its cheapest row. That row moves right as the level rises, so the
level at which it passes each boundary between neighbouring rows is found by bisection.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from streambary import attempt
from streambary.engine import routes
from streambary.engine.executor import Executor
from streambary.engine.memory import Needs
from streambary.engine.solver import Answer, Goal, Solver, Standing, Theta
from streambary.kernels.sums import dot
from streambary.methods.direct import quantiles
from streambary.problem import precision
from streambary.problem.block import Block
from streambary.problem.costs import Power
from streambary.problem.division import Span, cut_blocks, spans
from streambary.problem.problem import COST, Problem

STATE = "direct"
# Measures × boundaries that are handled at once, which keeps them in the processor's cache.
BATCH_CELLS = 30_000
BLOCK_ENTRIES = 300_000
EPSILON = float(np.finfo(np.float64).eps)


def applies(problem: Problem) -> bool:
    listed = problem.support is not None and problem.dimension == 1
    return listed and isinstance(problem.cost, Power) and problem.features <= {COST}


class Line(Solver):
    """`iterative` makes the solver whose states older stores of such problems hold."""

    def __init__(self, problem: Problem, iterative: Callable[[], Solver], block_size: int | None) -> None:
        super().__init__(problem)
        self._iterative = functools.cache(iterative)
        self._entries = problem.sizes + min(problem.rows.size, len(problem.masses))
        self.bounds = cut_blocks(self._entries.astype(float), BLOCK_ENTRIES, problem.sizes, block_size)

    def needs(self) -> Needs:
        size, widest = self.problem.rows.size, int(np.add.reduceat(self._entries, self.bounds[:-1]).max())
        task = max(100 * max(BATCH_CELLS, size), 200 * widest)
        return Needs(100 * (len(self.problem.masses) + size), task, 16 * int(self._entries.sum()))

    def start(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        found = quantiles.matched(self.problem, functools.partial(self._solved, run), goal.tol)
        return replace(found, iterations=standing.iterations)

    def _solved(self, run: Executor, levels: quantiles.Levels) -> Standing:
        problem, matching = self.problem, Matching(self.problem, levels)
        plans, cost, allowance = [], 0.0, 0.0
        for span in spans(self.bounds):
            entries, own_cost, own_allowance = matching.plans(span)
            plans.append(run.put(**entries))
            cost, allowance = cost + own_cost, allowance + own_allowance
        # Each slope is right to about p + 8 roundings, and their sum to one more for each measure. A tuple
        # that this puts on the wrong row loses that share of the rise and fall of its costs on the way.
        allowance += 4 * (matching.power + 8 + problem.count) * EPSILON * cost + np.finfo(np.float64).tiny
        rows = matching.numbers[matching.used]
        answer = Answer(
            problem.rows.take(rows),
            matching.masses,
            precision.rounded_up(problem, cost),
            rows,
            self.bounds,
            plans,
            route=routes.QUANTILES,
        )
        return Standing(answer, max(cost - allowance, 0.0), STATE)

    def step(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        return self.start(run, standing, goal)

    def resumed(self, standing: Standing, tol: float) -> Standing:
        """Release 0.1.0 may have stalled on rounded levels."""
        return replace(standing, halt=None)

    def finish(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        return self.start(run, standing, goal) if _iterated(standing) else standing

    def error(self, standing: Standing) -> float | None:
        return self._iterative().error(standing) if _iterated(standing) else super().error(standing)

    def potentials(self, standing: Standing) -> np.ndarray | None:
        if _iterated(standing):
            return self._iterative().potentials(standing)
        return Matching(self.problem, quantiles.Rounded()).potentials()

    def theta(self, standing: Standing, m: int, first: int, stop: int) -> Theta:
        if _iterated(standing):
            return self._iterative().theta(standing, m, first, stop)
        return standing.answer.as_theta(self.problem, m, first, stop)


def _iterated(standing: Standing) -> bool:
    return standing.state not in (None, STATE)


class Matching:
    """The optimal tuples and their rows. Tuple k lies between levels k and k + 1, and is never formed.

    `x` holds the distinct rows in order, and `numbers` their places in the support. The first cuts[r] tuples
    go to x[r] or further left. `order` sorts each measure's atoms, and `keys` holds their last levels.
    """

    def __init__(self, problem: Problem, scale: quantiles.Levels) -> None:
        assert isinstance(problem.cost, Power)
        self.problem, self.power, self.scale = problem, problem.cost.p, scale
        self.x, self.numbers = np.unique(problem.rows.points[:, 0], return_index=True)
        self.order, ends = map(
            np.concatenate, zip(*(scale.ends(problem, m) for m in range(problem.count)), strict=True)
        )
        self.atoms = problem.atoms[self.order, 0]
        self.levels, ranks = np.unique(np.append(ends, 0), return_inverse=True)
        # Offsets keep the measures apart, so that one search serves many.
        self.stride = len(self.levels)
        self.keys = problem.owner * self.stride + ranks[:-1]
        self.cuts = self._bisect()
        edges = np.concatenate([[0], self.cuts, [self.stride - 1]])
        self.used = np.flatnonzero(np.diff(edges))
        self.firsts = edges[self.used]
        self.masses = self.scale.between(self.levels[self.firsts], self.levels[edges[self.used + 1]])

    def _batches(self) -> Iterator[np.ndarray]:
        count, width = self.problem.count, max(1, BATCH_CELLS // len(self.x))
        for first in range(0, count, width):
            attempt.check()
            yield np.arange(first, min(first + width, count))

    def _slopes(self, measures: np.ndarray, tuples: np.ndarray) -> np.ndarray:
        """What the atom of tuples[r] pays to go from row r to r + 1, as (measures, boundaries).

        A difference of two costs would lose its digits between close rows.
        """
        own = slice(*self.problem.starts[[measures[0], measures[-1] + 1]])
        found = np.searchsorted(self.keys[own], measures[:, None] * self.stride + tuples, side="right")
        atoms, width = self.atoms[own][found], np.diff(self.x)
        left, right = self.x[:-1] - atoms, self.x[1:] - atoms
        weights = self.problem.weights[measures, None]
        if self.power == 2:
            return weights * width * (left + right)
        slopes = np.clip(left + right, -width, width)  # How much the distance grows.
        if self.power != 1:
            far = np.maximum(-left, right)
            with np.errstate(divide="ignore"):
                share = -np.expm1(self.power * np.log1p(-np.minimum(np.abs(slopes) / far, 1)))
            slopes = np.copysign(share * far**self.power, slopes)
        return weights * slopes

    def _total_slopes(self, tuples: np.ndarray) -> np.ndarray:
        return sum(self._slopes(some, tuples).sum(axis=0) for some in self._batches())  # type: ignore[return-value]

    def _bisect(self) -> np.ndarray:
        count = self.stride - 1
        low, high = np.zeros(len(self.x) - 1, np.int64), np.full(len(self.x) - 1, count)
        while (undecided := low < high).any():
            middle = np.minimum((low + high) // 2, count - 1)
            stays = self._total_slopes(middle) >= 0
            low, high = (
                np.where(undecided & stays, middle + 1, low),
                np.where(undecided & ~stays, middle, high),
            )
        return np.maximum.accumulate(low)  # Rounding may have broken the order of ties.

    def _row(self, tuples: np.ndarray) -> np.ndarray:
        """The place in `used` of each tuple's row."""
        return np.searchsorted(self.firsts, tuples, side="right").clip(1) - 1

    def _costs(self, row: np.ndarray, place: np.ndarray) -> np.ndarray:
        """From rows in use to sorted atoms."""
        weights = self.problem.weights[self.problem.owner[place]]
        return weights * np.abs(self.x[self.used[row]] - self.atoms[place]) ** self.power

    def plans(self, span: Span) -> tuple[dict[str, np.ndarray], float, float]:
        """A block's monotone plans, their cost, and how far the rounding of levels may have raised that."""
        own = Block(self.problem, span).columns
        keys, wanted = self.keys[own], self.problem.masses[self.order[own]]
        # An entry begins wherever a row or an atom does.
        marks = np.union1d(keys, (np.arange(*span)[:, None] * self.stride + self.firsts).ravel())
        inner = marks[:-1] % self.stride < self.stride - 1
        begins, ends = marks[:-1][inner], marks[1:][inner]
        row, place = self._row(begins % self.stride), np.searchsorted(keys, begins, side="right")
        rounded = self.scale.between(self.levels[begins % self.stride], self.levels[ends % self.stride])
        held = np.bincount(place, rounded, len(keys))
        mass = rounded / held[place] * wanted[place]
        # An atom lighter than the rounding of its level has no tuple, but still gets its mass.
        lost = np.flatnonzero(held == 0)
        row, place = np.append(row, self._row(keys[lost] % self.stride)), np.append(place, lost)
        mass, rounded = np.append(mass, wanted[lost]), np.append(rounded, np.zeros(len(lost)))
        costs = self._costs(row, place + own.start)
        atom = self.order[own][place] - own.start
        entries = {"row": row.astype(np.int32), "atom": atom.astype(np.int32), "mass": mass}
        return entries, dot(mass, costs), dot(np.abs(mass - rounded), costs) + self._level_allowance(own)

    def _level_allowance(self, own: slice) -> float:
        """The optimum is convex in the levels. Its slope in one is the jump in potential between two atoms,
        which lies between their differences in cost at the rows just before and after that level."""
        owner = self.problem.owner[own]
        place = own.start + np.flatnonzero(owner[1:] == owner[:-1])
        after = self.keys[place] % self.stride
        jumps = [
            np.abs(self._costs(row, place + 1) - self._costs(row, place))
            for row in (self._row(after - 1), self._row(after))
        ]
        return dot(self.scale.doubt(self.problem, self.levels[after]), np.maximum(*jumps))

    def potentials(self) -> np.ndarray:
        """Optimal f. At each boundary, v's slopes blend those of the two tuples there so that they cancel."""
        problem, f = self.problem, np.empty(len(self.atoms))
        sides = (self.cuts - 1).clip(0), self.cuts.clip(max=self.stride - 2)
        before, after = map(self._total_slopes, sides)
        blend = np.divide(before, before - after, out=np.zeros(len(before)), where=before > after).clip(0, 1)
        centre = self.used[self.masses.argmax()]  # Far rows have large slopes, so sums start from here.
        for some in self._batches():
            slopes = (1 - blend) * self._slopes(some, sides[0]) + blend * self._slopes(some, sides[1])
            v = np.zeros((len(some), len(self.x)))
            v[:, centre + 1 :] = np.cumsum(slopes[:, centre:], axis=1)
            v[:, :centre] = -np.cumsum(slopes[:, :centre][:, ::-1], axis=1)[:, ::-1]
            place = np.arange(*problem.starts[[some[0], some[-1] + 1]])
            row = self._row(self.keys[place] % self.stride - 1)
            f[self.order[place]] = self._costs(row, place) - v[problem.owner[place] - some[0], self.used[row]]
        return f
