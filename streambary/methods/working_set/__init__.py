"""The default method: MAM on a working set of arcs that pricing grows."""

from dataclasses import dataclass
from typing import ClassVar

from streambary.methods import direct
from streambary.methods.base import Method, Solver
from streambary.methods.working_set.solver import WorkingSet
from streambary.problem.problem import Problem
from streambary.runtime.documents import record


@record("mam")
@dataclass(frozen=True)
class MAM(Method):
    """The fastest certified route to min_μ Σ_m α_m W₂²(μ, ν_m). There is nothing to tune.

    It runs the Method of Averaged Marginals (Mimouni, Malisani, Zhu and de Oliveira, 2024) on a sparse
    pattern of arcs and prices all others. Free support is exact in one to three dimensions.
    """

    name: ClassVar[str] = "mam"

    def solver(self, problem: Problem, block_size: int | None) -> Solver:
        if direct.applies(problem):
            return direct.Direct(problem)
        if problem.dimension > 3:  # Boxes explode here, but a few tuples can simply be listed.
            listed = problem.on_exact_list()
            problem = listed if listed and listed.rows.size <= 1e6 else problem
        return WorkingSet(problem, block_size)
