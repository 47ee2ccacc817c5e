"""The c-transform between two grids in linear time: a lower envelope of parabolas, axis after axis."""

import numpy as np

from streambary.kernels.jit import kernel
from streambary.kernels.points import inner, minus, point

# Lines that are written together, so that the transposed output fills whole cache lines.
BAND = 16


@kernel
def laid_out(cells: np.ndarray, potential: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """For each cell of a grid, the height −potential of its member, and that member or -1."""
    heights, members = np.full(size, np.inf), np.full(size, -1, np.int32)
    for b in range(len(cells)):
        heights[cells[b]], members[cells[b]] = -potential[b], b
    return heights, members


@kernel
def envelope(
    heights: np.ndarray, labels: np.ndarray, source: np.ndarray, target: np.ndarray, weight: float
) -> tuple[np.ndarray, np.ndarray]:
    """out[j, line] = min_k heights[line, k] + weight·(target[j] − source[k])², and the label of that k.

    Both axes are strictly monotone. An infinite height is absent, and an empty line has the label -1.
    A parabola's `edge`, where it takes over, counts from its own source, so that no digits go to the origin.
    """
    lines, n, size = len(heights), len(source), len(target)
    out, found = np.empty((size, lines)), np.empty((size, lines), np.int32)
    band, names = np.empty((BAND, size)), np.empty((BAND, size), np.int32)
    hull, edge = np.empty(n, np.uint32), np.empty(n + 1)
    rising, onward = source[0] <= source[-1], target[0] <= target[-1]
    for first in range(0, lines, BAND):
        width = min(BAND, lines - first)
        for i in range(width):
            line, top = heights[first + i], -1
            for step in range(n):
                k = np.uint64(step if rising else n - 1 - step)
                if line[k] == np.inf:
                    continue
                cross = -np.inf
                while top >= 0:
                    b = hull[top]
                    apart = source[k] - source[b]
                    cross = 0.5 * ((line[k] - line[b]) / (weight * apart) - apart)
                    if cross + apart > edge[top]:
                        break
                    top -= 1
                top += 1
                hull[top], edge[top] = k, cross if top else -np.inf
            if top < 0:
                band[i], names[i] = np.inf, -1
                continue
            at = 0
            for step in range(size):
                j = np.uint64(step if onward else size - 1 - step)
                while at < top and edge[at + 1] < target[j] - source[hull[at + 1]]:
                    at += 1
                b = hull[at]
                band[i, j], names[i, j] = (
                    line[b] + weight * (target[j] - source[b]) ** 2,
                    labels[first + i, b],
                )
        for place in range(size):
            for i in range(width):
                out[place, first + i], found[place, first + i] = band[i, place], names[i, place]
    return out, found


@kernel
def ranked(
    least: np.ndarray,
    labels: np.ndarray,
    places: np.ndarray,
    points: np.ndarray,
    others: np.ndarray,
    potential: np.ndarray,
    weight: float,
    cells: np.ndarray,
    members: np.ndarray,
    offsets: np.ndarray,
    values: np.ndarray,
    partners: np.ndarray,
) -> None:
    """Each point's best partner, read at its place in `least` and `labels`, then its cheapest neighbours.

    `others` lie in `cells` of a grid, `members` is the inverse, and `offsets` lead to neighbouring cells.
    A neighbour that wraps around the grid's edge is merely a costly one.
    """
    last = values.shape[1] - 1
    for a in range(len(places)):
        values[a, 0], partners[a, 0] = least[places[a]], labels[places[a]]
        for j in range(1, last + 1):
            values[a, j], partners[a, j] = np.inf, -1
        if not last or partners[a, 0] < 0:
            continue
        here, home = point(points, a), cells[np.uint32(partners[a, 0])]
        for offset in offsets:
            at = np.uint64(home + offset)
            b = members[at] if at < np.uint64(len(members)) else -1
            if b < 0:
                continue
            way = minus(here, point(others, b))
            score, j = weight * inner(way, way) - potential[np.uint32(b)], last
            if score < values[a, last]:
                while j > 1 and score < values[a, j - 1]:
                    values[a, j], partners[a, j] = values[a, j - 1], partners[a, j - 1]
                    j -= 1
                values[a, j], partners[a, j] = score, b


@kernel
def on_used_lines(cells: np.ndarray, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells' numbers in the grid of only those lines that they lie on, and which those are by axis."""
    d = len(shape)
    width, place, found = shape[-1], np.zeros((d, shape.max()), np.int32), np.empty(len(cells), np.int32)
    used, counts = np.zeros(place.shape, np.bool_), np.zeros(d, np.int64)
    for is_numbering in (False, True):
        line, base = -1, 0
        for b in range(len(cells)):
            # Most cells lie on the same line as the last, which saves the divisions.
            if line < 0 or not 0 <= cells[b] - line * width < width:
                line = rest = cells[b] // width
                base, stride = 0, counts[-1]
                for axis in range(d - 2, -1, -1):
                    rest, index = divmod(rest, shape[axis])
                    used[axis, index] = True
                    base, stride = base + stride * place[axis, index], stride * counts[axis]
            at = np.uint64(cells[b] - line * width)
            if is_numbering:
                found[b] = base + place[d - 1, at]
            else:
                used[d - 1, at] = True
        for axis in range(0 if is_numbering else d):
            for index in range(shape[axis]):
                place[axis, index] = counts[axis]
                counts[axis] += used[axis, index]
    return found, used
