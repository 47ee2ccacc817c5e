"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
import psutil

from streambary.errors import InputError
from streambary.units import format_bytes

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


def load_cloud(path: Path) -> tuple[np.ndarray, np.ndarray | None] | None:
    """The points and masses of a .npz file that holds a point cloud, or None for any other array file."""
    if path.suffix.lower() != ".npz":
        return None
    with _reading(path), zipfile.ZipFile(path) as archive:
        names = _array_names(archive)
        # Beside points alone, another array may be the masses under another name: do not guess.
        if names != ["points"] and not {"points", "masses"} <= set(names):
            return None
        masses = _member(archive, "masses", path) if "masses" in names else None
        return _member(archive, "points", path), masses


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
    if info.file_size > (free := psutil.virtual_memory().available):
        raise InputError(
            f"{label} unpacks to {format_bytes(info.file_size)}, and {format_bytes(free)} of memory is "
            "free. Save it as .npy, which is read a measure at a time."
        )
    with archive.open(info) as stream:
        _check_header(stream, info.file_size, label)
        stream.seek(0)
        return np.lib.format.read_array(stream, allow_pickle=False)


def _check_header(stream: IO[bytes], size: int, label: str) -> None:
    """Judge the header before NumPy allocates whatever it claims."""
    old = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(stream)
    if dtype.hasobject:
        raise InputError(
            f"{label} holds pickled Python objects, which are unsafe to load. Save an array of numbers, "
            "or one file for each measure if their sizes differ."
        )
    if dtype.kind not in "biuf":
        raise InputError(f"{label} holds values of type {dtype}. Save an array of real numbers.")
    if 0 in shape:
        raise InputError(f"{label} is empty: its shape is {shape}. Save an array with values in it.")
    if math.prod(shape) * dtype.itemsize > size - stream.tell():
        raise InputError(f"{label} is cut short: it is too small for its shape {shape}. Copy it again.")
