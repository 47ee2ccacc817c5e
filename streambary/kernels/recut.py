"""Give a plan exact row sums in n log n time, by moving mass across the cuts of a k-d tree of the rows."""

import numpy as np

from streambary.kernels.jit import inlined, kernel
from streambary.kernels.powers import Form, between


@kernel
def subtree_sums(second: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each node, the sum over its leaves."""
    sums = np.empty(len(second))
    for node in range(len(second) - 1, -1, -1):
        sums[node] = values[~second[node]] if second[node] < 0 else sums[node + 1] + sums[second[node]]
    return sums


@inlined
def _facing(
    second: np.ndarray, axes: np.ndarray, cuts: np.ndarray, node: int, points: np.ndarray, r: int
) -> int:
    """The leaf under `node` whose box is nearest to row r."""
    while second[node] >= 0:
        node = node + 1 if points[r, axes[node]] <= cuts[node] else second[node]
    return node


@inlined
def _credit(
    second: np.ndarray, held: np.ndarray, count: np.ndarray, node: int, leaf: int, mass: float, entries: int
) -> None:
    """Add to the nodes from `node` down to `leaf`."""
    while True:
        held[node] += mass
        count[node] += entries
        if node == leaf:
            break
        node = node + 1 if leaf < second[node] else second[node]


@inlined
def _rise(
    points: np.ndarray, atoms: np.ndarray, v: np.ndarray, form: Form, s: int, old: int, new: int
) -> float:
    """Of an atom's cost less v, from one row to another."""
    return (between(points, new, atoms, s, form) - v[new]) - (between(points, old, atoms, s, form) - v[old])


@kernel
def exact_columns(
    ptr: np.ndarray,
    row: np.ndarray,
    plan: np.ndarray,
    place: np.ndarray,
    masses: np.ndarray,
    points: np.ndarray,
    atoms: np.ndarray,
    v: np.ndarray,
    form: Form,
    second: np.ndarray,
    axes: np.ndarray,
    cuts: np.ndarray,
    every: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries of compressed columns over the rows `every`, on the tree's rows, with exact column sums.

    A row whose `place` is -1 gives way to a leaf near it. An empty column takes its cheapest arc.
    The atoms and masses end in the room that `recut` needs.
    """
    size, n = ptr[-1] - ptr[0] + len(masses) + len(points), 0
    out_row, out_atom, out_mass = np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size)
    for s in range(len(masses)):
        first, total = n, 0.0
        for e in range(ptr[s], ptr[s + 1]):
            if plan[e] > 0 and place[row[e]] >= 0:
                out_row[n], out_atom[n], out_mass[n] = place[row[e]], s, plan[e]
                n, total = n + 1, total + plan[e]
        if n == first:
            best = ~second[_facing(second, axes, cuts, 0, atoms, s)]
            for e in range(ptr[s], ptr[s + 1]):
                r = place[row[e]]
                r = r if r >= 0 else ~second[_facing(second, axes, cuts, 0, every, row[e])]
                best = r if _rise(points, atoms, v, form, s, best, r) < 0 else best
            out_row[n], out_atom[n], out_mass[n], total = best, s, 1.0, 1.0
            n += 1
        for i in range(first, n):
            out_mass[i] = masses[s] * (out_mass[i] / total)
    return out_row[:n], out_atom[: n + len(points)], out_mass[: n + len(points)]


@kernel
def recut(
    second: np.ndarray,
    axes: np.ndarray,
    cuts: np.ndarray,
    wanted: np.ndarray,
    points: np.ndarray,
    v: np.ndarray,
    form: Form,
    atoms: np.ndarray,
    row: np.ndarray,
    who: np.ndarray,
    amount: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The plan with the same column sums, and row sums in proportion to `wanted`, the tree's sums of p.

    Entry e sends amount[e] of the atom who[e] to row[e]. The first two are changed, and have room for one
    more entry a row. Rows are in the tree's order. From the root down, the mass that must cross each cut is
    known. It is taken from the rows that face the cut, first the entries whose cost less v rises least.
    """
    size, link = len(who), np.empty(len(who), np.int32)
    head, own, entries = np.full(len(points), -1, np.int32), np.zeros(len(points)), np.zeros(len(points))
    back, n = np.empty(size, np.int32), len(row)
    for e in range(n):
        _link(head, link, back, row[e], e)
        own[row[e]] += amount[e]
        entries[row[e]] += 1
    held, count = subtree_sums(second, own), subtree_sums(second, entries).astype(np.int32)
    key, offer, stack = np.empty(size), np.empty((size, 3), np.int32), np.empty(len(points) + 1, np.int32)
    for node in range(len(second)):
        low, high = node + 1, int(second[node])
        if high < 0:
            continue
        ratio = (held[low] + held[high]) / wanted[node]
        # The lighter side's own figures keep its digits.
        left = (
            held[low] - ratio * wanted[low]
            if wanted[low] < wanted[high]
            else ratio * wanted[high] - held[high]
        )
        giver, taker, left = (low, high, left) if left > 0 else (high, low, -left)
        while left > 0 and count[giver] > 0:
            top, offers, stack[0] = 1, 0, giver
            while top:
                top -= 1
                at = stack[top]
                if second[at] >= 0:
                    near, far = (second[at], at + 1) if giver == low else (at + 1, second[at])
                    if count[far] > 0 and (axes[at] != axes[node] or count[near] == 0):
                        stack[top] = far
                        top += 1
                    if count[near] > 0:
                        stack[top] = near
                        top += 1
                    continue
                r = ~second[at]
                leaf, e = _facing(second, axes, cuts, taker, points, r), head[r]
                while e >= 0:
                    key[offers] = _rise(points, atoms, v, form, who[e], r, ~second[leaf])
                    offer[offers, 0], offer[offers, 1], offer[offers, 2] = e, at, leaf
                    offers, e = offers + 1, link[e]
            for i in range(offers // 2 - 1, -1, -1):
                _sift(key, offer, i, offers)
            while offers and left > 0:
                e, source, leaf = offer[0, 0], offer[0, 1], offer[0, 2]
                moved, whole = min(amount[e], left), amount[e] <= left
                if whole:
                    _unlink(head, link, back, ~second[source], e)
                else:
                    amount[e] -= moved
                    who[n], amount[n], e = who[e], moved, n
                    n += 1
                _link(head, link, back, ~second[leaf], e)
                left -= moved
                _credit(second, held, count, giver, source, -moved, -1 if whole else 0)
                _credit(second, held, count, taker, leaf, moved, 1)
                offers -= 1
                if left > 0:
                    _move(key, offer, offers, 0)
                    _sift(key, offer, 0, offers)
    return _listed(head, link, who, amount, len(atoms))


@inlined
def _move(key: np.ndarray, offer: np.ndarray, source: int, target: int) -> None:
    key[target], key[source] = key[source], key[target]
    for j in range(3):
        offer[target, j], offer[source, j] = offer[source, j], offer[target, j]


@inlined
def _sift(key: np.ndarray, offer: np.ndarray, at: int, size: int) -> None:
    """Restore a heap with the least key first."""
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and key[child + 1] < key[child]
        if key[child] >= key[at]:
            break
        _move(key, offer, child, at)
        at = child


@inlined
def _link(head: np.ndarray, link: np.ndarray, back: np.ndarray, r: int, e: int) -> None:
    """Put entry e first in row r's chain."""
    if head[r] >= 0:
        back[head[r]] = e
    link[e], back[e], head[r] = head[r], -1, e


@inlined
def _unlink(head: np.ndarray, link: np.ndarray, back: np.ndarray, r: int, e: int) -> None:
    if link[e] >= 0:
        back[link[e]] = back[e]
    if back[e] >= 0:
        link[back[e]] = link[e]
    else:
        head[r] = link[e]


@kernel
def _listed(
    head: np.ndarray, link: np.ndarray, who: np.ndarray, amount: np.ndarray, atoms: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows' chains of entries, with those of one atom added up."""
    place, n = np.full(atoms, -1, np.int32), 0
    for r in range(len(head)):
        e = head[r]
        while e >= 0:
            n, place[who[e]], e = n + (place[who[e]] != r), r, link[e]
    row, atom, mass, n = np.empty(n, np.int32), np.empty(n, np.int32), np.zeros(n), 0
    place[:] = -1
    for r in range(len(head)):
        first, e = n, head[r]
        while e >= 0:
            if place[who[e]] < first:
                place[who[e]], row[n], atom[n] = n, r, who[e]
                n += 1
            mass[place[who[e]]] += amount[e]
            e = link[e]
    return row, atom, mass
