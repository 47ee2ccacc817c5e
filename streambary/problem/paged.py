"""Large arrays over the atoms, kept in unnamed temporary files.

A task touches only its own chunk of them, so the system reads them in and lets them go chunk by chunk.
"""

from __future__ import annotations

import contextlib
import math
import mmap
import os
import tempfile
import weakref
from collections.abc import Iterable
from typing import Any

import numpy as np

# The masses of two million atoms. Smaller arrays take less than a task does.
PAGED_BYTES = 16_000_000
# Each map holds a file descriptor, of which macOS allows a process 256.
MOST_MAPS = 128

_maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()


def empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """In memory if it is small, or if the temporary folder has no room."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size >= max(PAGED_BYTES, 1) and len(_maps) < MOST_MAPS:
        with contextlib.suppress(OSError), tempfile.TemporaryFile(prefix="streambary-") as file:
            # The room is claimed now, since a write to a map on a full disk would end the process.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            else:
                file.writelines(bytes(min(1 << 20, size - at)) for at in range(0, size, 1 << 20))
                file.flush()
            _maps.add(mapped := mmap.mmap(file.fileno(), size))
            return np.ndarray(shape, dtype, mapped)
    return np.empty(shape, dtype)


def joined(chunks: Iterable[np.ndarray], shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Their concatenation, with only one of them resident at a time."""
    array, first = empty(shape, dtype), 0
    for chunk in chunks:
        array[first : first + len(chunk)] = chunk
        first += len(chunk)
        if array.base is not None:
            release()
    return array


def kept(array: np.ndarray) -> np.ndarray:
    """The array itself if it is small or paged already, and otherwise a paged copy."""
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if array.nbytes < PAGED_BYTES or isinstance(owner, mmap.mmap):
        return array
    return joined([array], array.shape, array.dtype)


def release() -> None:
    """Take the pages out of the process's resident memory. They come back when they are next read."""
    if hasattr(mmap, "MADV_DONTNEED"):
        with contextlib.suppress(RuntimeError):  # Another thread has just added a map.
            for mapped in list(_maps):
                mapped.madvise(mmap.MADV_DONTNEED)
