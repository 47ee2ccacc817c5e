"""MAM's step on a sparse pattern of arcs, with its average taken on every level at once.

It is the primal-dual hybrid gradient (Chambolle and Pock, 2011) with diagonal scaling, reflected and anchored
as by Lu and Yang (2024). Plans and potentials are kept as their moves since the round began. Those are small
when the errors are, so single precision serves at any gap. docs/bounds.md has the formulas.
"""

from typing import Any, NamedTuple

import numpy as np

from streambary.kernels.jit import kernel, uncounted, vectorized
from streambary.kernels.lanes import (
    LANES,
    above,
    gather,
    higher,
    if_above,
    load,
    lower,
    scatter_add,
    splat,
    store,
    total,
)
from streambary.kernels.slacks import Columnar, Rowwise, fill, has_strayed, shifted
from streambary.kernels.transfers import Transfers, prolong, restrict

PADDING = 2.0**100
# Newton's method drops at least one arc a pass, and in practice ends after two or three.
MOST_PASSES = 100
# A step is too long if the fixed-point error has RISEN to this many times its mean over a recent share of the
# round. An error that merely swings between zero and its crests stays below that.
RISEN, RECENT_SHARE = 2.0, 0.25
# The step then shrinks by this factor, which mostly ends the growth before the round has lost its gains.
SHRINKING = 0.8
# They are lost once the error has grown to this many times its first value.
DIVERGED = 4.0


class Slices(NamedTuple):
    """A pattern in sliced ELLPACK form.

    Slice i holds LANES columns in the arcs from starts[i] on: first the first arc of each, then the second,
    and so on. `column` is each lane's atom, or -1. Group g holds the measures from groups[g, 0] on, in the
    slices from groups[g, 1] on, and is stepped while its sums are in cache. An arc names its `cell` in its
    group. `cost` is its reduced cost over ρ, and `anchor` its mass over its `weight`, as the round began.
    Padding has no weight, and the cost PADDING. Under KL a unit on an arc takes `gain` units from its column,
    and `cost` is for one of those. Otherwise `gain` is empty.
    """

    groups: np.ndarray
    starts: np.ndarray
    column: np.ndarray
    cell: np.ndarray
    cost: np.ndarray
    anchor: np.ndarray
    weight: np.ndarray
    gain: np.ndarray


class Cells(NamedTuple):
    """For each measure and row or node: the potential's `share` of a lack of mass, and the sum at the start.

    A measure's sums also count its potentials `leak` times, which pays for γ. If p is constrained they need
    not cancel, so the pooled sums count each row's `tied` times, and their sum at the start, `bias`, once.
    Otherwise those two are empty.
    """

    share: np.ndarray
    offset: np.ndarray
    leak: np.ndarray
    tied: np.ndarray
    bias: np.ndarray


class Iterate(NamedTuple):
    """The moves of the plans over their weights and of the potentials over ρ, and what a step carries over.

    `sums` is over cells, with LANES more entries. `levels` are the columns' last thresholds.
    `control` holds the step size, the steps since the anchor, and the first and the recent fixed-point error.
    `left` and `short` are the moves of the columns' and the rows' slacks.
    """

    plan: np.ndarray
    potential: np.ndarray
    sums: np.ndarray
    levels: np.ndarray
    control: np.ndarray
    left: np.ndarray
    short: np.ndarray


class Scratch(NamedTuple):
    """Room for a measure's cells, for a group's, each with LANES more, and for the longest slice."""

    reflected: np.ndarray
    shift: np.ndarray
    column: np.ndarray


@kernel
def averaged(pooled: np.ndarray, inverse: np.ndarray, limits: np.ndarray, out: np.ndarray) -> None:
    """Lines 3 and 4 of Algorithm 1. The rows' moves are held within the two lines of `limits`."""
    for i in range(len(out)):
        out[i] = pooled[i] * inverse[i]
    low, high = limits[0], limits[1]
    for i in range(len(low)):
        out[i] = min(max(out[i], low[i]), high[i])


@kernel
def steps(
    arrays: Any, average: np.ndarray, inverse: np.ndarray, limits: np.ndarray, count: int
) -> np.ndarray:
    """Take `count` steps, or with 0 the plain one that ends a round. Returns the last one's pooled sums.

    `average` is p less its value at the start, followed by the last fixed-point error. A block that is alone
    makes the next from its pooled sums, by `averaged`. `arrays` holds the five kinds above and the two
    of slacks as plain tuples, which numba takes in many times sooner.
    """
    slices, transfers, cells = Slices(*arrays[0]), Transfers(*arrays[1]), Cells(*arrays[2])
    now, scratch = Iterate(*arrays[3]), Scratch(*arrays[4])
    slacks = Columnar(*arrays[5]), Rowwise(*arrays[6])
    pooled, average = np.empty_like(average), average.copy()
    for k in range(max(count, 1)):
        if k:
            averaged(pooled, inverse, limits, average)
        if (len(transfers.corners) or len(slacks[0].rate)) and _is_lost(now.control, average[-1]):
            now.control[1] = 0
            now.plan[:], now.potential[:], now.sums[:], average[:] = 0, 0, 0, 0
            now.left[:], now.short[:] = 0, 0
        _step(slices, transfers, cells, slacks, now, scratch, average, count > 0, pooled)
        now.control[1] += 1
    return pooled


@uncounted
def _is_lost(control: np.ndarray, error: float) -> bool:
    """Shrink a step that is too long. Returns whether the round must also go back to its anchor."""
    count = control[1]
    if count <= 2:  # The first step knows no sums yet, so the second one's error is the mark.
        control[2] = control[3] = error
        return False
    is_lost = not error <= DIVERGED * control[2]
    if is_lost or error > RISEN * control[3]:
        control[0] *= SHRINKING
        control[3] = error
    control[3] += (error - control[3]) / (1 + RECENT_SHARE * count)
    return is_lost


@uncounted
def _step(
    slices: Slices,
    transfers: Transfers,
    cells: Cells,
    slacks: tuple[Columnar, Rowwise],
    now: Iterate,
    scratch: Scratch,
    average: np.ndarray,
    anchored: bool,
    pooled: np.ndarray,
) -> None:
    """`pooled` receives Σ_m share·sums, and then the fixed-point error."""
    size, groups, error = len(average) - 1, slices.groups, 0.0
    kept = np.float32((now.control[1] + 1) / (now.control[1] + 2))
    mix = (np.float32(0), kept) if anchored else (np.float32(0.5), np.float32(0.5))
    step, tied, reflected = np.float32(now.control[0]), cells.tied, scratch.reflected[:size]
    for i in range(size):
        pooled[i] = 0
    for i in range(len(tied)):
        pooled[i] = -cells.bias[i] / step
    for g in range(len(groups) - 1):
        for m in range(groups[g, 0], groups[g + 1, 0]):
            error += _ascend(cells, m, now.potential[m], now.sums[m * size :], average, step, mix, reflected)
            shift = scratch.shift[(m - groups[g, 0]) * size :]
            prolong(transfers, reflected, shift)
            if len(now.short):
                error += fill(slacks[1], m, now.short[m], shift, now.sums[m * size :], kept, anchored)
        group, sums = (groups[g, 1], groups[g + 1, 1]), now.sums[groups[g, 0] * size :]
        # Each call is compiled for its own case, so that balanced plans pay nothing for the other.
        if len(now.left):
            error += _descend(slices, slacks[0], group, now, scratch, sums, (kept, anchored), True)
        else:
            error += _descend(slices, slacks[0], group, now, scratch, sums, (kept, anchored), False)
        for m in range(groups[g, 0], groups[g + 1, 0]):
            sums, potential, share = now.sums[m * size : (m + 1) * size], now.potential[m], cells.share[m]
            restrict(transfers, sums)
            for i in range(size):
                pooled[i] += share[i] * sums[i]
            for i in range(len(tied)):
                pooled[i] -= tied[i] * potential[i] / step
    pooled[size] = error


@vectorized
def _ascend(
    cells: Cells,
    m: int,
    potential: np.ndarray,
    sums: np.ndarray,
    p: np.ndarray,
    step: Any,
    mix: Any,
    out: np.ndarray,
) -> float:
    """Move each of a measure's potentials by its share of the mass that its cell lacks. Returns the error.

    `out` gets the reflection, and the new potential is a `mix` of the old one and that. `sums` start afresh.
    """
    share, offset, leak, error = cells.share[m], cells.offset[m], cells.leak[m], np.float32(0)
    for i in range(len(out)):
        lack = p[i] - sums[i]
        move = step * share[i] * lack
        reflected = potential[i] + (move + move)
        new = mix[0] * potential[i] + mix[1] * reflected
        out[i], potential[i], sums[i] = reflected, new, offset[i] + leak * new
        error += move * lack
    return float(error)


@uncounted
def gain_at(slices: Slices, e: int, unbalanced: bool) -> Any:
    return load(slices.gain, e) if unbalanced and len(slices.gain) else splat(slices.gain, 1)


@uncounted
def _tallied(tally: Any, w: Any, floor: Any, weight: Any, slope: Any, level: Any, units: Any) -> Any:
    """With one more arc at max(w − slope·level, floor): the sum at level 0, its slope, the active arcs."""
    (held, active, count), moved, (zero, one) = tally, w - slope * level, units
    return (
        held + weight * if_above(floor, moved, floor, w),
        active + if_above(floor, moved, zero, weight * slope),
        count + if_above(floor, moved, zero, one),
    )


@uncounted
def _descend(
    slices: Slices,
    slacks: Columnar,
    group: tuple[int, int],
    now: Iterate,
    scratch: Scratch,
    sums: np.ndarray,
    anchoring: tuple[Any, bool],
    unbalanced: bool,
) -> float:
    """Project each shifted column onto its simplex, reflect it, and add it to `sums`. Returns the error.

    The projection of w is max(w − gain·τ, −anchor), at the level τ where Σ weight·gain·that is zero.
    """
    _, starts, _, cell, cost, anchor, weight, _ = slices
    plan, column, (kept, anchored) = now.plan, scratch.column, anchoring
    zero, one, far, error = splat(plan, 0), splat(plan, 1), splat(plan, kept), splat(plan, 0)
    left = slope = least = share = zero
    for i in range(group[0], group[1]):
        first, stop, level = starts[i], starts[i + 1], load(now.levels, i * LANES)
        guess = load(now.left, i * LANES) if unbalanced else zero
        # A slack's cost is convex, so a tangent at each new move leads to the exact step.
        for _ in range(MOST_PASSES if unbalanced else 1):
            tally, top = (zero, zero, zero), splat(plan, -PADDING / 2)
            if unbalanced:
                left, slope = shifted(slacks, i * LANES, load(now.left, i * LANES), guess)
                least, share = zero - load(slacks.anchor, i * LANES), load(slacks.weight, i * LANES)
                tally, top = (
                    _tallied(tally, left, least, share, slope, level, (zero, one)),
                    higher(top, left / slope),
                )
            for e in range(first, stop, LANES):
                gain = gain_at(slices, e, unbalanced)
                w = load(plan, e) + gather(scratch.shift, cell, e) - gain * load(cost, e)
                store(column, e - first, w)
                tally = _tallied(
                    tally, w, zero - load(anchor, e), gain * load(weight, e), gain, level, (zero, one)
                )
                top = higher(top, w / gain)
            # That sum is convex in τ, so Newton's method rises to the root from its first step on. The root
            # is at most the highest w, where some arc is active.
            for attempt in range(MOST_PASSES):
                held, active, before = tally
                last, tally = level, (zero, zero, zero)
                level = lower(if_above(active, zero, held / active, top), top)
                if unbalanced:
                    # Rounding may leave a light column only its slack, whose root lies far below.
                    level = higher(level, last) if attempt > 1 else level
                    tally = _tallied(tally, left, least, share, slope, level, (zero, one))
                for e in range(first, stop, LANES):
                    w, floor, gain = (
                        load(column, e - first),
                        zero - load(anchor, e),
                        gain_at(slices, e, unbalanced),
                    )
                    tally = _tallied(tally, w, floor, gain * load(weight, e), gain, level, (zero, one))
                if not (above(before, tally[2]) or (attempt < 2 and above(tally[2], before))):
                    break
            if not (unbalanced and has_strayed(slacks, i * LANES, guess, left - slope * level)):
                break
            guess = left - slope * level
        store(now.levels, i * LANES, level)
        if unbalanced:
            w = higher(left - slope * level, least)
            move = w - load(now.left, i * LANES)
            error = error + share * move * move
            store(now.left, i * LANES, far * (w + move) if anchored else w)
        for e in range(first, stop, LANES):
            w, scale = load(column, e - first) - gain_at(slices, e, unbalanced) * level, load(weight, e)
            w = higher(w, zero - load(anchor, e))
            move = w - load(plan, e)
            error = error + scale * move * move
            if anchored:
                w = far * (w + move)
            store(plan, e, w)
            scatter_add(sums, cell, e, scale * w)
    return total(error)
