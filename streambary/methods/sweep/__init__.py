"""MAM over every arc: Algorithm 1 of the paper, and its revisited form."""

from dataclasses import dataclass
from typing import Any, ClassVar

from streambary.engine.records import record
from streambary.engine.solver import Method, Solver
from streambary.errors import InputError
from streambary.methods.sweep.solver import Options, Sweep
from streambary.methods.sweep.starts import Warm
from streambary.problem.checks import number, whole
from streambary.problem.problem import CAPS, COST, GAMMA, REGION, Problem

# The λ that "mam-h" starts from.
BOOST = 40.0
STOPS = ("gap", "theta", "p", "dist_B")


@record("mam-full")
@dataclass(frozen=True)
class FullMAM(Method):
    """Algorithm 1 of Mimouni, Malisani, Zhu and de Oliveira (2024), on a listed support or exact lattice.

    rho: the paper's ρ, for the costs α_m‖ξ − ζ‖² in the input's units. By default it is chosen from the
        data and adapted. With a number and `start="zero"` the iterates are the paper's exactly.
    start: "auto", from a rough barycenter; "zero"; an earlier `Result`; or θ, as one (R, S) array a measure.
    batch: update only this many measures an iteration, drawn by weight. With `bundle`, that many
        neighbouring measures are drawn as one.
    stop: what `tol` bounds: the certified "gap", or one of the paper's tests, which prove nothing:
        "theta" for ‖Δθ‖∞, "p" for ‖Δp‖₂, or "dist_B".
    """

    name: ClassVar[str] = "mam-full"
    serves: ClassVar[frozenset[str]] = frozenset({COST, GAMMA, REGION})
    rho: float | None = None
    start: Any = "auto"
    batch: int | None = None
    bundle: int = 1
    stop: str = "gap"

    def __post_init__(self) -> None:
        if self.rho is not None:
            object.__setattr__(self, "rho", number(self.rho, "rho"))
        if not isinstance(self.start, Warm) and not (
            isinstance(self.start, str) and self.start in ("auto", "zero")
        ):
            object.__setattr__(self, "start", Warm.of(self.start))
        object.__setattr__(self, "bundle", whole(self.bundle, "bundle"))
        if self.stop not in STOPS:
            raise InputError(f"stop must be one of {', '.join(STOPS)}, not {self.stop!r}.")
        if self.batch is None and self.bundle != 1:
            raise InputError("bundle groups the measures that `batch` draws. Give batch too, or neither.")
        if self.batch is not None:
            object.__setattr__(self, "batch", whole(self.batch, "batch"))
            if self.stop != "gap":
                raise InputError(f"stop={self.stop!r} needs every measure to move. Leave it or batch out.")

    @property
    def random(self) -> bool:
        return self.batch is not None

    def solver(self, problem: Problem, block_size: int | None, seed: int) -> Solver:
        problem, bundles = problem.listed(self.name), -(-problem.count // self.bundle)
        if self.batch and self.batch > bundles:
            kind = "measures with weight" if self.bundle == 1 else "bundles"
            raise InputError(f"batch is {self.batch}, and there are {bundles} {kind}. Lower it.")
        if isinstance(self.start, Warm):
            self.start.check(problem)
        options = Options(self.rho, self.start, None, self.batch, self.bundle, self.stop)
        return Sweep(problem, block_size, seed, options)


@record("mam-r")
@dataclass(frozen=True)
class RevisitedMAM(Method):
    """MAM-R of Mimouni and de Oliveira (draft, 2026), which clips where MAM projects onto a simplex.

    rho: with a number, the run starts as the draft does, from a uniform p, and has its iterates exactly.
        By default ρ is adapted, and the start is a rough barycenter.
    boost: the draft's λ. Above 1 this is the heuristic MAM-H. If it diverges or circles, λ is halved and the
        run goes on from its last good state.
    """

    serves: ClassVar[frozenset[str]] = frozenset({COST, REGION, CAPS})
    rho: float | None = None
    boost: float = 1.0

    def __post_init__(self) -> None:
        if self.rho is not None:
            object.__setattr__(self, "rho", number(self.rho, "rho"))
        object.__setattr__(self, "boost", number(self.boost, "boost"))
        if self.boost < 1:
            raise InputError(f"boost must be 1 or more, not {self.boost:g}.")

    @property
    def name(self) -> str:  # type: ignore[override]
        return "mam-h" if self.boost > 1 else "mam-r"

    def solver(self, problem: Problem, block_size: int | None, seed: int) -> Solver:
        options = Options(self.rho, "auto" if self.rho is None else "zero", self.boost)
        return Sweep(problem.listed(self.name), block_size, seed, options)
