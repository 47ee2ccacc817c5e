"""Arrays and frames in memory, opened as their files would be."""

import sys
from typing import Any

import numpy as np

from streambary.formats.read.arrays.conventions import contents
from streambary.formats.read.arrays.stored import Contents, Stored, require_numbers
from streambary.problem.checks import detached, real_array


def is_frame(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def is_labelled(value: object) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.DataArray | xarray.Dataset)


def held_arrays(source: Any) -> list[Any]:
    """The arrays that `source` is, or is a list of. Empty for anything else."""
    items = source if isinstance(source, list | tuple) else [source]
    numeric = (
        hasattr(x, "shape") and getattr(getattr(x, "dtype", None), "kind", "f") in "biuf" for x in items
    )
    return list(items) if all(is_labelled(x) or fine for x, fine in zip(items, numeric, strict=True)) else []


def object_contents(value: Any, label: str) -> Contents:
    if not is_labelled(value):
        array = real_array(value, label) if np.ma.isMaskedArray(value) else detached(value)
        require_numbers(np.dtype(array.dtype), tuple(array.shape), label)
        return Contents("in-memory", [""], lambda _: Stored(array))
    import xarray

    single = isinstance(value, xarray.DataArray)
    name = (
        str(value.name) if single and value.name is not None and value.name not in value.coords else "values"
    )
    dataset = value.to_dataset(name=name) if single else value
    # One that was opened raw, or built by hand, still has its fill value among its attributes.
    dataset = xarray.decode_cf(dataset, decode_times=False, decode_timedelta=False, decode_coords=False)
    found = contents("xarray", {"": dataset}, label)
    return Contents("xarray", [""], lambda _: found.open(name)) if single else found
