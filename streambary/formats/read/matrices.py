"""Costs, bounds and θ. The .npy and .zarr files among them are opened, not read."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from streambary.errors import InputError
from streambary.formats.paths import PathLike, existing
from streambary.formats.read.arrays.labelled import refuse_pickles
from streambary.formats.read.arrays.npy import load_array, load_pair
from streambary.formats.read.limits import decoding
from streambary.formats.read.naming import suffix_of
from streambary.formats.read.sources import known_suffix, readable
from streambary.formats.read.tables.matrix import NUMBER_SUFFIXES, read_numbers


def read_matrices(paths: Sequence[PathLike]) -> Any:
    """One file's matrix or 3-D stack, or a list with one matrix a measure from a zarr group or many files."""
    found = [_open(path) for path in paths]
    for path, item in zip(paths, found, strict=True):
        if len(found) > 1 and (isinstance(item, list) or item.ndim != 2):
            raise InputError(f"{path} is not one matrix. Give it alone, or give one matrix for each measure.")
    return found[0] if len(found) == 1 else found


def read_values(path: PathLike) -> np.ndarray:
    """One number for each point of the support, flat or in the shape of its grid."""
    values = _whole(path)
    return values.ravel() if suffix_of(Path(path)) in NUMBER_SUFFIXES and 1 in values.shape else values


def read_linear(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """A and b of A p = b: `matrix` and `values` in a .npz file, or one table with b as its last column."""
    with readable(path):
        file = existing(path)
        if file.suffix.lower() == ".npz":
            return load_pair(file, "matrix", "values")
    table = _whole(path)
    if table.ndim != 2 or table.shape[1] < 2:
        raise InputError(f"{path} has the shape {table.shape}. Give one equation a row, with its value last.")
    return table[:, :-1], table[:, -1]


def read_theta(path: PathLike) -> list[Any]:
    """The arrays that `write_theta` wrote."""
    found = _open(path)
    if not isinstance(found, list):
        raise InputError(f"{path} is one array, not θ. Write θ with streambary export --theta.")
    return found


def _whole(path: PathLike) -> np.ndarray:
    found = _open(path)
    if isinstance(found, list):
        raise InputError(f"{path} is a group of arrays. Name one array.")
    try:
        return np.asarray(found)
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error}). Save it again.") from None


def _open(path: PathLike) -> Any:
    with readable(path):
        file = existing(path)
        if file.is_dir():
            return _open_zarr(file)
        if known_suffix(file, (".npy", ".npz", ".zarr", *NUMBER_SUFFIXES)) in NUMBER_SUFFIXES:
            return read_numbers(file)
        return _open_zarr(file) if file.suffix.lower() == ".zarr" else load_array(file)


def _open_zarr(path: Path) -> Any:
    import zarr

    with decoding(path):
        refuse_pickles(path)
    try:
        # An absolute path, so that a worker in another folder finds it too.
        node = zarr.open(str(path.resolve()), mode="r")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about files that are not zarr's own
            arrays = dict(node.arrays()) if isinstance(node, zarr.Group) else {"": node}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a zarr array or group ({error}). Check the path.") from None
    for array in arrays.values():
        if array.dtype.kind not in "biuf":
            raise InputError(f"{path} holds values of type {array.dtype}. Save arrays of real numbers.")
    if not isinstance(node, zarr.Group):
        return node
    numbered = {int(end[0]): array for name, array in arrays.items() if (end := re.search(r"\d+$", name))}
    if not arrays or sorted(numbered) != list(range(len(arrays))):
        raise InputError(f"{path} must hold one array a measure, with names that end in 0, 1, 2 and so on.")
    return [numbered[m] for m in range(len(arrays))]
