"""Shared, frozen, restarted and abandoned workers. A stall shows as a test's timeout, not as a figure."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import dask
import pytest

import streambary as sb
from clusters import IMAGES, OPTIONS, held_blocks, local_client, same, wait_for

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends signals")

SHORT = OPTIONS | {"max_iter": 300}
DRIVER = """
import sys, time
import streambary as sb

def stay(report):
    print("stepping", flush=True)
    time.sleep(600)

sb.barycenter(sb.datasets.blobs(4, 16), support="input", client=sys.argv[1], store="run", callback=stay)
"""


@pytest.fixture(scope="module")
def client():
    with local_client(2) as client:
        yield client


@pytest.fixture(scope="module")
def alone():
    return sb.barycenter(IMAGES, **SHORT)


def once_at(iterations, action):
    due = [action]

    def callback(report):
        if report.iterations >= iterations and due:
            due.pop()()

    return callback


def test_two_runs_and_a_foreign_task_share_two_workers(client, spread, alone):
    together, foreign = threading.Barrier(2), []

    def crowd():
        if together.wait(100) == 0:
            foreign.append(client.submit(time.sleep, 2, workers=[min(client.nthreads())], pure=False))
        time.sleep(0.2)

    with ThreadPoolExecutor(2) as pool:
        runs = [
            pool.submit(sb.barycenter, IMAGES, client=client, callback=once_at(0, crowd), **SHORT)
            for _ in range(2)
        ]
    assert foreign
    for run in runs:
        same(run.result(), alone)


@pytest.mark.parametrize("every", [1e-3, 60], ids=["in a checkpoint", "in a step"])
def test_a_frozen_worker_does_not_hold_a_run_past_its_time(client, spread, alone, tmp_path, every):
    frozen = client.run(os.getpid)[min(client.nthreads())]
    options = SHORT | {"store": tmp_path / "run", "checkpoint_every": every}
    sb.barycenter(IMAGES, client=client, **SHORT)  # So that the time is not spent on imports.
    freeze = once_at(50, lambda: os.kill(frozen, signal.SIGSTOP))
    try:
        with dask.config.set({"streambary.worker-timeout": "1h"}):
            stopped = sb.barycenter(IMAGES, client=client, max_time=4, callback=freeze, **options)
    finally:
        os.kill(frozen, signal.SIGCONT)
    assert stopped.status == "time_limit" and stopped.lower_bound <= alone.objective <= stopped.objective
    assert sb.barycenter(IMAGES, client=client, **options).iterations == alone.iterations


def test_a_run_goes_on_without_a_frozen_worker(client, spread, alone):
    frozen = client.run(os.getpid)[min(client.nthreads())]
    sb.barycenter(IMAGES, client=client, max_iter=1)
    freeze = once_at(50, lambda: os.kill(frozen, signal.SIGSTOP))
    try:
        with dask.config.set({"streambary.worker-timeout": 3}):
            same(sb.barycenter(IMAGES, client=client, callback=freeze, **SHORT), alone)
    finally:
        os.kill(frozen, signal.SIGCONT)


def test_a_killed_drivers_blocks_leave_the_workers(client, tmp_path):
    command = [sys.executable, "-c", DRIVER, client.scheduler.address]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as driver:
        try:
            assert driver.stdout.readline() == "stepping\n" and held_blocks(client)
        finally:
            driver.kill()
    wait_for(lambda: not held_blocks(client))


@pytest.fixture
def start_worker(tmp_path):
    """A scheduler's client, and a way to start a worker on one fixed port. Dask would try it for an hour."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "1h"}),
        local_client(1) as client,
        ExitStack() as stack,
    ):

        def start():
            flags = f"--host 127.0.0.1 --worker-port {port} --nthreads 1 --no-nanny --no-dashboard"
            command = ["-m", "dask", "worker", client.scheduler.address, *flags.split()]
            command += ["--dashboard-address", "127.0.0.1:0", "--local-directory", tmp_path]
            worker = stack.enter_context(subprocess.Popen([sys.executable, *command]))
            stack.callback(worker.kill)
            wait_for(lambda: len(client.nthreads()) == 2)
            return worker

        yield client, start


def test_a_worker_may_die_in_a_step_and_come_back_on_its_port(start_worker, spread, alone):
    client, start = start_worker
    workers = [start()]

    def kill():
        workers[-1].kill()
        wait_for(lambda: len(client.nthreads()) == 1)

    def kill_in_the_next_step():
        workers[-1].send_signal(signal.SIGSTOP)
        threading.Timer(1, workers[-1].kill).start()

    restart = once_at(50, lambda: (kill(), workers.append(start())))
    same(sb.barycenter(IMAGES, client=client, callback=restart, **SHORT), alone)
    same(sb.barycenter(IMAGES, client=client, callback=once_at(50, kill_in_the_next_step), **SHORT), alone)


def test_a_worker_that_is_scaled_away_changes_nothing(spread, alone):
    with dask.config.set({"distributed.comm.timeouts.connect": "1h"}), local_client(2) as client:

        def shrink():
            client.cluster.scale(1)
            wait_for(lambda: len(client.nthreads()) == 1)

        same(sb.barycenter(IMAGES, client=client, callback=once_at(50, shrink), **SHORT), alone)
