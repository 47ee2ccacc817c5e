"""MATLAB's .mat files. Arrays keep the shape that MATLAB shows."""

import itertools
import math
import struct
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from streambary.errors import InputError
from streambary.formats.read.arrays.stored import Contents, Lazy, Stored, require_numbers
from streambary.formats.read.limits import require_memory

_NUMERIC = {"double", "single", "logical", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))}
# NumPy's types, by the format's numbers.
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CELL, _COMPRESSED, _COMPLEX, _DENSE_CLASSES = 1, 15, 0x800, range(6, 16)


@contextmanager
def open_matlab(path: Path) -> Iterator[Contents]:
    import h5py
    from scipy import io

    if not h5py.is_hdf5(path):
        with path.open("rb") as stream:
            old = io.matlab.matfile_version(stream)[0] == 0
        shapes, cells = (
            ({n: s for n, s, kind in io.whosmat(path) if kind in _NUMERIC}, {}) if old else _scan(path)
        )

        def load(name: str) -> Stored:
            if name in cells:
                return _cell_array(_cells(path, *cells[name]), f"{path}, array {name!r}")
            mend = "Save it with -v7.3, which is read in parts."
            require_memory(16 * math.prod(shapes[name]), f"{path}, array {name!r}", mend)

            def read(key: tuple[slice, ...]) -> np.ndarray:
                return io.loadmat(path, variable_names=[name])[name][key]

            require_numbers(np.dtype(float), shapes[name], f"{path}, array {name!r}")
            return Stored(Lazy(shapes[name], read), chunks=shapes[name], matlab=True)

        yield Contents("MATLAB", [*shapes, *cells], load, _minor(shapes, cells))
        return
    with h5py.File(path, "r") as file:
        arrays = {
            name: node
            for name in file
            if isinstance(node := file[name], h5py.Dataset)
            and np.bytes_(node.attrs.get("MATLAB_class", "double")).decode() in _NUMERIC
            and not node.attrs.get("MATLAB_empty")
        }

        lists = {
            name: node
            for name in file
            if isinstance(node := file[name], h5py.Dataset) and h5py.check_ref_dtype(node.dtype)
        }

        def cell(reference: Any) -> np.ndarray | None:
            node = file[reference]
            kind = np.bytes_(node.attrs.get("MATLAB_class", "double")).decode()
            if not isinstance(node, h5py.Dataset) or kind not in _NUMERIC or node.attrs.get("MATLAB_empty"):
                return None
            require_memory(16 * node.size, path, "Save smaller cells.")
            return node[...].T

        def transposed(name: str) -> Stored:
            if name in lists:
                return _cell_array(list(map(cell, lists[name][...].ravel())), f"{path}, array {name!r}")
            array = arrays[name]
            require_numbers(array.dtype, array.shape, f"{path}, array {name!r}")
            data = Lazy(array.shape[::-1], lambda key: array[key[::-1]].T)
            return Stored(data, chunks=array.chunks and array.chunks[::-1], matlab=True)

        minor = _minor({name: array.shape for name, array in arrays.items()}, lists)
        yield Contents("MATLAB", list({**arrays, **lists}), transposed, minor)


def _minor(shapes: dict[str, tuple[int, ...]], cells: Collection[str]) -> frozenset[str]:
    """Vectors. Beside a matrix, cell arrays too, which then mostly hold its labels."""
    vectors = frozenset(name for name, shape in shapes.items() if sum(n > 1 for n in shape) < 2)
    return vectors.union(cells if len(vectors) < len(shapes) else ())


def _cell_array(parts: Sequence[np.ndarray | None], label: str) -> Stored:
    found = []
    for m, part in enumerate(parts):
        if part is None:
            raise InputError(
                f"{label}: cell {m + 1} holds no array of real numbers. Put one measure in each."
            )
        require_numbers(part.dtype, part.shape, f"{label}, cell {m + 1}")
        found.append(part)
    require_numbers(np.dtype(float), (len(found),), label)
    return Stored(np.empty(len(found)), parts=found)


def _cells(path: Path, start: int, order: str) -> list[np.ndarray | None]:
    """A cell array's contents, read here because SciPy would trust their headers."""
    with path.open("rb") as stream:
        stream.seek(start)
        kind, length = struct.unpack(order + "II", stream.read(8))
        body = stream.read(length)
    if kind == _COMPRESSED:
        (length,) = struct.unpack(order + "4xI", zlib.decompressobj().decompress(body, 8))
        require_memory(4 * length, path, "Save it with -v7.3, which is read in parts.")
        body = zlib.decompressobj().decompress(body, length + 8)[8:]
    elements = _elements(memoryview(body)[16:], order)
    found: list[np.ndarray | None] = []
    (_, _, sizes), _ = next(elements), next(elements)
    for _, length, cell in itertools.islice(elements, math.prod(np.frombuffer(sizes, order + "i4").tolist())):
        flags = struct.unpack_from(order + "I", cell, 8)[0] if length else 0
        if flags & 0xFF not in _DENSE_CLASSES or flags & _COMPLEX:
            found.append(None)
            continue
        (_, _, sizes), _, (kind, _, values) = itertools.islice(_elements(cell[16:], order), 3)
        shape = np.frombuffer(sizes, order + "i4").tolist()
        found.append(np.frombuffer(values, order + _TYPES[kind]).reshape(shape, order="F"))
    return found


def _scan(path: Path) -> tuple[dict[str, tuple[int, ...]], dict[str, tuple[int, str]]]:
    """The shapes of the real, dense arrays, and where each cell array starts, with its byte order.

    SciPy trusts these headers, and crashes on a wrong type.
    """
    shapes, cells, size = {}, {}, path.stat().st_size
    with path.open("rb") as stream:
        order = "<" if stream.read(128)[126:] == b"IM" else ">"
        while tag := stream.read(8):
            kind, length = struct.unpack(order + "II", tag)
            if (end := stream.tell() + length) > size:
                raise ValueError("it is cut short")
            start, head = stream.tell() - 8, stream.read(min(length, 4096))
            if kind == _COMPRESSED:
                head = zlib.decompressobj().decompress(head, 4096)[8:]
            stream.seek(end)
            (flags,) = struct.unpack_from(order + "I", head, 8)
            if flags & 0xFF == _CELL:
                _, (_, _, text) = itertools.islice(_elements(head[16:], order), 2)
                cells[text.decode("latin1")] = start, order
            if flags & 0xFF not in _DENSE_CLASSES or flags & _COMPLEX:
                continue
            parts = _elements(head[16:], order)
            (_, _, sizes), (_, _, text), (kind, length, _) = next(parts), next(parts), next(parts)
            shape = tuple(np.frombuffer(sizes, order + "i4").tolist())
            if kind not in _TYPES or min(shape) < 0 or length != math.prod(shape) * int(_TYPES[kind][1]):
                raise ValueError("an array does not match its header")
            if text:
                shapes[text.decode("latin1")] = shape
    return shapes, cells


def _elements(head: Any, order: str) -> Iterator[tuple[int, int, Any]]:
    """The type, length and first bytes of each element. Short ones share a word with their tag."""
    while True:
        kind, length = struct.unpack_from(order + "II", head)
        if kind >> 16:
            yield kind & 0xFFFF, kind >> 16, head[4 : 4 + (kind >> 16)]
            head = head[8:]
        else:
            yield kind, length, head[8 : 8 + length]
            head = head[8 + length + -length % 8 :]
