"""Blocks that stay in a worker's memory until a checkpoint, or another process, needs them."""

from __future__ import annotations

import asyncio
import uuid
import weakref
from collections.abc import Iterable
from concurrent.futures import Future
from typing import Any

from streambary.store import BlockStore, Stored
from streambary.store.refs import Arrays, BlocksLost, Ref

# On a worker: each run's blocks by key. On the driver: how to have a worker write some of them.
_held: dict[str, dict[str, Arrays]] = {}
writers: dict[str, Any] = {}
# One handle for each block in a process, so that the driver knows which blocks it has let go.
_handles: weakref.WeakValueDictionary[str, Held] = weakref.WeakValueDictionary()


class Held(Ref):
    """A handle to a block of the run `token`, which the worker at `address` has."""

    def __init__(self, token: str, key: str, address: str, nbytes: int, home: BlockStore) -> None:
        super().__init__(None, None, home)
        self.token, self.key, self.address, self.nbytes = token, key, address, nbytes

    def load(self) -> Arrays:
        if (here := _held.get(self.token, {}).get(self.key)) is not None:
            return here
        if self.arrays is not None or self.stored:
            return super().load()
        assert self.home
        return self.home.read(self._written())

    def save(self, home: BlockStore) -> Stored:
        self.stored = self.stored or self._written()
        return self.stored

    def _written(self) -> Stored:
        assert self.home
        if self.token in writers:
            return writers[self.token]([self])[self.key]
        try:
            reply = call(
                this_worker(),
                self.address,
                "streambary_write",
                token=self.token,
                keys=[self.key],
                home=self.home,
            )
            return reply.result()[self.key]
        except (OSError, KeyError):
            raise BlocksLost from None

    def __reduce__(self) -> tuple[Any, ...]:
        return _handle, (self.token, self.key, self.address, self.nbytes, self.home, self.stored)


def _handle(token: str, key: str, address: str, nbytes: int, home: BlockStore, stored: Stored | None) -> Held:
    handle = _handles.setdefault(key, Held(token, key, address, nbytes, home))
    # A worker's own copy in the store is unknown to the driver, whose next sweep deletes it.
    handle.stored = (handle.stored or stored) if token in writers else stored
    return handle


def hold(token: str, arrays: Arrays, home: BlockStore, worker: Any) -> Held:
    key = uuid.uuid4().hex
    worker.handlers["streambary_write"] = _serve_write
    _held.setdefault(token, {})[key] = arrays
    return _handle(token, key, worker.address, sum(a.nbytes for a in arrays.values()), home, None)


def live(token: str) -> list[Held]:
    return [handle for handle in list(_handles.values()) if handle.token == token]


async def write(token: str, keys: Iterable[str], home: BlockStore) -> dict[str, Stored]:
    """Those of the blocks that this worker has. Off its event loop, which must go on answering."""
    here = _held.get(token, {})
    return await asyncio.to_thread(lambda: {key: home.write(here[key]) for key in keys if key in here})


def keep(token: str, keys: set[str]) -> None:
    """Drop the run's other blocks."""
    here = _held.get(token, {})
    for key in here.keys() - keys:
        del here[key]
    if not here:
        _held.pop(token, None)


async def _serve_write(token: str, keys: list[str], home: BlockStore) -> Any:
    from distributed.protocol import to_serialize

    return to_serialize(await write(token, keys, home))


def call(worker: Any, address: str, handler: str, **arguments: Any) -> Future[Any]:
    """From a task, call a handler of another worker."""
    from distributed.protocol import to_serialize

    async def send() -> Any:
        packed = {name: to_serialize(value) for name, value in arguments.items()}
        return await getattr(worker.rpc(address), handler)(**packed)

    return asyncio.run_coroutine_threadsafe(send(), worker.loop.asyncio_loop)


def this_worker() -> Any:
    """Also for the threads that a task starts."""
    from distributed import Worker, get_worker

    try:
        return get_worker()
    except ValueError:
        return next(iter(Worker._instances))
