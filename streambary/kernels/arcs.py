"""Choose a pattern's arcs, and move them between compressed columns and the slices that a step takes."""

import numpy as np

from streambary.kernels.jit import kernel
from streambary.kernels.lanes import LANES
from streambary.kernels.pattern import PADDING

# Columns are sorted by length within windows, which are short enough that their cells stay in cache.
WINDOW_COLUMNS, WINDOW_ARCS = 1024, 8192


@kernel
def within_margins(
    values: np.ndarray, atoms: np.ndarray, margins: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's cheapest arc, and the runners-up within that atom's margin, as rows and atoms."""
    row, atom, n = np.empty(values.size, np.int32), np.empty(values.size, np.int32), 0
    for m in range(len(values)):
        for r in range(values.shape[1]):
            for j in range(values.shape[2]):
                row[n], atom[n] = r, atoms[m, r, j]
                n += values[m, r, j] - values[m, r, 0] <= margins[atoms[m, r, 0]]
    return row[:n], atom[:n]


@kernel
def merge(
    ptr: np.ndarray,
    row: np.ndarray,
    plan: np.ndarray,
    moved: np.ndarray,
    new_ptr: np.ndarray,
    new_row: np.ndarray,
    far: np.ndarray,
    rows: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Old arcs, renumbered by `moved`, new ones, and each atom's `far` rows, with no arc twice or to -1."""
    size, n = len(row) + len(new_row) + far.size, 0
    out_ptr, out_row = np.zeros(len(ptr), np.int64), np.empty(size, np.uint32)
    out_plan, place = np.zeros(size, plan.dtype), np.full(rows, -1, np.int64)
    for s in range(len(ptr) - 1):
        for e in range(ptr[s], ptr[s + 1]):
            r = moved[row[e]]
            if r >= 0:
                if place[r] < out_ptr[s]:
                    place[r], out_row[n] = n, r
                    n += 1
                out_plan[place[r]] += plan[e]
        for e in range(new_ptr[s], new_ptr[s + 1]):
            if place[new_row[e]] < out_ptr[s]:
                place[new_row[e]], out_row[n] = n, new_row[e]
                n += 1
        for j in range(far.shape[1]):
            if far[s, j] >= 0 and place[far[s, j]] < out_ptr[s]:
                place[far[s, j]], out_row[n] = n, far[s, j]
                n += 1
        out_ptr[s + 1] = n
    return out_ptr, out_row[:n], out_plan[:n]


@kernel
def layout(ptr: np.ndarray, owner: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where the groups and the slices start, and the atom in each lane of each slice, or -1."""
    count, n, g, first = len(ptr) - 1, 0, 0, 0
    most = count // LANES + count // WINDOW_COLUMNS + owner[-1] + 2
    slices, column = np.zeros(most + 1, np.int64), np.full(most * LANES, -1, np.int32)
    groups = np.zeros((owner[-1] + 2, 2), np.int64)
    while first < count:
        stop, longest, begun = first, 0, owner[first] == owner[first - 1] if first else False
        while stop < min(count, first + WINDOW_COLUMNS):
            if (
                stop > first
                and owner[stop] != owner[stop - 1]
                and (begun or ptr[stop] - ptr[first] >= WINDOW_ARCS)
            ):
                break
            longest, stop = max(longest, ptr[stop + 1] - ptr[stop]), stop + 1
        place = np.zeros(longest + 2, np.int64)
        for s in range(first, stop):
            place[longest - (ptr[s + 1] - ptr[s]) + 1] += 1
        for k in range(longest + 1):
            place[k + 1] += place[k]
        for s in range(first, stop):
            k = longest - (ptr[s + 1] - ptr[s])
            column[n * LANES + place[k]] = s
            place[k] += 1
        for _ in range(first, stop, LANES):
            s = column[n * LANES]
            slices[n + 1] = slices[n] + LANES * (ptr[s + 1] - ptr[s])
            n += 1
        if stop == count or owner[stop] != owner[stop - 1]:
            g += 1
            groups[g, 0], groups[g, 1] = owner[stop - 1] + 1, n
        first = stop
    return groups[: g + 1].copy(), slices[: n + 1].copy(), column[: n * LANES].copy()


@kernel
def reduce(
    price: np.ndarray,
    row: np.ndarray,
    atom: np.ndarray,
    owner: np.ndarray,
    f: np.ndarray,
    v: np.ndarray,
    rho: float,
    most: float,
    out: np.ndarray,
) -> None:
    """(c − f − v)/ρ up to `most`. It is small where it matters, so that single precision is enough."""
    for e in range(len(price)):
        out[e] = min((price[e] - f[atom[e]] - v[owner[atom[e]], row[e]]) / rho, most)


@kernel
def pack(
    groups: np.ndarray,
    slices: np.ndarray,
    column: np.ndarray,
    ptr: np.ndarray,
    row: np.ndarray,
    plan: np.ndarray,
    reduced: np.ndarray,
    weight: np.ndarray,
    owner: np.ndarray,
    rows: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The slices' cells, costs and anchors, and the weight and the mass of each cell's arcs."""
    size, cells = slices[-1], groups[-1, 0] * rows
    cell, cost, anchor = np.empty(size, np.uint32), np.empty(size, plan.dtype), np.empty(size, plan.dtype)
    weights, sums, g = np.zeros(cells), np.zeros(cells), 0
    for slot in range(len(column)):
        s, at = column[slot], slices[slot // LANES] + slot % LANES
        g += slot // LANES == groups[g + 1, 1]
        if s >= 0:
            m = owner[s]
            for e in range(ptr[s], ptr[s + 1]):
                cell[at], anchor[at] = (m - groups[g, 0]) * rows + row[e], plan[e] / weight[slot]
                cost[at] = reduced[e]
                weights[m * rows + row[e]] += weight[slot]
                sums[m * rows + row[e]] += plan[e]
                at += LANES
        for e in range(at, slices[slot // LANES + 1], LANES):
            cell[e], cost[e], anchor[e] = (groups[g + 1, 0] - groups[g, 0]) * rows, PADDING, 0
    return cell, cost, anchor, weights, sums


@kernel
def unpack(
    groups: np.ndarray,
    slices: np.ndarray,
    column: np.ndarray,
    cell: np.ndarray,
    cost: np.ndarray,
    anchor: np.ndarray,
    weight: np.ndarray,
    theta: np.ndarray,
    shift: np.ndarray,
    owner: np.ndarray,
    rows: int,
    margins: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float, float]:
    """Compressed columns of weight·theta, without the arcs that stayed empty and cost over their margin.

    Each cell keeps its cheapest arc. Also each column's least cost − shift, what the plan costs above
    those, and its squared move. `shift` covers the padding's cell too.
    """
    count, slackness, move, n = len(owner), 0.0, 0.0, 0
    least, floor, slot_of = (
        np.empty(count, cost.dtype),
        np.full(len(shift), np.inf, cost.dtype),
        np.empty(count, np.int32),
    )
    bases = np.repeat(groups[:-1, 0] * rows, np.diff(groups[:, 0].copy()))
    for slot in range(len(column)):
        s, i = column[slot], slot // LANES
        if s >= 0:
            first, stop, low, base = (
                slices[i] + slot % LANES,
                slices[i + 1],
                cost.dtype.type(np.inf),
                bases[owner[s]],
            )
            for e in range(first, stop, LANES):
                low = min(low, cost[e] - shift[base + cell[e]])
            least[s], slot_of[s] = low, slot
            for e in range(first, stop, LANES):
                floor[base + cell[e]] = min(floor[base + cell[e]], cost[e] - shift[base + cell[e]] - low)
    ptr, row, plan = np.zeros(count + 1, np.int64), np.empty(len(cell), np.uint32), np.empty_like(theta)
    for s in range(count):
        slot, base = slot_of[s], bases[owner[s]]
        for e in range(slices[slot // LANES] + slot % LANES, slices[slot // LANES + 1], LANES):
            if cost[e] == PADDING:
                break
            reduced = cost[e] - shift[base + cell[e]] - least[s]
            slackness += np.float64(weight[slot]) * theta[e] * reduced
            move += weight[slot] * np.float64(theta[e] - anchor[e]) ** 2
            row[n], plan[n] = base + cell[e] - owner[s] * rows, weight[slot] * theta[e]
            n += (theta[e] > 0) | (anchor[e] > 0) | (reduced <= max(margins[s], floor[base + cell[e]]))
        ptr[s + 1] = n
    return ptr, row[:n].copy(), plan[:n].copy(), least, slackness, move


@kernel
def row_sums(ptr: np.ndarray, row: np.ndarray, plan: np.ndarray, owner: np.ndarray, sums: np.ndarray) -> None:
    """Add each measure's plan to its line of `sums`."""
    for s in range(len(owner)):
        for e in range(ptr[s], ptr[s + 1]):
            sums[owner[s], row[e]] += plan[e]


@kernel
def take(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """values[places], without NumPy's copy of narrow places."""
    found = np.empty(len(places), values.dtype)
    for i in range(len(places)):
        found[i] = values[np.uint64(places[i])]
    return found


@kernel
def add_at(total: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    """total[places] += values, several times quicker than NumPy's."""
    for i in range(len(places)):
        total[np.uint64(places[i])] += values[i]


@kernel
def row_maxima(
    ptr: np.ndarray, row: np.ndarray, values: np.ndarray, owner: np.ndarray, rows: int
) -> np.ndarray:
    """For each cell, the largest value among its arcs' atoms, or 1 if that is more."""
    largest = np.ones((owner[-1] + 1, rows))
    for s in range(len(owner)):
        for e in range(ptr[s], ptr[s + 1]):
            largest[owner[s], row[e]] = max(largest[owner[s], row[e]], values[s])
    return largest


@kernel
def column_means(
    ptr: np.ndarray, row: np.ndarray, plan: np.ndarray, best: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """The mean of the points that each column sends its mass to. An empty one takes its row in `best`."""
    means = np.zeros((len(best), points.shape[1]))
    for s in range(len(best)):
        total = 0.0
        for e in range(ptr[s], ptr[s + 1]):
            total += plan[e]
            for k in range(points.shape[1]):
                means[s, k] += plan[e] * (points[row[e], k] - points[best[s], k])
        for k in range(points.shape[1]):
            means[s, k] = points[best[s], k] + (means[s, k] / total if total > 0 else 0.0)
    return means


@kernel
def pulls(
    ptr: np.ndarray,
    row: np.ndarray,
    plan: np.ndarray,
    trace: float,
    atoms: np.ndarray,
    points: np.ndarray,
    held: np.ndarray,
    pull: np.ndarray,
) -> None:
    """Add to each row the mass that these columns send it, and Σ mass·(atom − point). An arc adds `trace`."""
    for s in range(len(atoms)):
        for e in range(ptr[s], ptr[s + 1]):
            held[row[e]] += plan[e] + trace
            for k in range(points.shape[1]):
                pull[row[e], k] += (plan[e] + trace) * (atoms[s, k] - points[row[e], k])
