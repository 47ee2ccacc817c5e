"""A result as an xarray dataset under the inputs' names and units, and that dataset in files."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from streambary.formats.exports import mark_export
from streambary.problem.axes import axis_names, axis_units
from streambary.problem.outcome import Outcome

if TYPE_CHECKING:
    import xarray


def as_dataset(outcome: Outcome) -> xarray.Dataset:
    import xarray

    names, units = axis_names(outcome.measures, outcome.grid), axis_units(outcome.measures, outcome.grid)
    # Objects become strings of variable length, the only kind that zarr 3 specifies.
    coords: dict[str, Any] = {"axis": np.array(names, object)}
    if any(units):
        coords["axis_units"] = ("axis", np.array(units, object))
    summary = {name: value for name, value in outcome.summary.items() if value is not None}
    dataset = xarray.Dataset(outcome.variables() | outcome.more(), coords, summary)
    if len(set(units)) == 1 and units[0]:
        dataset["points"].attrs["units"] = units[0]
    if outcome.grid is not None:
        dims = _distinct(names, {*dataset.variables, *dataset.dims, "barycenter"})
        for dim, axis, unit in zip(dims, outcome.grid.axes, units, strict=True):
            dataset.coords[dim] = (dim, np.array(axis), {"units": unit} if unit else {})
        dataset["barycenter"] = (dims, outcome.to_grid(), {"long_name": "mass in each cell"})
    return dataset


def write_zarr(outcome: Outcome, path: Path) -> None:
    _storable(outcome).to_zarr(path, mode="w-", zarr_format=3, consolidated=False, write_empty_chunks=True)
    mark_export(path, "barycenter")


def write_netcdf(outcome: Outcome, path: Path) -> None:
    _storable(outcome).to_netcdf(path, engine="h5netcdf")


def _storable(outcome: Outcome) -> xarray.Dataset:
    """In a file a dimension's name is a path. One that cannot be is mended, and kept as `long_name`."""
    dataset = as_dataset(outcome)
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
