"""Repair a flow on sparse arcs by successive shortest paths."""

import numpy as np

from streambary.kernels.jit import inlined, kernel

MOVES = 32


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
def distinct(
    source: np.ndarray, target: np.ndarray, flow: np.ndarray, sources: int, targets: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The arcs sorted by source, with the flows of repeated ones added up."""
    starts, order = group(source, sources)
    out_source, out_target, out_flow = np.empty_like(source), np.empty_like(target), np.zeros(len(flow))
    place, n = np.full(targets, -1, np.int64), 0
    for r in range(sources):
        first = n
        for i in range(starts[r], starts[r + 1]):
            t = target[order[i]]
            if place[t] < first:
                place[t], out_source[n], out_target[n] = n, r, t
                n += 1
            out_flow[place[t]] += flow[order[i]]
    return out_source[:n], out_target[:n], out_flow[:n]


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


@inlined
def _push(keys: np.ndarray, nodes: np.ndarray, size: int, key: float, node: int) -> None:
    while size and keys[(size - 1) // 2] > key:
        keys[size], nodes[size] = keys[(size - 1) // 2], nodes[(size - 1) // 2]
        size = (size - 1) // 2
    keys[size], nodes[size] = key, node


@inlined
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
) -> tuple[np.ndarray, int]:
    """Reroute `flow` from targets with `excess` to those that lack, along the cheapest paths.

    Arcs come sorted by source, and each source keeps its total. If the flow starts on each source's
    cheapest arcs under `potential`, it stays optimal. Stops after `budget` arc visits. Returns which
    targets are shut in, and the number of visits. A target is shut in if it holds or touches an excess, and
    no arc leads out to a lack.

    Paths run over targets alone. A *move* from t to u takes a source off its arc to t and puts it on its
    arc to u. Each target's cheapest move to each neighbour is kept until its sources change.
    """
    count, given_budget = len(excess), budget
    leaving = group(source, sources)[0]
    entering, by_target = group(target, count)
    # The last `count` places serve a target with more than MOVES neighbours.
    price, moves = np.empty((MOVES + 1) * count), np.empty(((MOVES + 1) * count, 3), np.int32)
    known, place = np.full(count, -1, np.int64), np.full(count, -1, np.int64)
    shut, distance, visit = np.zeros(count, np.bool_), np.empty(count), 0
    reached, settled = np.zeros(count, np.int64), np.zeros(count, np.int64)
    taken, given, closed = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count, np.int64)
    keys, nodes = np.empty(8 * count + len(source)), np.empty(8 * count + len(source), np.int64)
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
                first, n = MOVES * t, known[t]
                if n < 0:
                    first, n = MOVES * count, 0
                    for i in range(entering[t], entering[t + 1]):
                        old = by_target[i]
                        if flow[old] > 0:
                            budget -= leaving[source[old] + 1] - leaving[source[old]]
                            for new in range(leaving[source[old]], leaving[source[old] + 1]):
                                u = target[new]
                                if place[u] < 0:
                                    place[u], price[first + n], moves[first + n, 0] = first + n, np.inf, u
                                    n += 1
                                if cost[new] - cost[old] < price[place[u]]:
                                    price[place[u]] = cost[new] - cost[old]
                                    moves[place[u], 1], moves[place[u], 2] = old, new
                    for i in range(n):
                        place[moves[first + i, 0]] = -1
                        if n <= MOVES:
                            known[t], price[MOVES * t + i] = n, price[first + i]
                            for j in range(3):
                                moves[MOVES * t + i, j] = moves[first + i, j]
                budget -= n + 8
                for i in range(first, first + n):
                    u = moves[i, 0]
                    there = max(here, here + price[i] + potential[t] - potential[u])
                    if there < length and (reached[u] != visit or there < distance[u]) and not shut[u]:
                        reached[u], distance[u], taken[u], given[u] = visit, there, moves[i, 1], moves[i, 2]
                        if t != root and given[t] == taken[u]:
                            # Through t in name only. Its flow there would limit the path, yet never run out.
                            taken[u] = taken[t]
                        if excess[u] < -dust / 4:
                            end, length = u, there
                        elif size < len(keys):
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
                if flow[given[t]] == 0:
                    known[t] = -1
                flow[given[t]] += amount
                flow[taken[t]] -= amount
                if flow[taken[t]] == 0:
                    known[target[taken[t]]] = -1
                t = target[taken[t]]
    return shut, given_budget - budget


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
