"""Real Dask worker processes, on loopback only."""

from contextlib import contextmanager

from distributed import Client, LocalCluster


@contextmanager
def local_client(workers, *, set_as_default=False, **options):
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **loopback) as cluster,
        Client(cluster, set_as_default=set_as_default, **options) as client,
    ):
        yield client
