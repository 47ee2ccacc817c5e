"""The driver's side of a run on dask.distributed."""

from __future__ import annotations

import contextlib
import os
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, NoReturn

import dask
import distributed
import numpy as np
from dask.task_spec import Task

import streambary
from streambary.errors import InputError, StoreError
from streambary.problem.problem import Problem
from streambary.runtime import memory, worker
from streambary.runtime.executor import GROUPS, Cancelled, Executor, Kept, Sums, fold_graph
from streambary.runtime.lockstep import Pool, Stepper
from streambary.runtime.refs import Ref
from streambary.runtime.signals import Request
from streambary.store import BlockStore
from streambary.units import parse_seconds

# A round trip to the workers takes about this long, so shorter folds gain nothing from spreading.
SHORT_FOLD = 0.03
# Larger arguments reach the workers through the store, and not through the scheduler.
LARGE_ARGUMENT = 1_000_000
STEP_BYTES_A_SECOND = 8e9
POLL = 1.0
TASKS_EACH = 8


@contextlib.contextmanager
def connect(client: Any) -> Iterator[distributed.Client]:
    """A client as it is, or one for a scheduler's address or file, which is closed afterwards."""
    if isinstance(client, distributed.Client):
        if client.status != "running" or client.asynchronous:
            raise InputError("The Dask client is closed or asynchronous. Pass a running, blocking one.")
        yield client
        return
    if not isinstance(client, str | os.PathLike):
        raise InputError(
            f"client must be a distributed.Client, or a scheduler's address or file, not {client!r}."
        )
    where = os.fspath(client)
    if not os.path.isfile(where) and ":" not in where:
        raise InputError(f"There is no scheduler file {where!r}. Give one, or an address: tcp://HOST:8786.")
    try:
        named = {"scheduler_file" if os.path.isfile(where) else "address": where}
        opened = distributed.Client(**named, timeout=10, set_as_default=False)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"No Dask scheduler answers at {where} ({error}). Start it, or check the address."
        ) from None
    try:
        yield opened
    finally:
        with contextlib.suppress(Exception):
            opened.close(timeout=2)


class Cluster(Executor):
    """Workers read and write blocks in the store themselves. Only sums and handles come back."""

    def __init__(
        self,
        problem: Problem,
        home: BlockStore,
        cap: int | None,
        client: distributed.Client,
        request: Request,
    ) -> None:
        super().__init__(problem, lambda: home, cap or memory.memory_cap(None), 1)
        self.client, self.request, self.wrote = client, request, True
        self.site = worker.RemoteSite(home, uuid.uuid4().hex, streambary.__version__, cap)
        self.patience = parse_seconds(dask.config.get("streambary.worker-timeout", "30s"))
        self._check_workers()
        self._crew = self._workers() or 1
        # The scheduler keeps a record of every group of tasks it has seen, so ours are kept alive and reused.
        self._anchors = [client.submit(int, key=(group, self.site.token)) for group in GROUPS]

    def expect(self, needs: memory.Needs) -> None:
        super().expect(needs)
        self.site = self.site.needing(needs)

    def hold(self, refs: Sequence[Ref], spare: int = 2) -> None:
        """The driver has no use for the blocks."""

    def fold(
        self, task: Callable[..., tuple[Kept, Sums]], items: Sequence[Any], *shared: Any, fan: int = 16
    ) -> tuple[list[Kept], Sums]:
        self.check()
        parked = {
            i: Ref({"array": a})
            for i, a in enumerate(shared)
            if isinstance(a, np.ndarray) and a.nbytes > LARGE_ARGUMENT
        }
        for ref in parked.values():
            ref.evict(self.home())
        arguments = [worker.Parked(parked[i]) if i in parked else a for i, a in enumerate(shared)]
        # Sums that stay within a task never cross the network. Each worker still gets several tasks.
        width = 1
        while width * fan * TASKS_EACH * self._crew <= len(items):
            width *= fan
        done = self._compute(*fold_graph(self.site, worker.run_task, items, (task, *arguments), fan, width))
        self.release(list(parked.values()))
        return done  # type: ignore[no-any-return]

    def lockstep(
        self,
        start: Callable[..., Stepper],
        items: Sequence[Any],
        value: Any,
        pool: Pool,
        steps: range,
        loads: Sequence[int],
    ) -> tuple[list[Any], Any]:
        if sum(loads) > SHORT_FOLD * STEP_BYTES_A_SECOND:
            return self._stepwise(start, items, value, pool, steps)
        return self.together(Executor.lockstep, 0.0, start, items, value, pool, steps, loads)

    def together(self, task: Callable[..., Kept], seconds: float, *arguments: Any) -> Kept:
        if seconds > SHORT_FOLD:
            self._crew = self._workers() or 1
            return task(self, *arguments)
        key = (GROUPS[0], uuid.uuid4().hex, 0)
        return self._compute({key: Task(key, worker.run_together, self.site, task, arguments)}, key)  # type: ignore[no-any-return]

    def close(self) -> None:
        super().close()
        self._anchors.clear()

    def _compute(self, graph: dict[Any, Any], root: Any) -> Any:
        """Dask would wait for ever for lost workers, so this watches them."""
        if self.client.status != "running":
            self._give_up("The Dask scheduler was lost.")
        future, seen = self.client.get(graph, root, sync=False), time.monotonic()
        try:
            while not self._finished(future):
                self.check()
                if self._workers():
                    seen = time.monotonic()
                elif time.monotonic() - seen > self.patience:
                    self._give_up(f"No Dask worker has answered for {self.patience:g} s.")
            return future.result()
        except distributed.KilledWorker:
            self._give_up("One task was running on several workers when they died; they may lack memory.")
        except (CancelledError, distributed.comm.CommClosedError):
            self._give_up("The Dask scheduler was lost.")
        finally:
            future.release()

    def _finished(self, future: distributed.Future) -> bool:
        with contextlib.suppress(TimeoutError):
            future.exception(timeout=POLL)
            return True
        return False

    def _workers(self) -> int:
        """Their threads."""
        if self.client.status == "closed" or self.client.scheduler is None:
            return 0
        try:
            return int(sum(self.client.sync(self.client.scheduler.ncores, callback_timeout=3).values()))
        except (OSError, RuntimeError):
            return 0

    def _give_up(self, cause: str) -> NoReturn:
        warnings.warn(f"{cause} The run stops at its last complete step, and can be resumed.", stacklevel=1)
        self.request.stop = True
        raise Cancelled

    def _check_workers(self) -> None:
        """Each worker must have this release, read a block of ours, and write one that we can read."""
        try:
            self.client.wait_for_workers(1, timeout=self.patience)
        except TimeoutError:
            raise InputError(
                f"The Dask cluster has had no worker for {self.patience:g} s. Start some first, or raise "
                "DASK_STREAMBARY__WORKER_TIMEOUT."
            ) from None
        probe = Ref({"probe": np.arange(3)})
        probe.evict(self.home())
        for address, reply in self.client.run(worker.probe, self.site, probe, on_error="return").items():
            if isinstance(reply, Ref):
                with contextlib.suppress(StoreError):
                    reply.load()
                    continue
            if isinstance(reply, Ref | StoreError | OSError):
                raise StoreError(
                    f"The worker {address} cannot read and write the store at {self.home().url}. "
                    "Pass a `store` (--store) on a file system that all workers share, or on S3."
                )
            raise InputError(
                f"The worker {address} cannot serve this run: {reply} "
                f"Install streambary {streambary.__version__} on every worker."
            )
