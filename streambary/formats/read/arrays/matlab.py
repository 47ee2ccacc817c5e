"""MATLAB's .mat files. Arrays keep the shape that MATLAB shows."""

import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from streambary.formats.read.arrays.stored import Contents, Lazy, Stored, require_numbers
from streambary.formats.read.limits import require_memory

_NUMERIC = {"double", "single", "logical", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))}
# The bytes of a value, by the format's number for its type.
_WIDTHS = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}
_COMPRESSED, _COMPLEX, _DENSE_CLASSES = 15, 0x800, range(6, 16)


@contextmanager
def open_matlab(path: Path) -> Iterator[Contents]:
    import h5py
    from scipy import io

    if not h5py.is_hdf5(path):
        with path.open("rb") as stream:
            old = io.matlab.matfile_version(stream)[0] == 0
        shapes = {n: shape for n, shape, kind in io.whosmat(path) if kind in _NUMERIC} if old else _scan(path)

        def load(name: str) -> Stored:
            mend = "Save it with -v7.3, which is read in parts."
            require_memory(16 * math.prod(shapes[name]), f"{path}, array {name!r}", mend)

            def read(key: tuple[slice, ...]) -> np.ndarray:
                return io.loadmat(path, variable_names=[name])[name][key]

            require_numbers(np.dtype(float), shapes[name], f"{path}, array {name!r}")
            return Stored(Lazy(shapes[name], read), chunks=shapes[name], matlab=True)

        yield Contents("MATLAB", list(shapes), load, _vectors(shapes))
        return
    with h5py.File(path, "r") as file:
        arrays = {
            name: node
            for name in file
            if isinstance(node := file[name], h5py.Dataset)
            and np.bytes_(node.attrs.get("MATLAB_class", "double")).decode() in _NUMERIC
            and not node.attrs.get("MATLAB_empty")
        }

        def transposed(name: str) -> Stored:
            array = arrays[name]
            require_numbers(array.dtype, array.shape, f"{path}, array {name!r}")
            data = Lazy(array.shape[::-1], lambda key: array[key[::-1]].T)
            return Stored(data, chunks=array.chunks and array.chunks[::-1], matlab=True)

        yield Contents("MATLAB", list(arrays), transposed, _vectors({n: a.shape for n, a in arrays.items()}))


def _vectors(shapes: dict[str, tuple[int, ...]]) -> frozenset[str]:
    return frozenset(name for name, shape in shapes.items() if sum(n > 1 for n in shape) < 2)


def _scan(path: Path) -> dict[str, tuple[int, ...]]:
    """The shapes of the real, dense arrays. SciPy trusts these headers, and crashes on a wrong type."""
    shapes, size = {}, path.stat().st_size
    with path.open("rb") as stream:
        order = "<" if stream.read(128)[126:] == b"IM" else ">"
        while tag := stream.read(8):
            kind, length = struct.unpack(order + "II", tag)
            if (end := stream.tell() + length) > size:
                raise ValueError("it is cut short")
            head = stream.read(min(length, 4096))
            if kind == _COMPRESSED:
                head = zlib.decompressobj().decompress(head, 4096)[8:]
            stream.seek(end)
            (flags,) = struct.unpack_from(order + "I", head, 8)
            if flags & 0xFF not in _DENSE_CLASSES or flags & _COMPLEX:
                continue
            parts = _elements(head[16:], order)
            (_, _, sizes), (_, _, text), (kind, length, _) = next(parts), next(parts), next(parts)
            shape = tuple(np.frombuffer(sizes, order + "i4").tolist())
            if kind not in _WIDTHS or min(shape) < 0 or length != math.prod(shape) * _WIDTHS[kind]:
                raise ValueError("an array does not match its header")
            if text:
                shapes[text.decode("latin1")] = shape
    return shapes


def _elements(head: bytes, order: str) -> Iterator[tuple[int, int, bytes]]:
    """The type, length and first bytes of each element. Short ones share a word with their tag."""
    while True:
        kind, length = struct.unpack_from(order + "II", head)
        if kind >> 16:
            yield kind & 0xFFFF, kind >> 16, head[4 : 4 + (kind >> 16)]
            head = head[8:]
        else:
            yield kind, length, head[8 : 8 + length]
            head = head[8 + length + -length % 8 :]
