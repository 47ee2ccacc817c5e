"""A result to a file. A new format is one function and one entry in `WRITERS`."""

from __future__ import annotations

import csv
import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from streambary.errors import InputError
from streambary.formats.atomic import check_target, replacing
from streambary.formats.exports import mark_export
from streambary.formats.sources import PathLike, as_path
from streambary.formats.tables import is_coordinate_name

if TYPE_CHECKING:
    from streambary.result import Result

_ROWS_AT_ONCE = 10_000


def check_output(path: PathLike) -> Path:
    """Raise now what `write_result` would raise after the solve. Every format serves any dimension."""
    target = as_path(path)
    suffix = target.suffix.lower()
    if suffix not in WRITERS:
        raise InputError(f"Cannot tell a format from the name {target}. End it with {', '.join(WRITERS)}.")
    check_target(target, folder_kind="barycenter" if suffix == ".zarr" else None)
    return target


def write_result(result: Result, path: PathLike) -> None:
    """Save the barycenter atomically as .csv, .npz, .zarr or .png."""
    target = check_output(path)
    with replacing(target) as draft:
        WRITERS[target.suffix.lower()](result, draft)


def _write_csv(result: Result, path: Path) -> None:
    points, masses = result.points, result.masses
    with path.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow([*_coordinate_names(result), "mass"])
        for first in range(0, len(points), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            # Python prints the shortest digits that read back as the same float.
            writer.writerows(np.column_stack([points[rows], masses[rows]]).tolist())


def _coordinate_names(result: Result) -> list[str]:
    dimension = result.points.shape[1]
    if result.grid is None:
        return list("xyz"[:dimension]) if dimension <= 3 else [f"x{i}" for i in range(dimension)]
    # A grid's first axis runs down an image, so calling it x would mislead.
    dims = list(result.grid.dims)
    fine = all(map(is_coordinate_name, dims)) and len({dim.casefold() for dim in dims}) == dimension
    return dims if fine else [f"axis_{i}" for i in range(dimension)]


def _write_npz(result: Result, path: Path) -> None:
    with path.open("wb") as stream:
        summary = json.dumps(result.summary())
        np.savez_compressed(stream, points=result.points, masses=result.masses, summary=summary)


def _write_zarr(result: Result, path: Path) -> None:
    result.to_xarray().to_zarr(path, mode="w-", zarr_format=3, consolidated=False, write_empty_chunks=True)
    mark_export(path, "barycenter")


def _write_png(result: Result, path: Path) -> None:
    from streambary.plot import plot_result

    plot_result(result).savefig(path, format="png", dpi=150)


WRITERS: dict[str, Callable[[Result, Path], None]] = {
    ".csv": _write_csv,
    ".npz": _write_npz,
    ".zarr": _write_zarr,
    ".png": _write_png,
}
