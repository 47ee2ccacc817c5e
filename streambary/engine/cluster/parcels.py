"""Arguments and results on their way between driver and workers. A block that a keeper has stays there."""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from streambary.engine.cluster.image import lined_up, parted
from streambary.engine.cluster.keeper import Key
from streambary.store import BlockStore, Stored
from streambary.store.refs import Ref

# What makes a block of each handle in the parcel that this thread is opening.
_opening: ContextVar[Callable[[Handle], Held]] = ContextVar("opening")


class Handle(NamedTuple):
    """What travels in place of a block: its keeper's name, its key there, and its copy in the store."""

    keeper: str
    key: Key
    nbytes: int
    stored: Stored | None


class Held(Ref):
    """A block on a keeper's shelf. Each side has its own way to load one."""

    def __init__(self, handle: Handle, home: BlockStore) -> None:
        super().__init__(None, handle.stored, home)
        self.keeper, self.key, self.nbytes = handle.keeper, handle.key, handle.nbytes

    def only(self, *names: str) -> Ref:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Outside a parcel, as in a result that a user pickles, it is a block like any other."""
        return Ref, (None if self.stored else self.load(), self.stored, self.home)


@dataclass(frozen=True)
class Parcel:
    """`keepers` are those whose blocks it names.

    The arrays that would make it too large are in the store, as `buffers` of these `sizes`.
    """

    pickled: bytes
    keepers: frozenset[str]
    buffers: Ref | None = None
    sizes: tuple[int, ...] = ()

    @classmethod
    def of(cls, content: Any, home: BlockStore | None = None, large: float = np.inf) -> Parcel:
        apart: list[np.ndarray] = []
        size = 0

        def in_band(buffer: pickle.PickleBuffer) -> bool:
            nonlocal size
            if size + buffer.raw().nbytes > large:
                apart.append(np.frombuffer(buffer.raw(), np.uint8))
                return False
            size += buffer.raw().nbytes
            return True

        packer = _Packer(file := io.BytesIO(), protocol=5, buffer_callback=in_band)
        packer.keepers = set()
        packer.dump(content)
        stored = home.write({"bytes": np.concatenate([*lined_up(apart)])}) if home and apart else None
        buffers = Ref(None, stored, home) if stored else None
        return cls(file.getvalue(), frozenset(packer.keepers), buffers, tuple(map(len, apart)))

    def open(self, held: Callable[[Handle], Held]) -> Any:
        buffers = parted(self.buffers.load()["bytes"], self.sizes) if self.buffers else ()
        token = _opening.set(held)
        try:
            return pickle.loads(self.pickled, buffers=buffers)
        finally:
            _opening.reset(token)


class _Packer(cloudpickle.Pickler):
    keepers: set[str]

    def reducer_override(self, thing: Any) -> Any:
        """Unlike `persistent_id`, this is not called for each number and string."""
        if not isinstance(thing, Held):
            return super().reducer_override(thing)
        self.keepers.add(thing.keeper)
        return _held, (thing.keeper, thing.key, thing.nbytes, thing.stored)


def _held(*fields: Any) -> Held:
    return _opening.get()(Handle(*fields))
