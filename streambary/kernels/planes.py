"""The cheapest few partners between two clouds in up to three dimensions, in logarithmic time each.

The partners lie in an even k-d tree. Over each node's box a plane bounds their potentials from above, so
the least cost there is known in closed form, however far the mass travels. LANES neighbouring points walk
the tree together, as a packet of rays does. The cost is the squared distance, or another power if a `form`
is given. Each of the two is compiled apart.
"""

from typing import Any, NamedTuple

import numpy as np

from streambary.kernels import powers
from streambary.kernels.jit import kernel, uncounted
from streambary.kernels.lanes import LANES, above, higher, if_above, load, lower, splat, store, total
from streambary.kernels.nearest import ROUNDING
from streambary.kernels.powers import Form

# A packet scores this many partners in about the time of a few nodes.
LEAF = 32
# Points to which a node's slope is fitted. Any slope gives a valid bound.
SAMPLE = 32
# How firmly a slope leans on the parent's, in directions along which a node is flat.
RIDGE = 1e-3
# The numbers that describe a node.
FIGURES = 13


class Cloud(NamedTuple):
    """Some of the `points`, in an `order` in which neighbours are near each other."""

    points: np.ndarray
    order: np.ndarray


class Ranks(NamedTuple):
    """Along the last axis: the k least values and their partners. A missing one is -1, at infinity."""

    values: np.ndarray
    partners: np.ndarray


@uncounted
def fit(y: np.ndarray, own: np.ndarray, guess: np.ndarray) -> None:
    """Give a node the slope of a sample of its points y, or that of the node `guess` where they have none."""
    gx, gy, gz = guess[6], guess[7], guess[8]
    count = sx = sy = sz = sh = xx = xy = xz = yy = yz = zz = xh = yh = zh = 0.0
    base = -1
    for i in range(0, len(y), 1 + len(y) // SAMPLE):
        if y[i, 3] > -np.inf:
            base = i if base < 0 else base
            a, b, c = y[i, 0] - y[base, 0], y[i, 1] - y[base, 1], y[i, 2] - y[base, 2]
            h = (y[i, 3] - y[base, 3]) / 2 - gx * a - gy * b - gz * c
            count, sx, sy, sz, sh = count + 1, sx + a, sy + b, sz + c, sh + h
            xx, xy, xz, yy, yz, zz = xx + a * a, xy + a * b, xz + a * c, yy + b * b, yz + b * c, zz + c * c
            xh, yh, zh = xh + a * h, yh + b * h, zh + c * h
    if count > 1:
        xx, xy, xz = xx - sx * sx / count, xy - sx * sy / count, xz - sx * sz / count
        yy, yz, zz = yy - sy * sy / count, yz - sy * sz / count, zz - sz * sz / count
        xh, yh, zh = xh - sx * sh / count, yh - sy * sh / count, zh - sz * sh / count
        ridge = RIDGE * (xx + yy + zz)
        xx, yy, zz = xx + ridge, yy + ridge, zz + ridge
        yy, yz, yh = yy - xy * xy / xx, yz - xy * xz / xx, yh - xy * xh / xx
        dz = (zh - xz * xh / xx - yz * yh / yy) / (zz - xz * xz / xx - yz * yz / yy)
        dy = (yh - yz * dz) / yy
        dx = (xh - xy * dy - xz * dz) / xx
        if np.isfinite(dx + dy + dz):
            gx, gy, gz = gx + dx, gy + dy, gz + dz
    own[6], own[7], own[8] = gx, gy, gz


@uncounted
def enclose(y: np.ndarray, own: np.ndarray) -> None:
    """Give a node the box of its points y, and the least height at which its plane lies above them."""
    gx, gy, gz = own[6], own[7], own[8]
    x0 = y0 = z0 = np.inf
    x1 = y1 = z1 = height = -np.inf
    ox, oy, oz = y[0, 0], y[0, 1], y[0, 2]
    for i in range(np.uint64(len(y))):
        a, b, c = y[i, 0] - ox, y[i, 1] - oy, y[i, 2] - oz
        x0, x1, y0, y1, z0, z1 = min(x0, a), max(x1, a), min(y0, b), max(y1, b), min(z0, c), max(z1, c)
        height = max(height, y[i, 3] - 2 * (gx * a + gy * b + gz * c))
    own[0], own[1], own[2] = ox + (x0 + x1) / 2, oy + (y0 + y1) / 2, oz + (z0 + z1) / 2
    a, b, c = own[0] - ox, own[1] - oy, own[2] - oz
    own[3], own[4], own[5] = max(x1 - a, a - x0), max(y1 - b, b - y0), max(z1 - c, c - z0)
    own[9], width = height + 2 * (gx * a + gy * b + gz * c), own[3] + own[4] + own[5]
    if height > -np.inf:  # So that rounding prunes nothing.
        own[9] += ROUNDING * (abs(height) + width * (width + abs(gx) + abs(gy) + abs(gz)))


@kernel
def _nodes(y: np.ndarray, depth: int, slope: np.ndarray) -> np.ndarray:
    """Nodes in heap order: centre, half widths, half the slope, the plane's height at the centre, an aim.

    y holds the points' three coordinates and potentials. `slope` is a guess at half the root's.
    """
    n, nodes = len(y), np.zeros((2 << depth, FIGURES))
    nodes[0, 6:9] = slope
    for level in range(depth + 1):
        for j in range(1 << level):
            own, node = y[j * n >> level : (j + 1) * n >> level], (1 << level) + j
            fit(own, nodes[node], nodes[node >> 1])
            enclose(own, nodes[node])
    return nodes


@uncounted
def _along(x: Any, nodes: np.ndarray, node: int, axis: int) -> Any:
    """min (x − t)² − 2·slope·t over the node's width, with t counted from its centre."""
    own = nodes[np.uint64(node)]
    x, slope = x - splat(own, own[axis]), splat(own, own[6 + axis])
    t = lower(higher(x + slope, splat(own, -own[3 + axis])), splat(own, own[3 + axis]))
    return (x - t) * (x - t) - (slope + slope) * t


@uncounted
def floor(nodes: np.ndarray, node: int, x: Any, y: Any, z: Any, form: Form | None) -> Any:
    if form is None:
        found = _along(x, nodes, node, 0) + _along(y, nodes, node, 1) + _along(z, nodes, node, 2)
    else:
        found = powers.floor(nodes[np.uint64(node)], x, y, z, form)
    return found - splat(nodes, nodes[np.uint64(node), 9])


@uncounted
def _ranked(score: Any, place: Any, best: np.ndarray, found: np.ndarray) -> Any:
    """Sort one more partner into each lane's list. Returns the scores that now come last."""
    last = score
    for j in range(0, len(best), LANES):
        held, other = load(best, j), load(found, j)
        last = lower(held, score)
        store(best, j, last)
        store(found, j, if_above(held, score, place, other))
        score, place = higher(held, score), if_above(held, score, other, place)
    return last


@uncounted
def _search(
    packet: np.ndarray,
    partners: np.ndarray,
    nodes: np.ndarray,
    depth: int,
    home: int,
    stack: np.ndarray,
    best: np.ndarray,
    found: np.ndarray,
    form: Form | None,
) -> int:
    """Rank the partners of one packet. It starts from the leaf `home`, and climbs."""
    x, y, z = load(packet, 0), load(packet, LANES), load(packet, 2 * LANES)
    worst, n, leaves = splat(best, np.inf), len(partners), 1 << depth
    stack[0], top, climb, visited = home, 1, home, 0
    while top or climb > 1:
        if top:
            top -= 1
            node = stack[top]
        else:
            node, climb = climb ^ 1, climb >> 1
        matters = above(worst, floor(nodes, node, x, y, z, form))
        while matters and node < leaves:
            left, right = floor(nodes, 2 * node, x, y, z, form), floor(nodes, 2 * node + 1, x, y, z, form)
            first, second = above(worst, left) != 0, above(worst, right) != 0
            node = 2 * node + (second and (not first or total(right - left) < 0))
            stack[top], matters = node ^ 1, first | second
            top += first & second
            visited += 2
        if matters:
            visited += n >> depth
            for e in range(
                np.uint64((node - leaves) * n >> depth), np.uint64((node - leaves + 1) * n >> depth)
            ):
                a, b, c = (
                    x - splat(best, partners[e, 0]),
                    y - splat(best, partners[e, 1]),
                    z - splat(best, partners[e, 2]),
                )
                cost = a * a + b * b + c * c if form is None else powers.cost(best, a, b, c, form)
                score = cost - splat(best, partners[e, 3])
                if above(worst, score):
                    worst = _ranked(score, splat(best, e), best, found)
    return visited


@kernel
def cheapest(
    asking: Cloud, others: Cloud, potential: np.ndarray, weight: float, ranks: Ranks, form: Form | None
) -> int:
    """For each point a that is asking, rank the `others` b by weight·cost(a − b) − potential[b].

    Their order must be that of the median tree. Returns the number of arcs and nodes that packets visited.
    """
    (points, order), tree, (values, partners) = asking, others.order, ranks
    d, n, k, depth = points.shape[1], len(tree), values.shape[1], 0
    y, slope = np.zeros((n, 4)), np.zeros(3)
    for i in range(n):
        for axis in range(d):
            y[i, axis] = others.points[tree[i], axis]
        y[i, 3] = potential[tree[i]] / weight
    for axis in range(d if form is None else 0):
        slope[axis] = y[:, axis].mean() - points[order[:: 1 + len(order) // SAMPLE], axis].mean()
    while n > LEAF << depth:
        depth += 1
    nodes, home = _nodes(y, depth, slope), 1 << depth
    if form is not None:
        powers.aim(nodes, form)
    packet, stack = np.zeros(3 * LANES), np.empty(depth + 2, np.int64)
    best, found, visited = np.empty(k * LANES), np.empty(k * LANES), 0
    for first in range(0, len(order), LANES):
        count = min(LANES, len(order) - first)
        for lane in range(LANES):
            for axis in range(d):
                packet[axis * LANES + lane] = points[order[first + min(lane, count - 1)], axis]
        for j in range(len(best)):
            best[j], found[j] = np.inf, -1
        visited += _search(packet, y, nodes, depth, home, stack, best, found, form)
        for lane in range(count):
            i = order[first + lane]
            for j in range(k):
                e = int(found[j * LANES + lane])
                values[i, j], partners[i, j] = weight * best[j * LANES + lane], tree[e] if e >= 0 else -1
        if found[LANES - 1] >= 0:
            home = (1 << depth) + (int(found[LANES - 1]) << depth) // n
    return visited


@kernel
def cheapest_atoms(
    rows: Cloud,
    atoms: Cloud,
    starts: np.ndarray,
    weights: np.ndarray,
    f: np.ndarray,
    found: Ranks,
    form: Form | None,
) -> int:
    """For each measure m and row r, the k atoms with the least c_rs − f_s, into [m, r]."""
    visited = 0
    for m in range(len(weights)):
        own = Cloud(atoms.points, atoms.order[starts[m] : starts[m + 1]])
        visited += cheapest(rows, own, f, weights[m], Ranks(found.values[m], found.partners[m]), form)
    return visited


@kernel
def cheapest_rows(
    rows: Cloud,
    atoms: Cloud,
    starts: np.ndarray,
    weights: np.ndarray,
    v: np.ndarray,
    found: Ranks,
    form: Form | None,
) -> int:
    """For each atom s of measure m, the k rows with the least c_rs − v[m, r], into [s]."""
    visited = 0
    for m in range(len(weights)):
        own = Cloud(atoms.points, atoms.order[starts[m] : starts[m + 1]])
        visited += cheapest(own, rows, v[m], weights[m], found, form)
    return visited
