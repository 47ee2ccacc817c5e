"""Where an array's cells lie: on a grid of its coordinates, or on a raster that is turned or curved."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streambary.errors import InputError
from streambary.formats.read.arrays.stored import Stored
from streambary.problem.checks import real_array, require_finite
from streambary.problem.header import Header, Raster
from streambary.problem.measure import Grid

_DEGREES = {"lat": "degrees_north", "lon": "degrees_east"}


def is_placed(stored: Stored, kept: Sequence[int]) -> bool:
    """Whether the file has coordinates of its own."""
    dims = [stored.dims[k] for k in kept] if stored.dims else []
    return bool(stored.header.raster or stored.centres) or any(dim in stored.coords for dim in dims)


def placement(stored: Stored, kept: Sequence[int], label: str) -> tuple[Grid | None, Header]:
    """The grid is None if the header has a raster."""
    shape, dims = tuple(stored.shape[k] for k in kept), tuple(stored.dims[k] for k in kept)
    header, roles = stored.header, [stored.axis_roles[k] for k in kept]
    if header.raster and header.raster.shape == shape:
        return None, replace(header, roles=("x", "y", "z"))
    if header.raster:
        raise InputError(f"{label} is oblique, so only its fourth axis can count measures. Leave out --dim.")
    axes = []
    for dim, n in zip(dims, shape, strict=True):
        spanned = any(dim in own for own, _ in stored.centres.values())
        what = f"{label}: the coordinate {dim!r}"
        axes.append(real_array(np.arange(n) if spanned else stored.coords.get(dim, np.arange(n)), what))
        require_finite(axes[-1], what)
    units = [stored.units.get(dim, "") for dim in dims]
    if not stored.centres or any(set(own) - set(dims) for own, _ in stored.centres.values()):
        roles = ["z" if role == "vertical" else role for role in roles]
        return Grid(tuple(axes), dims, tuple(units) if any(units) else ()), replace(
            header, roles=tuple(roles)
        )
    degrees = {role: _spread(*stored.centres[role], dims, label) for role in _DEGREES}
    along = {role: _only_axis(values) for role, values in degrees.items()}
    names = list(dims)
    if None not in along.values() and along["lat"] != along["lon"]:
        for role, k in along.items():
            assert k is not None
            axes[k] = np.moveaxis(degrees[role], k, 0).reshape(shape[k], -1)[:, 0]
            names[k], roles[k], units[k] = role, role, _DEGREES[role]
        return Grid(tuple(axes), tuple(names), tuple(units)), replace(header, roles=tuple(roles))
    rest = [k for k, dim in enumerate(dims) if not any(dim in own for own, _ in stored.centres.values())]
    plain = np.meshgrid(*axes, indexing="ij", sparse=True)
    columns = [np.broadcast_to(x, shape).ravel() for x in (*(plain[k] for k in rest), *degrees.values())]
    return None, replace(
        header,
        roles=(*(roles[k] for k in rest), *_DEGREES),
        units=(*(units[k] for k in rest), *_DEGREES.values()),
        text=json.dumps(header.tags | {"dims": dims}),
        raster=Raster(shape, centres=np.column_stack(columns)),
    )


def _spread(own: tuple[str, ...], values: Any, dims: tuple[str, ...], label: str) -> np.ndarray:
    """With one axis for each of `dims`."""
    array = real_array(values, f"The latitudes and longitudes of {label}")
    array = array.transpose([own.index(dim) for dim in dims if dim in own])
    return np.expand_dims(array, [k for k, dim in enumerate(dims) if dim not in own])


def _only_axis(values: np.ndarray) -> int | None:
    varying = [k for k in range(values.ndim) if np.ptp(values, axis=k).any()]
    return varying[0] if len(varying) == 1 and np.isfinite(values).all() else None
