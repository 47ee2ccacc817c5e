"""Branch and bound over tuples of atoms, whose cost is a sum over their pairs."""

import numpy as np

from streambary.kernels.jit import kernel


@kernel
def search(
    pairs: np.ndarray,
    own: np.ndarray,
    ahead: np.ndarray,
    starts: np.ndarray,
    first: int,
    share: float,
    budget: int,
    found: np.ndarray,
    values: np.ndarray,
) -> tuple[float, int, int]:
    """The least of Σ own[s] + Σ pairs[s, t] over the tuples that begin with the atom `first`, or 0.

    ahead[s] is at most what s pays in its pairs with later measures. Tuples below `share` times the best so
    far go into `found` and `values`, around and around. Also returns their number, and what is left of the
    `budget` of atoms looked at. If that is negative, the search is not complete.
    """
    count, size = len(starts) - 1, starts[-1]
    # At each depth: what every later atom would add, the sum so far, and the least that the rest adds.
    adds, sums, rest = np.empty((count + 1, size)), np.zeros(count + 1), np.full(count + 1, -np.inf)
    picks, best, n, depth = np.empty(count, np.int64), 0.0, 0, 0
    adds[0], picks[0] = own, first - 1
    while depth >= 0 and budget >= 0:
        picks[depth] += 1
        s = picks[depth]
        if s == (starts[depth + 1] if depth else first + 1):
            depth -= 1
            continue
        value = sums[depth] + adds[depth, s]
        if depth == count - 1:
            if value < share * best:
                found[n % len(found)], values[n % len(found)] = picks, value
                best, n = min(best, value), n + 1
            continue
        if value + ahead[s] + rest[depth] >= share * best:
            continue
        old, new, line, later, nearest = adds[depth], adds[depth + 1], pairs[s], 0.0, 0.0
        for m in range(depth + 1, count):
            least = np.inf
            for t in range(np.uint64(starts[m]), np.uint64(starts[m + 1])):
                new[t] = old[t] + line[t]
                least = min(least, new[t] + ahead[t])
            nearest, later = (least, later) if m == depth + 1 else (nearest, later + least)
        budget -= size - starts[depth + 1]
        if value + nearest + later < share * best:
            depth += 1
            sums[depth], rest[depth], picks[depth] = value, later, starts[depth] - 1
    return best, n, budget
