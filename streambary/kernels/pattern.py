"""MAM's step on a sparse pattern of arcs.

A block's arcs are grouped by column: column s holds arcs ptr[s] to ptr[s + 1], and each names its row.
`cost` is c/ρ less the potentials that the round began with, so θ starts at the plan itself, the `anchor`.
"""

import numpy as np

from streambary.kernels.jit import kernel, vectorized


@vectorized
def threshold(w: np.ndarray, mass: float, guess: float) -> float:
    """The τ with Σ max(w − τ, 0) = mass, by Newton's method from any guess."""
    zero, tau, before = w.dtype.type(0), w.dtype.type(guess), np.int32(-1)
    for attempt in range(100):
        total, count = zero, np.int32(0)
        for e in range(len(w)):
            total += w[e] - tau if w[e] > tau else zero
            count = np.int32(count + (w[e] > tau))
        if count == before or (attempt > 1 and count > before):
            break
        if count:
            tau, before = w.dtype.type(tau + (total - mass) / count), count
        elif attempt:
            break
        else:
            top = w[0]
            for e in range(len(w)):
                top = max(top, w[e])
            tau, before = w.dtype.type(top - mass), np.int32(-1)
    return tau


@vectorized
def step(
    starts: np.ndarray,
    ptr: np.ndarray,
    row: np.ndarray,
    cost: np.ndarray,
    anchor: np.ndarray,
    masses: np.ndarray,
    share: np.ndarray,
    offset: np.ndarray,
    theta: np.ndarray,
    sums: np.ndarray,
    tau: np.ndarray,
    average: np.ndarray,
    pull: float,
    pooled: np.ndarray,
) -> None:
    """One anchored step, in place on `theta`, its row `sums` and the thresholds `tau`.

    `share` is 1/n for each measure and row, `average` the paper's p. `pooled` receives Σ_m sums·share.
    With γ, `share` is 1/(n + ρμS) and the sums start from `offset`, μS·v. Otherwise that is empty.
    With a negative `pull` the step is plain and unanchored, and leaves π̂ in `theta`.
    """
    kind = theta.dtype.type
    shift, near, far = np.empty(len(average), theta.dtype), kind(pull), kind(1 - pull)
    pooled[:] = 0
    for m in range(len(starts) - 1):
        total, part = sums[m], share[m]
        for r in range(len(average)):
            shift[r], total[r] = kind(2) * (average[r] - total[r]) * part[r], 0
        for r in range(offset.shape[1]):
            total[r] = offset[m, r]
        first, stop = ptr[starts[m]], ptr[starts[m + 1]]
        w, c, a, rows = theta[first:stop], cost[first:stop], anchor[first:stop], row[first:stop]
        for e in range(len(w)):
            w[e] += shift[rows[e]] - c[e]
        for s in range(starts[m], starts[m + 1]):
            column = theta[ptr[s] : ptr[s + 1]]
            tau[s] = threshold(column, masses[s], tau[s])
            t = tau[s]
            for e in range(len(column)):
                # 2(π̂ − d) − θ is |w − τ| − τ − c, which needs no second look at d.
                column[e] = max(column[e] - t, kind(0)) if pull < 0 else abs(column[e] - t) - t
        if pull >= 0:
            for e in range(len(w)):
                w[e] = near * a[e] + far * (w[e] - c[e])
        for e in range(len(w)):
            total[rows[e]] += w[e]
        for r in range(len(average)):
            pooled[r] += total[r] * part[r]


@kernel
def merge(
    ptr: np.ndarray,
    row: np.ndarray,
    plan: np.ndarray,
    idle: np.ndarray,
    moved: np.ndarray,
    patience: int,
    new_ptr: np.ndarray,
    new_row: np.ndarray,
    rows: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Old arcs that are still wanted, renumbered by `moved`, and new ones, with no arc twice."""
    size, n = len(row) + len(new_row), 0
    out_ptr, out_row = np.zeros(len(ptr), np.int64), np.empty(size, np.uint32)
    out_plan, out_idle, place = np.zeros(size), np.zeros(size, np.uint8), np.full(rows, -1, np.int64)
    for s in range(len(ptr) - 1):
        for e in range(ptr[s], ptr[s + 1]):
            r, age = moved[row[e]], 0 if plan[e] > 0 else idle[e] + 1
            if r < 0 or age > patience:
                continue
            if place[r] < out_ptr[s]:
                place[r], out_row[n], out_idle[n] = n, r, age
                n += 1
            out_plan[place[r]] += plan[e]
        for e in range(new_ptr[s], new_ptr[s + 1]):
            if place[new_row[e]] < out_ptr[s]:
                place[new_row[e]], out_row[n] = n, new_row[e]
                n += 1
        out_ptr[s + 1] = n
    return out_ptr, out_row[:n].copy(), out_plan[:n].copy(), out_idle[:n].copy()
