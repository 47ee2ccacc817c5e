"""The driver's side of a run on dask.distributed."""

from __future__ import annotations

import contextlib
import itertools
import math
import os
import time
import uuid
import warnings
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import dask
import distributed
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task

from streambary import source, version
from streambary.engine import exchange, holding, memory, worker
from streambary.engine.exchange import Team
from streambary.engine.executor import GROUPS, Cancelled, Executor, Kept, Sums, fold_graph
from streambary.engine.lockstep import Pool, Stepper
from streambary.errors import InputError, ResourceError, StoreError
from streambary.problem.problem import Problem
from streambary.store import BlockStore, Stored
from streambary.store.refs import BlocksLost, Ref
from streambary.units import format_bytes, parse_seconds

# A round trip to the workers takes about this long, so shorter folds gain nothing from spreading.
SHORT_FOLD = 0.03
# Larger arguments reach the workers through the store, and not through the scheduler.
LARGE_ARGUMENT = 1_000_000
# A step over fewer bytes than this takes a worker under 3 ms, about as long as an exchange of sums.
SPREAD_BYTES = 12_000_000
# What an open block takes, for each byte that its step reads.
OPEN_BYTES = 2
# Spent blocks are freed when they are this large or this many.
TIDY_BYTES, TIDY_BLOCKS = 30_000_000, 500
POLL = 1.0
TASKS_EACH = 8


class _TeamBroken(Exception):
    """A worker has left during steps whose blocks are all still to be had."""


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
    """Blocks stay on the workers that make them, or else go to the store. Only sums and handles come back.

    Once a worker has gone with some, all later ones go to the store, so that a cluster which keeps losing
    or retiring workers still gets on.
    """

    def __init__(
        self,
        problem: Problem,
        home: BlockStore,
        cap: int | None,
        client: distributed.Client,
        load: Callable[[str], Problem],
        interrupt: Callable[[], None],
    ) -> None:
        super().__init__(problem, lambda: home, cap or memory.memory_cap(None), 1)
        self.client, self.interrupt, self.wrote = client, interrupt, True
        self.context = worker.RemoteContext(
            load, home, uuid.uuid4().hex, version.__version__, source.PACKAGE, cap
        )
        self.patience = parse_seconds(dask.config.get("streambary.worker-timeout", "30s"))
        self._check_scheduler()
        # The scheduler keeps a record of every group of tasks it has seen, so ours are kept alive and reused.
        # They also make an adaptive cluster start its first worker.
        self._anchors = [client.submit(int, key=(group, self.context.token)) for group in GROUPS]
        self._check_workers()
        self._threads_at = self._workers() or self._workers(paused=True)
        self._limits = self._memory_limits()
        self._sizes: dict[str, int] = {}
        holding.writers[self.context.token] = self._written

    @property
    def holds_elsewhere(self) -> bool:
        return True

    def expect(self, needs: memory.Needs) -> None:
        super().expect(needs)
        needed = memory.LIBRARIES + memory.MARGIN + needs.task
        for address, limit in self._limits.items():
            if needed > worker.PAUSE_SHARE * limit:
                raise ResourceError(
                    f"A task needs {format_bytes(needed)} of memory, and Dask pauses the worker "
                    f"{address} at {format_bytes(int(worker.PAUSE_SHARE * limit))}. "
                    "Start workers with a higher --memory-limit."
                )
        self.context = self.context.needing(needs)

    def put(self, **arrays: np.ndarray) -> Ref:
        ref = Ref(arrays)
        if ref.nbytes > LARGE_ARGUMENT:
            ref.evict(self.home())
        return ref

    def hold(self, refs: Sequence[Ref], spare: int = 2) -> None:
        """The driver has no use for the blocks."""

    def secure(self, refs: Iterable[Ref]) -> None:
        self._written([ref for ref in refs if isinstance(ref, holding.Held) and not ref.stored])

    def fold(
        self, task: Callable[..., tuple[Kept, Sums]], items: Sequence[Any], *shared: Any, fan: int = 16
    ) -> tuple[list[Kept], Sums]:
        self.check()
        parcel = worker.Parcel.of((task, shared), self.home(), LARGE_ARGUMENT)
        # Sums that stay within a task never cross the network. Each worker still gets several tasks.
        width = 1
        while width * fan * TASKS_EACH * sum(self._threads_at.values()) <= len(items):
            width *= fan
        graph, root = fold_graph(self.context, worker.run_task, items, (parcel,), fan, width)
        # The same run of blocks goes to the same worker each time, which then has them at hand.
        addresses, cuts = self._division(len(items))
        leaves = [key for key in graph if key[0] == GROUPS[0]]
        places = {key: addresses[bisect_right(cuts, i * width) - 1] for i, key in enumerate(leaves)}
        (done,) = self._compute(graph, [root], places if self.context.holds else {})
        self.release([parcel.buffers] if parcel.buffers else [])
        return done

    def lockstep(
        self,
        start: Callable[..., Stepper],
        items: Sequence[Any],
        value: Any,
        pool: Pool,
        steps: range,
        loads: Sequence[int],
    ) -> tuple[list[Any], Any]:
        if sum(loads) <= SPREAD_BYTES or len(items) == 1:
            return self.together(Executor.lockstep, 0.0, start, items, value, pool, steps, loads)
        while True:
            self._threads_at = self._workers() or self._threads_at
            team = Team(uuid.uuid4().hex, *self._division(len(items)))
            shares = [sum(loads[a:b]) for a, b in itertools.pairwise(team.cuts)]
            if any(map(self._too_much, team.addresses, shares)):
                return self._stepwise(start, items, value, pool, steps)
            with contextlib.suppress(_TeamBroken):
                return self._in_lockstep(team, start, items, value, pool, steps, loads)

    def _too_much(self, address: str, load: int) -> bool:
        """Whether blocks with this load cannot all stay open on a worker."""
        allowed = min(worker.PAUSE_SHARE * self._limits.get(address, math.inf), self.context.cap or math.inf)
        return memory.LIBRARIES + memory.MARGIN + OPEN_BYTES * load > allowed

    def _in_lockstep(
        self,
        team: Team,
        start: Callable[..., Stepper],
        items: Sequence[Any],
        value: Any,
        pool: Pool,
        steps: range,
        loads: Sequence[int],
    ) -> tuple[list[Any], Any]:
        graph, places = {}, {}
        for index, (first, stop) in enumerate(itertools.pairwise(team.cuts)):
            key, own = (
                (GROUPS[0], team.name, index),
                (list(items[first:stop]), value, pool, steps, loads[first:stop]),
            )
            graph[key] = Task(key, partial(worker.run_lockstep, self.context, team, index, start, *own))
            places[key] = team.addresses[index]
        try:
            self._on_workers(exchange.open_mail, team.name)
            found = self._compute(graph, list(graph), places, team)
        finally:
            self._on_workers(exchange.close_mail, team.name)
        return [item for own, _ in found for item in own], found[0][1]

    def together(self, task: Callable[..., Kept], seconds: float, *arguments: Any) -> Kept:
        self._threads_at = self._workers() or self._threads_at
        if seconds > SHORT_FOLD:
            return task(self, *arguments)
        key = (GROUPS[0], uuid.uuid4().hex, 0)
        graph = {key: Task(key, worker.run_together, self.context, task, arguments)}
        return self._compute(graph, [key], {key: self._division(1)[0][0]})[0]

    def close(self) -> None:
        super().close()
        self._anchors.clear()
        holding.writers.pop(self.context.token, None)
        self._on_workers(worker.forget, self.context.token)

    def _division(self, count: int) -> tuple[list[str], list[int]]:
        """Workers, and where their runs of `count` blocks start, in proportion to their threads."""
        addresses = sorted(self._threads_at)[:count]
        threads = np.cumsum([0, *(self._threads_at[address] for address in addresses)])
        cuts = np.arange(len(threads)) + (count - len(addresses)) * threads // threads[-1]
        return addresses, cuts.tolist()

    def _compute(
        self, graph: dict[Any, Any], keys: list[Any], places: dict[Any, str], team: Team | None = None
    ) -> list[Any]:
        """Dask would wait for ever for lost workers, so this watches them. A `team` has no stand-ins."""
        if self.client.status != "running":
            self._give_up("The Dask scheduler was lost.")
        self._tidy()
        where = {
            "workers": lambda key: [places[key]] if key in places else None,
            "allow_other_workers": team is None,
        }
        layers = HighLevelGraph(
            {"streambary": MaterializedLayer(graph, annotations=where if places else None)},
            {"streambary": set()},
        )
        futures, seen = self.client.get(layers, keys, sync=False), time.monotonic()
        try:
            for future in futures:
                while not self._finished(future):
                    self.check()
                    if ready := self._workers():
                        seen, self._threads_at = time.monotonic(), ready
                    elif time.monotonic() - seen > self.patience:
                        self._give_up(
                            f"No Dask worker has been ready for {self.patience:g} s; "
                            "any that are left have paused for memory."
                        )
                    if failed := [other for other in futures if other.status == "error"]:
                        failed[0].result()
                    if ready and (self._missing(ready) or (team and set(team.addresses) - ready.keys())):
                        raise BlocksLost
            return [future.result() for future in futures]
        except BlocksLost:
            if team and not self._missing(self._workers()) and set(team.addresses) - self._workers().keys():
                raise _TeamBroken from None
            self._lost()
        except distributed.KilledWorker:
            self._give_up("One task was running on several workers when they died; they may lack memory.")
        except (CancelledError, distributed.comm.CommClosedError):
            self._give_up("The Dask scheduler was lost.")
        finally:
            self._sizes |= {handle.key: handle.nbytes for handle in holding.live(self.context.token)}
            for future in futures:
                future.release()

    def _missing(self, ready: dict[str, int]) -> bool:
        """Whether some block is only on a worker that has gone, or is paused and so may be ended."""
        held = holding.live(self.context.token) if self.context.holds else []
        return any(not handle.stored and handle.address not in ready for handle in held)

    def _lost(self) -> NoReturn:
        self.context = replace(self.context, holds=False)
        raise BlocksLost

    def _written(self, handles: list[holding.Held]) -> dict[str, Stored]:
        """Have the workers write these blocks to the store, all at once."""
        found: dict[str, Stored] = {}
        if handles:
            keys = [handle.key for handle in handles]
            for reply in self._on_workers(holding.write, self.context.token, keys, self.home()).values():
                if isinstance(reply, StoreError):
                    raise reply
                found |= reply if isinstance(reply, dict) else {}
        for handle in handles:
            handle.stored = found.get(handle.key)
        return found if all(handle.stored for handle in handles) else self._lost()

    def _tidy(self) -> None:
        """Free the blocks that are let go or in the store, once that is worth a round trip."""
        keys = {handle.key for handle in holding.live(self.context.token) if not handle.stored}
        spent = [size for key, size in self._sizes.items() if key not in keys]
        if sum(spent) > TIDY_BYTES or len(spent) > TIDY_BLOCKS:
            self._on_workers(holding.keep, self.context.token, keys)
            self._sizes = {key: size for key, size in self._sizes.items() if key in keys}

    def _on_workers(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """Replies or errors by address. Lost workers and a lost scheduler give none."""
        if self._workers(paused=True):
            with contextlib.suppress(OSError, RuntimeError, CancelledError):
                return self.client.run(function, *arguments, on_error="return")
        return {}

    def _finished(self, future: distributed.Future) -> bool:
        with contextlib.suppress(TimeoutError):
            future.exception(timeout=POLL)
            return True
        return False

    def _workers(self, paused: bool = False) -> dict[str, int]:
        """Their threads by address."""
        if self.client.status == "closed" or self.client.scheduler is None:
            return {}
        ask = self.client.scheduler.ncores if paused else self.client.scheduler.ncores_running
        try:
            return dict(self.client.sync(ask, callback_timeout=3))
        except (OSError, RuntimeError):
            return {}

    def _memory_limits(self) -> dict[str, int]:
        limits = self._on_workers(worker.memory_limit)
        return {address: limit for address, limit in limits.items() if isinstance(limit, int) and limit}

    def _check_scheduler(self) -> None:
        """It unpickles every graph."""

        def installed() -> bool:  # Nested, so that it travels by value.
            from importlib.util import find_spec

            return find_spec("streambary") is not None

        if not self.client.run_on_scheduler(installed):
            raise InputError(
                f"The Dask scheduler at {self.client.scheduler.address} lacks streambary, which it needs to "
                f"read the tasks. Install streambary {version.__version__} there too."
            )

    def _give_up(self, cause: str) -> NoReturn:
        warnings.warn(f"{cause} The run stops at its last complete step, and can be resumed.", stacklevel=1)
        self.lost = True
        self.interrupt()
        raise Cancelled

    def _check_workers(self) -> None:
        """Each worker must run this very code, read a block of ours, and write one that we can read."""
        try:
            self.client.wait_for_workers(1, timeout=self.patience)
        except TimeoutError:
            raise InputError(
                f"The Dask cluster has had no worker for {self.patience:g} s. Start some first, or raise "
                "DASK_STREAMBARY__WORKER_TIMEOUT."
            ) from None
        probe = Ref({"probe": np.arange(3)})
        probe.evict(self.home())
        for address, reply in self.client.run(worker.probe, self.context, probe, on_error="return").items():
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
                f"Install the driver's streambary {version.__version__} on every worker, and restart them."
            )
