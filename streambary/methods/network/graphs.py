"""Who talks to whom: named graphs, users' graphs, and the agents that only pass messages on."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from streambary.errors import InputError
from streambary.problem.checks import real_array

if TYPE_CHECKING:
    from scipy.sparse import csr_array

RANDOM = "erdos-renyi"
DRAWS = 100
# The graph is built before the memory cap is checked, so it has a limit of its own.
MOST_EDGES = 5_000_000


def _ring(count: int, hops: Iterable[int]) -> np.ndarray:
    agents = np.arange(count)
    return np.concatenate([np.column_stack([agents, (agents + hop) % count]) for hop in hops])


def _complete(count: int) -> np.ndarray:
    _require_few(count * (count - 1) / 2, "The complete graph")
    return np.column_stack(np.triu_indices(count, 1))


SHAPES: dict[str, Callable[[int], np.ndarray]] = {
    "exponential": lambda count: _ring(count, (2**k for k in range((count // 2).bit_length()))),
    "star": lambda count: np.column_stack([np.zeros(count - 1, int), np.arange(1, count)]),
    "cycle": lambda count: _ring(count, [1]),
    "complete": _complete,
}
NAMES = (*SHAPES, RANDOM)


def as_graph(graph: Any) -> str | np.ndarray:
    """A name, or each edge once and in order, so that one graph is always the same job."""
    if isinstance(graph, str):
        if graph not in NAMES:
            raise InputError(f"There is no graph {graph!r}. Choose one of {', '.join(NAMES)}, or list edges.")
        return graph
    networkx = sys.modules.get("networkx")
    if networkx and isinstance(graph, networkx.Graph):
        graph = _numbered(graph)
    listed = isinstance(graph, Iterable) and not isinstance(graph, np.ndarray)
    edges = real_array(list(graph) if listed else graph, "The graph's edges")
    if not edges.size:
        return np.empty((0, 2), np.int64)
    if edges.ndim != 2 or edges.shape[1] != 2:
        raise InputError(
            f"graph must be a name, a networkx graph, or pairs of agents, not of shape {edges.shape}. "
            "For an adjacency matrix A, pass numpy.argwhere(A)."
        )
    bad = ~((edges >= 0) & (edges < 2**31) & (edges == np.floor(edges)))
    if bad.any():
        raise InputError(f"The graph names an agent {edges[bad][0]:g}. Number the agents 0, 1, 2, ….")
    if len(loops := edges[edges[:, 0] == edges[:, 1]]):
        raise InputError(f"The graph links agent {loops[0, 0]:.0f} to itself. Remove that edge.")
    return np.unique(np.sort(edges.astype(np.int64), axis=1), axis=0)


def _numbered(graph: Any) -> list[tuple[int, int]]:
    """Whole numbers are taken in rising order, and other labels in the graph's own."""
    if graph.is_directed():
        raise InputError("The graph is directed, and messages go both ways. Pass graph.to_undirected().")
    if len(graph) > 1 and (alone := [node for node, degree in graph.degree if not degree]):
        raise InputError(f"The graph is not connected: node {alone[0]!r} has no edge. Add one.")
    nodes = sorted(graph) if all(isinstance(node, Integral) for node in graph) else list(graph)
    place = {node: m for m, node in enumerate(nodes)}
    return [(place[a], place[b]) for a, b in graph.edges()]


def adjacency(graph: str | np.ndarray, count: int, probability: float | None, seed: int) -> csr_array:
    """The symmetric matrix of a connected graph on `count` agents."""
    if isinstance(graph, str):
        if count == 1:
            return _matrix(np.empty((0, 2), int), 1)
        return _draw(count, probability, seed) if graph == RANDOM else _matrix(SHAPES[graph](count), count)
    if (size := int(graph.max(initial=0)) + 1) != count:
        raise InputError(
            f"The graph has agents 0 to {size - 1}, and there are {count} measures. "
            "Give it one agent for each, numbered from 0, even for those of weight zero."
        )
    matrix = _matrix(graph, count)
    if (part := _parts(matrix)).any():
        raise InputError(
            f"The graph is not connected: no path leads from agent 0 to agent {np.argmax(part != part[0])}. "
            f"Add edges between its {part.max() + 1} parts."
        )
    return matrix


def _draw(count: int, probability: float | None, seed: int) -> csr_array:
    """The first connected draw."""
    usual = 2 * math.log(count) / count
    chance, pairs, rng = probability or usual, count * (count - 1) // 2, np.random.default_rng(seed)
    _require_few(chance * pairs, "This random graph")
    before = np.arange(count) * (np.arange(count) - 1) // 2
    for _ in range(DRAWS):
        chosen = rng.choice(pairs, rng.binomial(pairs, chance), replace=False)
        later = np.searchsorted(before, chosen, side="right") - 1
        matrix = _matrix(np.column_stack([chosen - before[later], later]), count)
        if not _parts(matrix).any():
            return matrix
    raise InputError(
        f"{DRAWS} random graphs on {count} agents with probability {chance:g} were all not connected. "
        f"Raise it to about {usual:.2g}."
    )


def relayed(graph: csr_array, kept: np.ndarray) -> tuple[csr_array, csr_array, np.ndarray]:
    """Each connected group of agents of weight zero passes messages among the agents that touch it.

    Returns the graph that this leaves on `kept`, the kept agents that touch each group, and the group
    of each agent of weight zero.
    """
    from scipy.sparse import csr_array

    idle = np.setdiff1d(np.arange(graph.shape[0]), kept)
    if not len(idle):
        return graph, csr_array((0, len(kept))), idle
    group = _parts(graph[idle][:, idle])
    members = csr_array((np.ones(len(idle), bool), (group, np.arange(len(idle)))))
    touching = members @ graph[idle][:, kept]
    _require_few((np.diff(touching.indptr) ** 2.0).sum() / 2, "Relaying through the agents of weight zero")
    edges = np.column_stack((graph[kept][:, kept] + touching.T @ touching).nonzero())
    return _matrix(edges[edges[:, 0] < edges[:, 1]], len(kept)), touching, group


def _matrix(edges: np.ndarray, count: int) -> csr_array:
    from scipy.sparse import csr_array

    half = csr_array((np.ones(len(edges), bool), tuple(edges.T)), (count, count))
    matrix = (half + half.T).tocsr()
    matrix.sort_indices()
    return matrix


def _parts(matrix: csr_array) -> np.ndarray:
    from scipy.sparse.csgraph import connected_components

    return connected_components(matrix, directed=False)[1]


def _require_few(edges: float, what: str) -> None:
    if edges > MOST_EDGES:
        raise InputError(
            f"{what} needs {edges:,.0f} edges, and {MOST_EDGES:,} is the most. Use a sparser graph, such as "
            '"exponential".'
        )
