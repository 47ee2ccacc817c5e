"""Repair a flow on sparse arcs by successive shortest paths."""

import numpy as np

from streambary.kernels.jit import kernel


@kernel
def group(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A stable counting sort: where each key's run starts, and the order."""
    starts, order = np.zeros(count + 2, np.int64), np.empty(len(keys), np.int32)
    for e in range(len(keys)):
        starts[keys[e] + 2] += 1
    for i in range(count):
        starts[i + 2] += starts[i + 1]
    for e in range(len(keys)):
        order[starts[keys[e] + 1]] = e
        starts[keys[e] + 1] += 1
    return starts[: count + 1], order


@kernel
def pour(
    source: np.ndarray, target: np.ndarray, cost: np.ndarray, potential: np.ndarray, supply: np.ndarray
) -> np.ndarray:
    """The flow in which each source sends everything along its cheapest arc."""
    flow, best = np.zeros(len(source)), np.full(len(supply), -1, np.int64)
    for e in range(len(source)):
        rival = best[source[e]]
        if rival < 0 or cost[e] - potential[target[e]] < cost[rival] - potential[target[rival]]:
            best[source[e]] = e
    for r in range(len(supply)):
        if best[r] >= 0:
            flow[best[r]] = supply[r]
    return flow


@kernel
def _push(keys: np.ndarray, nodes: np.ndarray, size: int, key: float, node: int) -> None:
    while size and keys[(size - 1) // 2] > key:
        keys[size], nodes[size] = keys[(size - 1) // 2], nodes[(size - 1) // 2]
        size = (size - 1) // 2
    keys[size], nodes[size] = key, node


@kernel
def _drop_least(keys: np.ndarray, nodes: np.ndarray, size: int) -> None:
    """Remove the root of a heap that will have `size` entries."""
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and keys[child + 1] < keys[child]
        if keys[child] >= keys[size]:
            break
        keys[at], nodes[at] = keys[child], nodes[child]
        at = child
    keys[at], nodes[at] = keys[size], nodes[size]


@kernel
def balance(
    source: np.ndarray,
    target: np.ndarray,
    cost: np.ndarray,
    flow: np.ndarray,
    potential: np.ndarray,
    excess: np.ndarray,
    sources: int,
    dust: float,
    budget: int,
) -> np.ndarray:
    """Reroute `flow` from targets with `excess` to those that lack, along the cheapest paths.

    Arcs come sorted by source, and each source keeps its total. If the flow starts on each source's
    cheapest arcs under `potential`, it stays optimal. Stops after `budget` arc visits. Returns which
    targets are shut in: they hold or touch an excess, and no arc leads out to a lack.
    """
    count = len(excess)
    leaving = group(source, sources)[0]
    entering, by_target = group(target, count)
    shut, distance = np.zeros(count, np.bool_), np.empty(count)
    reached, settled = np.zeros(count, np.int64), np.zeros(count, np.int64)
    opened, visit = np.zeros(sources, np.int64), 0
    taken, given, closed = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count, np.int64)
    keys, nodes = np.empty(len(source) + 2), np.empty(len(source) + 2, np.int64)
    for root in range(count):
        while excess[root] > dust and not shut[root] and budget > 0:
            visit += 1
            keys[0], nodes[0], distance[root], reached[root] = 0.0, root, 0.0, visit
            size, done, end, length = 1, 0, -1, np.inf
            while size and keys[0] < length:
                t, here = nodes[0], keys[0]
                size -= 1
                _drop_least(keys, nodes, size)
                if settled[t] == visit:
                    continue
                settled[t], closed[done] = visit, t
                done += 1
                budget -= entering[t + 1] - entering[t]
                for i in range(entering[t], entering[t + 1]):
                    old = by_target[i]
                    if flow[old] <= 0 or opened[source[old]] == visit:
                        continue
                    opened[source[old]], base = visit, here - cost[old] + potential[t]
                    budget -= leaving[source[old] + 1] - leaving[source[old]]
                    for new in range(leaving[source[old]], leaving[source[old] + 1]):
                        u = target[new]
                        there = max(here, base + cost[new] - potential[u])
                        if there < length and not shut[u] and (reached[u] != visit or there < distance[u]):
                            reached[u], distance[u], taken[u], given[u] = visit, there, old, new
                            if excess[u] < -dust / 4:
                                end, length = u, there
                            else:
                                _push(keys, nodes, size, there, u)
                                size += 1
            if end < 0:
                for i in range(done):
                    shut[closed[i]] = True
                break
            for i in range(done):
                potential[closed[i]] -= length - distance[closed[i]]
            amount, t = min(excess[root], -excess[end]), end
            while t != root:
                amount, t = min(amount, flow[taken[t]]), target[taken[t]]
            excess[root], excess[end], t = excess[root] - amount, excess[end] + amount, end
            while t != root:
                flow[taken[t]] -= amount
                flow[given[t]] += amount
                t = target[taken[t]]
    return shut


@kernel
def staircase(
    supply: np.ndarray, supply_starts: np.ndarray, demand: np.ndarray, demand_starts: np.ndarray, dust: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Match supplies to demands in the order given, run by run: the north-west corner rule."""
    size, n = len(supply) + len(demand), 0
    source, target, flow = np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size)
    for m in range(len(supply_starts) - 1):
        i, j, have, want = supply_starts[m] - 1, demand_starts[m] - 1, 0.0, 0.0
        while True:
            if have <= dust:
                i += 1
                if i == supply_starts[m + 1]:
                    break
                have = supply[i]
            elif want <= dust:
                j += 1
                if j == demand_starts[m + 1]:
                    break
                want = demand[j]
            else:
                amount = min(have, want)
                source[n], target[n], flow[n] = i, j, amount
                n, have, want = n + 1, have - amount, want - amount
    return source[:n], target[:n], flow[:n]
