"""Pricing over free space in up to three dimensions, by branch and bound over boxes.

A box is cut into LANES parts, which are all bounded at once. One with few tuples left prices each of those.

Under TV a row may go without a measure, at a constant price. That *cap* is listed like one more atom, behind
the `real` ones. Within a box it counts as an atom at the centre, which is cheap enough to stay below it.
"""

import numpy as np

from streambary.kernels.jit import kernel, uncounted
from streambary.kernels.lanes import (
    LANES,
    above,
    first_lane,
    higher,
    if_above,
    least,
    load,
    lower,
    magnitude,
    root,
    splat,
    store,
)

# Boxes are cut this often at most, which takes every axis below the rounding of its coordinates.
DEPTH = 40
# A box whose centre has Φ < 0 is small enough at this share of that: its floor is then within it.
DIP_SHARE = 0.15
# So many tuples are priced in the time of one more cut.
TUPLES = 128
# Where the lanes of a part's figures start: its centre, the way from there to the mean of its cheapest tuple,
# that tuple's reduced cost, its floor, the doubt of rounding, and an error, positive if it is to be cut.
X, Y, Z, TO_X, TO_Y, TO_Z, REDUCED, FLOOR, DOUBT, ERROR, FIGURES = range(0, 11 * LANES, LANES)
# The same for each measure: its cheapest atom at the centre, that atom's value, and how many atoms stay live.
VALUE, LIVE, WINNERS = 3 * LANES, 4 * LANES, 5 * LANES


@uncounted
def _record(found: np.ndarray, x: float, y: float, z: float, reduced: float, cell: float) -> None:
    """Keep the best point of each cell of space, in a hash table of fixed size."""
    key = np.int64(np.floor(x / cell)) * 73856093 + np.int64(np.floor(y / cell)) * 19349663
    key += np.int64(np.floor(z / cell)) * 83492791
    slot = ((key * 6364136223846793005) >> 24) % len(found)
    if reduced < found[slot, 3]:
        found[slot, 0], found[slot, 1], found[slot, 2], found[slot, 3] = x, y, z, reduced


@uncounted
def _cut(box: np.ndarray, parts: np.ndarray, half: np.ndarray) -> None:
    """Halve the widest axis again and again. Fills in the parts' centres, and their `half` widths."""
    for k in range(3):
        half[k] = box[3 + k]
        store(parts, k * LANES, splat(parts, 0))
    bit = 1
    while bit < LANES:
        axis = 0 if half[0] >= max(half[1], half[2]) else 1 if half[1] >= half[2] else 2
        half[axis] /= 2
        for lane in range(LANES):
            parts[axis * LANES + lane] += half[axis] if lane & bit else -half[axis]
        bit *= 2
    for k in range(3):
        store(parts, k * LANES, load(parts, k * LANES) + splat(parts, box[k]))


@uncounted
def _bound(
    atoms: np.ndarray,
    real: int,
    weights: np.ndarray,
    live: np.ndarray,
    half: np.ndarray,
    limits: tuple[float, float],
    parts: np.ndarray,
    winners: np.ndarray,
) -> None:
    """Fill in the figures of the parts, and each measure's `winners`."""
    (accuracy, rounding), at, zero = limits, 0, splat(parts, 0)
    x, y, z = load(parts, X), load(parts, Y), load(parts, Z)
    hx, hy, hz, is_volume = splat(parts, half[0]), splat(parts, half[1]), splat(parts, half[2]), half[2] > 0
    width = hx * hx + hy * hy + hz * hz
    centre = mx = my = mz = k0 = k1 = k2 = k3 = k4 = k5 = k6 = k7 = zero
    terms = costs = width
    lost = zero
    for m in range(len(weights)):
        weight, twice = splat(parts, weights[m]), splat(parts, 2 * weights[m])
        sx, sy, sz, wx, wy, wz = twice * hx, twice * hy, twice * hz, x, y, z
        last = live[np.uint64(at + live[at])]
        cap = splat(parts, -atoms[last, 3] if last >= real else np.inf) - weight * width
        low = c0 = c1 = c2 = c3 = c4 = c5 = c6 = c7 = cap
        for e in range(at + 1, at + 1 + live[at] - (last >= real)):
            s = live[np.uint64(e)]
            ax, ay, az = splat(parts, atoms[s, 0]), splat(parts, atoms[s, 1]), splat(parts, atoms[s, 2])
            dx, dy, dz = x - ax, y - ay, z - az
            value = weight * (dx * dx + dy * dy + dz * dz) - splat(parts, atoms[s, 3])
            wx, wy, wz = (
                if_above(low, value, ax, wx),
                if_above(low, value, ay, wy),
                if_above(low, value, az, wz),
            )
            low, a, b = lower(low, value), sx * dx + sy * dy, sx * dx - sy * dy
            if is_volume:
                c, value = value - sz * dz, value + sz * dz
                c4, c5, c6, c7 = lower(c4, c + a), lower(c5, c - a), lower(c6, c + b), lower(c7, c - b)
            c0, c1 = lower(c0, value + a), lower(c1, value - a)
            c2, c3 = lower(c2, value + b), lower(c3, value - b)
        at += 1 + live[at]
        store(winners[m], X, wx)
        store(winners[m], Y, wy)
        store(winners[m], Z, wz)
        below = if_above(cap, low, zero, weight * width)
        store(winners[m], VALUE, low + below)
        lost = lost + below
        dx, dy, dz = wx - x, wy - y, wz - z
        cost = weight * (dx * dx + dy * dy + dz * dz)
        terms, costs = terms + magnitude(low) + splat(parts, 2) * magnitude(cost - low), costs + cost
        centre, mx, my, mz = centre + low, mx + weight * dx, my + weight * dy, mz + weight * dz
        k0, k1, k2, k3 = k0 + c0, k1 + c1, k2 + c2, k3 + c3
        k4, k5, k6, k7 = k4 + c4, k5 + c5, k6 + c6, k7 + c7
    # Φ less the paraboloid of the centre's tuple is concave too, and `lead` is its least value at a corner.
    a, b, c = (hx + hx) * mx + (hy + hy) * my, (hx + hx) * mx - (hy + hy) * my, (hz + hz) * mz
    floor = lower(lower(lower(k0, k1), lower(k2, k3)), lower(lower(k4, k5), lower(k6, k7)))
    front, back = (
        lower(lower(k0 + a, k1 - a), lower(k2 + b, k3 - b)),
        lower(lower(k4 + a, k5 - a), lower(k6 + b, k7 - b)),
    )
    lead, reduced = lower(front + c, back - c) - centre, centre - mx * mx - my * my - mz * mz
    dx, dy, dz = (
        higher(magnitude(mx) - hx, zero),
        higher(magnitude(my) - hy, zero),
        higher(magnitude(mz) - hz, zero),
    )
    floor = higher(floor, reduced + dx * dx + dy * dy + dz * dz + lower(lead, zero))
    # The second term is for the rounding of positions, which count from the problem's mean.
    doubt = splat(parts, rounding) * (terms + (magnitude(x) + magnitude(y) + magnitude(z)) * root(costs))
    allowed = higher(splat(parts, accuracy), splat(parts, -DIP_SHARE) * centre)
    error = lower(lost - lead - doubt, width - allowed)
    store(parts, TO_X, mx)
    store(parts, TO_Y, my)
    store(parts, TO_Z, mz)
    store(parts, REDUCED, reduced)
    store(parts, FLOOR, floor - doubt)
    store(parts, DOUBT, doubt)
    store(parts, ERROR, if_above(doubt, floor, error, zero))


@uncounted
def _sift(
    atoms: np.ndarray,
    real: int,
    weights: np.ndarray,
    paying: float,
    live: np.ndarray,
    half: np.ndarray,
    parts: np.ndarray,
    winners: np.ndarray,
    stays: np.ndarray,
    penalty: np.ndarray,
) -> None:
    """Lower the penalties for the parts that end here. `stays` gets the others in which each atom is live."""
    x, y, z, floor = load(parts, X), load(parts, Y), load(parts, Z), load(parts, FLOOR)
    zero, one, error, at = splat(parts, 0), splat(parts, 1), load(parts, ERROR), 0
    ended = if_above(error, zero, zero, floor)
    going, ending = above(error, zero), above(zero, ended)
    width = half[0] ** 2 + half[1] ** 2 + half[2] ** 2
    for m in range(len(weights)):
        weight, twice, own = splat(parts, weights[m]), 2 * weights[m], winners[m]
        sx, sy, sz = (
            splat(parts, twice * half[0]),
            splat(parts, twice * half[1]),
            splat(parts, twice * half[2]),
        )
        wx, wy, wz, low, count = load(own, X), load(own, Y), load(own, Z), load(own, VALUE), zero
        portion = splat(parts, weights[m] / paying)
        most, share = load(parts, DOUBT) - portion * floor, portion * ended
        for e in range(at + 1, at + 1 + live[at]):
            s = live[np.uint64(e)]
            ax, ay, az = splat(parts, atoms[s, 0]), splat(parts, atoms[s, 1]), splat(parts, atoms[s, 2])
            dx, dy, dz = x - ax, y - ay, z - az
            value = weight * (dx * dx + dy * dy + dz * dz) - splat(parts, atoms[s, 3])
            if s >= real:
                ax, ay, az, value = x, y, z, splat(parts, -atoms[s, 3] - weights[m] * width)
            slack = value - (
                low + (sx * magnitude(ax - wx) + sy * magnitude(ay - wy) + sz * magnitude(az - wz))
            )
            if ending:
                penalty[s] = min(penalty[s], least(share + higher(slack, zero)))
            stays[np.uint64(e)] = going & ~above(slack, most)
            count = count + if_above(slack, most, zero, one)
        store(own, LIVE, count)
        at += 1 + live[at]


@uncounted
def _share_out(
    live: np.ndarray, stays: np.ndarray, winners: np.ndarray, going: int, ends: np.ndarray, out: np.ndarray
) -> None:
    """Write the live atoms of each part that goes on, from its place in `ends`, which then is their end."""
    at = 0
    for m in range(len(winners)):
        lanes = going
        while lanes:
            lane = first_lane(lanes)
            out[ends[lane]] = winners[m, LIVE + lane]
            ends[lane] += 1
            lanes &= lanes - 1
        for e in range(at + 1, at + 1 + live[at]):
            homes = np.int64(stays[np.uint64(e)])
            while homes:
                home = np.uint64(first_lane(homes))
                out[np.uint64(ends[home])] = live[np.uint64(e)]
                ends[home] += 1
                homes &= homes - 1
        at += 1 + live[at]


@uncounted
def _tuple_count(live: np.ndarray, count: int) -> float:
    product, at = 1.0, 0
    for _ in range(count):
        product *= live[at]
        at += 1 + live[at]
    return product


@uncounted
def _paying(live: np.ndarray, real: int, weights: np.ndarray, rounding: float) -> float:
    """At most the weight of the measures that can share a tuple's penalty, which a live cap cannot.

    A tuple of negative cost has over half the weight.
    """
    capped, at = 0.0, 0
    for weight in weights:
        at += 1 + live[at]
        capped += weight * (live[at - 1] >= real)
    return max(1 - capped, 0.5) * (1 - rounding) if capped else 1.0


@uncounted
def _sum_tuples(
    atoms: np.ndarray,
    real: int,
    weights: np.ndarray,
    live: np.ndarray,
    box: np.ndarray,
    rounding: float,
    sums: np.ndarray,
) -> int:
    """For each live tuple: its moment and its cost less f, both from the centre, and its weight.

    Returns their number. The first measure's atom changes fastest. Costs are lowered past their rounding.
    """
    size, at, far = 1, 0, abs(box[0]) + abs(box[1]) + abs(box[2])
    for k in range(4):
        sums[0, k] = 0
    sums[0, 4] = 1
    for weight in weights:
        for j in range(int(live[at]) - 1, -1, -1):
            s = live[at + 1 + j]
            dx, dy, dz = atoms[s, 0] - box[0], atoms[s, 1] - box[1], atoms[s, 2] - box[2]
            dx, dy, dz, absent = (dx, dy, dz, 0.0) if s < real else (0.0, 0.0, 0.0, weight)
            cost = weight * (dx * dx + dy * dy + dz * dz)
            doubt = 2 * (cost + abs(atoms[s, 3])) + far * weight * (abs(dx) + abs(dy) + abs(dz))
            value, to = cost - atoms[s, 3] - rounding * doubt, np.uint64(j * size)
            for i in range(np.uint64(size)):
                sums[to + i, 0], sums[to + i, 1], sums[to + i, 2], sums[to + i, 3] = (
                    sums[i, 0] + weight * dx,
                    sums[i, 1] + weight * dy,
                    sums[i, 2] + weight * dz,
                    sums[i, 3] + value,
                )
                sums[to + i, 4] = sums[i, 4] - absent
        size *= int(live[at])
        at += 1 + live[at]
    return size


@uncounted
def _price_tuples(
    sums: np.ndarray, box: np.ndarray, cell: float, found: np.ndarray, floors: np.ndarray
) -> bool:
    """Fill in each tuple's least reduced cost within the box. Returns whether any is negative."""
    lowest = 0.0
    for i in range(len(sums)):
        weight = max(sums[i, 4], 0.25)  # A tuple with under half the weight is not negative anywhere.
        x, y, z = sums[i, 0] / weight, sums[i, 1] / weight, sums[i, 2] / weight
        dx, dy, dz = max(abs(x) - box[3], 0.0), max(abs(y) - box[4], 0.0), max(abs(z) - box[5], 0.0)
        outside = weight * (dx * dx + dy * dy + dz * dz)
        floors[i] = sums[i, 3] - weight * (x * x + y * y + z * z) + outside if weight > 0.25 else 0.0
        if floors[i] < 0:
            lowest = min(lowest, floors[i])
            # A mean on a face, as on a grid many are, may be rounded out of both its boxes.
            if floors[i] - outside == floors[i]:
                _record(found, box[0] + x, box[1] + y, box[2] + z, floors[i], cell)
    return lowest < 0


@uncounted
def _charge(
    weights: np.ndarray, paying: float, live: np.ndarray, floors: np.ndarray, penalty: np.ndarray
) -> None:
    """Lower each live atom's penalty to its measure's share of the least floor among its tuples."""
    size, at = len(floors), 0
    for weight in weights:
        count, share = int(live[at]), weight / paying
        size //= count
        for j in range(count if count > 1 else 0):
            low = 0.0
            for i in range(size):
                low = min(low, floors[np.uint64(i * count + j)])
            penalty[live[at + 1 + j]] = min(penalty[live[at + 1 + j]], share * low)
        lowest = 0.0
        for i in range(size):
            low = 0.0
            for j in range(count):
                low = min(low, floors[np.uint64(i * count + j)])
            floors[i], lowest = low, min(lowest, low)
        if count == 1:
            penalty[live[at + 1]] = min(penalty[live[at + 1]], share * lowest)
        at += 1 + count


@kernel
def _live_atoms(live: np.ndarray, real: int) -> np.ndarray:
    """Without the counts before them, and without the caps."""
    found, at, n = np.empty_like(live), 0, 0
    while at < len(live):
        for atom in live[at + 1 : at + 1 + live[at]]:
            found[n] = atom
            n += atom < real
        at += 1 + live[at]
    return found[:n].copy()


@kernel
def search(
    atoms: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    box: np.ndarray,
    limits: tuple[float, float],
    cell: float,
    penalty: np.ndarray,
    found: np.ndarray,
    most: int,
) -> tuple[int, list[tuple[np.ndarray, np.ndarray]]]:
    """Search one box, given as its centre and half widths, for points where Φ < 0.

    With φ_m(x) = min_s (c(x, s) − f_s) and Φ = Σ φ_m, this lowers `penalty` until
    penalty_s ≤ c(x, s) − f_s − φ_m(x) + α_m Φ(x) all over the box. Then f + penalty is dual feasible.
    Φ(x) − ‖x − centre‖² is concave, so a box's corners give its floor. `found` receives means of tuples
    of atoms and their reduced costs. `atoms` has three coordinates and f, and may end in each measure's
    cap, negated. Their penalties mean nothing.

    `limits` are the accuracy that is enough, and the share of its terms' size by which each floor is lowered.
    Returns the atoms visited, in all lanes. Also the boxes that it leaves to other searches: those in
    which only `most` atoms matter, each with those atoms.
    """
    count, size = len(weights), len(atoms) + len(weights)
    # For each box on the stack and each measure: how many of its atoms may matter there, and then those.
    live, stays = np.empty(4 * size + 64 * LANES, np.uint32), np.empty(size, np.uint16)
    real, capped = starts[-1], int(len(atoms) > starts[-1])
    for m in range(count):
        at = starts[m] + m * (1 + capped)
        live[at] = starts[m + 1] - starts[m] + capped
        for j in range(live[at]):
            live[at + 1 + j] = starts[m] + j if starts[m] + j < starts[m + 1] else real + m
    # A box's centre and half widths; its depth, and where its live atoms start and end.
    boxes, places = np.empty((DEPTH * LANES, 6)), np.empty((DEPTH * LANES, 3), np.int64)
    parts, half, winners = np.zeros(FIGURES), np.zeros(3), np.zeros((count, WINNERS))
    for k in range(6):
        boxes[0, k] = box[k]
    places[0, 0], places[0, 1], places[0, 2] = 1, 0, size
    ends, top, visited, zero = np.zeros(LANES, np.int64), 1, 0, splat(parts, 0)
    sums, floors, left = np.empty((TUPLES, 5)), np.empty(TUPLES), [(box.copy(), live[:0].copy())][:0]
    while top:
        top -= 1
        depth, first, stop = places[top, 0], places[top, 1], places[top, 2]
        if stop - first - count <= most:
            left.append((boxes[top].copy(), _live_atoms(live[first:stop], real)))
            continue
        visited += stop - first - count
        paying = _paying(live[first:], real, weights, limits[1])
        # Tuples are priced from the box's centre, so a wide box would round off more than is allowed.
        width = boxes[top, 3] ** 2 + boxes[top, 4] ** 2 + boxes[top, 5] ** 2
        if _tuple_count(live[first:], count) <= TUPLES and TUPLES * limits[1] * width <= limits[0]:
            n = _sum_tuples(atoms, real, weights, live[first:], boxes[top], limits[1], sums)
            if _price_tuples(sums[:n], boxes[top], cell, found, floors):
                _charge(weights, paying, live[first:], floors[:n], penalty)
            continue
        _cut(boxes[top], parts, half)
        _bound(atoms, real, weights, live[first:], half, limits, parts, winners)
        if depth == DEPTH:
            store(parts, ERROR, zero)
        going, negative = above(load(parts, ERROR), zero), above(zero, load(parts, FLOOR))
        if not negative:
            continue
        _sift(atoms, real, weights, paying, live[first:], half, parts, winners, stays, penalty)
        lanes = negative & ~going & above(zero, load(parts, REDUCED))
        while lanes:
            i, lanes = first_lane(lanes), lanes & (lanes - 1)
            x, y, z = (
                parts[X + i] + parts[TO_X + i],
                parts[Y + i] + parts[TO_Y + i],
                parts[Z + i] + parts[TO_Z + i],
            )
            _record(found, x, y, z, parts[REDUCED + i], cell)
        lanes = going
        while lanes:
            i, lanes = first_lane(lanes), lanes & (lanes - 1)
            ends[i] = stop
            for m in range(count):
                stop += 1 + int(winners[m, LIVE + i])
            for k in range(3):
                boxes[top, k], boxes[top, 3 + k] = parts[k * LANES + i], half[k]
            places[top, 0], places[top, 1], places[top, 2] = depth + 1, ends[i], stop
            top += 1
        while stop > len(live):
            live = np.concatenate((live, live))
        if going:
            _share_out(live[first:], stays, winners, going, ends, live)
    return LANES * visited, left
