"""The decentralized method: each agent holds one measure, and hears only from its neighbours."""

from dataclasses import dataclass
from typing import Any, ClassVar

from streambary.engine.records import later, record
from streambary.engine.solver import Method, Solver
from streambary.errors import InputError
from streambary.methods.network.graphs import RANDOM, adjacency, as_graph
from streambary.methods.network.solver import Agents
from streambary.methods.settings import check_numbers, check_switches
from streambary.methods.transport.gibbs import default_reg
from streambary.problem.problem import COST, Problem


@record("network")
@dataclass(frozen=True)
class Network(Method):
    """Algorithm 1 of Uribe, Dvinskikh, Dvurechensky, Gasnikov and Nedić (2018), on a listed support.

    It minimizes Σ_m α_m min_π (⟨c, π⟩ + reg·Σ π log π) over plans from p_m to measure m, where neighbours
    must have the same p_m, by accelerated gradient steps on the dual. `tol` bounds the largest 1-norm
    distance from the barycenter to an agent's estimate or its latest message.

    graph: "exponential" (agent m meets m ± 1, 2, 4, …), "star", "cycle", "complete", "erdos-renyi",
        pairs of agents numbered from 0, or an undirected networkx graph. It has one node a measure.
    reg: in the cost's units. By default it is a small share of a typical cost.
    probability: that of each edge of "erdos-renyi". By default 2·ln(M)/M.
    adaptive: lengthen the step at each point as the masses there allow. The paper's step would be safe even
        if all mass were on one point, and is hundreds of times too short on images.
    """

    name: ClassVar[str] = "network"
    serves: ClassVar[frozenset[str]] = frozenset({COST})
    graph: Any = "exponential"
    reg: float | None = None
    probability: float | None = None
    adaptive: bool = later(False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "graph", as_graph(self.graph))
        check_numbers(self, "reg", "probability")
        check_switches(self, "adaptive")
        if self.probability is not None:
            if self.probability > 1:
                raise InputError(f"probability must be 1 at most, not {self.probability:g}.")
            if not self.random:
                raise InputError(f'probability is for the graph "{RANDOM}". Choose that, or leave it out.')

    @property
    def random(self) -> bool:
        return isinstance(self.graph, str) and self.graph == RANDOM

    def solver(self, problem: Problem, block_size: int | None, seed: int) -> Solver:
        problem = problem.listed(self.name)
        # Below this, cost/reg has no digits left for the potentials.
        if self.reg is not None and self.reg < 1e-12 * problem.scale:
            raise InputError(
                f"reg is {self.reg:g}, which is lost in rounding beside a typical cost of "
                f'{problem.scale:g}. Raise it, or use "mam" for the unregularized barycenter.'
            )
        graph = adjacency(self.graph, len(problem.inputs), self.probability, seed)
        return Agents(problem, block_size, graph, self.reg or default_reg(problem), self.adaptive)
