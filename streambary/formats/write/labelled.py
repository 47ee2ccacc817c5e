"""A result as an xarray dataset under the inputs' names and units, and that dataset in files."""

from __future__ import annotations

import re
import uuid
from collections.abc import Collection, Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from streambary import paged
from streambary.formats.exports import MARK, mark_export
from streambary.formats.write.pixels import Pixels
from streambary.problem.axes import axis_names, axis_units
from streambary.problem.measure import Grid
from streambary.problem.outcome import Outcome
from streambary.problem.roles import Labels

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
    if outcome.sheet is not None:
        _add(dataset, "barycenter", Pixels.of(outcome, False), {"long_name": "mass in each cell"})
    return dataset


def _add(dataset: xarray.Dataset, name: str, pixels: Pixels, attrs: dict[str, Any]) -> None:
    """The values, with the inputs' coordinates, coordinate system and overall attributes."""
    sheet, labels = pixels.sheet, Labels.of(pixels.measures[0])
    tags = pixels.header.tags if pixels.header.kind == "labelled" else {}
    taken = {*dataset.variables, *dataset.dims, name}
    names = _distinct(sheet.dims if isinstance(sheet, Grid) else labels.names, taken)
    units = (
        sheet.units if isinstance(sheet, Grid) and sheet.units else pixels.header.units or [""] * len(names)
    )
    described = [
        tags.get("axes", {}).get(n, {}) | ({"units": u} if u else {})
        for n, u in zip(names, units, strict=True)
    ]
    if isinstance(sheet, Grid):
        dims = names
        dataset.coords.update(
            {n: (n, np.array(x), own) for n, x, own in zip(names, sheet.axes, described, strict=True)}
        )
    else:
        dims = _distinct(tags.get("dims") or "ijk"[: len(sheet.shape)], {*taken, *names})
        for n, x, own in zip(names, sheet.points().T, described, strict=True):
            dataset.coords[n] = dims, x.reshape(sheet.shape), own
    attrs = {key: value for key, value in attrs.items() if key != "grid_mapping"}
    if tags.get("mapping"):
        (attrs["grid_mapping"],) = _distinct([tags["mapping"][0]], {*taken, *names, *dims})
        dataset[attrs["grid_mapping"]] = (), np.int32(0), tags["mapping"][1]
    channel = _distinct(["channel"], {*taken, *dims}) if pixels.channels else []
    dataset[name] = [*dims, *channel], pixels.values, attrs
    dataset.attrs = {
        key: value for key, value in tags.get("overall", {}).items() if key != MARK
    } | dataset.attrs


def _as_input(dataset: xarray.Dataset, pixels: Pixels) -> xarray.Dataset:
    """Add the density under the inputs' own name and attributes."""
    tags = pixels.header.tags if pixels.header.kind == "labelled" else {}
    _add(
        dataset,
        _distinct([tags.get("name", "barycenter")], dataset.variables)[0],
        pixels,
        tags.get("attrs", {}),
    )
    return dataset


def write_plain_netcdf(pixels: Pixels, path: Path) -> None:
    import xarray

    _storable(_as_input(xarray.Dataset(), pixels)).to_netcdf(path, engine="h5netcdf")


def write_plain_zarr(pixels: Pixels, path: Path) -> None:
    import xarray

    _to_zarr(_as_input(xarray.Dataset(), pixels), path)


def write_zarr(outcome: Outcome, path: Path) -> None:
    _to_zarr(_described(outcome), path)


def _to_zarr(dataset: xarray.Dataset, path: Path) -> None:
    import dask

    with dask.config.set(scheduler="synchronous"):  # A cluster's client would take the graph, and its arrays.
        _chunked(_storable(dataset)).to_zarr(
            path, mode="w-", zarr_format=3, consolidated=False, write_empty_chunks=True
        )
    mark_export(path, "barycenter")


def _chunked(dataset: xarray.Dataset) -> xarray.Dataset:
    """With its large arrays as Dask's, so that only a chunk of each is ever in memory."""
    import dask.array

    for name, variable in dict(dataset.data_vars).items():
        if variable.size > paged.RUN:
            values = variable.values
            chunks = dask.array.core.normalize_chunks(
                "auto", values.shape, paged.RUN * values.itemsize, values.dtype
            )
            own = partial(_chunk, values)
            dataset[name] = variable.copy(
                data=dask.array.map_blocks(own, chunks=chunks, meta=values[:0].copy(), name=uuid.uuid4().hex)
            )
    return dataset


def _chunk(values: np.ndarray, block_info: dict[Any, Any]) -> np.ndarray:
    found = np.array(values[tuple(slice(*ends) for ends in block_info[None]["array-location"])])
    paged.release()
    return found


def write_netcdf(outcome: Outcome, path: Path) -> None:
    _storable(_described(outcome)).to_netcdf(path, engine="h5netcdf")


def _described(outcome: Outcome) -> xarray.Dataset:
    """Masses that add up to 1 have no unit, so the inputs' attributes go with the density, in theirs."""
    dataset, header = as_dataset(outcome), outcome.measures[0].header
    if header and header.kind == "labelled" and header.tags["attrs"] and "barycenter" in dataset:
        (name,) = _distinct([header.tags["name"]], {*dataset.variables, *dataset.dims})
        mapping = {key: value for key, value in dataset["barycenter"].attrs.items() if key == "grid_mapping"}
        dataset[name] = dataset["barycenter"].dims, outcome.pixels(), header.tags["attrs"] | mapping
    return dataset


def _storable(dataset: xarray.Dataset) -> xarray.Dataset:
    """In a file a dimension's name is a path. One that cannot be is mended, and kept as `long_name`."""
    for dim in map(str, dict.fromkeys([*dataset.dims, *dataset.variables])):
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
