"""MAM's step on a sparse pattern of arcs, in a metric that scales each column.

The arcs are in sliced ELLPACK form: slice i holds LANES columns in arcs slices[i] to slices[i + 1], first
the first arc of each column, then the second, and so on. Group g holds the measures from groups[g, 0] on,
in the slices from groups[g, 1] on, and is stepped while its sums are in cache. An arc names its *cell*,
measure × rows + row, within its group. Padding has the cost PADDING, and names one more cell after the last.

θ is `theta` times its column's `weight`, and so are the `masses`. `cost` is c/ρ less the potentials that the
round began with, so `theta` starts at the plan itself, the `anchor`.
"""

import numpy as np

from streambary.kernels.jit import kernel
from streambary.kernels.lanes import LANES, any_above, gather, if_above, load, scatter_add, splat, store

PADDING = 2.0**100
# Newton's method drops at least one arc a pass, and in practice ends after two or three.
MOST_PASSES = 100


@kernel
def step(
    groups: np.ndarray,
    slices: np.ndarray,
    cell: np.ndarray,
    cost: np.ndarray,
    anchor: np.ndarray,
    weight: np.ndarray,
    masses: np.ndarray,
    share: np.ndarray,
    offset: np.ndarray,
    theta: np.ndarray,
    sums: np.ndarray,
    tau: np.ndarray,
    scratch: np.ndarray,
    average: np.ndarray,
    pull: float,
    pooled: np.ndarray,
) -> None:
    """One reflected, anchored step, in place on `theta`, its `sums` over cells and the thresholds `tau`.

    `share` is 1/n for a cell whose arcs weigh n, and `average` the paper's p. `pooled` receives
    Σ_m sums·share. With γ, `share` is 1/(n + ρμS) and the sums start from `offset`, μS·v; otherwise that is
    empty. `scratch` has two lines, each longer than a group has cells. With a negative `pull` the step
    is plain, and leaves π̂ in `theta`.
    """
    rows, two, shift, totals = len(average), theta.dtype.type(2), scratch[0], scratch[1]
    pooled[:] = 0
    for g in range(len(groups) - 1):
        base, cells = groups[g, 0] * rows, (groups[g + 1, 0] - groups[g, 0]) * rows
        for first in range(0, cells, rows):
            d, new, old, part = shift[first:], totals[first:], sums[base + first :], share[base + first :]
            for r in range(rows):
                d[r], new[r] = two * (average[r] - old[r]) * part[r], 0
        for i in range(cells if len(offset) else 0):
            totals[i] = offset[base + i]
        shift[cells] = totals[cells] = 0
        _project(
            groups[g, 1],
            groups[g + 1, 1],
            slices,
            cell,
            cost,
            anchor,
            weight,
            masses,
            theta,
            tau,
            shift,
            totals,
            pull,
        )
        for first in range(0, cells, rows):
            new, old, part = totals[first:], sums[base + first :], share[base + first :]
            for r in range(rows):
                old[r] = new[r]
                pooled[r] += new[r] * part[r]


@kernel
def _project(
    start: int,
    end: int,
    slices: np.ndarray,
    cell: np.ndarray,
    cost: np.ndarray,
    anchor: np.ndarray,
    weight: np.ndarray,
    masses: np.ndarray,
    theta: np.ndarray,
    tau: np.ndarray,
    shift: np.ndarray,
    sums: np.ndarray,
    pull: float,
) -> None:
    """Project each shifted column of these slices onto its simplex, reflect it, and add it to `sums`."""
    zero, one, near, far = splat(theta, 0.0), splat(theta, 1.0), splat(theta, pull), splat(theta, 1 - pull)
    lowest = splat(theta, -PADDING / 2)
    for i in range(start, end):
        first, stop, q, t = slices[i], slices[i + 1], load(masses, i * LANES), load(tau, i * LANES)
        held, before, top = zero, zero, lowest
        for e in range(first, stop, LANES):
            w = load(theta, e) + gather(shift, cell, e) - load(cost, e)
            store(theta, e, w)
            held, before = held + if_above(w, t, w - t, zero), before + if_above(w, t, one, zero)
            top = if_above(w, top, w, top)
        # Σ max(w − τ, 0) is convex, so Newton's step and the best arc alone both fall short of τ.
        newton = t + (held - q) / before
        t = if_above(newton, top - q, newton, top - q)
        for attempt in range(MOST_PASSES):
            held, active = zero, zero
            for e in range(first, stop, LANES):
                w = load(theta, e)
                held, active = held + if_above(w, t, w - t, zero), active + if_above(w, t, one, zero)
            if not (any_above(before, active) or (attempt == 0 and any_above(active, before))):
                break
            newton = t + (held - q) / active
            t, before = if_above(newton, t, newton, t), active
        t, scale = if_above(top, lowest, t, zero), load(weight, i * LANES)
        store(tau, i * LANES, t)
        for e in range(first, stop, LANES):
            w = load(theta, e) - t
            if pull < 0:
                w = if_above(w, zero, w, zero)
            else:  # 2(π̂ − d) − θ is |w − τ| − τ − c, which needs no second look at d.
                w = near * load(anchor, e) + far * (if_above(w, zero, w, zero - w) - t - load(cost, e))
            store(theta, e, w)
            scatter_add(sums, cell, e, w * scale)
