"""Transport and c-transforms along one axis of a grid."""

import numpy as np

from streambary.kernels.jit import kernel


@kernel
def slide(
    cell: np.ndarray, atom: np.ndarray, mass: np.ndarray, length: int, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Move entries within their lines, in order, until each line is proportional to wanted[line].

    A cell is position × lines + line before, with `length` positions, and line × new length + position
    after. Every entry keeps its mass.
    """
    lines, width = wanted.shape
    starts, held = np.zeros(lines * length + 1, np.int64), np.zeros(lines)
    key = cell % lines * length + cell // lines
    for i in range(len(cell)):
        starts[key[i] + 1] += 1
        held[cell[i] % lines] += mass[i]
    starts = np.cumsum(starts)
    order, free = np.empty(len(cell), np.int64), starts.copy()
    for i in range(len(cell)):
        order[free[key[i]]] = i
        free[key[i]] += 1
    size, n = len(cell) + wanted.size, 0
    cells, atoms, masses = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
    for line in range(lines):
        scale, j, last = held[line] / wanted[line].sum(), 0, width - 1
        while last and wanted[line, last] == 0:
            last -= 1
        room = wanted[line, 0] * scale
        for i in order[starts[line * length] : starts[(line + 1) * length]]:
            left = mass[i]
            while left > 0:
                while j < last and room <= 0:
                    j += 1
                    room = wanted[line, j] * scale
                amount = left if j == last else min(left, room)
                cells[n], atoms[n], masses[n] = line * width + j, atom[i], amount
                n, left, room = n + 1, left - amount, room - amount
    return cells[:n], atoms[:n], masses[:n]


@kernel
def least_sums(x: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """out[line, j] = min_i x[i, line] + cost[i, j]."""
    out = np.full((x.shape[1], cost.shape[1]), np.inf)
    for line in range(x.shape[1]):
        best = out[line]
        for i in range(len(x)):
            value, prices = x[i, line], cost[i]
            if value < np.inf:
                for j in range(len(best)):
                    total = value + prices[j]
                    best[j] = total if total < best[j] else best[j]
    return out
