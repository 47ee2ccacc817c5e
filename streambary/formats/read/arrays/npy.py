"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from streambary.errors import InputError
from streambary.formats.read.arrays.stored import Contents, Lazy, Stored, require_numbers
from streambary.formats.read.limits import require_memory

# What NumPy's header parser and zipfile raise on damaged or encrypted bytes.
_DAMAGE = (
    ValueError,
    TypeError,
    OverflowError,
    EOFError,
    SyntaxError,
    RuntimeError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


def load_array(path: Path) -> np.ndarray:
    """The array in a .npy file, mapped rather than read, or the only array in a .npz file."""
    with _reading(path):
        if path.suffix.lower() == ".npy":
            with path.open("rb") as stream:
                _check_header(stream, path.stat().st_size, str(path))
            return np.load(path, mmap_mode="r", allow_pickle=False)
        with zipfile.ZipFile(path) as archive:
            names = _array_names(archive)
            if len(names) != 1:
                raise InputError(
                    f"{path} holds {len(names)} arrays ({', '.join(names[:8]) or 'none'}). "
                    "Save one array alone, or a point cloud as 'points' and 'masses'."
                )
            return _member(archive, names[0], path)


def load_pair(path: Path, first: str, second: str) -> tuple[np.ndarray, np.ndarray]:
    """Two named arrays of a .npz file."""
    with _reading(path), zipfile.ZipFile(path) as archive:
        if not {first, second} <= set(_array_names(archive)):
            raise InputError(f"{path} lacks {first!r} or {second!r}. Save both under these names.")
        return _member(archive, first, path), _member(archive, second, path)


@contextmanager
def open_numpy(path: Path) -> Iterator[Contents]:
    if path.suffix.lower() == ".npy":
        yield Contents("NumPy", [""], lambda _: Stored(load_array(path)))
        return
    with zipfile.ZipFile(path) as archive, ExitStack() as streams:

        def member(name: str) -> Stored:
            info, label = archive.getinfo(f"{name}.npy"), f"{path}, array {name!r}"
            stream = streams.enter_context(archive.open(info))
            shape, fortran, dtype = _check_header(stream, info.file_size, label)
            start = stream.tell()

            def read(key: tuple[slice, ...]) -> np.ndarray:
                # Only the slowest axis can be unpacked a part at a time.
                order = slice(None, None, -1 if fortran else 1)
                sizes, parts = shape[order] or (1,), key[order] or (slice(None),)
                first, stop, _ = parts[0].indices(sizes[0])
                row = math.prod(sizes[1:]) * dtype.itemsize
                require_memory(2 * (stop - first) * row, label, "Save it as .npy, which is read in parts.")
                stream.seek(start + first * row)
                values = np.frombuffer(stream.read((stop - first) * row), dtype)
                values = values.reshape(stop - first, *sizes[1:])[(slice(None), *parts[1:])]
                return values.T if fortran else values

            chunks = (*shape[:-1], 1) if fortran else (1, *shape[1:])
            return Stored(Lazy(shape, read), chunks=chunks)

        yield Contents("NumPy", _array_names(archive), member)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged, or is not a {path.suffix} file ({error}). Save it again with NumPy."
        ) from None


def _array_names(archive: zipfile.ZipFile) -> list[str]:
    return [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]


def _member(archive: zipfile.ZipFile, name: str, path: Path) -> np.ndarray:
    info = archive.getinfo(f"{name}.npy")
    label = f"{path}, array {name!r}"
    require_memory(info.file_size, label, "Save it as .npy, which is read in parts.")
    with archive.open(info) as stream:
        _check_header(stream, info.file_size, label)
        stream.seek(0)
        return np.lib.format.read_array(stream, allow_pickle=False)


def _check_header(stream: IO[bytes], size: int, label: str) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Judge the header before NumPy allocates whatever it claims."""
    old = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read(stream)
    if dtype.hasobject:
        raise InputError(
            f"{label} holds pickled Python objects, which are unsafe to load. Save an array of numbers, "
            "or one file for each measure if their sizes differ."
        )
    require_numbers(dtype, shape, label)
    if math.prod(shape) * dtype.itemsize > size - stream.tell():
        raise InputError(f"{label} is cut short: it is too small for its shape {shape}. Copy it again.")
    return shape, fortran, dtype
