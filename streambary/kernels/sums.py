"""Sums that come out the same on any number of threads."""

from __future__ import annotations

import numpy as np


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Without BLAS, whose sums depend on its number of threads."""
    return float((a * b).sum())
