"""Pricing over free space in up to three dimensions, by branch and bound over boxes."""

import numpy as np

from streambary.kernels.jit import kernel

DEPTH = 130


@kernel
def _record(found: np.ndarray, x: float, y: float, z: float, reduced: float, cell: float) -> None:
    """Keep the best point of each cell of space, in a hash table of fixed size."""
    key = np.int64(np.floor(x / cell)) * 73856093 + np.int64(np.floor(y / cell)) * 19349663
    key += np.int64(np.floor(z / cell)) * 83492791
    slot = ((key * 6364136223846793005) >> 24) % len(found)
    if reduced < found[slot, 3]:
        found[slot, 0], found[slot, 1], found[slot, 2], found[slot, 3] = x, y, z, reduced


@kernel
def search(
    atoms: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    potential: np.ndarray,
    box: np.ndarray,
    accuracy: float,
    cell: float,
    penalty: np.ndarray,
    found: np.ndarray,
) -> int:
    """Search one box, given as its centre and half widths, for points where Φ < 0.

    With φ_m(x) = min_s (c(x, s) − f_s) and Φ = Σ φ_m, this lowers `penalty` until
    penalty_s ≤ c(x, s) − f_s − φ_m(x) + α_m Φ(x) all over the box. Then f + penalty is dual feasible.
    Φ(x) − ‖x − centre‖² is concave, so a box's corners give its floor. `found` receives means of tuples
    of atoms and their reduced costs. `atoms` has three columns. Returns the number of boxes visited.
    """
    count, solid = len(weights), box[5] > 0
    live, cuts = np.empty((DEPTH + 1, len(atoms)), np.uint32), np.empty((DEPTH + 1, count + 1), np.int64)
    for s in range(len(atoms)):
        live[0, s] = s
    for m in range(count + 1):
        cuts[0, m] = starts[m]
    stack, top, visited = np.empty((DEPTH + 2, 7)), 1, 0
    for j in range(6):
        stack[0, j] = box[j]
    stack[0, 6] = 0
    slack = np.empty(len(atoms))
    while top:
        top, visited = top - 1, visited + 1
        x, y, z, hx, hy, hz = (
            stack[top, 0],
            stack[top, 1],
            stack[top, 2],
            stack[top, 3],
            stack[top, 4],
            stack[top, 5],
        )
        depth = int(stack[top, 6])
        alive, cut = live[depth], cuts[depth]
        centre = mx = my = mz = k0 = k1 = k2 = k3 = k4 = k5 = k6 = k7 = 0.0
        contested = False
        for m in range(count):
            weight, low, winner = weights[m], np.inf, alive[cut[m]]
            sx, sy, sz = 2 * weight * hx, 2 * weight * hy, 2 * weight * hz
            c0 = c1 = c2 = c3 = c4 = c5 = c6 = c7 = np.inf
            for e in range(np.uint64(cut[m]), np.uint64(cut[m + 1])):
                s = alive[e]
                dx, dy, dz = x - atoms[s, 0], y - atoms[s, 1], z - atoms[s, 2]
                value = weight * (dx * dx + dy * dy + dz * dz) - potential[s]
                slack[e] = value
                winner, low = (s, value) if value < low else (winner, low)
                a, b, c = sx * dx + sy * dy, sx * dx - sy * dy, value + sz * dz
                c0, c1, c2, c3 = min(c0, c + a), min(c1, c - a), min(c2, c + b), min(c3, c - b)
                if solid:
                    c = value - sz * dz
                    c4, c5, c6, c7 = min(c4, c + a), min(c5, c - a), min(c6, c + b), min(c7, c - b)
            wx, wy, wz = atoms[winner, 0], atoms[winner, 1], atoms[winner, 2]
            for e in range(np.uint64(cut[m]), np.uint64(cut[m + 1])):
                s = alive[e]
                swing = sx * abs(atoms[s, 0] - wx) + sy * abs(atoms[s, 1] - wy) + sz * abs(atoms[s, 2] - wz)
                slack[e] -= low + swing
                contested |= slack[e] < 0
            centre, mx, my, mz = (
                centre + low,
                mx + weight * (wx - x),
                my + weight * (wy - y),
                mz + weight * (wz - z),
            )
            k0, k1, k2, k3, k4, k5, k6, k7 = (
                k0 + c0,
                k1 + c1,
                k2 + c2,
                k3 + c3,
                k4 + c4,
                k5 + c5,
                k6 + c6,
                k7 + c7,
            )
        reduced = centre - mx * mx - my * my - mz * mz
        floor = min(min(min(k0, k1), min(k2, k3)), min(min(k4, k5), min(k6, k7)))
        if not contested:  # One tuple wins everywhere here, so Φ is a known paraboloid.
            floor = (
                reduced + max(abs(mx) - hx, 0) ** 2 + max(abs(my) - hy, 0) ** 2 + max(abs(mz) - hz, 0) ** 2
            )
        if floor >= 0:
            continue
        if not contested or depth == DEPTH or hx * hx + hy * hy + hz * hz <= max(accuracy, -0.15 * centre):
            for m in range(count):
                for e in range(np.uint64(cut[m]), np.uint64(cut[m + 1])):
                    penalty[alive[e]] = min(penalty[alive[e]], weights[m] * floor + max(slack[e], 0.0))
            if reduced < 0:
                _record(found, x + mx, y + my, z + mz, reduced, cell)
            continue
        kept = 0
        for m in range(count):
            cuts[depth + 1, m] = kept
            for e in range(np.uint64(cut[m]), np.uint64(cut[m + 1])):
                live[depth + 1, kept] = alive[e]
                kept += slack[e] <= -weights[m] * floor
        cuts[depth + 1, count] = kept
        axis = 0 if hx >= max(hy, hz) else 1 if hy >= hz else 2
        stack[top, 3 + axis] /= 2
        stack[top, 6] = depth + 1
        for j in range(7):
            stack[top + 1, j] = stack[top, j]
        stack[top, axis] -= stack[top, 3 + axis]
        stack[top + 1, axis] += stack[top, 3 + axis]
        top += 2
    return visited
