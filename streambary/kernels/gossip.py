"""What agents make of their neighbours' messages."""

import numpy as np

from streambary.kernels.jit import kernel


@kernel
def relative_differences(
    ptr: np.ndarray,
    agent: np.ndarray,
    value: np.ndarray,
    own: np.ndarray,
    sent: np.ndarray,
    floor: float,
    slope: np.ndarray,
) -> None:
    """Add a sparse Laplacian's product to `slope`, with each difference over twice its larger side."""
    for m in range(len(own)):
        for e in range(ptr[m], ptr[m + 1]):
            mine, theirs, line = own[m], sent[agent[e]], slope[m]
            for r in range(len(line) if value[e] < 0 else 0):
                line[r] += value[e] * (theirs[r] - mine[r]) / (2 * max(mine[r], theirs[r], floor))
