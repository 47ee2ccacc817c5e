"""The problem as the driver has prepared it, levels and all, so that no worker repeats that work.

Workers map it from the store, and so read only the pages that their own blocks touch.
"""

from __future__ import annotations

import hashlib
import mmap
import pickle
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import cloudpickle
import numpy as np

from streambary import paged
from streambary.errors import StoreError
from streambary.problem.problem import Problem
from streambary.store import BlockStore, Stored

_SIZE = np.dtype("<i8")


@dataclass(frozen=True)
class Image:
    """It holds a head of `length` bytes, and then `count` arrays. The head has their sizes, and a pickle.

    Others may write to a store, so the head is unpickled only if it has the `digest` that came by Dask.
    """

    stored: Stored
    length: int
    count: int
    digest: bytes

    @classmethod
    def of(cls, problem: Problem, home: BlockStore) -> Image:
        buffers: list[pickle.PickleBuffer] = []

        def in_band(buffer: pickle.PickleBuffer) -> bool:
            if is_large := buffer.raw().nbytes > mmap.PAGESIZE:
                buffers.append(buffer)
            return not is_large

        pickled = cloudpickle.dumps(problem, protocol=5, buffer_callback=in_band)
        arrays = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]
        head = np.array([len(array) for array in arrays], _SIZE).tobytes() + pickled
        arrays.insert(0, np.frombuffer(head, np.uint8))
        stored = home.write_bytes(lined_up(arrays), sum(_padded(len(array)) for array in arrays))
        return cls(stored, len(head), len(buffers), hashlib.sha256(head).digest())

    def open(self, home: BlockStore) -> Problem:
        data = home.mapped_bytes(self.stored)
        head = data[: self.length].tobytes()
        if hashlib.sha256(head).digest() != self.digest:
            raise StoreError(f"The workers' copy of the problem in {home.url} has been altered. Run again.")
        buffers = parted(data[_padded(self.length) :], np.frombuffer(head, _SIZE, self.count).tolist())
        problem: Problem = pickle.loads(head[self.count * _SIZE.itemsize :], buffers=buffers)
        return problem


def lined_up(arrays: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Their bytes in pieces, padded so that each array begins on a line of the cache."""
    for array in arrays:
        yield from paged.pieces(array)
        yield np.zeros(-len(array) % paged.LINE, np.uint8)


def parted(data: np.ndarray, sizes: Iterable[int]) -> Iterator[np.ndarray]:
    """The arrays of these sizes that were `lined_up`."""
    first = 0
    for size in sizes:
        yield data[first : first + size]
        first += _padded(size)


def _padded(size: int) -> int:
    return size + -size % paged.LINE
