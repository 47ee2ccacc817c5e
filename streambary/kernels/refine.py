"""Merge atoms into a coarse level, and carry plans and potentials back to the finer one."""

import numpy as np

from streambary.kernels.jit import kernel
from streambary.kernels.points import inner, minus, plus_times, point

# A sharper blend leaves steps in the potentials.
SHARPNESS = 3.0


@kernel
def merge_cells(
    edges: np.ndarray,
    cells: np.ndarray,
    masses: np.ndarray,
    across: np.ndarray,
    along: np.ndarray,
    parent: np.ndarray,
    coarse: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    count: int,
) -> int:
    """Merge a run of atoms, in which measure m starts at edges[m], into `count` coarse ones so far.

    A cell's coarse one is the sum of `across` for its line, and `along` for its place in that. `coarse` has
    the cells, the masses, where each measure's start, and the latest in each cell. Returns the new count.
    """
    (merged, held, starts, latest), width, line = coarse, len(along), 0
    for m in range(len(edges) - 1):
        for s in range(max(edges[m], 0), min(edges[m + 1], len(cells))):
            if not 0 <= cells[s] - line * width < width:
                line = cells[s] // width
            cell = np.uint32(across[line] + along[np.uint64(cells[s] - line * width)])
            if latest[cell] < starts[m]:
                latest[cell], merged[count] = count, cell
                count += 1
            parent[s] = latest[cell]
            held[np.uint32(latest[cell])] += masses[s]
        if edges[m + 1] > 0:
            starts[m + 1] = count
    return count


@kernel
def tally(keys: np.ndarray, counts: np.ndarray) -> None:
    for key in keys:
        counts[np.uint32(key)] += 1


@kernel
def deal(keys: np.ndarray, first: int, ends: np.ndarray, order: np.ndarray) -> None:
    """Put the numbers from `first` on where their keys' runs end so far."""
    for i in range(len(keys)):
        key = np.uint32(keys[i])
        order[np.uint32(ends[key])] = first + i
        ends[key] += 1


@kernel
def split_plan(
    ptr: np.ndarray,
    row: np.ndarray,
    plan: np.ndarray,
    parent: np.ndarray,
    offsets: np.ndarray,
    masses: np.ndarray,
    children: np.ndarray,
    least: float,
    out: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each atom takes its parent's arcs, to the rows' children in the corner where it lies itself.

    children[r, corner] is a fine row, or -1 throughout for a row that goes. An atom level with its parent
    along an axis takes both sides. Of a few arcs, those under `least` times the heaviest are left out.
    Returns ptr and row; the masses go into `out`, which has room.
    """
    count, d = offsets.shape
    new_ptr, new_row, n = np.zeros(count + 1, np.int64), np.empty(len(out), np.uint32), 0
    for s in range(count):
        side, either, total = 0, 0, 0.0
        for k in range(d):
            side |= (offsets[s, k] > 0) << k
            either |= (offsets[s, k] == 0) << k
        first, stop, heaviest, loaded = ptr[parent[s]], ptr[parent[s] + 1], 0.0, 0
        for e in range(first, stop):
            if plan[e] > 0 and children[row[e], 0] >= 0:
                heaviest, loaded = max(heaviest, plan[e]), loaded + 1
        for e in range(first, stop):
            if plan[e] > (least * heaviest if loaded <= 2 << d else 0) and children[row[e], 0] >= 0:
                for corner in range(1 << d):
                    if corner & ~either == side:
                        new_row[n], out[n] = children[row[e], corner], plan[e]
                        n, total = n + 1, total + plan[e]
        new_ptr[s + 1] = n
        for e in range(new_ptr[s], n):
            out[e] *= masses[s] / total
    return new_ptr, new_row[:n].copy()


@kernel
def blend(
    points: np.ndarray,
    parent: np.ndarray,
    coarse: np.ndarray,
    neighbours: np.ndarray,
    v: np.ndarray,
    slope: np.ndarray,
) -> np.ndarray:
    """A smooth function at `points` from its values v and slopes at the neighbours of their parents.

    Each neighbour extrapolates by the trapezoid rule, which is exact for a quadratic. Their weights are a
    Gaussian that has fallen to exp(−SHARPNESS) at the parent's farthest neighbour.
    """
    out = np.empty(len(points))
    for i in range(len(points)):
        here, own, near = point(points, i), point(coarse, parent[i]), neighbours[np.uint32(parent[i])]
        far, off = minus(own, point(coarse, near[-1])), minus(here, own)
        reach = max(far[0] ** 2, off[0] ** 2) + max(far[1] ** 2, off[1] ** 2) + max(far[2] ** 2, off[2] ** 2)
        fall, total, value = SHARPNESS / 8 / reach if reach else 0.0, 0.0, 0.0
        mean_slope = mean_step = 0.0, 0.0, 0.0
        for b in near:
            step, gradient = minus(here, point(coarse, b)), point(slope, b)
            w = 1 / (1 + fall * inner(step, step))
            w = ((w * w) ** 2) ** 2
            total, value = total + w, value + w * (v[np.uint32(b)] + 0.5 * inner(gradient, step))
            mean_slope, mean_step = plus_times(mean_slope, w, gradient), plus_times(mean_step, w, step)
        out[i] = (value + 0.5 * inner(mean_slope, mean_step) / total) / total
    return out
