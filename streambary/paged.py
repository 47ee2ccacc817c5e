"""Large arrays, kept in unnamed temporary files.

A task touches only its own chunk of them, so the system reads them in and lets them go chunk by chunk.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import mmap
import os
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

# The masses of two million atoms. Smaller arrays take less than a task does.
PAGED_BYTES = 16_000_000
# Each map holds a file descriptor, of which macOS allows a process 256.
MOST_MAPS = 128
# Entries that are worked on at once.
RUN = 2**21
# The most that scattered reads of one array page in at a time.
WINDOW_BYTES = 2**26
# Arrays in a room begin on a line of the cache.
LINE = 64

_maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()


def empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """In memory if it is small, or if the temporary folder has no room."""
    mapped = _mapped(size) if (size := math.prod(shape) * np.dtype(dtype).itemsize) >= PAGED_BYTES else None
    if mapped is None:
        return np.empty(shape, dtype)
    _maps.add(mapped)
    return np.ndarray(shape, dtype, mapped)


def zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    array = empty(shape, dtype)
    if not is_paged(array):
        array.fill(0)
    return array


def full(size: int, value: float) -> np.ndarray:
    array = empty((size,), float)
    for piece in pieces(array):
        piece.fill(value)
    return array


def _mapped(size: int) -> mmap.mmap | None:
    if size and len(_maps) < MOST_MAPS:
        with contextlib.suppress(OSError), tempfile.TemporaryFile(prefix="streambary-") as file:
            # The room is claimed now, since a write to a map on a full disk would end the process.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            else:
                file.writelines(bytes(min(1 << 20, size - at)) for at in range(0, size, 1 << 20))
                file.flush()
            return mmap.mmap(file.fileno(), size)
    return None


def from_file(path: str) -> np.ndarray:
    """Its bytes. Kernels take them for writable, but the file is never written."""
    with open(path, "rb") as file:
        _maps.add(mapped := mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    return np.ndarray(len(mapped), np.uint8, mapped)


def is_paged(array: np.ndarray) -> bool:
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return isinstance(owner, mmap.mmap)


def runs(count: int, width: int = 1) -> Iterator[slice]:
    """Of so many lines of `width` entries, a few megabytes at a time. The pages go between them."""
    step = max(RUN // max(width, 1), 1)
    for first in range(0, max(count, 1), step):
        yield slice(first, min(first + step, count))
        if count > step:
            release()


def pieces(array: np.ndarray) -> Iterator[np.ndarray]:
    """Its `runs` along the first axis."""
    if array.size <= RUN:
        return iter([array])
    return (array[own] for own in runs(len(array), math.prod(array.shape[1:])))


def computed(
    function: Callable[[np.ndarray], np.ndarray], array: np.ndarray, dtype: Any = float
) -> np.ndarray:
    """function(array), for one that works entry by entry."""
    if array.size <= RUN:
        return np.asarray(function(array), dtype)
    return joined(map(function, pieces(array)), array.shape, dtype)


def total(array: np.ndarray) -> float:
    if array.size <= RUN:
        return float(array.sum())
    return float(np.sum([piece.sum() for piece in pieces(array)]))


def group_sums(group: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """np.bincount(group, values, size)."""
    if len(group) <= RUN:
        return np.bincount(group, values, size)
    sums = zeros((size,), float)
    for own in runs(len(group)):
        np.add.at(sums, group[own], values[own])
    return sums


def largest(array: np.ndarray) -> float:
    return float(np.max([piece.max() for piece in pieces(array)]))


def count_nonzero(array: np.ndarray) -> int:
    return int(sum(map(np.count_nonzero, pieces(array))))


def joined(chunks: Iterable[np.ndarray], shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Their concatenation, with only one of them or one run resident at a time."""
    array, first, released = empty(shape, dtype), 0, 0
    for chunk in chunks:
        array[first : first + len(chunk)] = chunk
        first += len(chunk)
        if (2 * array[released:first].size >= RUN or first == len(array)) and is_paged(array):
            release()
            released = first
    return array


def take(array: np.ndarray, places: slice | np.ndarray) -> np.ndarray:
    """array[places], with only a window of a large array resident, however scattered they are."""
    if isinstance(places, slice):
        return array[places]
    if array.nbytes <= WINDOW_BYTES or not is_paged(array):
        return array.take(places, axis=0)
    found = np.empty((len(places), *array.shape[1:]), array.dtype)
    for own in _by_window(array, places):
        found[own] = array.take(places[own], axis=0)
    return found


def put(array: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    """array[places] = values, in the same way."""
    for own in _by_window(array, places) if array.nbytes > WINDOW_BYTES else [slice(None)]:
        array[places[own]] = values[own]


def _by_window(array: np.ndarray, places: np.ndarray) -> Iterator[np.ndarray]:
    window = places // max(WINDOW_BYTES // array[:1].nbytes, 1)
    for number in np.flatnonzero(np.bincount(window)).tolist():
        yield np.flatnonzero(window == number)
        release()


def kept(array: np.ndarray) -> np.ndarray:
    """The array itself if it is small or paged already, and otherwise a paged copy."""
    if array.nbytes < PAGED_BYTES or is_paged(array):
        return array
    return joined(pieces(array), array.shape, array.dtype)


def release() -> None:
    """Take the pages out of the process's resident memory. They come back when they are next read."""
    with contextlib.suppress(RuntimeError):  # Another thread has just added a map.
        for mapped in list(_maps):
            _drop(mapped, 0, len(mapped))


def _drop(mapped: mmap.mmap, first: int, stop: int) -> None:
    if hasattr(mmap, "MADV_DONTNEED") and first < stop:
        mapped.madvise(mmap.MADV_DONTNEED, first, stop - first)


class Room:
    """A stretch of a file, for arrays that are used together. Those beyond its size are in memory."""

    def __init__(self, mapped: mmap.mmap, first: int, stop: int) -> None:
        self._mapped, self._first, self._used, self._stop = mapped, first, first, stop

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        first, size = self._used, math.prod(shape) * np.dtype(dtype).itemsize
        if not 0 < size <= self._stop - first:
            return np.zeros(shape, dtype)
        self._used += size + -size % LINE
        return np.ndarray(shape, dtype, self._mapped, first)

    def copy(self, array: np.ndarray) -> np.ndarray:
        found = self.zeros(array.shape, array.dtype)
        found[...] = array
        return found

    def release(self) -> None:
        _drop(self._mapped, self._first, self._used)


def rooms(sizes: Sequence[int]) -> list[Room] | None:
    """None if the temporary folder cannot hold them."""
    edges = [0, *itertools.accumulate(size + -size % mmap.ALLOCATIONGRANULARITY for size in sizes)]
    mapped = _mapped(edges[-1])
    return None if mapped is None else [Room(mapped, *own) for own in itertools.pairwise(edges)]
