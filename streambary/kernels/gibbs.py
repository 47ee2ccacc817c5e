"""Log-sum-exp products by multiplication, with an exact sum wherever that underflows.

A factor is shifted so that its largest entry is e^LIFT, and floored at e^−LIFT. Products then use the
whole range of float64, and none is subnormal. The floor adds at most 1 to a term, so a sum above
TRUSTED is right to rounding.
"""

import numpy as np

from streambary.kernels.jit import kernel, vectorized

LIFT = 340.0
TRUSTED = float(np.exp(50.0))
# A term this far below the largest is lost in rounding.
_NEGLIGIBLE = 42.0


@kernel
def exact(x: np.ndarray, cost: np.ndarray) -> float:
    """log Σ exp(x − cost)."""
    top = -np.inf
    for i in range(len(x)):
        top = max(top, x[i] - cost[i])
    if top == -np.inf:
        return top
    total = 0.0
    for i in range(len(x)):
        term = x[i] - cost[i] - top
        if term > -_NEGLIGIBLE:
            total += np.exp(term)
    return top + np.log(total)


@kernel
def mend(x: np.ndarray, top: np.ndarray, cost: np.ndarray, sums: np.ndarray, out: np.ndarray) -> None:
    """Redo out[i, j], the product of line x[i] with cost[j], where sums[i, j] is too small to trust."""
    for i in range(len(x)):
        for j in range(len(cost)):
            if top[i] == -np.inf:
                out[i, j] = -np.inf
            elif sums[i, j] < TRUSTED:
                out[i, j] = exact(x[i], cost[j])


@kernel
def _lifted(x: np.ndarray, out: np.ndarray) -> float:
    top = x.max()
    for i in range(len(x)):
        out[i] = np.exp(max(x[i] - top, -2 * LIFT) + LIFT) if top > -np.inf else 0.0
    return top


@vectorized
def tile_to_rows(
    factor: np.ndarray, cost: np.ndarray, owner: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """Add the terms of a tile's atoms to out[owner], as logarithms."""
    scaled, sums, first = np.empty(len(x)), np.empty(cost.shape[1]), 0
    while first < len(x):
        m, stop = owner[first], first
        while stop < len(x) and owner[stop] == m:
            stop += 1
        top = _lifted(x[first:stop], scaled[first:stop])
        if top > -np.inf:
            sums[:] = 0.0
            for s in range(first, stop):
                for r in range(len(sums)):
                    sums[r] += scaled[s] * factor[s, r]
            for r in range(len(sums)):
                if sums[r] < TRUSTED:
                    value = exact(x[first:stop], cost[first:stop, r])
                else:
                    value = np.log(sums[r]) - 2 * LIFT + top
                out[m, r] = value if out[m, r] == -np.inf else np.logaddexp(out[m, r], value)
        first = stop


@vectorized
def tile_to_atoms(factor: np.ndarray, cost: np.ndarray, owner: np.ndarray, x: np.ndarray) -> np.ndarray:
    """For each of a tile's atoms, the log of its sum over the rows of x[owner]."""
    out, scaled, top = np.empty(len(owner)), np.empty(cost.shape[1]), 0.0
    for s in range(len(owner)):
        if s == 0 or owner[s] != owner[s - 1]:
            top = _lifted(x[owner[s]], scaled)
        total = 0.0
        for r in range(len(scaled)):
            total += scaled[r] * factor[s, r]
        out[s] = exact(x[owner[s]], cost[s]) if total < TRUSTED else np.log(total) - 2 * LIFT + top
    return out
