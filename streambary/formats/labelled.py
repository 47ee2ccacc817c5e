"""A result as an xarray dataset under the inputs' names and units, and that dataset in files."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from streambary.axes import axis_names, axis_units
from streambary.formats.exports import mark_export

if TYPE_CHECKING:
    import xarray

    from streambary.methods.base import Variables
    from streambary.result import Result


def as_dataset(result: Result, variables: Variables) -> xarray.Dataset:
    import xarray

    names, units = axis_names(result.measures, result.grid), axis_units(result.measures, result.grid)
    # Objects become strings of variable length, the only kind that zarr 3 specifies.
    coords: dict[str, Any] = {"axis": np.array(names, object)}
    if any(units):
        coords["axis_units"] = ("axis", np.array(units, object))
    summary = {name: value for name, value in result.summary().items() if value is not None}
    dataset = xarray.Dataset(variables, coords, summary)
    if len(set(units)) == 1 and units[0]:
        dataset["points"].attrs["units"] = units[0]
    if result.grid is not None:
        dims = _distinct(names, {*dataset.variables, *dataset.dims, "barycenter"})
        for dim, axis, unit in zip(dims, result.grid.axes, units, strict=True):
            dataset.coords[dim] = (dim, np.array(axis), {"units": unit} if unit else {})
        dataset["barycenter"] = (dims, result.to_grid(), {"long_name": "mass in each cell"})
    return dataset


def write_zarr(result: Result, path: Path) -> None:
    _storable(result).to_zarr(path, mode="w-", zarr_format=3, consolidated=False, write_empty_chunks=True)
    mark_export(path, "barycenter")


def write_netcdf(result: Result, path: Path) -> None:
    _storable(result).to_netcdf(path, engine="h5netcdf")


def _storable(result: Result) -> xarray.Dataset:
    """In a file a dimension's name is a path. One that cannot be is mended, and kept as `long_name`."""
    dataset = result.to_xarray()
    for dim in map(str, list(dataset.dims)):
        name = re.sub(r"[/\\\x00-\x1f\x7f]", "_", dim).strip()
        name = name if re.match(r"(?!__|zarr\.json$)\w", name) else f"axis_{name}"
        if name != dim:
            dataset[dim].attrs["long_name"] = dim
            dataset = dataset.rename({dim: _distinct([name], {*dataset.variables, *dataset.dims})[0]})
    return dataset


def _distinct(names: Iterable[str], taken: Collection[Any]) -> list[str]:
    found: list[str] = []
    for name in names:
        while name in taken or name in found:
            name += "_"
        found.append(name)
    return found
