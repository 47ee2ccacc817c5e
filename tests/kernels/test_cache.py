"""A run that compiles its kernels and one that reads them from the cache must agree bit for bit."""

import os
import subprocess
import sys

STEPS = """
import hashlib
import numpy as np
from streambary.kernels import poisson

random = np.random.default_rng(0)
links, source = random.random((2, 1, 500)), random.normal(size=(2, 500))
x = poisson.conjugate_gradients(links, np.array([1]), source, True, 0.0, 50)
print(hashlib.sha256(x.tobytes()).hexdigest(), sum(poisson.conjugate_gradients.stats.cache_hits.values()))
"""


def test_a_kernel_with_reordered_sums_gives_the_same_bits_from_the_cache(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", STEPS]
    fresh, cached = (subprocess.check_output(command, env=environment, text=True).split() for _ in range(2))
    assert (fresh[1], cached[1]) == ("0", "1")
    assert fresh[0] == cached[0]
