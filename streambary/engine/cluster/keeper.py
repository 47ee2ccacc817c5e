"""What a worker keeps for one run: its problem, its blocks, and the sums that other workers report.

An actor owns all that. So other workers reach it outside the task slots, a worker that restarts is not taken
for the old one, and Dask frees it when the driver has gone.
"""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import pickle
import queue
import threading
import weakref
from collections.abc import Collection, Iterable
from concurrent.futures import Future, InvalidStateError
from typing import Any, NamedTuple

from streambary.engine import memory
from streambary.engine.cluster.image import Image
from streambary.engine.executor import Cancelled
from streambary.problem.problem import Problem
from streambary.store import BlockStore, Stored
from streambary.store.refs import Arrays, BlocksLost

# Seconds after which a task that waits for another worker looks whether it is still wanted.
POLL = 0.2

# The number of the graph that made a block, and a count.
Key = tuple[int, int]

_shelves: dict[str, Shelf] = {}


class Address(NamedTuple):
    """Of a keeper: its `name`, which no other has, and Dask's handle to the `actor`, pickled."""

    name: str
    actor: bytes


class Report(NamedTuple):
    """A worker's sums after a step. It waits for the `reply`."""

    rank: int
    sums: bytes
    reply: Future[bytes]


class Keeper:
    """The actor. Its methods run on the worker's event loop, so none may block."""

    def __init__(self, name: str, home: BlockStore) -> None:
        self._shelf = _shelves[name] = Shelf(name, home)
        memory.keep_free_pages(True)
        weakref.finalize(self, self._shelf.close)

    async def answer(self, key: Key, query: bytes) -> bytes:
        """Of a function of a block's arrays, which comes pickled with its other arguments."""
        arrays, (question, arguments) = self._shelf.blocks[key], pickle.loads(query)
        return await asyncio.to_thread(lambda: pickle.dumps(question(arrays, *arguments), protocol=5))

    async def report(self, graph: int, rank: int, sums: bytes) -> bytes:
        reply: Future[bytes] = Future()
        self._shelf.deliver(graph, Report(rank, sums, reply))
        return await asyncio.wrap_future(reply)


class Shelf:
    """The keeper's things, as the worker's own tasks see them. They must not keep the actor alive."""

    def __init__(self, name: str, home: BlockStore) -> None:
        self.name, self.home = name, home
        self.blocks: dict[Key, Arrays] = {}
        self._problem: Problem | None = None
        self._loading, self._posting = threading.Lock(), threading.Lock()
        self._counter = itertools.count()
        self._actors: dict[str, Any] = {}
        self._mail: dict[int, queue.SimpleQueue[Report]] = {}
        self._replies: dict[tuple[int, int], Future[bytes]] = {}
        self._cancelled: set[int] = set()
        self._is_closed = False

    @classmethod
    def named(cls, name: str) -> Shelf:
        try:
            return _shelves[name]
        except KeyError:
            raise BlocksLost from None

    def problem(self, image: Image) -> Problem:
        """From the store, so that any worker can join."""
        with self._loading:
            if self._problem is None:
                self._problem = image.open(self.home)
            return self._problem

    def hold(self, graph: int, arrays: Arrays) -> Key:
        key = graph, next(self._counter)
        self.blocks[key] = arrays
        return key

    def keep(self, graph: int, live: Collection[Key]) -> None:
        """Drop what earlier graphs have left, but for the `live` blocks."""
        for key in list(self.blocks):
            if key[0] < graph and key not in live:
                self.blocks.pop(key, None)

    def check(self, graph: int) -> None:
        if self._is_closed or graph in self._cancelled:
            raise Cancelled

    def cancel(self, graph: int) -> None:
        """Also lets go of the workers that wait for a reply."""
        with self._posting:
            self._cancelled.add(graph)
        self.forget_mail(graph)

    def close(self) -> None:
        self._is_closed = True
        _shelves.pop(self.name, None)
        self.blocks.clear()
        memory.keep_free_pages(bool(_shelves))
        for graph in list(self._mail):
            self.forget_mail(graph)

    def deliver(self, graph: int, report: Report) -> None:
        with self._posting:
            self.check(graph)
            self._replies[graph, report.rank] = report.reply
            self._mail.setdefault(graph, queue.SimpleQueue()).put(report)

    def receive(self, graph: int) -> Report:
        while True:
            self.check(graph)
            with contextlib.suppress(queue.Empty):
                return self._mail.setdefault(graph, queue.SimpleQueue()).get(timeout=POLL)

    def forget_mail(self, graph: int) -> None:
        self._mail.pop(graph, None)
        for sender in [sender for sender in list(self._replies) if sender[0] == graph]:
            if reply := self._replies.pop(sender, None):
                with contextlib.suppress(InvalidStateError):  # It has had its answer.
                    reply.set_exception(Cancelled())

    def meet(self, addresses: Iterable[Address]) -> None:
        """From a task's own thread, where Dask can tie an actor's handle to this worker."""
        for name, actor in addresses:
            if name != self.name and name not in self._actors:
                self._actors[name] = pickle.loads(actor)

    def ask(self, graph: int, keeper: str, method: str, *arguments: Any) -> Any:
        """Call a keeper that this one has met. Dask would try for half a minute to reach a dead worker."""
        try:
            answer = getattr(self._actors[keeper], method)(*arguments)
            while True:
                with contextlib.suppress(TimeoutError):
                    return pickle.loads(answer.result(POLL))
                self.check(graph)
        except (OSError, KeyError, RuntimeError):
            raise BlocksLost from None


async def write(name: str, keys: list[Key]) -> list[Stored]:
    """Bring blocks to the store, off the event loop and outside the task slots."""
    shelf = Shelf.named(name)
    blocks = [shelf.blocks[key] for key in keys]
    return await asyncio.to_thread(lambda: [shelf.home.write(arrays) for arrays in blocks])


def cancel(name: str, graph: int) -> None:
    with contextlib.suppress(BlocksLost):
        Shelf.named(name).cancel(graph)
