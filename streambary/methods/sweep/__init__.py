"""Algorithm 1 of the MAM paper, over every arc."""

from dataclasses import dataclass
from typing import ClassVar

from streambary.errors import InputError
from streambary.methods.base import Method, Solver
from streambary.methods.sweep.solver import Sweep
from streambary.problem.checks import number
from streambary.problem.problem import Problem
from streambary.runtime.documents import record


@record("mam-full")
@dataclass(frozen=True)
class FullMAM(Method):
    """Algorithm 1 of Mimouni, Malisani, Zhu and de Oliveira (2024), on a listed support or exact lattice.

    `rho` is the paper's ρ, for the costs α_m‖ξ − ζ‖² in the input's units. By default it is chosen from
    the data and adapted. `start` is "auto", from a rough barycenter, or "zero", for θ = 0. With a number
    for `rho` and `start="zero"` the iterates are the paper's exactly.
    """

    name: ClassVar[str] = "mam-full"
    rho: float | None = None
    start: str = "auto"

    def __post_init__(self) -> None:
        if self.rho is not None:
            object.__setattr__(self, "rho", number(self.rho, "rho"))
        if self.start not in ("auto", "zero"):
            raise InputError(f'start must be "auto" or "zero", not {self.start!r}.')

    def solver(self, problem: Problem, block_size: int | None) -> Solver:
        return Sweep(problem.listed(self.name), block_size, self.rho, self.start)
