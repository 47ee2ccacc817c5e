"""The cheapest few partners between two large clouds in up to three dimensions, in logarithmic time each.

The partners lie in an even k-d tree. Over each node's box a plane bounds their potentials from above, so
the least cost there is known in closed form, however far the mass travels.
"""

import numpy as np

from streambary.kernels.jit import inlined, kernel
from streambary.kernels.nearest import ROUNDING

LEAF = 8
# Points to which a node's slope is fitted. Any slope gives a valid bound.
SAMPLE = 32
# How firmly a slope leans on the parent's, in directions along which a node is flat.
RIDGE = 1e-3
# Against fewer points than this on either side, `nearest.cheapest` is quicker.
LEAST = 600


def suits(points: float, dimension: int, others: float) -> bool:
    return dimension <= 3 and min(points, others) >= LEAST


@kernel
def _nodes(y: np.ndarray, depth: int, slope: np.ndarray) -> np.ndarray:
    """Nodes in heap order: centre, half widths, half the slope, and the plane's height at the centre.

    y holds the points' three coordinates and potentials. `slope` is a guess at half the root's.
    """
    n, nodes = len(y), np.zeros((2 << depth, 10))
    nodes[0, 6:9] = slope
    for level in range(depth + 1):
        for j in range(1 << level):
            first, stop, node = j * n >> level, (j + 1) * n >> level, (1 << level) + j
            gx, gy, gz = nodes[node >> 1, 6], nodes[node >> 1, 7], nodes[node >> 1, 8]
            count = sx = sy = sz = sh = xx = xy = xz = yy = yz = zz = xh = yh = zh = 0.0
            base = -1
            for i in range(first, stop, 1 + (stop - first) // SAMPLE):
                if y[i, 3] > -np.inf:
                    base = i if base < 0 else base
                    a, b, c = y[i, 0] - y[base, 0], y[i, 1] - y[base, 1], y[i, 2] - y[base, 2]
                    h = (y[i, 3] - y[base, 3]) / 2 - gx * a - gy * b - gz * c
                    count, sx, sy, sz, sh = count + 1, sx + a, sy + b, sz + c, sh + h
                    xx, xy, xz, yy, yz, zz = (
                        xx + a * a,
                        xy + a * b,
                        xz + a * c,
                        yy + b * b,
                        yz + b * c,
                        zz + c * c,
                    )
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
            nodes[node, 6], nodes[node, 7], nodes[node, 8] = gx, gy, gz
            x0 = y0 = z0 = np.inf
            x1 = y1 = z1 = height = -np.inf
            ox, oy, oz = y[first, 0], y[first, 1], y[first, 2]
            for i in range(np.uint64(first), np.uint64(stop)):
                a, b, c = y[i, 0] - ox, y[i, 1] - oy, y[i, 2] - oz
                x0, x1, y0, y1, z0, z1 = (
                    min(x0, a),
                    max(x1, a),
                    min(y0, b),
                    max(y1, b),
                    min(z0, c),
                    max(z1, c),
                )
                height = max(height, y[i, 3] - 2 * (gx * a + gy * b + gz * c))
            nodes[node, 0], nodes[node, 1], nodes[node, 2] = (
                ox + (x0 + x1) / 2,
                oy + (y0 + y1) / 2,
                oz + (z0 + z1) / 2,
            )
            a, b, c = nodes[node, 0] - ox, nodes[node, 1] - oy, nodes[node, 2] - oz
            nodes[node, 3], nodes[node, 4] = max(x1 - a, a - x0), max(y1 - b, b - y0)
            nodes[node, 5], nodes[node, 9] = max(z1 - c, c - z0), height + 2 * (gx * a + gy * b + gz * c)
            width = nodes[node, 3] + nodes[node, 4] + nodes[node, 5]
            if height > -np.inf:  # So that rounding prunes nothing.
                nodes[node, 9] += ROUNDING * (abs(height) + width * (width + abs(gx) + abs(gy) + abs(gz)))
    return nodes


@inlined
def _along(x: float, half: float, slope: float) -> float:
    """min (x − t)² − 2·slope·t over |t| ≤ half."""
    t = min(max(x + slope, -half), half)
    return (x - t) ** 2 - 2 * slope * t


@inlined
def _floor(nodes: np.ndarray, node: int, a: float, b: float, c: float) -> float:
    i = np.uint64(node)
    return (
        _along(a - nodes[i, 0], nodes[i, 3], nodes[i, 6])
        + _along(b - nodes[i, 1], nodes[i, 4], nodes[i, 7])
        + _along(c - nodes[i, 2], nodes[i, 5], nodes[i, 8])
        - nodes[i, 9]
    )


@kernel
def cheapest(
    points: np.ndarray,
    order: np.ndarray,
    others: np.ndarray,
    tree: np.ndarray,
    potential: np.ndarray,
    weight: float,
    values: np.ndarray,
    partners: np.ndarray,
) -> int:
    """Fill row i of `values` and `partners` with the k least weight·‖points[i] − b‖² − potential[b].

    `tree` is the median order of `others`. Each i of `order` starts from the last one's leaf, and climbs.
    Returns the number of arcs and nodes visited.
    """
    d, n, last, depth = points.shape[1], len(others), values.shape[1] - 1, 0
    y, x, slope = np.zeros((n, 4)), np.zeros(3), np.zeros(3)
    for i in range(n):
        for k in range(d):
            y[i, k] = others[tree[i], k]
        y[i, 3] = potential[tree[i]] / weight
    for k in range(d):
        slope[k] = y[:, k].mean() - points[order[:: 1 + len(order) // SAMPLE], k].mean()
    while n > LEAF << depth:
        depth += 1
    nodes, leaves = _nodes(y, depth, slope), 1 << depth
    stack, floors, home = np.empty(2 * depth + 2, np.int64), np.empty(2 * depth + 2), leaves
    best, found = np.empty(last + 1), np.empty(last + 1, np.int64)
    visited = 0
    for i in order:
        for k in range(d):
            x[k] = points[i, k]
        for j in range(last + 1):
            best[j], found[j] = np.inf, -1
        a, b, c, worst, climb, top = x[0], x[1], x[2], np.inf, home, 1
        stack[0], floors[0] = home, -np.inf
        while top or climb > 1:
            if top:
                top -= 1
                node, floor = stack[top], floors[top]
            else:
                node, climb = climb ^ 1, climb >> 1
                floor = _floor(nodes, node, a, b, c)
            while floor < worst and node < leaves:
                floor, other = _floor(nodes, 2 * node, a, b, c), _floor(nodes, 2 * node + 1, a, b, c)
                node = 2 * node + (other < floor)
                stack[top], floors[top], floor = node ^ 1, max(floor, other), min(floor, other)
                top += floors[top] < worst
                visited += 2
            if floor < worst:
                visited += n >> depth
                for e in range(
                    np.uint64((node - leaves) * n >> depth), np.uint64((node - leaves + 1) * n >> depth)
                ):
                    score = (a - y[e, 0]) ** 2 + (b - y[e, 1]) ** 2 + (c - y[e, 2]) ** 2 - y[e, 3]
                    if score < worst:
                        j = last
                        while j > 0 and score < best[j - 1]:
                            best[j], found[j] = best[j - 1], found[j - 1]
                            j -= 1
                        best[j], found[j] = score, e
                        worst, home = best[last], home if j else node
        for j in range(last + 1):
            values[i, j], partners[i, j] = weight * best[j], tree[found[j]] if found[j] >= 0 else -1
    return visited
