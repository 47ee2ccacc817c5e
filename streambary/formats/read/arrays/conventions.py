"""The CF conventions: what a variable's attributes say of its axes, its place and its missing data."""

import json
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from streambary.formats.read.arrays.stored import Contents, Stored, require_numbers
from streambary.problem.header import Header
from streambary.problem.roles import role_of

_STANDARD = {
    "latitude": "lat",
    "grid_latitude": "lat",
    "longitude": "lon",
    "grid_longitude": "lon",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "time": "time",
}
_AXES = {"X": "x", "Y": "y", "Z": "vertical", "T": "time"}
# What the NetCDF library leaves in cells that were never written. Bytes have no such value.
_FLOAT_FILL = 9.969209968386869e36
_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": 2 - 2**63, "u8": 2**64 - 2}
# These describe the input's own encoding or range, and would be wrong for its barycenter.
_STALE = re.compile(r"_.*|missing_value|valid_.*|actual_range|scale_factor|add_offset|bounds|coordinates")
_LONGEST_ATTRIBUTE = 100_000


def contents(kind: str, groups: Mapping[str, Any], label: object) -> Contents:
    """`groups` are datasets by their paths, with "" for the root."""
    homes, minor = {}, set()
    for path, dataset in groups.items():
        attributes = [array.attrs for array in dataset.variables.values()]
        helpers = {str(own.get(key)) for own in attributes for key in ("bounds", "grid_mapping")}
        for name, array in dataset.data_vars.items():
            homes[key := f"{path}/{name}".lstrip("/")] = path, name
            if name in helpers or array.ndim < 2 or _role(str(name), array) in ("lat", "lon"):
                minor.add(key)
    if any(not path and name not in minor for name, (path, _) in homes.items()):
        minor |= {name for name, (path, _) in homes.items() if path}
    root, axes = groups[""], None
    units: tuple[str, ...] = ()
    if "points" in root.coords and "masses" in homes:
        homes["points"] = "", "points"
    if {"points", "masses", "axis"} <= set(root.variables) and root.variables["axis"].dtype.kind in "OUT":
        axes = tuple(map(str, root.variables["axis"].values))
        units = tuple(map(str, root.variables["axis_units"].values)) if "axis_units" in root.variables else ()

    def variable(key: str) -> Stored:
        path, name = homes[key]
        # A group sees the coordinates of those above it.
        above = [groups[p] for p in sorted(groups, key=len) if f"{path}/".startswith(f"{p}/") or not p]
        seen = {n: v for dataset in above for n, v in dataset.variables.items()}
        overall = {k: v for dataset in above for k, v in dataset.attrs.items()}
        return _stored(
            str(name), groups[path].variables[name], seen, overall, kind, f"{label}, array {key!r}"
        )

    return Contents(kind, list(homes), variable, frozenset(minor), axes, units)


def _stored(
    name: str, array: Any, seen: dict[Any, Any], overall: dict[str, Any], kind: str, label: str
) -> Stored:
    require_numbers(array.dtype, array.shape, label)
    dims = tuple(map(str, array.dims))
    fitting = {str(n): v for n, v in seen.items() if v.dims and set(v.dims) <= set(array.dims) and n != name}
    coords = {dim: fitting[dim] for dim in dims if dim in fitting and fitting[dim].ndim == 1}
    roles = {dim: _role(dim, axis) for dim, axis in coords.items()}
    units = {dim: str(axis.attrs.get("units", "")) for dim, axis in coords.items()}
    listed = f"{array.attrs.get('coordinates', '')} {array.encoding.get('coordinates', '')}".split()
    centres: dict[str, Any] = {}
    for other in sorted(fitting.keys() - coords.keys(), key=lambda n: (n not in listed, n)):
        role, axes = _role(other, fitting[other]), tuple(map(str, fitting[other].dims))
        # Projected coordinates of its own are better lengths than degrees.
        placed = any(dim in coords and (units[dim] or not _counts(coords[dim])) for dim in axes)
        if role in ("lat", "lon") and not placed and "time" not in (roles.get(d, role_of(d)) for d in axes):
            centres.setdefault(role, (axes, fitting[other]))
    if len(centres) == 2:
        spanned = [dim for dim in dims if any(dim in axes for axes, _ in centres.values())]
        roles |= dict(zip(spanned, ("y", "x", "z"), strict=False))
    mapping = str(array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping") or "")
    mapping = mapping or next((n for n in ("crs", "spatial_ref") if n in seen), "")
    tags = {
        "name": name,
        "attrs": _kept(array.attrs),
        "overall": _kept(overall),
        "axes": {dim: _kept(axis.attrs) for dim, axis in coords.items()},
        "mapping": [mapping, _kept(seen[mapping].attrs)] if mapping in seen else None,
    }
    chunks = array.encoding.get("chunksizes") or array.encoding.get("chunks")
    chunks = tuple(map(max, array.chunks)) if array.chunks else chunks
    return Stored(
        array,
        dims,
        coords,
        units,
        chunks if chunks and len(chunks) == len(dims) else None,
        header=Header("labelled", text=json.dumps(tags)),
        roles=roles,
        centres=centres if len(centres) == 2 else {},
        absent=_absent(
            array, kind == "NetCDF" or str(array.encoding.get("source", "")).endswith(".nc"), label
        ),
    )


def _counts(axis: Any) -> bool:
    """Whether a coordinate only numbers its cells."""
    return axis.dtype.kind not in "iuf" or bool(
        axis.values[0] in (0, 1) and (np.diff(axis.values) == 1).all()
    )


def _role(name: str, variable: Any) -> str:
    attrs, units = variable.attrs, str(variable.attrs.get("units", ""))
    if found := re.fullmatch(r"degrees?_?(?:(n|north)|e|east)", units, re.IGNORECASE):
        return "lat" if found[1] else "lon"
    if " since " in units or variable.dtype.kind == "M":
        return "time"
    role, axis = (
        role_of(name),
        _AXES.get(str(attrs.get("axis", "")).upper(), "vertical" * ("positive" in attrs)),
    )
    known = role if role in ("lat", "lon", "z") else ""
    return _STANDARD.get(str(attrs.get("standard_name"))) or known or axis or role


def _absent(array: Any, netcdf: bool, label: str) -> Callable[[np.ndarray], np.ndarray]:
    """xarray has unpacked the values, and put NaN for the declared fill. CF's other marks are left to us."""
    attrs, encoding = array.attrs, array.encoding
    marks = np.concatenate(
        [
            np.ravel(encoding.get(key) if encoding.get(key) is not None else [])
            for key in ("_FillValue", "missing_value")
        ]
    )
    declared = marks.dtype.kind in "iuf" and not np.isnan(marks).all()
    packed = np.dtype(encoding.get("dtype", array.dtype))
    factor, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    half = abs(factor) / 2 if packed.kind in "iu" else 0.0
    ends = [*np.ravel(attrs.get("valid_range", ()))] or [attrs.get("valid_min"), attrs.get("valid_max")]
    # The range is in packed numbers, unless it has another type than they do.
    raw = all(np.asarray(end).dtype.kind in "iu" or not half for end in ends if end is not None)
    limits = [_number(end, default) for end, default in zip(ends[:2], (-np.inf, np.inf), strict=False)]
    low, high = sorted(x * factor + offset if raw else x for x in [*limits, np.inf][:2])
    fill = _FLOAT_FILL if packed.kind == "f" else _FILLS.get(packed.str[1:]) if netcdf else None
    if packed.kind != "f" and encoding.get("_FillValue") is not None:
        fill = None

    def absent(values: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            found = (values < low - half * raw) | (values > high + half * raw) | (np.isnan(values) & declared)
            if fill is not None:
                unwritten = np.abs(values - (fill * factor + offset)) <= (half or 1e-6 * fill * abs(factor))
                if packed.kind == "u" and unwritten.any():
                    warnings.warn(
                        f"{label} holds {fill}, which NetCDF takes for no data. If it is a value, give the "
                        "array another _FillValue.",
                        stacklevel=2,
                    )
                found |= unwritten
        return found

    return absent


def _number(value: Any, default: float) -> float:
    try:
        return float(np.ravel(value)[0])
    except (TypeError, ValueError, IndexError):
        return default


def _kept(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    found = {}
    for key, value in attrs.items():
        value = value.decode(errors="replace") if isinstance(value, bytes) else value
        if isinstance(value, str | int | float | list | tuple | np.ndarray | np.generic):
            array = np.asarray(
                value,
                None if not isinstance(value, list | tuple) or len({type(v) for v in value}) < 2 else object,
            )
            if (
                array.dtype.kind in "iufU"
                and 0 < array.nbytes <= _LONGEST_ATTRIBUTE
                and not _STALE.fullmatch(str(key))
            ):
                found[str(key)] = array.tolist()
    return found
