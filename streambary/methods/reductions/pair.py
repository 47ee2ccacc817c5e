"""Two large measures on free support, solved as one transport between them.

The barycenter lies along that transport's lines (McCann, 1997), and costs α₀α₁ times as much.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from streambary.engine import routes
from streambary.engine.executor import Executor
from streambary.engine.memory import Needs
from streambary.engine.solver import Answer, Standing
from streambary.kernels.sums import dot
from streambary.methods.certify.pairwise import pair_potentials
from streambary.methods.reductions.base import Reduced
from streambary.methods.transport.pinned import is_large, pinned
from streambary.problem import precision
from streambary.problem.problem import Problem

# A plan has about this many entries for each atom of either measure.
ENTRIES_AN_ATOM = 2


def applies(problem: Problem) -> bool:
    free_pair = problem.support is None and problem.count == 2 and 1 < problem.dimension <= 3
    return free_pair and is_large(int(problem.sizes[0]), problem.sizes[1:])


def _from_first(problem: Problem) -> tuple[Problem, np.ndarray]:
    first, second = problem.span(0), Problem([problem.inputs[problem.kept[1]]], np.ones(1), None)
    return pinned(second, problem.atoms_in(first), problem.masses[first])


class Paired(Reduced):
    @staticmethod
    def reduce(problem: Problem) -> Problem:
        return _from_first(problem)[0]

    @cached_property
    def _atom_of_row(self) -> np.ndarray:
        return _from_first(self.problem)[1]

    def _with_answer(self, needs: Needs) -> Needs:
        """The old answer's points and masses, and the new one's twice while its pieces are joined."""
        entries = ENTRIES_AN_ATOM * len(self.problem.masses)
        points = 8 * (self.problem.dimension + 1) * entries
        return replace(needs, driver=needs.driver + 3 * points, state=needs.state + points + 32 * entries)

    def answer_from(self, run: Executor, answer: Answer) -> Answer:
        problem, (left, right) = self.problem, self.problem.weights
        assert answer.rows is not None
        firsts, pieces, plans, cost = self._atom_of_row[answer.rows], [], [], 0.0
        for row, atom, mass in answer.entries(run.problem):
            row, atom, mass = row[mass > 0], atom[mass > 0], mass[mass > 0]
            start, end = answer.points[row], run.problem.atoms_in(atom)  # type: ignore[arg-type]
            points = start + right * (end - start)
            cost += left * dot(mass, problem.cost.between(points, start))
            cost += right * dot(mass, problem.cost.between(points, end))
            pieces.append((points, mass))
            plans.append(
                run.put(
                    row=np.tile(np.arange(len(mass), dtype=np.int32), 2),
                    atom=np.concatenate([firsts[row], atom + problem.sizes[0]], dtype=np.int32),
                    mass=np.tile(mass, 2),
                )
            )
        tiles = np.cumsum([0, *(len(mass) for _, mass in pieces[:-1])]).tolist()
        points, masses = map(np.concatenate, zip(*pieces, strict=True))
        # The transport's own objective also pays for what its sums may still be off by.
        objective = precision.rounded_up(problem, max(cost, left * right * answer.objective))
        return Answer(points, masses, objective, None, [0, 2], plans, tiles=tiles)

    def lower_from(self, lower: float) -> float:
        return float(self.problem.weights.prod() * lower * (1 - precision.relative_error(self.problem)))

    def route_from(self, inner: Standing) -> str:
        return routes.TRANSPORT

    def potentials_from(self, f: np.ndarray) -> np.ndarray:
        return pair_potentials(self.problem, 0, 1, f)[1]
