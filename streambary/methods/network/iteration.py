"""What a block of agents does in one round of messages.

The paper's ỹ, w̃ and z̃ are kept divided by reg·M·α_m, so that ỹ is the logarithm of the agent's scaling.
An edge has the strength min(α_m, α_n). Σ_m α_m ỹ_m then stays zero, and a light agent does not shorten
the step. With equal weights the iterates are the paper's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streambary.engine.executor import Context, Executor, Sums
from streambary.engine.records import record
from streambary.kernels import gossip
from streambary.methods.transport.gibbs import Gibbs
from streambary.problem.block import Block
from streambary.problem.division import Span, spans
from streambary.store.refs import Ref

# An adaptive step takes a point's mass for its curvature, but no less than this share of the mean mass. Less
# lets the prices of empty points run away.
LEAST_CURVATURE = 0.3


@record("network-block")
@dataclass(frozen=True)
class Group:
    """`links` holds the block's rows of the Laplacian over L, which reach into the blocks `sources`.

    `message` is what its agents send next, and is all that another block ever reads.
    """

    links: Ref
    sources: list[int]
    duals: Ref
    estimate: Ref
    message: Ref

    @property
    def moving(self) -> list[Ref]:
        return [self.duals, self.estimate, self.message]


@record("network-state")
@dataclass(frozen=True)
class State:
    """After `rounds` iterations. `mean` is Σ_m α_m of the estimates."""

    bounds: list[int]
    groups: list[Group]
    rounds: int
    mean: np.ndarray
    consensus: float
    residual: float


def begin(context: Context, item: tuple[Span, dict[str, np.ndarray], list[int]], reg: float) -> Group:
    span, links, sources = item
    zero = np.zeros((span[1] - span[0], context.problem.rows.size))
    p = _respond(Block(context.problem, span), zero, reg)
    return Group(
        context.put(**links), sources, context.put(w=zero, z=zero), context.put(p=p), context.put(p=p)
    )


def rounds(run: Executor, state: State, count: int, reg: float, adaptive: bool) -> State:
    groups, places = state.groups, spans(state.bounds)
    for k in range(state.rounds, state.rounds + count):
        items = [
            (span, group, [(places[b], groups[b].message) for b in group.sources])
            for span, group in zip(places, groups, strict=True)
        ]
        earlier, groups = groups, run.map(_exchange, items, k, reg, adaptive)
        if k > state.rounds:
            run.release([ref for group in earlier for ref in group.moving])
    return observe(run, state.bounds, groups, state.rounds + count)


def _exchange(
    context: Context, item: tuple[Span, Group, list[tuple[Span, Ref]]], k: int, reg: float, adaptive: bool
) -> Group:
    """Lines 8, 9 and 12 of iteration k, then lines 5 and 6 of the next."""
    from scipy.sparse import csr_array

    span, group, inbox = item
    block, links, duals = Block(context.problem, span), group.links.load(), group.duals.load()
    laplacian = csr_array(
        (links["value"], links["agent"], links["ptr"]), (block.count, context.problem.count)
    )
    slope, own = np.zeros_like(duals["w"]), group.message.load()["p"]
    for (first, stop), message in inbox:
        part = laplacian if stop - first == context.problem.count else laplacian[:, first:stop]
        sent = own if (first, stop) == span else message.load()["p"]
        if adaptive:
            floor = LEAST_CURVATURE / own.shape[1]
            gossip.relative_differences(part.indptr, part.indices, part.data, own, sent, floor, slope)
        else:
            slope += part @ sent
    w, z = _coupled(duals, k) - slope, duals["z"] - (k + 2) / 2 * slope
    # The paper's weights add up to one half, so they are doubled.
    share = 2 * (k + 2) / ((k + 1) * (k + 4))
    estimate = (1 - share) * group.estimate.load()["p"] + share * own
    p = _respond(block, _coupled({"w": w, "z": z}, k + 1), reg)
    return replace(
        group, duals=context.put(w=w, z=z), estimate=context.put(p=estimate), message=context.put(p=p)
    )


def _coupled(duals: dict[str, np.ndarray], k: int) -> np.ndarray:
    tau = 2 / (k + 2)
    return tau * duals["z"] + (1 - tau) * duals["w"]


def _respond(block: Block, y: np.ndarray, reg: float) -> np.ndarray:
    """The gradient of each agent's conjugate at y: the barycenter that it would choose at these prices."""
    kernel = Gibbs(block, reg)
    p = np.exp(y + kernel.to_rows(np.log(block.masses) - kernel.to_atoms(y)))
    return p / p.sum(axis=1, keepdims=True)


def atom_potentials(context: Context, item: tuple[Span, Group], reg: float) -> np.ndarray:
    block = Block(context.problem, item[0])
    log_b = np.log(block.masses) - Gibbs(block, reg).to_atoms(item[1].duals.load()["w"])
    return reg * block.weights[block.owner] * log_b


def observe(run: Executor, bounds: list[int], groups: list[Group], taken: int) -> State:
    """The view from outside the network. Nothing found here goes back to an agent.

    Estimates are averages over time, which can agree and be wrong. Messages answer prices that add up to
    zero, so they agree only at the optimum. The residual therefore covers both.
    """
    items = list(zip(spans(bounds), groups, strict=True))
    mean = run.fold(_weighted, items)[1][0]
    apart = np.max(run.map(_apart, items, mean), axis=0)
    return State(bounds, groups, taken, mean, float(apart[0]), float(apart.max()))


def _weighted(context: Context, item: tuple[Span, Group]) -> tuple[None, Sums]:
    weights = context.problem.weights[slice(*item[0]), None]
    return None, ((weights * item[1].estimate.load()["p"]).sum(axis=0),)


def _apart(context: Context, item: tuple[Span, Group], mean: np.ndarray) -> list[float]:
    return [np.abs(ref.load()["p"] - mean).sum(axis=1).max() for ref in (item[1].estimate, item[1].message)]
