"""Which patches of one cloud may hold the cheapest partners of another's, without looking at their points.

A *patch* is a leaf of a tree whose nodes are those of planes.py: a box, and a plane above the values in it.
The values are potentials on the side that is asked, and on the other what a partner has to beat. Both count
in units of the cost before its weight. A node without values has the height −∞.
"""

import numpy as np

from streambary.kernels import planes
from streambary.kernels.jit import kernel, uncounted
from streambary.kernels.lanes import one_lane, splat
from streambary.kernels.nearest import ROUNDING
from streambary.kernels.planes import FIGURES
from streambary.kernels.powers import Form

HEIGHT = 9


@kernel
def tree(
    points: np.ndarray, values: np.ndarray, weight: float, order: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """In heap order, over a power of two of patches. Patch j has the points order[edges[j]:edges[j + 1]]."""
    count, base = len(edges) - 1, edges[0]
    nodes, y, corners = np.zeros((2 * count, FIGURES)), np.zeros((edges[-1] - base, 4)), np.empty((16, 4))
    for i in range(len(y)):
        place = np.uint32(order[base + i])
        for axis in range(points.shape[1]):
            y[i, axis] = points[place, axis]
        y[i, 3] = values[place] / weight
    width, first = count, 0
    for node in range(1, 2 * count):
        if first == count:
            width, first = width >> 1, 0
        planes.fit(y[edges[first] - base : edges[first + width] - base], nodes[node], nodes[node >> 1])
        first += width
    for node in range(2 * count - 1, 0, -1):
        if node >= count:
            own = y[edges[node - count] - base : edges[node - count + 1] - base]
        else:
            own = corners[: _corners(nodes[2 * node + 1], corners, _corners(nodes[2 * node], corners, 0))]
        nodes[node, HEIGHT] = -np.inf
        if len(own):
            planes.enclose(own, nodes[node])
    return nodes


@uncounted
def _corners(own: np.ndarray, out: np.ndarray, n: int) -> int:
    """Write a node's corners and its plane's heights there from line n on, and return the next line."""
    for corner in range((8 if own[5] else 4) if own[HEIGHT] > -np.inf else 0):
        out[n, 3] = own[HEIGHT]
        for axis in range(3):
            half = own[3 + axis] + ROUNDING * abs(own[axis]) * (own[3 + axis] > 0)
            way = half if corner >> axis & 1 else -half
            out[n, axis] = own[axis] + way
            out[n, 3] += 2 * own[6 + axis] * (out[n, axis] - own[axis])
        n += 1
    return n


@uncounted
def _lead(asking: np.ndarray, asked: np.ndarray, room: np.ndarray, form: Form | None) -> float:
    """At most cost − potential − value between two nodes. It is not negative if either has no values.

    The asking box is added to the other, and the difference of their slopes is paid for across it.
    """
    lead = -asking[HEIGHT]
    for k in range(FIGURES):
        room[0, k] = asked[k]
    for axis in range(3):
        room[0, 3 + axis] += asking[3 + axis]
        lead -= 2 * abs(asking[6 + axis] + asked[6 + axis]) * asking[3 + axis]
    x, y, z = splat(room, asking[0]), splat(room, asking[1]), splat(room, asking[2])
    lead += one_lane(planes.floor(room, 0, x, y, z, form), 0)
    return lead if min(asking[HEIGHT], asked[HEIGHT]) > -np.inf else np.inf


@kernel
def meetings(asking: np.ndarray, nodes: np.ndarray, form: Form | None) -> tuple[np.ndarray, np.ndarray]:
    """Which `asking` nodes may find a partner in a tree, and in which of its leaves."""
    count, room = len(nodes) // 2, np.empty((1, FIGURES))
    finding, found = np.zeros(len(asking), np.bool_), np.zeros(count, np.bool_)
    for i in range(len(asking)):
        node = 1
        while node:
            is_near = _lead(asking[i], nodes[node], room, form) <= 0
            if is_near and node < count:
                node *= 2
                continue
            if is_near:
                finding[i] = found[node - count] = True
            while node & 1:
                node >>= 1
            node += node > 0
    return finding, found


@kernel
def prospects(asking: np.ndarray, trees: np.ndarray, form: Form | None) -> np.ndarray:
    """For each of some `trees`, about the least cost − potential at the centre of the tree `asking`.

    It is infinite for those in which none of its leaves can find a partner.
    """
    found, room, centre = np.full(len(trees), np.inf), np.empty((1, FIGURES)), np.zeros(FIGURES)
    centre[:3] = asking[1, :3]
    for t in range(len(trees)):
        nodes = trees[t]
        if (
            _lead(asking[1], nodes[1], room, form) <= 0
            and meetings(asking[len(asking) // 2 :], nodes, form)[0].any()
        ):
            for node in nodes[len(nodes) // 2 :]:
                found[t] = min(found[t], _lead(centre, node, room, form))
    return found


@kernel
def binned(points: np.ndarray, depth: int) -> np.ndarray:
    """Each point's patch, if their box is halved so often along its widest axis. It suits even densities."""
    d = points.shape[1]
    low, extent, bits, cuts = np.empty(d), np.empty(d), np.zeros(d, np.int64), np.empty(depth, np.int64)
    for axis in range(d):
        least = most = points[0, axis]
        for i in range(len(points)):
            least, most = min(least, points[i, axis]), max(most, points[i, axis])
        low[axis], extent[axis] = least, most - least
    for level in range(depth):
        cuts[level] = np.argmax(extent / (1 << bits))
        bits[cuts[level]] += 1
    patch = np.zeros(len(points), np.int32)
    for axis in range(d):
        code, bit = np.zeros(1 << bits[axis], np.int32), bits[axis]
        for level in range(depth):
            if cuts[level] == axis:
                bit -= 1
                for cell in range(len(code)):
                    code[cell] |= (cell >> bit & 1) << depth - 1 - level
        scale = len(code) / extent[axis] if extent[axis] else 0.0
        for i in range(len(points)):
            patch[i] |= code[np.uint32(min((points[i, axis] - low[axis]) * scale, len(code) - 1))]
    return patch
