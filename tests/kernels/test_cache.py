"""A run that compiles its kernels and one that reads them from the cache must agree bit for bit."""

import os
import subprocess
import sys

import pytest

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


SMALL = """
import numpy as np
from streambary.kernels import flow

print(flow.group(np.array([2, 0, 2], np.int32), 3)[1], sum(flow.group.stats.cache_hits.values()))
"""
FULL_DISK = """
import errno, numba.core.caching
def refuse(*_): raise OSError(errno.ENOSPC, "No space left on device")
numba.core.caching.IndexDataCacheFile._open_for_write = refuse
"""


def run_small(folder, first=""):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    return subprocess.check_output([sys.executable, "-c", first + SMALL], env=environment, text=True).strip()


def flipped(data):
    return data[: len(data) // 2] + bytes([data[len(data) // 2] ^ 1]) + data[len(data) // 2 + 1 :]


@pytest.mark.parametrize(
    ("suffix", "harm"), [("nbi", lambda data: b""), ("nbc", lambda data: data[:99]), ("nbc", flipped)]
)
def test_a_damaged_cache_is_made_again(tmp_path, suffix, harm):
    run_small(tmp_path)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(harm(path.read_bytes()))
    assert [run_small(tmp_path), run_small(tmp_path)] == ["[1 0 2] 0", "[1 0 2] 1"]


def test_a_full_cache_is_done_without(tmp_path):
    assert run_small(tmp_path, FULL_DISK) == "[1 0 2] 0"
