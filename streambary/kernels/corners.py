"""Branch and bound over boxes as in boxes.py, but in any dimension, and for prices that may have a cap.

Φ(x) = Σ_m φ_m(x), with φ_m = min(cap_m, min_s α_m‖x − ζ_s‖² − f_s). Less ‖x − centre‖² it is concave, so a
box's corners give its floor.
"""

import numpy as np

from streambary.kernels.boxes import DIP_SHARE
from streambary.kernels.jit import kernel, uncounted

# Halvings of a box at most.
DEEPEST = 400


@uncounted
def _scan(
    atoms: np.ndarray,
    f: np.ndarray,
    weight: float,
    live: np.ndarray,
    box: np.ndarray,
    cap: float,
    slack: np.ndarray,
    least: np.ndarray,
    steps: np.ndarray,
) -> tuple[int, float, float]:
    """One measure's cheapest atom at the centre, its price, and the least that the cap is above φ.

    `slack` gets the same for each live atom, and `least` φ less α‖x − centre‖² at each corner.
    """
    d, best, winner, radius = atoms.shape[1], np.inf, 0, 0.0
    for k in range(d):
        radius += box[1, k] ** 2
    for e in range(len(live)):
        square = 0.0
        for k in range(d):
            square += (box[0, k] - atoms[live[e], k]) ** 2
        slack[e] = weight * square - f[live[e]]
        if slack[e] < best:
            best, winner = slack[e], live[e]
    for j in range(len(least)):
        least[j] = cap - weight * radius
    spare, capped = -np.inf, True
    for e in range(len(live)):
        s, value, swing, fall = live[e], slack[e], 0.0, 0.0
        for k in range(d):
            swing += box[1, k] * abs(atoms[s, k] - atoms[winner, k])
            fall += box[1, k] * abs(atoms[s, k] - box[0, k])
        slack[e] = value - min(best + 2 * weight * swing, cap + 2 * weight * fall)
        if s == winner:
            spare = cap - (best + weight * (2 * fall + radius))
        if slack[e] > 0:
            continue
        steps[0], capped = value, False
        for k in range(d):
            step = 2 * weight * box[1, k] * (box[0, k] - atoms[s, k])
            for j in range(np.uint64(1 << k)):
                steps[j + np.uint64(1 << k)], steps[j] = steps[j] + step, steps[j] - step
        for j in range(len(least)):
            least[j] = least[j] if least[j] < steps[j] else steps[j]
    for j in range(len(least) if capped else 0):  # φ is the cap all over the box.
        least[j] = cap
    return winner, best, spare


@kernel
def search(
    atoms: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    f: np.ndarray,
    caps: np.ndarray,
    box: np.ndarray,
    accuracy: float,
    error: float,
    budget: int,
    penalty: np.ndarray,
    found: np.ndarray,
) -> int:
    """Lower `penalty` until f plus it is dual feasible within the box.

    `box` has a line for its centre and one for its half widths. It is halved until its squared radius is
    `accuracy`, or `budget` boxes have been searched. What is left of that is returned. `found` is a hash
    table of the means of tuples, with their reduced costs last.
    """
    count, d = len(weights), atoms.shape[1]
    boxes, depths = np.empty((DEEPEST + 2, 2, d)), np.zeros(DEEPEST + 2, np.int64)
    # The atoms that may need a penalty in a box of each depth, measure by measure.
    edges, live = np.zeros((DEEPEST + 2, count + 1), np.int64), np.arange(2 * len(f))
    edges[0], boxes[0], height = starts, box, 1
    slack, spare, pull = np.empty(len(f)), np.empty(count), np.empty(d)
    least, sums, steps = np.empty(1 << d), np.empty(1 << d), np.empty(1 << d)
    while height:
        height, budget = height - 1, budget - 1
        depth, own = depths[height], boxes[height]
        base, end = edges[depth, 0], edges[depth, count]
        sums[:], pull[:] = 0.0, 0.0
        radius, reach, middle, terms, costs, held, key = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0
        for k in range(d):
            radius, reach = radius + own[1, k] ** 2, reach + abs(own[0, k])
        for m in range(count):
            first, stop = edges[depth, m], edges[depth, m + 1]
            winner, best, spare[m] = _scan(
                atoms,
                f,
                weights[m],
                live[first:stop],
                own,
                caps[m],
                slack[first - base : stop - base],
                least,
                steps,
            )
            for j in range(len(sums)):
                sums[j] += least[j]
            middle, terms = middle + min(best, caps[m]), terms + abs(min(best, caps[m]))
            if best < caps[m]:
                terms, costs = terms + 2 * abs(f[winner]), costs + abs(best + f[winner])
                held, key = held + weights[m], key * 1_000_003 + winner
                for k in range(d):
                    pull[k] += weights[m] * (atoms[winner, k] - own[0, k])
        # The second term is for the rounding of positions, which count from the problem's mean.
        doubt = error * (terms + radius + reach * np.sqrt(costs + radius))
        floor = sums.min() - doubt
        if floor >= 0:
            continue
        # Only the measures in a tuple pay for it: those below their caps here, and at least half the weight.
        sure = 0.0
        for m in range(count):
            sure += weights[m] * (spare[m] > doubt - floor)
        floor /= min(max(sure, 0.5), 1.0) * (1 - error)
        if radius <= max(accuracy, -DIP_SHARE * middle) or budget < 0 or depth == DEEPEST:
            for m in range(count):
                for e in range(edges[depth, m], edges[depth, m + 1]):
                    penalty[live[e]] = min(
                        penalty[live[e]], weights[m] * floor + max(slack[e - base] - doubt, 0.0)
                    )
            slot = ((key * 6364136223846793005) >> 24) % len(found)
            if held and middle - (pull * pull).sum() / held < found[slot, d]:
                found[slot, :d], found[slot, d] = own[0] + pull / held, middle - (pull * pull).sum() / held
            continue
        if 2 * end - base > len(live):
            live = np.append(live, live)
        edges[depth + 1, 0] = end
        for m in range(count):
            for e in range(edges[depth, m], edges[depth, m + 1]):
                if slack[e - base] <= doubt - weights[m] * floor:
                    live[end], end = live[e], end + 1
            edges[depth + 1, m + 1] = end
        k = own[1].argmax()
        boxes[height + 1] = own
        for side in range(2):
            boxes[height + side, 0, k] += (side - 0.5) * boxes[height + side, 1, k]
            boxes[height + side, 1, k] *= 0.5
            depths[height + side] = depth + 1
        height += 2
    return budget
