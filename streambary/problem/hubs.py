"""Shortest paths between any two vertices, from far fewer numbers than a matrix has.

The graph is cut in two by a small set of vertices, its hubs, and so is each part. A shortest path stays
within the largest part whose hubs it meets. So it is the least sum of two distances to a hub of a part that
holds both ends. On a surface of n vertices each has about 6√n hubs.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from streambary.errors import ResourceError

# In a part this small, every vertex is a hub.
SMALL_PART = 24
# Distances to hubs in all: 6 GB.
MOST_DISTANCES = 500_000_000


class Hubs(NamedTuple):
    """Vertex v has the `place` u, and its distances to hubs start at starts[u].

    shared[l, u] is the least number of hubs that any of the places u to u + 2^l − 1 has in common with the
    one before it. The last line holds the whole part of log₂. `rough` has the distances in whole `unit`s,
    rounded down, whose least sum is found eight at a time.
    """

    place: np.ndarray
    distances: np.ndarray
    starts: np.ndarray
    shared: np.ndarray
    rough: np.ndarray
    unit: float


def hubs_of(graph: Any) -> Hubs:
    """For a connected, symmetric sparse matrix of lengths."""
    from scipy.sparse.csgraph import dijkstra

    size = graph.shape[0]
    parts, order, lengths, common = [], [], [], []
    stack = [(np.arange(size), graph, 0)]
    while stack:
        vertices, own, before = stack.pop()
        hubs, rest = _cut(own)
        parts.append((vertices, own, hubs, before))
        order.append(vertices[hubs])
        lengths += [before + len(hubs)] * len(hubs)
        common += [before, *lengths[-1:] * (len(hubs) - 1)]
        stack += [(vertices[part], own[part][:, part], lengths[-1]) for part in rest]
    starts, place = np.cumsum([0, *lengths]), np.argsort(np.concatenate(order))
    if starts[-1] > MOST_DISTANCES:
        raise ResourceError(
            f"The graph's shortest paths need {starts[-1]:,} numbers, and the limit is {MOST_DISTANCES:,}. "
            "Use a graph with fewer vertices, or with fewer edges between distant ones."
        )
    distances = np.empty(starts[-1])
    for vertices, own, hubs, before in parts:
        for first in range(0, len(hubs), SMALL_PART):
            found = dijkstra(own, indices=hubs[first : first + SMALL_PART])
            distances[starts[place[vertices]] + before + first + np.arange(len(found))[:, None]] = found
    lines = [np.array(common, np.int32)]
    while 1 << len(lines) <= size:
        lines.append(np.minimum(lines[-1], np.roll(lines[-1], -(1 << len(lines) - 1))))
    logs = np.frexp(np.arange(size))[1] - 1
    unit = (float(distances.max()) or 1.0) / 2**29
    return Hubs(
        place,
        distances,
        starts,
        np.array([*lines, logs], np.int32),
        (distances / unit).astype(np.int32),
        unit,
    )


def _cut(graph: Any) -> tuple[np.ndarray, list[np.ndarray]]:
    """Hubs at one number of steps from an outlying vertex, and the connected parts that they leave."""
    from scipy.sparse.csgraph import connected_components, dijkstra

    size = graph.shape[0]
    if size <= SMALL_PART:
        return np.arange(size), []
    steps = dijkstra(graph, indices=0, unweighted=True)
    steps = dijkstra(graph, indices=steps.argmax(), unweighted=True).astype(int)
    counts = np.bincount(steps)
    below = np.cumsum(counts) - counts
    level = (counts / (1 + np.minimum(below, size - below - counts))).argmin()
    rest = np.flatnonzero(steps != level)
    part = connected_components(graph[rest][:, rest], directed=False)[1]
    groups = np.split(rest[np.argsort(part, kind="stable")], np.cumsum(np.bincount(part))[:-1])
    return np.flatnonzero(steps == level), groups
