"""Real Dask worker processes, on loopback only."""

import sys
import time
from contextlib import contextmanager

import numpy as np
from distributed import Client, LocalCluster

import streambary as sb

IMAGES = sb.datasets.nested_ellipses(4, 16, seed=2)
OPTIONS = {"support": "input", "tol": 1e-12, "block_size": 50}


@contextmanager
def local_client(workers, *, set_as_default=False, processes=True, threads=1, **options):
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=workers, threads_per_worker=threads, processes=processes, **loopback
        ) as cluster,
        Client(cluster, set_as_default=set_as_default, **options) as client,
    ):
        yield client


def same(a, b):
    for name in ("status", "iterations", "objective", "lower_bound"):
        assert getattr(a, name) == getattr(b, name)
    np.testing.assert_array_equal(a.masses, b.masses)
    np.testing.assert_array_equal(a.plan(1).toarray(), b.plan(1).toarray())


def held_blocks(client):
    def count():
        keeper = sys.modules.get("streambary.engine.cluster.keeper")
        return sum(len(shelf.blocks) for shelf in keeper._shelves.values()) if keeper else 0

    return sum(client.run(count).values())


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)
