"""MAM's step on a sparse pattern of arcs, in a metric that scales each column.

The arcs are in sliced ELLPACK form: slice i holds LANES columns in arcs slices[i] to slices[i + 1], first
the first arc of each column, then the second, and so on. An arc names its *cell*, measure × rows + row.
Padding has the cost PADDING, and names one more cell after the last.

θ is `theta` times its column's `weight`, and so are the `masses`. `cost` is c/ρ less the potentials that the
round began with, so `theta` starts at the plan itself, the `anchor`.
"""

import numpy as np

from streambary.kernels.jit import kernel
from streambary.kernels.lanes import LANES, any_above, gather, if_above, load, splat, store

PADDING = 2.0**100
# Newton's method drops at least one arc a pass, and in practice ends after two or three.
MOST_PASSES = 100


@kernel
def step(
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
    shift: np.ndarray,
    average: np.ndarray,
    pull: float,
    pooled: np.ndarray,
) -> None:
    """One reflected, anchored step, in place on `theta`, its `sums` over cells and the thresholds `tau`.

    `share` is 1/n for a cell whose arcs weigh n, and `average` the paper's p. `pooled` receives
    Σ_m sums·share. With γ, `share` is 1/(n + ρμS) and the sums start from `offset`, μS·v; otherwise that is
    empty. `shift` is scratch. With a negative `pull` the step is plain, and leaves π̂ in `theta`.
    """
    rows, two = len(average), theta.dtype.type(2)
    for first in range(0, len(share), rows):
        d, total, part = shift[first : first + rows], sums[first : first + rows], share[first : first + rows]
        for r in range(rows):
            d[r], total[r] = two * (average[r] - total[r]) * part[r], 0
    for i in range(len(offset)):
        sums[i] = offset[i]
    shift[-1] = 0
    zero, one, near, far = splat(theta, 0.0), splat(theta, 1.0), splat(theta, pull), splat(theta, 1 - pull)
    lowest, flow = splat(theta, -PADDING / 2), np.empty(LANES, theta.dtype)
    for i in range(len(slices) - 1):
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
            store(flow, 0, w * scale)
            for lane in range(LANES):
                sums[cell[np.uint64(e + lane)]] += flow[lane]
    pooled[:], sums[-1] = 0, 0
    for first in range(0, len(share), rows):
        total, part = sums[first : first + rows], share[first : first + rows]
        for r in range(rows):
            pooled[r] += total[r] * part[r]
