"""The workers' side of a run on dask.distributed."""

from __future__ import annotations

import contextlib
import functools
import pickle
import threading
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import numpy as np

from streambary import source, version
from streambary.engine import holding, memory
from streambary.engine.exchange import Member, Team
from streambary.engine.executor import Context, Executor
from streambary.engine.lockstep import Stepper, in_lockstep
from streambary.engine.threads import Threads
from streambary.errors import InputError
from streambary.problem.problem import Problem
from streambary.store import BlockStore
from streambary.store.refs import Ref, mapped_refs, refs_in

# Dask pauses a worker at this share of its memory limit.
PAUSE_SHARE = 0.8
# Beside the blocks that it holds, a worker leaves room for one in this many of a state's, for steps.
ROOM_PARTS = 8

_loading = threading.Lock()
_gate = threading.Condition()
_running = 0
_opened: tuple[str, Any] = "", None


@dataclass(frozen=True)
class RemoteContext(Context):
    """A few bytes, from which any worker, even one that joins later, loads the problem itself: load(url)."""

    load: Callable[[str], Problem]
    home: BlockStore
    token: str
    version: str
    code: str
    cap: int | None
    needs: memory.Needs | None = None
    holds: bool = True

    def needing(self, needs: memory.Needs) -> RemoteContext:
        return replace(self, needs=needs)

    @property
    def problem(self) -> Problem:  # type: ignore[override]
        with _loading:
            return _problem(self.load, self.home.url, self.token)

    def put(self, **arrays: np.ndarray) -> Ref:
        """In this worker's memory while that leaves room for its tasks."""
        if self.holds and self.needs:
            allowed, threads = self.allowed(), holding.this_worker().state.nthreads
            tasks = memory.threads_within(self.needs, allowed, threads) * self.needs.task
            if memory.resident() + memory.MARGIN + tasks + self.needs.state // ROOM_PARTS <= allowed:
                return holding.hold(self.token, arrays, self.home, holding.this_worker())
        return Ref(None, self.home.write(arrays), self.home)

    def check(self) -> None:
        if version.__version__ != self.version:
            raise InputError(f"A worker has streambary {version.__version__}, and the driver {self.version}.")
        if self.code != source.PACKAGE:
            raise InputError(
                f"A worker runs other code than the driver, though both call it streambary {self.version}."
            )

    def allowed(self) -> int:
        """The run's cap, or the share of its own limit at which Dask would pause this worker."""
        limit = holding.this_worker().memory_manager.memory_limit
        return min(self.cap or 1 << 62, int(PAUSE_SHARE * limit) if limit else 1 << 62)


@dataclass(frozen=True, eq=False)
class Parcel:
    """What all tasks of a fold share. Large arrays in it travel through the store, as plain bytes."""

    pickled: bytes
    buffers: Ref | None
    name: str

    @classmethod
    def of(cls, content: Any, home: BlockStore, large: int) -> Parcel:
        apart: dict[str, np.ndarray] = {}

        def in_band(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes > large:
                apart[f"part{len(apart)}"] = np.frombuffer(buffer.raw(), np.uint8)
            return buffer.raw().nbytes <= large

        pickled = cloudpickle.dumps(content, protocol=5, buffer_callback=in_band)
        return cls(pickled, Ref(None, home.write(apart), home) if apart else None, uuid.uuid4().hex)

    def open(self) -> Any:
        """Once in each process, so that its tasks also share what they derive from it."""
        global _opened
        with _loading:
            if _opened[0] != self.name:
                _opened = "", None
                buffers = self.buffers.load().values() if self.buffers else ()
                _opened = self.name, pickle.loads(self.pickled, buffers=buffers)
            return _opened[1]


@functools.lru_cache(maxsize=1)
def _problem(load: Callable[[str], Problem], url: str, token: str) -> Problem:
    return load(url)


@contextlib.contextmanager
def _slot(context: RemoteContext) -> Iterator[None]:
    """Let no more tasks run at once than the worker's memory holds."""
    global _running
    slots = memory.threads_within(context.needs, context.allowed(), 1 << 30) if context.needs else 1
    with _gate:
        _gate.wait_for(lambda: _running < slots)
        _running += 1
    try:
        yield
    finally:
        with _gate:
            _running -= 1
            _gate.notify_all()


def run_task(context: RemoteContext, item: Any, parcel: Parcel) -> Any:
    with _slot(context):
        task, shared = parcel.open()
        return task(context, item, *shared)


def run_together(context: RemoteContext, task: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Many short folds in one task, with the blocks between them in memory as far as they fit."""
    context.check()

    def handed_over(ref: Ref) -> Ref:
        return ref if ref.stored or isinstance(ref, holding.Held) else context.put(**ref.load())

    with _slot(context):
        local, given = (
            Executor(context.problem, lambda: context.home, context.allowed(), 1),
            [ref for ref in refs_in(arguments) if not isinstance(ref, holding.Held)],
        )
        try:
            if context.needs:
                local.reserve(context.needs)
            local.hold(given)
            return mapped_refs(task(local, *arguments), functools.cache(handed_over))
        finally:
            local.close()
            for ref in given:
                ref.evict(context.home)


def run_lockstep(
    context: RemoteContext,
    team: Team,
    index: int,
    start: Callable[..., Stepper],
    items: list[Any],
    *rest: Any,
) -> tuple[list[Any], Any]:
    """This worker's part. The first one also returns the last value."""
    context.check()
    (value, pool, steps, loads), worker, threads = rest, holding.this_worker(), Threads()
    count, opened = min(worker.state.nthreads, len(items)), functools.partial(start, context)
    try:
        member = Member(team, index, pool, worker)
        items, value = in_lockstep(threads, count, opened, items, value, member, steps, loads, context.check)
        return items, None if index else value
    finally:
        threads.stop()


def memory_limit(dask_worker: Any) -> int | None:
    return dask_worker.memory_manager.memory_limit


def forget(token: str) -> None:
    """At the end of a run."""
    global _opened
    _opened = "", None
    holding.keep(token, set())


def probe(context: RemoteContext, ref: Ref) -> Ref:
    context.check()
    return replace(context, holds=False).put(**ref.load())
