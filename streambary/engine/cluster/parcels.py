"""Arguments and results on their way between driver and workers. A block that a keeper has stays there."""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from streambary.engine.cluster.keeper import Key
from streambary.store import BlockStore, Stored
from streambary.store.refs import Ref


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
    """`keepers` are those whose blocks it names. Its large arrays are `buffers` in the store."""

    pickled: bytes
    keepers: frozenset[str]
    buffers: Ref | None = None

    @classmethod
    def of(cls, content: Any, home: BlockStore | None = None, large: float = np.inf) -> Parcel:
        apart: dict[str, np.ndarray] = {}

        def in_band(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes > large:
                apart[f"part{len(apart)}"] = np.frombuffer(buffer.raw(), np.uint8)
            return buffer.raw().nbytes <= large

        packer = _Packer(file := io.BytesIO(), protocol=5, buffer_callback=in_band)
        packer.keepers = set()
        packer.dump(content)
        buffers = Ref(None, home.write(apart), home) if home and apart else None
        return cls(file.getvalue(), frozenset(packer.keepers), buffers)

    def open(self, held: Callable[[Handle], Held]) -> Any:
        buffers = self.buffers.load().values() if self.buffers else ()
        opener = _Opener(io.BytesIO(self.pickled), buffers=buffers)
        opener.held = held
        return opener.load()


class _Packer(cloudpickle.Pickler):
    keepers: set[str]

    def persistent_id(self, thing: Any) -> Handle | None:
        if not isinstance(thing, Held):
            return None
        self.keepers.add(thing.keeper)
        return Handle(thing.keeper, thing.key, thing.nbytes, thing.stored)


class _Opener(pickle.Unpickler):
    held: Callable[[Handle], Held]

    def persistent_load(self, handle: Handle) -> Held:
        return self.held(handle)
