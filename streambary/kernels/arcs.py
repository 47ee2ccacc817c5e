"""Choose a pattern's arcs, and take sums over them."""

from typing import NamedTuple

import numpy as np

from streambary.kernels.jit import kernel


class Columns(NamedTuple):
    """A sparse plan by columns: atom s sends plan[e] to row[e], for e from ptr[s] up to ptr[s + 1]."""

    ptr: np.ndarray
    row: np.ndarray
    plan: np.ndarray


@kernel
def within_margins(
    values: np.ndarray, atoms: np.ndarray, margins: np.ndarray, ceilings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's cheapest arc, and the runners-up within that atom's margin, as rows and atoms.

    Where a measure's ceiling is cheaper still, the margin counts from that.
    """
    row, atom, n = np.empty(values.size, np.int32), np.empty(values.size, np.int32), 0
    for m in range(len(values)):
        for r in range(values.shape[1]):
            for j in range(values.shape[2]):
                row[n], atom[n] = r, atoms[m, r, j]
                n += values[m, r, j] - min(values[m, r, 0], ceilings[m]) <= margins[atoms[m, r, 0]]
    return row[:n], atom[:n]


@kernel
def merge(
    old: Columns, moved: np.ndarray, new_ptr: np.ndarray, new_row: np.ndarray, far: np.ndarray, rows: int
) -> Columns:
    """Old arcs, renumbered by `moved`, new ones, and each atom's `far` rows, with no arc twice or to -1."""
    ptr, row, plan = old
    size, n = len(row) + len(new_row) + far.size, 0
    out_ptr, out_row = np.zeros(len(ptr), np.int64), np.empty(size, np.uint32)
    out_plan, place = np.zeros(size), np.full(rows, -1, np.int64)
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
    return Columns(out_ptr, out_row[:n].copy(), out_plan[:n].copy())


@kernel
def row_sums(columns: Columns, owner: np.ndarray, sums: np.ndarray) -> None:
    """Add each measure's plan to its line of `sums`."""
    ptr, row, plan = columns
    for s in range(len(owner)):
        for e in range(ptr[s], ptr[s + 1]):
            sums[owner[s], row[e]] += plan[e]


@kernel
def column_sums(ptr: np.ndarray, values: np.ndarray) -> np.ndarray:
    sums = np.zeros(len(ptr) - 1)
    for s in range(len(sums)):
        for e in range(ptr[s], ptr[s + 1]):
            sums[s] += values[e]
    return sums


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
def raise_at(most: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    """The same for the maximum."""
    for i in range(len(places)):
        most[np.uint64(places[i])] = max(most[np.uint64(places[i])], values[i])


@kernel
def column_means(columns: Columns, best: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The mean of the points that each column sends its mass to. An empty one takes its row in `best`."""
    ptr, row, plan = columns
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
    columns: Columns,
    extra: float,
    owner: np.ndarray,
    atoms: np.ndarray,
    points: np.ndarray,
    held: np.ndarray,
    pull: np.ndarray,
) -> None:
    """Add to each measure and row the mass that these columns send it, and Σ mass·(atom − point).

    Each arc counts `extra` more than it carries.
    """
    ptr, row, plan = columns
    for s in range(len(atoms)):
        for e in range(ptr[s], ptr[s + 1]):
            mass = plan[e] + extra
            held[owner[s], row[e]] += mass
            for k in range(points.shape[1]):
                pull[owner[s], row[e], k] += mass * (atoms[s, k] - points[row[e], k])


@kernel
def chosen(columns: Columns, atoms: np.ndarray) -> Columns:
    """The columns of these atoms, in their order."""
    (ptr, row, plan), new_ptr = columns, np.zeros(len(atoms) + 1, np.int64)
    for i in range(len(atoms)):
        new_ptr[i + 1] = new_ptr[i] + ptr[atoms[i] + 1] - ptr[atoms[i]]
    new_row, new_plan = np.empty(new_ptr[-1], row.dtype), np.empty(new_ptr[-1])
    for i in range(len(atoms)):
        n = np.uint64(new_ptr[i])
        for e in range(np.uint64(ptr[atoms[i]]), np.uint64(ptr[atoms[i] + 1])):
            new_row[n], new_plan[n] = row[e], plan[e]
            n += np.uint64(1)
    return Columns(new_ptr, new_row, new_plan)


@kernel
def heaviest_rows(columns: Columns) -> np.ndarray:
    """For each column the row to which it sends most, or -1 if it has no arcs."""
    ptr, row, plan = columns
    found = np.full(len(ptr) - 1, -1, np.int32)
    for s in range(len(found)):
        most = -np.inf
        for e in range(ptr[s], ptr[s + 1]):
            if plan[e] > most:
                found[s], most = row[e], plan[e]
    return found
