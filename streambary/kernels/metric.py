"""Searches that know only a distance: on a sphere, with periods, or in a graph.

A *space* is (kind, power, periods, hubs, starts, shared, hubs as whole numbers and their unit).
A *tree* is a heap of nodes from 1, each with the
coordinates of a central site and the distance from that to the furthest of its own.
"""

import numpy as np

from streambary.kernels.jit import kernel, uncounted

SPHERE, PERIODIC, GRAPH = 0, 1, 2
# Bounds are widened by this share, which is far more than rounding can break the triangle inequality by.
SAFETY = 1e-9


@uncounted
def _through_hubs(hubs: np.ndarray, starts: np.ndarray, shared: np.ndarray, a: float, b: float) -> float:
    u, v = int(min(a, b)), int(max(a, b))
    if u == v:
        return 0.0
    level = shared[-1, v - u]
    count = min(shared[level, u + 1], shared[level, v + 1 - (1 << level)])
    left, right = hubs[starts[u] : starts[u] + count], hubs[starts[v] : starts[v] + count]
    least = hubs.dtype.type(left[0] + right[0])
    for j in range(count):
        least = min(least, hubs.dtype.type(left[j] + right[j]))
    return least


@uncounted
def distance(space: tuple, x: np.ndarray, i: int, y: np.ndarray, j: int) -> float:
    kind, periods = space[0], space[2]
    near = far = 0.0
    if kind == SPHERE:
        for k in range(x.shape[1]):
            near, far = near + (x[i, k] - y[j, k]) ** 2, far + (x[i, k] + y[j, k]) ** 2
        return 2 * np.arctan(np.sqrt(near / far))
    if kind == PERIODIC:
        for k in range(x.shape[1]):
            low, high = min(x[i, k], y[j, k]), max(x[i, k], y[j, k])
            near += min(high - low, periods[k] - high + low) ** 2
        return np.sqrt(near)
    return _through_hubs(space[3], space[4], space[5], x[i, 0], y[j, 0])


@uncounted
def _cost(space: tuple, length: float) -> float:
    return length * length if space[1] == 2 else length ** space[1]


@kernel
def costs(space: tuple, x: np.ndarray, i: np.ndarray, y: np.ndarray, j: np.ndarray) -> np.ndarray:
    found = np.empty(len(i))
    for e in range(len(i)):
        found[e] = _cost(space, distance(space, x, i[e], y, j[e]))
    return found


@kernel
def table(space: tuple, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    found = np.empty((len(x), len(y)))
    for i in range(len(x)):
        for j in range(len(y)):
            found[i, j] = _cost(space, distance(space, x, i, y, j))
    return found


@kernel
def _distances(space: tuple, x: np.ndarray, site: int, members: np.ndarray) -> np.ndarray:
    found = np.empty(len(members))
    for e in range(len(members)):
        found[e] = distance(space, x, site, x, members[e])
    return found


@kernel
def halve(
    space: tuple, x: np.ndarray, depth: int, samples: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Sites in the tree's order, and each node's centre, radius, and close pair across its halves.

    Node j of level l holds the places from j·n >> l. It is cut between two sites that lie far apart.
    """
    size = len(x)
    order, centre = np.arange(size), np.zeros(2 << depth, np.int64)
    radius, bridges = np.zeros(2 << depth), np.zeros((1 << depth, 2), np.int64)
    for level in range(depth + 1):
        for j in range(1 << level):
            first, stop, node = j * size >> level, (j + 1) * size >> level, (1 << level) + j
            own = order[first:stop]
            if len(own) < 2:
                centre[node] = order[min(first, size - 1)]
                continue
            spread = np.zeros(len(own))
            for k in range(min(samples, len(own))):
                spread += (
                    _distances(space, x, own[(2 * k + 1) * len(own) // (2 * min(samples, len(own)))], own)
                    ** 2
                )
            centre[node] = own[spread.argmin()]
            away = _distances(space, x, centre[node], own)
            radius[node] = away.max()
            left = _distances(space, x, own[away.argmax()], own)
            right = _distances(space, x, own[left.argmax()], own)
            own[:] = own[np.argsort(left**2 - right**2, kind="mergesort")]
            middle = ((2 * j + 1) * size >> (level + 1)) - first
            other = own[middle:][_distances(space, x, own[middle - 1], own[middle:]).argmin()]
            bridges[node, 0] = own[:middle][_distances(space, x, other, own[:middle]).argmin()]
            bridges[node, 1] = other
    return order, centre, radius, bridges


@uncounted
def _insert(values: np.ndarray, found: np.ndarray, q: int, score: float, leaf: int) -> None:
    j = values.shape[1] - 1
    for k in range(j + 1):
        if found[q, k] == leaf:
            return
    if score < values[q, j]:
        while j > 0 and score < values[q, j - 1]:
            values[q, j], found[q, j] = values[q, j - 1], found[q, j - 1]
            j -= 1
        values[q, j], found[q, j] = score, leaf


@uncounted
def _at_least(space: tuple, x: np.ndarray, i: int, y: np.ndarray, j: int) -> float:
    """A quick lower bound. On the sphere it is the start of a series in the chord, with positive terms."""
    if space[0] == GRAPH:
        return _through_hubs(space[6], space[4], space[5], x[i, 0], y[j, 0]) * space[7]
    if space[0] == PERIODIC:
        return distance(space, x, i, y, j)
    square = (x[i, 0] - y[j, 0]) ** 2 + (x[i, 1] - y[j, 1]) ** 2 + (x[i, 2] - y[j, 2]) ** 2
    for k in range(3, x.shape[1]):
        square += (x[i, k] - y[j, k]) ** 2
    return np.sqrt(square) * (
        1 + square * (1 / 24 + square * (3 / 640 + square * (5 / 7168 + square * 35 / 294912)))
    )


@kernel
def cheapest(
    space: tuple,
    centres: np.ndarray,
    radius: np.ndarray,
    potential: np.ndarray,
    queries: np.ndarray,
    weight: float,
    values: np.ndarray,
    found: np.ndarray,
) -> int:
    """For each query, the least weight·cost − potential over the leaves, and those leaves.

    An absent leaf has the potential −∞. Neighbouring queries should follow each other. Returns the
    number of nodes visited.
    """
    leaves = len(potential)
    top, nodes = np.concatenate((potential, potential)), np.empty(2 * leaves + 2, np.int64)
    for node in range(leaves - 1, 0, -1):
        top[node] = max(top[2 * node], top[2 * node + 1])
    values[:], found[:] = np.inf, -1
    return _descend(
        space, centres, radius, top, queries, weight, values, found, nodes[: leaves + 1], nodes[leaves + 1 :]
    )


@uncounted
def _descend(
    space: tuple,
    centres: np.ndarray,
    radius: np.ndarray,
    top: np.ndarray,
    queries: np.ndarray,
    weight: float,
    values: np.ndarray,
    found: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
) -> int:
    """`top` is the largest potential under each node.

    The search goes a level at a time, which leaves no branch to mispredict. The query before sets its limit.
    """
    leaves, last = len(top) // 2, values.shape[1] - 1
    visited = 0
    for q in range(len(queries)):
        for k in range(last + 1 if q else 0):
            leaf = found[q - 1, k]
            if leaf >= 0:
                _try(space, centres, top, queries, q, weight, leaves + leaf, values, found)
        old[0], count, level = 1, 1, 1
        while 2 * level < leaves:
            limit, kept = values[q, last], 0
            for i in range(2 * count):
                node = 2 * old[i >> 1] + (i & 1)
                length = _at_least(space, queries, q, centres, node)
                nearest = max(length * (1 - SAFETY) - radius[node] * (1 + SAFETY), 0.0)
                new[kept] = node
                kept += weight * _cost(space, nearest) - top[node] < limit
            visited += 2 * count
            old, new, count, level = new, old, kept, 2 * level
        visited += 2 * count
        for i in range(count * min(leaves, 2)):
            node = min(leaves, 2) * old[i >> 1] + (i & 1)
            length = _at_least(space, queries, q, centres, node) * (1 - SAFETY)
            if weight * _cost(space, length) - top[node] < values[q, last]:
                _try(space, centres, top, queries, q, weight, node, values, found)
    return visited


@uncounted
def _try(
    space: tuple,
    centres: np.ndarray,
    top: np.ndarray,
    queries: np.ndarray,
    q: int,
    weight: float,
    node: int,
    values: np.ndarray,
    found: np.ndarray,
) -> None:
    score = weight * _cost(space, distance(space, queries, q, centres, node)) - top[node]
    _insert(values, found, q, score, node - len(top) // 2)


@kernel
def drain(
    space: tuple,
    sites: np.ndarray,
    atoms: np.ndarray,
    graph: tuple[np.ndarray, np.ndarray, np.ndarray],
    pressure: np.ndarray,
    wanted: np.ndarray,
    site: np.ndarray,
    atom: np.ndarray,
    mass: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A plan's entries after each site, from the highest pressure down, has passed on what it holds too much.

    That goes along the graph's edges as conductance times the fall in pressure says, and each edge takes the
    atoms whose cost rises least.
    """
    ptr, other, conductance = graph
    count, head = len(site), np.full(len(sites), -1, np.int64)
    who, amount, link = atom.astype(np.int64), mass.copy(), np.empty(len(site), np.int64)
    for e in range(count):
        link[e], head[site[e]] = head[site[e]], e
    out_site, out_atom, out_mass, done = (
        np.empty(count, np.int32),
        np.empty(count, np.int32),
        np.empty(count),
        0,
    )
    place, own = np.full(len(atoms), -1, np.int64), np.empty(len(atoms), np.int64)
    held, here, rise = np.empty(len(atoms)), np.empty(len(atoms)), np.empty(len(atoms))
    for r in np.argsort(-pressure, kind="mergesort"):
        n, e, total = 0, head[r], 0.0
        while e >= 0:
            if place[who[e]] < 0:
                place[who[e]], own[n], held[n] = n, who[e], 0.0
                n += 1
            held[place[who[e]]] += amount[e]
            total, e = total + amount[e], link[e]
        for i in range(n):
            place[own[i]], here[i] = -1, _cost(space, distance(space, sites, r, atoms, own[i]))
        outflow = 0.0
        for a in range(ptr[r], ptr[r + 1]):
            outflow += conductance[a] * max(pressure[r] - pressure[other[a]], 0.0)
        for a in range(ptr[r], ptr[r + 1] if outflow > 0 and total > wanted[r] else ptr[r]):
            to = other[a]
            left = (total - wanted[r]) * conductance[a] * (pressure[r] - pressure[to]) / outflow
            for i in range(n if left > 0 else 0):
                rise[i] = (
                    _cost(space, distance(space, sites, to, atoms, own[i])) - here[i]
                    if held[i] > 0
                    else np.inf
                )
            while left > 0 and rise[:n].min() < np.inf:
                i = int(rise[:n].argmin())
                if count == len(who):
                    who, amount, link = np.append(who, who), np.append(amount, amount), np.append(link, link)
                moved = min(left, held[i])
                who[count], amount[count], link[count], head[to] = own[i], moved, head[to], count
                count, left, held[i], rise[i] = count + 1, left - moved, held[i] - moved, np.inf
        if done + n > len(out_site):
            out_site, out_atom = np.append(out_site, out_site), np.append(out_atom, out_atom)
            out_mass = np.append(out_mass, out_mass)
        for i in range(n):
            if held[i] > 0:
                out_site[done], out_atom[done], out_mass[done] = r, own[i], held[i]
                done += 1
    return out_site[:done], out_atom[:done], out_mass[:done]
