"""Projection onto a box cut by one hyperplane."""

import numpy as np

from streambary.kernels.jit import kernel


@kernel
def slide(
    z: np.ndarray, u: np.ndarray, metric: np.ndarray, lower: np.ndarray, upper: np.ndarray, target: float
) -> None:
    """Move z along metric·u until u·clip(z) = target: Newton's method within a shrinking bracket."""
    t, low, high = 0.0, -np.inf, np.inf
    # Many masses are equal to their cap, so the roundings of one long sum would all lean one way.
    run = int(len(z) ** 0.5) + 1
    for _ in range(200):
        miss, size, slope = -target, abs(target), 0.0
        for first in range(0, len(z), run):
            part = 0.0
            for r in range(first, min(first + run, len(z))):
                x = z[r] + t * metric[r] * u[r]
                term = u[r] * min(max(x, lower[r]), upper[r])
                part, size = part + term, size + abs(term)
                slope += metric[r] * u[r] * u[r] if lower[r] < x < upper[r] else 0.0
            miss += part
        if abs(miss) <= 1e-15 * size:
            break
        low, high, sign = (t, high, 1.0) if miss < 0 else (low, t, -1.0)
        reach = abs(miss) / slope
        if slope == 0:  # Every entry is at a bound, so go to where the first comes free.
            for r in range(len(z)):
                speed, x = sign * metric[r] * u[r], z[r] + t * metric[r] * u[r]
                if lower[r] < upper[r] and (x <= lower[r] if speed > 0 else speed < 0 and x >= upper[r]):
                    way = (lower[r] if speed > 0 else upper[r]) - x
                    reach = min(reach, way / speed + abs(miss / (speed * u[r])))
        after = t + sign * reach
        if after != t and not low < after < high:
            after = (low + high) / 2
        if not low < after < high:
            break
        t = after
    for r in range(len(z)):
        z[r] += t * metric[r] * u[r]
