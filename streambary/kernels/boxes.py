"""Pricing over free space in up to three dimensions, by branch and bound over boxes."""

import numpy as np

from streambary.kernels.jit import inlined, kernel

DEPTH = 130
# A box whose centre has Φ < 0 is small enough at this share of that: its floor is then within it.
DIP_SHARE = 0.15


@inlined
def _record(found: np.ndarray, x: float, y: float, z: float, reduced: float, cell: float) -> None:
    """Keep the best point of each cell of space, in a hash table of fixed size."""
    key = np.int64(np.floor(x / cell)) * 73856093 + np.int64(np.floor(y / cell)) * 19349663
    key += np.int64(np.floor(z / cell)) * 83492791
    slot = ((key * 6364136223846793005) >> 24) % len(found)
    if reduced < found[slot, 3]:
        found[slot, 0], found[slot, 1], found[slot, 2], found[slot, 3] = x, y, z, reduced


@inlined
def _lower_decided(
    decided: np.ndarray,
    counts: np.ndarray,
    floors: np.ndarray,
    depth: int,
    weights: np.ndarray,
    penalty: np.ndarray,
) -> None:
    """All of a box has been searched, so the atoms that it decided take the least floor within it."""
    for i in range(counts[depth], counts[depth + 1] if floors[depth] < 0 else 0):
        penalty[decided[i, 0]] = min(penalty[decided[i, 0]], weights[decided[i, 1]] * floors[depth])
    if depth:
        floors[depth - 1] = min(floors[depth - 1], floors[depth])


@kernel
def search(
    atoms: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    potential: np.ndarray,
    box: np.ndarray,
    accuracy: float,
    cell: float,
    error: float,
    penalty: np.ndarray,
    found: np.ndarray,
) -> int:
    """Search one box, given as its centre and half widths, for points where Φ < 0.

    With φ_m(x) = min_s (c(x, s) − f_s) and Φ = Σ φ_m, this lowers `penalty` until
    penalty_s ≤ c(x, s) − f_s − φ_m(x) + α_m Φ(x) all over the box. Then f + penalty is dual feasible.
    Φ(x) − ‖x − centre‖² is concave, so a box's corners give its floor. `found` receives means of tuples
    of atoms and their reduced costs. `atoms` has three columns. Returns the number of atoms visited.

    Each floor is lowered by `error` times the size of its terms.

    A measure with one atom left in a box is *decided*: its paraboloid joins a sum that the parts inherit.
    """
    count, is_volume, size = len(weights), box[5] > 0, len(atoms)
    # A box's live atoms follow its parent's. `cuts` parts them among the measures that are open at a depth.
    live, slack = np.empty(4 * size + 64, np.uint32), np.empty(size)
    open_, cuts = np.empty((DEPTH + 2, count), np.uint32), np.empty((DEPTH + 2, count + 1), np.uint64)
    opened, decided, counts = (
        np.zeros(DEPTH + 2, np.int64),
        np.empty((count, 2), np.int64),
        np.zeros(DEPTH + 3, np.int64),
    )
    for s in range(size):
        live[s] = s
    for m in range(count):
        open_[0, m], cuts[0, m + 1] = m, starts[m + 1]
    opened[0], cuts[0, 0] = count, 0
    # Centre, half widths, depth; and of the decided measures Σ α, their value, Σ α(centre − atom), the
    # size of the terms that have gone into that value, and their largest cost in the box.
    stack, top, visited = np.zeros((DEPTH + 2, 14)), 1, 0
    for j in range(6):
        stack[0, j] = box[j]
    floors, deepest = np.zeros(DEPTH + 2), -1
    while top:
        top -= 1
        x, y, z, hx, hy, hz = (
            stack[top, 0],
            stack[top, 1],
            stack[top, 2],
            stack[top, 3],
            stack[top, 4],
            stack[top, 5],
        )
        depth, share, base = int(stack[top, 6]), stack[top, 7], stack[top, 8]
        gx, gy, gz = stack[top, 9], stack[top, 10], stack[top, 11]
        visited += int(cuts[depth, opened[depth]]) - int(cuts[depth, 0])
        while deepest >= depth:
            _lower_decided(decided, counts, floors, deepest, weights, penalty)
            deepest -= 1
        centre, mx, my, mz = base, -gx, -gy, -gz
        a, b, c, d = 2 * (hx * gx + hy * gy), 2 * (hx * gx - hy * gy), base + 2 * hz * gz, base - 2 * hz * gz
        k0, k1, k2, k3, k4, k5, k6, k7 = c + a, c - a, c + b, c - b, d + a, d - a, d + b, d - b
        contested, width = False, hx * hx + hy * hy + hz * hz
        terms, costs = stack[top, 12] + width, stack[top, 13] + width
        for i in range(opened[depth]):
            first, stop, weight = cuts[depth, i], cuts[depth, i + 1], weights[open_[depth, i]]
            low, winner = np.inf, live[first]
            sx, sy, sz = 2 * weight * hx, 2 * weight * hy, 2 * weight * hz
            c0 = c1 = c2 = c3 = c4 = c5 = c6 = c7 = np.inf
            for e in range(first, stop):
                s = live[e]
                dx, dy, dz = x - atoms[s, 0], y - atoms[s, 1], z - atoms[s, 2]
                value = weight * (dx * dx + dy * dy + dz * dz) - potential[s]
                slack[e - cuts[depth, 0]] = value
                winner, low = (s, value) if value < low else (winner, low)
                a, b, c = sx * dx + sy * dy, sx * dx - sy * dy, value + sz * dz
                c0, c1, c2, c3 = min(c0, c + a), min(c1, c - a), min(c2, c + b), min(c3, c - b)
                if is_volume:
                    c = value - sz * dz
                    c4, c5, c6, c7 = min(c4, c + a), min(c5, c - a), min(c6, c + b), min(c7, c - b)
            terms, costs = terms + abs(low) + 2 * abs(potential[winner]), costs + abs(low + potential[winner])
            wx, wy, wz = atoms[winner, 0], atoms[winner, 1], atoms[winner, 2]
            for e in range(first, stop):
                s, at = live[e], e - cuts[depth, 0]
                swing = sx * abs(atoms[s, 0] - wx) + sy * abs(atoms[s, 1] - wy) + sz * abs(atoms[s, 2] - wz)
                slack[at] -= low + swing
                contested |= slack[at] < 0
            centre, mx, my, mz = (
                centre + low,
                mx + weight * (wx - x),
                my + weight * (wy - y),
                mz + weight * (wz - z),
            )
            k0, k1, k2, k3 = k0 + c0, k1 + c1, k2 + c2, k3 + c3
            k4, k5, k6, k7 = k4 + c4, k5 + c5, k6 + c6, k7 + c7
        reduced = centre - mx * mx - my * my - mz * mz
        floor = min(min(min(k0, k1), min(k2, k3)), min(min(k4, k5), min(k6, k7)))
        if not contested:  # One tuple wins everywhere here, so Φ is a known paraboloid.
            floor = (
                reduced + max(abs(mx) - hx, 0) ** 2 + max(abs(my) - hy, 0) ** 2 + max(abs(mz) - hz, 0) ** 2
            )
        # The second term is for the rounding of positions, which count from the problem's mean.
        doubt = error * (terms + (abs(x) + abs(y) + abs(z)) * np.sqrt(costs))
        floor -= doubt
        if floor >= 0:
            continue
        if not contested or depth == DEPTH or width <= max(accuracy, -DIP_SHARE * centre):
            for i in range(opened[depth]):
                least = weights[open_[depth, i]] * floor
                for e in range(cuts[depth, i], cuts[depth, i + 1]):
                    penalty[live[e]] = min(penalty[live[e]], least + max(slack[e - cuts[depth, 0]], 0.0))
            if depth:
                floors[depth - 1] = min(floors[depth - 1], floor)
            if reduced < 0:
                _record(found, x + mx, y + my, z + mz, reduced, cell)
            continue
        kept, still, done = cuts[depth, opened[depth]], 0, counts[depth]
        if 2 * kept - cuts[depth, 0] >= len(live):
            live = np.concatenate((live, live))
        cuts[depth + 1, 0] = kept
        for i in range(opened[depth]):
            m = open_[depth, i]
            for e in range(cuts[depth, i], cuts[depth, i + 1]):
                live[kept] = live[e]
                kept += np.uint64(slack[e - cuts[depth, 0]] <= doubt - weights[m] * floor)
            if kept - cuts[depth + 1, still] > 1:
                open_[depth + 1, still], cuts[depth + 1, still + 1] = m, kept
                still += 1
                continue
            kept = cuts[depth + 1, still]
            s, weight = live[kept], weights[m]
            dx, dy, dz = x - atoms[s, 0], y - atoms[s, 1], z - atoms[s, 2]
            share, base = share + weight, base + (weight * (dx * dx + dy * dy + dz * dz) - potential[s])
            gx, gy, gz = gx + weight * dx, gy + weight * dy, gz + weight * dz
            stack[top, 12] += weight * (dx * dx + dy * dy + dz * dz) + abs(potential[s])
            stack[top, 13] += 2 * weight * (dx * dx + dy * dy + dz * dz + width)
            decided[done, 0], decided[done, 1] = s, m
            done += 1
        opened[depth + 1], counts[depth + 1], floors[depth], deepest = still, done, 0.0, depth
        axis = 0 if hx >= max(hy, hz) else 1 if hy >= hz else 2
        stack[top, 3 + axis] /= 2
        stack[top, 6], stack[top, 7], stack[top, 8] = depth + 1, share, base
        stack[top, 9], stack[top, 10], stack[top, 11] = gx, gy, gz
        stack[top, 12] += abs(base) + share * stack[top, 3 + axis] ** 2 if share else 0.0
        for j in range(14):
            stack[top + 1, j] = stack[top, j]
        for part in (top, top + 1):
            middle = stack[part, axis] + (1 if part > top else -1) * stack[part, 3 + axis]
            move, stack[part, axis] = middle - stack[part, axis], middle
            stack[part, 8] += move * (2 * stack[part, 9 + axis] + share * move)
            stack[part, 9 + axis] += share * move
        top += 2
    for depth in range(deepest, -1, -1):
        _lower_decided(decided, counts, floors, depth, weights, penalty)
    return visited
