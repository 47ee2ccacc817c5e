"""Two large measures on free support, solved as one transport between them.

The barycenter lies along that transport's lines, and costs α₀α₁ times as much.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from streambary import paged
from streambary.engine import routes
from streambary.engine.executor import Executor
from streambary.engine.memory import Needs
from streambary.engine.solver import Answer, Standing
from streambary.kernels.sums import dot
from streambary.methods.pricing.pairwise import pair_potentials
from streambary.methods.reductions.base import Reduced
from streambary.methods.rounding.answers import Entries
from streambary.methods.transport.pinned import is_large, pinned
from streambary.problem import precision
from streambary.problem.atoms import CHUNK_ATOMS
from streambary.problem.problem import Problem

# A plan has about this many entries for each atom of either measure.
ENTRIES_AN_ATOM = 2


def applies(problem: Problem) -> bool:
    free_pair = problem.support is None and problem.count == 2 and 1 < problem.dimension <= 3
    return free_pair and is_large(problem, int(problem.sizes[0]), problem.sizes[1:])


def _from_first(problem: Problem) -> tuple[Problem, np.ndarray]:
    first, second = problem.span(0), Problem([problem.inputs[problem.kept[1]]], np.ones(1), None)
    return pinned(second, problem.atoms_in(first), problem.masses[first])


def _pieces(problem: Problem, answer: Answer) -> Iterator[Entries]:
    """The entries that carry mass, a few megabytes at a time."""
    for row, atom, mass in answer.entries(problem):
        used = np.flatnonzero(mass > 0)
        for own in np.split(used, range(CHUNK_ATOMS, len(used), CHUNK_ATOMS)):
            yield row[own], atom[own], mass[own]


class Paired(Reduced):
    @staticmethod
    def reduce(problem: Problem) -> Problem:
        return _from_first(problem)[0]

    @cached_property
    def _atom_of_row(self) -> np.ndarray:
        return _from_first(self.problem)[1]

    def _with_answer(self, needs: Needs) -> Needs:
        """The driver holds the old answer's points and the new one's, unless they are large and so paged."""
        entries = ENTRIES_AN_ATOM * len(self.problem.masses)
        points = 8 * (self.problem.dimension + 1) * entries
        driver = needs.driver + 2 * min(points, paged.PAGED_BYTES)
        return replace(needs, driver=driver, state=needs.state + points + 32 * entries)

    def answer_from(self, run: Executor, answer: Answer) -> Answer:
        """Each entry of the plan becomes a point, and each piece of it a tile."""
        problem, (left, right) = self.problem, self.problem.weights
        assert answer.rows is not None
        edges = np.cumsum([0, *(len(mass) for _, _, mass in _pieces(run.problem, answer))]).tolist()
        points, masses = paged.empty((edges[-1], problem.dimension), float), paged.empty((edges[-1],), float)
        plans, cost = [], 0.0
        for first, (row, atom, mass) in zip(edges, _pieces(run.problem, answer), strict=False):
            own, start, end = slice(first, first + len(mass)), answer.points[row], run.problem.atoms_in(atom)
            points[own], masses[own] = start + right * (end - start), mass
            cost += left * dot(mass, problem.cost.between(points[own], start))
            cost += right * dot(mass, problem.cost.between(points[own], end))
            atoms = np.concatenate(
                [self._atom_of_row[answer.rows[row]], atom + problem.sizes[0]], dtype=np.int32
            )
            rows = np.tile(np.arange(len(mass), dtype=np.int32), 2)
            plans.append(run.put(row=rows, atom=atoms, mass=np.tile(mass, 2)))
            paged.release()
        # The transport's own objective also pays for what its sums may still be off by.
        objective = precision.rounded_up(problem, max(cost, left * right * answer.objective))
        return Answer(points, masses, objective, None, [0, 2], plans, tiles=edges[:-1])

    def lower_from(self, lower: float) -> float:
        return float(self.problem.weights.prod() * lower * (1 - precision.relative_error(self.problem)))

    def route_from(self, inner: Standing) -> str:
        return routes.TRANSPORT

    def potentials_from(self, f: np.ndarray) -> np.ndarray:
        return pair_potentials(self.problem, 0, 1, f)[1]
