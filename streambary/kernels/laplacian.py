"""Solve a graph Laplacian's equations without BLAS, whose sums depend on its number of threads."""

import numpy as np

from streambary.kernels.jit import kernel


@kernel
def solve(ends: np.ndarray, weights: np.ndarray, ridge: float, right: np.ndarray, rounds: int) -> np.ndarray:
    """Roughly (L + ridge·I)⁻¹ right, by conjugate gradients. `ends` holds each edge's two nodes."""
    x, rest, way = np.zeros(len(right)), right.copy(), right.copy()
    size = first = (rest * rest).sum()
    for _ in range(rounds):
        if size <= 1e-5 * first:
            break
        image = ridge * way
        for e in range(len(weights)):
            current = weights[e] * (way[ends[e, 0]] - way[ends[e, 1]])
            image[ends[e, 0]] += current
            image[ends[e, 1]] -= current
        step, before = size / (way * image).sum(), size
        for i in range(len(x)):
            x[i] += step * way[i]
            rest[i] -= step * image[i]
        size = (rest * rest).sum()
        for i in range(len(x)):
            way[i] = rest[i] + size / before * way[i]
    return x
