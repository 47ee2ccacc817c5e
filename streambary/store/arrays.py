"""One zarr v3 array: uncompressed chunks, each a run of the C-ordered data followed by its CRC-32C.

In this form a chunk moves between the array's memory and its file without a copy, so it is written here
straight from the zarr specification. The tests hold the files to those that the zarr library writes.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import google_crc32c
import numpy as np

from streambary import paged
from streambary.errors import InputError, StoreError
from streambary.store.backend import Backend
from streambary.store.metadata import METADATA, from_json, to_json

CHUNK_BYTES = 4 * 2**20

_DTYPES = frozenset(
    {"bool", "float16", "float32", "float64", "complex64", "complex128"}
    | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
)
_CRC_BYTES = 4


class Damage(StoreError):
    """Something in the store is missing, or is not what was written."""


@dataclass(frozen=True, slots=True)
class Field:
    """What one stored array must be. `crc32c` is taken over its chunks' checksums, in order."""

    name: str
    dtype: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    crc32c: int

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    @property
    def chunk_nbytes(self) -> int:
        return math.prod(self.chunks) * np.dtype(self.dtype).itemsize


def array_metadata(field: Field, dims: Sequence[str] | None = None) -> dict[str, Any]:
    dtype = np.dtype(field.dtype)
    order = {"configuration": {"endian": "little"}} if dtype.itemsize > 1 else {}
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(field.shape),
        "data_type": field.dtype,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(field.chunks)}},
        # Dots keep an array in one folder, so there is less to make and to sync.
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": {"b": False, "f": 0.0, "c": [0.0, 0.0]}.get(dtype.kind, 0),
        "codecs": [{"name": "bytes", **order}, {"name": "crc32c"}],
        "attributes": {},
    }
    if dims is not None:
        metadata["dimension_names"] = list(dims)
    return metadata


def write_array(
    backend: Backend, group: str, name: str, array: np.ndarray, dims: Sequence[str] | None = None
) -> Field:
    if not isinstance(name, str) or not re.fullmatch(r"(?!__|zarr\.json$)\w[\w.-]*", name):
        raise InputError(
            f"Cannot store an array under the name {name!r}. "
            "Use letters, digits, '_', '-' and '.', and none of the names that zarr reserves."
        )
    array = np.asarray(array)
    dtype = array.dtype.name
    if dtype not in _DTYPES:
        raise InputError(f"Cannot store {name!r} with dtype {array.dtype}. Convert it to numbers or bool.")
    field = Field(name, dtype, array.shape, _chunk_shape(array.shape, array.itemsize), 0)
    folder = f"{group}/{name}"
    backend.make_folder(folder)
    backend.put(f"{folder}/{METADATA}", to_json(array_metadata(field, dims)))
    total, is_paged = 0, paged.is_paged(array)
    for key, region, _ in _chunks(field):
        data = _bytes_of(np.ascontiguousarray(array[region], array.dtype.newbyteorder("<")))
        padding = bytes(field.chunk_nbytes - data.size)
        checksum = _checksum(data, padding)
        backend.put(f"{folder}/{key}", data.data, padding, checksum)
        total = google_crc32c.extend(total, checksum)
        if is_paged:
            paged.release()
    return replace(field, crc32c=total)


def read_array(
    backend: Backend, group: str, field: Field, empty: Callable[..., np.ndarray] = np.empty
) -> np.ndarray:
    array = empty(field.shape, np.dtype(field.dtype).newbyteorder("<"))
    check_array(backend, group, field, into=_bytes_of(array))
    return array.astype(field.dtype, copy=False)


def check_array(
    backend: Backend,
    group: str,
    field: Field,
    *,
    dims: Sequence[str] | None = None,
    into: np.ndarray | None = None,
) -> None:
    """Raise Damage unless the array is as written. Its bytes go `into` a buffer, or are dropped."""
    folder = f"{group}/{field.name}"
    if from_json(backend.get(f"{folder}/{METADATA}")) != array_metadata(field, dims):
        raise Damage(f"{folder}/{METADATA} is missing or altered")
    buffer = np.empty(field.chunk_nbytes, np.uint8) if into is None else into
    start, total, is_paged = 0, 0, paged.is_paged(buffer)
    for key, _, size in _chunks(field):
        data = buffer[start : start + size]
        tail = backend.get_into(f"{folder}/{key}", data.data, field.chunk_nbytes - size + _CRC_BYTES)
        if tail is None:
            raise Damage(f"{folder}/{key} is missing or has the wrong length")
        checksum = _checksum(data, tail[:-_CRC_BYTES])
        if checksum != tail[-_CRC_BYTES:]:
            raise Damage(f"{folder}/{key} fails its checksum")
        total = google_crc32c.extend(total, checksum)
        if into is not None:
            start += size
        if is_paged:
            paged.release()
    if total != field.crc32c:
        raise Damage(f"{folder} holds chunks that were swapped or replaced")


def group_keys(group: str, fields: Sequence[Field]) -> Iterator[str]:
    """Every file and folder of a group of arrays."""
    for field in fields:
        folder = f"{group}/{field.name}"
        yield from (f"{folder}/{key}" for key, _, _ in _chunks(field))
        yield from (f"{folder}/{METADATA}", folder)
    yield from (f"{group}/{METADATA}", group)


def _chunk_shape(shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    """Ones, one split axis, then whole axes, so that a chunk is contiguous."""
    chunks, room = [], max(1, CHUNK_BYTES // itemsize)
    for length in reversed(shape):
        length = max(length, 1)
        # Even pieces, because zarr pads the last chunk to full size.
        pieces = -(-length // room)
        chunks.append(-(-length // pieces))
        room = room // length if pieces == 1 else 1
    return tuple(reversed(chunks))


def _chunks(field: Field) -> Iterator[tuple[str, tuple[slice, ...], int]]:
    """Each chunk's key, region and size in bytes without padding, in C order."""
    if 0 in field.shape:
        return
    itemsize = np.dtype(field.dtype).itemsize
    axes = [
        [(f".{start // step}", slice(start, min(start + step, length))) for start in range(0, length, step)]
        for length, step in zip(field.shape, field.chunks, strict=True)
    ]
    for cell in itertools.product(*axes):
        region = tuple(span for _, span in cell)
        size = itemsize * math.prod(span.stop - span.start for span in region)
        yield "c" + "".join(index for index, _ in cell), region, size


def _bytes_of(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint8)


def _checksum(data: Any, padding: bytes) -> bytes:
    return google_crc32c.extend(google_crc32c.value(data), padding).to_bytes(_CRC_BYTES, "little")
