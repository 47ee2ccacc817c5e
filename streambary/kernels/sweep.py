"""Lines 9 to 13 of Algorithm 1 over all arcs, with π̂ kept as compressed columns.

θ = π̂ − d·1ᵀ, so a column's input is w = π̂_old + gain − c/ρ, where gain = 2d − d_old.
Rows are scanned a tile at a time, and a tile whose best possible w is below the threshold is skipped.
MAM-R's step is the same, but for a threshold that is given and an upper limit.
"""

import numpy as np

from streambary.kernels.jit import inlined, kernel, vectorized

TILE = 64


@vectorized
def _narrow(rows: np.ndarray, w: np.ndarray, count: int, mass: float, tau: float) -> tuple[int, float]:
    """Raise τ to the simplex threshold of the first `count` entries, and keep those above it.

    The threshold of any set of rows is a lower bound on that of all rows.
    """
    while count:
        total = 0.0
        for e in range(count):
            total += w[e]
        tau, kept = max(tau, (total - mass) / count), 0
        for e in range(count):
            rows[np.uint64(kept)], w[np.uint64(kept)] = rows[e], w[e]
            kept += w[e] > tau
        if kept == count:
            break
        count = kept
    return count, tau


@vectorized
def summarize(coordinates: np.ndarray, boxes: np.ndarray, gain: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """For each measure and tile: the largest gain, and a plane above gain − scale·‖ξ − centre‖².

    The result is (measures, 2 + d, tiles): that gain, the plane's height at the centre, and its slopes.
    """
    tops, rest = np.zeros((len(gain), 2 + len(coordinates), boxes.shape[2])), np.empty(TILE)
    for m in range(len(gain)):
        for t in range(boxes.shape[2]):
            first = np.uint64(t * TILE)
            size = min(np.uint64(TILE), np.uint64(gain.shape[1]) - first)
            top, height = -np.inf, -np.inf
            for i in range(size):
                rest[i] = gain[m, first + i]
                top = rest[i] if rest[i] > top else top
            for j in range(len(coordinates) - 1, -1, -1):  # On a grid, tiles run along the last axis.
                centre, total, sum_x, sum_xx, sum_xy = boxes[0, j, t], 0.0, 0.0, 0.0, 0.0
                if boxes[1, j, t] > 0:
                    for i in range(size):
                        x = coordinates[j, first + i] - centre
                        y = rest[i] - scales[m] * x * x
                        rest[i], total, sum_x, sum_xx, sum_xy = (
                            y,
                            total + y,
                            sum_x + x,
                            sum_xx + x * x,
                            sum_xy + x * y,
                        )
                    slope = tops[m, 2 + j, t] = (sum_xy * size - sum_x * total) / (
                        sum_xx * size - sum_x**2 + 1e-300
                    )
                    for i in range(size):
                        rest[i] -= slope * (coordinates[j, first + i] - centre)
            for i in range(size):
                height = rest[i] if rest[i] > height else height
            tops[m, 0, t], tops[m, 1, t] = top, height + 1e-13 * abs(height)
    return tops


@vectorized
def _ceilings(boxes: np.ndarray, tops: np.ndarray, atom: np.ndarray, scale: float, out: np.ndarray) -> None:
    """The most that gain − c/ρ can be in each tile, by its plane."""
    height = tops[1]
    for t in range(len(out)):
        out[t] = height[t]
    for j in range(len(atom)):
        centre, half, slope, z = boxes[0, j], boxes[1, j], tops[2 + j], atom[j]
        for t in range(len(out)):
            x = z - centre[t]
            out[t] += half[t] * np.fabs(slope[t] + 2 * scale * x) - (1 - 1e-13) * scale * x * x


@kernel
def _above(values: np.ndarray, level: float, places: np.ndarray) -> int:
    """List the places of the values above `level`, and count them."""
    count = 0
    for t in range(len(values)):
        places[np.uint64(count)] = t
        count += values[t] > level
    return count


@vectorized
def project_columns(
    coordinates: np.ndarray,
    boxes: np.ndarray,
    atoms: np.ndarray,
    owner: np.ndarray,
    scales: np.ndarray,
    masses: np.ndarray,
    table: np.ndarray,
    levels: np.ndarray,
    limit: float,
    caps: np.ndarray,
    gain: np.ndarray,
    tops: np.ndarray,
    ptr: np.ndarray,
    row: np.ndarray,
    value: np.ndarray,
    out_ptr: np.ndarray,
    out_row: np.ndarray,
    out_value: np.ndarray,
    sums: np.ndarray,
) -> int:
    """Project columns until the output is full. Returns how many are done.

    `coordinates` is (d, R). Column s belongs to measure owner[s] and costs scales[s]·‖ξ − ζ‖². New
    entries go from out_ptr[0] on, and are added to `sums`. `tops` is from `summarize`.
    Each of these is empty or has a line for each column: `table` replaces ‖ξ − ζ‖², `levels` the simplex
    thresholds, and `caps` the `limit` on an entry.
    """
    d, size, simplex = 0 if len(table) else len(coordinates), coordinates.shape[1], len(levels) == 0
    rows, w, tile = np.empty(size + 1, np.uint32), np.empty(size + 1), np.empty(TILE)
    ceiling, wanted = np.empty(tops.shape[2]), np.empty(tops.shape[2] + 1, np.int64)
    for s in range(len(masses)):
        g, scale, atom = gain[owner[s]], scales[s], atoms[s, :d]
        old_row, old = row[ptr[s] : ptr[s + 1]], value[ptr[s] : ptr[s + 1]]
        _ceilings(boxes, tops[owner[s]], atom, scale, ceiling)
        for e in range(len(old)):
            w[e] = old[e] + g[old_row[e]]
            ceiling[old_row[e] // TILE] = np.inf
        for j in range(d):
            for e in range(len(old)):
                w[e] -= scale * (coordinates[j, old_row[e]] - atom[j]) ** 2
        for e in range(len(old) if len(table) else 0):
            w[e] -= scale * table[s, old_row[e]]
        tau = _narrow(rows, w, len(old), masses[s], -np.inf)[1] if simplex else levels[s]
        tau -= 1e-14 * abs(tau) if simplex else 0.0
        count, crowd, e = 0, 2 * len(old) + 256, 0
        for k in range(_above(ceiling, tau, wanted)):
            t, m = wanted[k], owner[s]
            top = tops[m, 0, t]
            for j in range(d):
                top -= scale * max(abs(atom[j] - boxes[0, j, t]) - boxes[1, j, t], 0.0) ** 2
            if ceiling[t] <= tau or (top <= tau and ceiling[t] < np.inf):
                continue
            # Unsigned indices and no slices: either would cost as much as the arithmetic.
            first, width = np.uint64(t * TILE), np.uint64(min(TILE, size - t * TILE))
            for i in range(width):
                tile[i] = g[first + i]
            for j in range(d):
                z = atom[j]
                for i in range(width):
                    tile[i] -= scale * (coordinates[j, first + i] - z) ** 2
            if len(table):
                for i in range(width):
                    tile[i] -= scale * table[s, first + i]
            while e < len(old) and old_row[e] < first + width:
                tile[np.uint64(old_row[e] - first)] += old[e]
                e += 1
            above = 0
            for i in range(width):
                above += tile[i] > tau
            if above:
                for i in range(width):
                    rows[np.uint64(count)], w[np.uint64(count)] = first + i, tile[i]
                    count += tile[i] > tau
                if count > crowd and simplex:
                    count, tau = _narrow(rows, w, count, masses[s], tau)
                    crowd = 2 * count + 256
        if simplex:
            count, tau = _narrow(rows, w, count, masses[s], tau)
        elif len(caps):
            kept = 0
            for e in range(count):
                rows[kept], w[kept] = rows[e], min(w[e] - tau, caps[s, rows[e]])
                kept += w[kept] > 0
            count, tau = kept, 0.0
        if out_ptr[s] + count > len(out_row):
            return s
        out_ptr[s + 1] = out_ptr[s] + count
        new_row, new = out_row[out_ptr[s] : out_ptr[s + 1]], out_value[out_ptr[s] : out_ptr[s + 1]]
        total = sums[owner[s]]
        for e in range(count):
            new_row[e], new[e] = rows[e], min(w[e] - tau, limit)
            total[rows[e]] += new[e]
    return len(masses)


@kernel
def add_rows(
    ptr: np.ndarray, row: np.ndarray, value: np.ndarray, owner: np.ndarray, sums: np.ndarray
) -> None:
    """Add compressed columns to the row sums of their measures."""
    for s in range(len(ptr) - 1):
        total = sums[owner[s]]
        for e in range(np.uint64(ptr[s]), np.uint64(ptr[s + 1])):
            total[row[e]] += value[e]


@kernel
def shift_rows(
    average: np.ndarray,
    sizes: np.ndarray,
    old: np.ndarray,
    stride: float,
    push: float,
    sums: np.ndarray,
) -> np.ndarray:
    """The new shift d = t(p − p^(m))/S, for t = `stride`.

    Turns `sums`, the row sums of π̂, into the gain push·d − d_old.
    """
    shift = np.empty_like(old)
    for m in range(len(sizes)):
        share = 1 / sizes[m]
        new, before, gain = shift[m], old[m], sums[m]
        for r in range(len(average)):
            new[r] = stride * ((average[r] - gain[r]) * share + before[r])
            gain[r] = push * new[r] - before[r]
    return shift


@vectorized
def pool(sums: np.ndarray, sizes: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, float]:
    """Σ_m p^(m)/S_m and Σ_m ‖p^(m)‖²/S_m, from the row sums of π̂ and the shifts."""
    pooled, energy = np.zeros(sums.shape[1]), 0.0
    for m in range(len(sizes)):
        share, total, d, square = 1 / sizes[m], sums[m], shift[m], 0.0
        for r in range(len(pooled)):
            part = total[r] * share - d[r]
            pooled[r] += part
            square += part * part
        energy += square * sizes[m]
    return pooled, energy


@inlined
def _tally(out: np.ndarray, column: int, row: int | np.int64, value: float) -> None:
    key = ((column << 32) + row + 1) * 6364136223846793005
    key = (key ^ (key >> 31)) * 2862933555777941757
    out[(key >> 33) & (len(out) - 1)] += value if key < 0 else -value


@kernel
def sketch(ptr: np.ndarray, row: np.ndarray, value: np.ndarray, first: int, out: np.ndarray) -> None:
    """Add columns to a count sketch. Two sketches are about as far apart as what they were made of."""
    for s in range(len(ptr) - 1):
        for e in range(ptr[s], ptr[s + 1]):
            _tally(out, first + s, np.int64(row[e]), value[e])


@kernel
def sketch_rows(v: np.ndarray, sizes: np.ndarray, first: int, out: np.ndarray) -> None:
    """The same for row potentials, each of which stands for S_m arcs."""
    for m in range(len(sizes)):
        for r in range(v.shape[1]):
            _tally(out, first + m, r, v[m, r] * np.sqrt(sizes[m]))


def tiles(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates axis by axis, (d, R), and each tile's centre and half widths, (2, d, tiles)."""
    coordinates, firsts = np.ascontiguousarray(points.T), np.arange(0, len(points), TILE)
    low, high = (f.reduceat(coordinates, firsts, axis=1) for f in (np.minimum, np.maximum))
    centre = (low + high) / 2
    return coordinates, np.stack([centre, np.maximum(high - centre, centre - low) * (1 + 1e-13)])
