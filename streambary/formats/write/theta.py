"""Export MAM's iterate θ^(m) as plain zarr arrays."""

from __future__ import annotations

import shutil
from pathlib import Path
from typing import Any, Protocol

from streambary.errors import InputError, ResourceError
from streambary.formats.exports import mark_export
from streambary.formats.paths import PathLike, as_path
from streambary.formats.write.atomic import check_target, replacing
from streambary.problem.measure import Measure
from streambary.units import format_bytes


class Iterated(Protocol):
    """Measures with a lazy θ for each."""

    measures: list[Measure]

    def theta(self, m: int) -> Any: ...


def check_theta_output(path: PathLike) -> Path:
    target = as_path(path)
    if target.suffix.lower() != ".zarr":
        raise InputError(f"θ is written as zarr arrays, so {target} must end with .zarr.")
    check_target(target, folder_kind="theta")
    return target


def write_theta(result: Iterated, path: PathLike) -> None:
    """Write a zarr group with the R×S_m arrays `theta_0`, `theta_1`, …, one chunk in memory at a time."""
    import zarr

    target = check_theta_output(path)
    thetas = [result.theta(m).data for m in range(len(result.measures))]
    # How well θ compresses is not known in advance, so ask for its plain size.
    needed, free = sum(theta.nbytes for theta in thetas), shutil.disk_usage(target.resolve().parent).free
    if needed > free:
        raise ResourceError(
            f"Plain θ needs up to {format_bytes(needed)}, and the disk of {target} has "
            f"{format_bytes(free)} free. Choose another disk, or read parts of it with Result.theta(m)."
        )
    with replacing(target) as draft:
        group = zarr.open_group(draft, mode="w-", zarr_format=3)
        for m, theta in enumerate(thetas):
            array = group.create_array(
                f"theta_{m}",
                shape=theta.shape,
                chunks=theta.chunksize,
                dtype=theta.dtype,
                dimension_names=("point", f"atom_{m}"),
            )
            # One thread: uneven Dask chunks may share a zarr chunk, and only one is held at a time.
            theta.store(array, lock=False, scheduler="synchronous")
        mark_export(draft, "theta")
