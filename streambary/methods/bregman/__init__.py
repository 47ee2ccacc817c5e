"""Entropic barycenters by iterative Bregman projections, plain and accelerated."""

from dataclasses import dataclass
from typing import ClassVar

from streambary.engine.records import later, record
from streambary.engine.solver import Method, Solver
from streambary.errors import InputError
from streambary.methods.bregman.accelerated import Accelerated, Guaranteed
from streambary.methods.bregman.momentum import Momentum
from streambary.methods.bregman.relaxed import Relaxed
from streambary.methods.bregman.solver import Projections
from streambary.methods.settings import check_numbers, check_switches
from streambary.methods.transport.gibbs import default_reg, typical_cost
from streambary.problem.costs import Matrices
from streambary.problem.problem import BY_KL, COST, Problem
from streambary.problem.unbalanced import KL

# Past this ratio of cost to reg, a logarithm's rounding error is a visible share of its mass.
SHARPEST = 1e13


class GuaranteedAsPrinted(Guaranteed, Accelerated):
    pass


class GuaranteedWithMomentum(Guaranteed, Momentum):
    pass


def _resolved(problem: Problem, reg: float, name: str) -> float:
    if reg * SHARPEST < typical_cost(problem):
        raise InputError(
            f"{name} is too small for float64 beside a typical cost of {typical_cost(problem):g}. "
            'Raise it, or use the method "mam" for the exact barycenter.'
        )
    return reg


@record("ibp")
@dataclass(frozen=True)
class IBP(Method):
    """Minimize Σ_m α_m (⟨C_m, π_m⟩ − reg·H(π_m)) over plans that share their row sums p.

    These are the projections of Benamou, Carlier, Cuturi, Nenna and Peyré (2015).
    `tol` bounds Σ_m α_m ‖π_m 1 − p‖₁.

    reg: in the cost's units. By default a hundredth of a typical cost.
    debiased: subtract half the entropic cost from p to itself, which takes out the blur
        (Janati, Cuturi and Gramfort, 2020).
    proximal: penalize the divergence from the last plans, not from uniform ones. The run approaches
        the unregularized optimum, and `tol` bounds the certified gap.
    """

    serves: ClassVar[frozenset[str]] = frozenset({COST, BY_KL})
    reg: float | None = None
    debiased: bool = False
    proximal: bool = False

    def __post_init__(self) -> None:
        check_numbers(self, "reg")
        check_switches(self, "debiased", "proximal")
        if self.debiased and self.proximal:
            raise InputError("A proximal run has no bias to take out. Choose debiased or proximal.")

    @property
    def name(self) -> str:  # type: ignore[override]
        return "debiased" if self.debiased else "ibp"

    def solver(self, problem: Problem, block_size: int | None, seed: int) -> Solver:
        if self.debiased and isinstance(problem.cost, Matrices):
            raise InputError(
                'The method "debiased" needs a cost between support points, which cost matrices do not '
                "give. Use one that can: ibp, fast-ibp."
            )
        if problem.unbalanced and (self.debiased or self.proximal or problem.free):
            raise InputError('KL needs plain "ibp" on a listed support, such as support="input". Or use TV.')
        problem = problem.listed(self.name)
        reg = _resolved(problem, self.reg or default_reg(problem), "reg")
        if isinstance(problem.unbalanced, KL):
            return Relaxed(problem, block_size, reg, problem.unbalanced.strength)
        return Projections(problem, block_size, reg, self.proximal, self.debiased)


@record("fast-ibp")
@dataclass(frozen=True)
class FastIBP(Method):
    """IBP's problem, with momentum. `tol` bounds (11) of Lin, Ho, Chen, Cuturi and Jordan (2020).

    reg, proximal: as for `IBP`.
    epsilon: run their Algorithm 2, whose barycenter costs at most this much more than the optimum.
        It sets reg, and the run goes on until both its own test and `tol` are met.
    printed: take the steps of their Algorithm 1, which are as many as IBP's, and dearer.
    """

    name: ClassVar[str] = "fast-ibp"
    serves: ClassVar[frozenset[str]] = frozenset({COST})
    reg: float | None = None
    proximal: bool = False
    epsilon: float | None = None
    printed: bool = later(False)

    def __post_init__(self) -> None:
        check_numbers(self, "reg", "epsilon")
        check_switches(self, "proximal", "printed")
        if self.epsilon and (self.reg or self.proximal):
            raise InputError("epsilon fixes the regularization. Leave out reg and proximal, or epsilon.")

    def solver(self, problem: Problem, block_size: int | None, seed: int) -> Solver:
        problem = problem.listed(self.name)
        if self.epsilon:
            kind = GuaranteedAsPrinted if self.printed else GuaranteedWithMomentum
            return kind(problem, block_size, _resolved(problem, self.epsilon, "epsilon"))
        reg = _resolved(problem, self.reg or default_reg(problem), "reg")
        return (Accelerated if self.printed else Momentum)(problem, block_size, reg, self.proximal)
