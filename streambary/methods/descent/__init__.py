"""Descent on the barycenter itself: Algorithms 1 and 2 of Cuturi and Doucet (2014)."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from streambary.engine.records import record
from streambary.engine.solver import Method, Solver
from streambary.errors import InputError
from streambary.methods.descent.atoms import Moving
from streambary.methods.descent.masses import ExactDescent, SmoothDescent
from streambary.methods.descent.simplex import Allowed
from streambary.methods.settings import check_numbers, check_switches
from streambary.methods.transport.gibbs import default_reg
from streambary.problem.checks import point_array, whole
from streambary.problem.problem import COST, Problem

DEFAULT_ATOMS = 100


@record("smoothed-dual")
@dataclass(frozen=True)
class SmoothedDual(Method):
    """Algorithm 1 of Cuturi and Doucet (2014), on a listed support or exact lattice.

    Minimizes Σ_m α_m min_π (⟨c, π⟩ − reg·H(π)) over the masses, by accelerated mirror descent.

    reg: the paper's 1/λ, in the cost's units; by default a small share of a typical cost. `tol` then bounds
        the projected gradient's ℓ¹ length over reg, plus the plans' marginal error. With 0 the duals are
        exact, and `tol` bounds a relative gap.
    uniform: every point has the same mass.
    entropy: the least entropy −Σ p log p of the masses, from 0 to the logarithm of the number of points.
    """

    name: ClassVar[str] = "smoothed-dual"
    serves: ClassVar[frozenset[str]] = frozenset({COST})
    reg: float | None = None
    uniform: bool = False
    entropy: float | None = None

    def __post_init__(self) -> None:
        check_switches(self, "uniform")
        check_numbers(self, "reg", "entropy", zero=True)
        if self.uniform and self.entropy is not None:
            raise InputError(
                "Uniform masses have the most entropy already. Give uniform or entropy, not both."
            )

    def solver(self, problem: Problem, block_size: int | None, seed: int) -> Solver:
        problem = problem.listed(self.name)
        size = problem.rows.size
        most = float(np.log(size))
        if self.entropy and self.entropy > most and not math.isclose(self.entropy, most):
            raise InputError(
                f"entropy is {self.entropy:g}, and {size} points have {most:g} at most. Lower it."
            )
        allowed = Allowed(size, most if self.uniform else min(self.entropy or 0.0, most))
        if self.reg == 0:
            return ExactDescent(problem, block_size, allowed)
        return SmoothDescent(problem, block_size, allowed, self.reg or default_reg(problem))


@record("moving-atoms")
@dataclass(frozen=True)
class MovingAtoms(Method):
    """Algorithm 2 of Cuturi and Doucet (2014): a local minimum of Σ_m α_m W₂²(μ, ν_m) over μ with k atoms.

    No iteration raises the objective. `tol` bounds the last one's relative gain, and its step in the masses.
    With one measure this is Lloyd's k-means, or balanced clustering with `uniform`.

    atoms: k, or a (k, d) array of starting points. By default the largest measure's count, up to 100.
    uniform: every atom has the mass 1/k.
    """

    name: ClassVar[str] = "moving-atoms"
    atoms: Any = None
    uniform: bool = False

    def __post_init__(self) -> None:
        check_switches(self, "uniform")
        if self.atoms is not None:
            check = whole if np.isscalar(self.atoms) else point_array
            object.__setattr__(self, "atoms", check(self.atoms, "atoms"))

    @property
    def random(self) -> bool:
        return not isinstance(self.atoms, np.ndarray)

    def solver(self, problem: Problem, block_size: int | None, seed: int) -> Solver:
        if problem.support is not None:
            raise InputError(
                'The method "moving-atoms" needs free support. Leave support out, or choose k of its points '
                "with constraint=Sparsity(k) (--max-atoms). Use one that can: mam."
            )
        atoms = min(DEFAULT_ATOMS, int(problem.sizes.max())) if self.atoms is None else self.atoms
        if isinstance(atoms, np.ndarray) and atoms.shape[1] != problem.dimension:
            raise InputError(
                f"The starting atoms are {atoms.shape[1]}-D, but the measures are {problem.dimension}-D. "
                f"Give them the shape (k, {problem.dimension})."
            )
        return Moving(problem, block_size, seed, atoms, self.uniform)
