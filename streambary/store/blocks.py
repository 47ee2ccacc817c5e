"""Blocks: immutable groups of arrays that any thread or process writes and reads without a lock."""

from __future__ import annotations

import os
import uuid
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from streambary import paged
from streambary.store.arrays import Damage, Field, check_array, read_array, write_array
from streambary.store.backend import Backend, Url, open_backend
from streambary.store.layout import BLOCKS, ensure_group
from streambary.store.local import LocalBackend
from streambary.store.metadata import EMPTY_GROUP, METADATA

Arrays = dict[str, np.ndarray]

_BYTES = "bytes"


class DamagedBlock(Damage):
    """A block is missing, or is not what its handle says was written."""


@dataclass(frozen=True, slots=True)
class Stored:
    """The handle to one block. It names no location, so it stays good when the store moves."""

    name: str
    fields: tuple[Field, ...]

    @property
    def nbytes(self) -> int:
        """The size of the arrays in memory."""
        return sum(field.nbytes for field in self.fields)


def block_key(name: str) -> str:
    return f"{BLOCKS}/{name}"


def check_block(backend: Backend, stored: Stored) -> None:
    """Raise Damage if reading the block would fail, holding one chunk at a time."""
    for field in stored.fields:
        check_array(backend, block_key(stored.name), field)


class BlockStore:
    """The blocks of the store at `url`, a folder that must exist by the time of the first write."""

    def __init__(self, url: Url | Backend) -> None:
        self._backend = open_backend(url) if isinstance(url, str | os.PathLike) else url

    def __repr__(self) -> str:
        return f"BlockStore({self.url!r})"

    @property
    def url(self) -> str:
        return self._backend.url

    def write(self, arrays: Mapping[str, np.ndarray]) -> Stored:
        """Write a new block. It is synced only when a commit names it."""
        backend, name = self._backend, uuid.uuid4().hex
        group = block_key(name)
        ensure_group(backend, BLOCKS)
        with backend.removed_on_failure(group):
            backend.make_folder(group)
            backend.put(f"{group}/{METADATA}", EMPTY_GROUP)
            fields = tuple(write_array(backend, group, key, array) for key, array in arrays.items())
        return Stored(name, fields)

    def read(self, stored: Stored, empty: Callable[..., np.ndarray] = np.empty) -> Arrays:
        """The block's arrays, checked, writable and C-contiguous."""
        group = block_key(stored.name)
        try:
            return {field.name: read_array(self._backend, group, field, empty) for field in stored.fields}
        except Damage as damage:
            raise DamagedBlock(
                f"A block of the store at {self.url} is damaged: {damage}. "
                "Resume from an intact checkpoint, or restore the store from a copy."
            ) from None

    def write_bytes(self, pieces: Iterable[np.ndarray], size: int) -> Stored:
        """A block for `mapped_bytes`, which no commit may name. In a folder it is one plain file."""
        if not isinstance(self._backend, LocalBackend):
            return self.write({_BYTES: paged.joined(pieces, (size,), np.uint8)})
        stored = self.write({})
        self._backend.put_all(f"{block_key(stored.name)}/{_BYTES}", (piece.data for piece in pieces))
        return stored

    def mapped_bytes(self, stored: Stored) -> np.ndarray:
        if isinstance(self._backend, LocalBackend):
            return self._backend.mapped(f"{block_key(stored.name)}/{_BYTES}")
        return self.read(stored, paged.empty)[_BYTES]

    def delete(self, stored: Stored) -> None:
        """Delete the block, if it is still there."""
        self._backend.remove(block_key(stored.name))

    def free_bytes(self) -> int | None:
        """The room left for the store; None if there is no telling."""
        return self._backend.free_bytes()
