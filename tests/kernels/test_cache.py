"""A run that compiles its kernels and one that reads them from the cache must agree bit for bit."""

import os
import subprocess
import sys

STEPS = """
import hashlib
import numpy as np
from streambary.kernels import pattern

random, kind = np.random.default_rng(0), np.float32
ptr = np.concatenate([[0], np.cumsum(random.integers(1, 150, 200))])
row = random.integers(0, 50, ptr[-1]).astype(np.uint32)
cost, anchor, theta = random.random((3, ptr[-1])).astype(kind)
share, sums = np.full((1, 50), 1e-3, kind), np.zeros((1, 50), kind)
tau, average, pooled = np.zeros(200, kind), np.ones(50, kind), np.empty(50, kind)
for _ in range(5):
    pattern.step(
        np.array([0, 200]), ptr, row, cost, anchor, np.full(200, 9.0), share, np.empty((1, 0), kind),
        theta, sums, tau, average, 0.3, pooled,
    )
print(hashlib.sha256(theta.tobytes()).hexdigest(), sum(pattern.step.stats.cache_hits.values()))
"""


def test_a_kernel_that_calls_another_gives_the_same_bits_from_the_cache(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", STEPS]
    fresh, cached = (subprocess.check_output(command, env=environment, text=True).split() for _ in range(2))
    assert (fresh[1], cached[1]) == ("0", "1")
    assert fresh[0] == cached[0]
