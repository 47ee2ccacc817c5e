"""A result to a file. A new format is one function and one entry in a table of writers."""

from __future__ import annotations

import csv
import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from streambary.errors import InputError
from streambary.formats.exports import FIGURE
from streambary.formats.paths import PathLike, as_path
from streambary.formats.read.tables.atoms import is_coordinate_name
from streambary.formats.write.atomic import check_target, replacing
from streambary.formats.write.labelled import write_netcdf, write_plain_netcdf, write_plain_zarr, write_zarr
from streambary.formats.write.pixels import IMAGES, Pixels, write_image, write_nifti, write_npy, write_tiff
from streambary.problem.axes import axis_names, given_names
from streambary.problem.measure import Grid, Measure
from streambary.problem.outcome import Outcome
from streambary.problem.sheets import affine_of, common_sheet

_ROWS_AT_ONCE = 10_000
# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_MARKS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def check_output(path: PathLike, plain: bool = False) -> Path:
    """Raise now what `write_result` would raise about the path. `check_fits` covers the problem."""
    target = as_path(path)
    suffix = _suffix(target)
    if suffix not in {*WRITERS, *PIXEL_WRITERS}:
        known = ", ".join(WRITERS | PIXEL_WRITERS)
        raise InputError(f"Cannot tell a format from the name {target}. End it with {known}.")
    if plain and suffix not in PIXEL_WRITERS:
        raise InputError(
            f"{target} lists atoms, and --plain writes pixels. End it with {', '.join(PIXEL_WRITERS)}."
        )
    check_target(target, folder_kind="barycenter" if suffix == ".zarr" else None)
    return target


def check_fits(path: PathLike | None, measures: Callable[[], Sequence[Measure]], plain: bool = False) -> None:
    """Refuse a format that cannot hold the measures' barycenter. They are fetched only if that can be."""
    if path is not None and _suffix(as_path(path)) == ".ply" and measures()[0].dimension != 3:
        raise InputError("A .ply file holds points in 3-D, and these are not. Save as .csv or .npz.")
    if path is None or (suffix := _suffix(as_path(path))) in (() if plain else WRITERS):
        return
    inputs = measures()
    sheet, most = (
        common_sheet(inputs),
        2 if suffix in IMAGES else np.inf if suffix in (".npy", *WRITERS) else 3,
    )
    cause = None
    if sheet is None:
        cause = "these measures share none"
    elif len(sheet.shape) > most:
        cause = f"this one has {len(sheet.shape)}"
    elif suffix.startswith(".nii") and affine_of(sheet) is None:
        cause = "this one is not evenly spaced"
    if cause:
        kind = "A TIFF" if suffix.startswith(".tif") else f"A {'plain ' * plain}{suffix} file"
        raise InputError(
            f"{kind} holds the masses on a grid{f' of up to {most} axes' * (most < np.inf)}, and {cause}. "
            f"Save as .csv, .npz, .nc or .zarr, or as .png for a picture{', without --plain' * plain}."
        )


def write_result(result: Outcome, path: PathLike, *, plain: bool = False) -> None:
    """Save the barycenter atomically, in the format that the extension names."""
    outcome, target = Outcome.of(result), check_output(path, plain)
    check_fits(target, lambda: outcome.measures, plain)
    suffix = _suffix(target)
    if suffix in IMAGES and len(outcome.channels) not in (0, 3):
        raise InputError(
            f"An image has 3 colours, and not {len(outcome.channels)}. Save as .tif, .nc or .npy."
        )
    with replacing(target) as draft:
        if suffix in WRITERS and not plain:
            WRITERS[suffix](outcome, draft)
        else:
            PIXEL_WRITERS[suffix](Pixels.of(outcome, plain or suffix in IMAGES), draft)


def _suffix(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def write_table(
    points: np.ndarray,
    masses: np.ndarray,
    measures: Sequence[Measure],
    grid: Grid | None,
    path: Path,
    channel: np.ndarray | None = None,
) -> None:
    """Atoms as CSV, under the names that `measures` have for their coordinates. A channel is a measure."""
    labels = [] if channel is None else [channel]
    with path.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(
            [*map(_as_text, _coordinate_names(measures, grid)), "mass", *["measure"] * len(labels)]
        )
        for first in range(0, len(points), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            # Python prints the shortest digits that read back as the same float.
            writer.writerows(
                np.column_stack([points[rows], masses[rows], *(own[rows] for own in labels)]).tolist()
            )


def _write_csv(outcome: Outcome, path: Path) -> None:
    channel = outcome.variables().get("in_channel", (None, None))[1]
    write_table(outcome.points, outcome.masses, outcome.measures, outcome.grid, path, channel)


def _as_text(name: str) -> str:
    # Where semicolons or tabs separate cells, one would start a new cell, and maybe a formula.
    name = " ".join(name.replace(";", ",").split())
    return f"'{name}" if name.startswith(_FORMULA_MARKS) else name


def _coordinate_names(measures: Sequence[Measure], grid: Grid | None) -> Sequence[str]:
    """The inputs' own, unless the table would then be read back as something else."""
    names = axis_names(measures, grid)
    folded = [name.strip().casefold() for name in names]
    # A grid's first axis runs down an image, so calling it x would mislead.
    if given_names(measures, grid) is None or (grid is None and folded == list("xyz"[: len(names)])):
        return names
    fine = all(map(_reads_back, folded)) and len(set(folded)) == len(names)
    return names if fine else [f"axis_{i}" for i in range(len(names))]


def _reads_back(name: str) -> bool:
    try:
        float(name)
    except ValueError:
        # What starts with a sign is written as text, which the reader takes for a plain name.
        return is_coordinate_name(f"_{name}" if name.startswith(_FORMULA_MARKS) else name)
    return False


def _write_npz(outcome: Outcome, path: Path) -> None:
    with path.open("wb") as stream:
        summary = json.dumps(outcome.summary)
        arrays: dict[str, Any] = {name: values for name, (_, values) in outcome.variables().items()}
        np.savez_compressed(stream, summary=summary, **arrays)


def _write_ply(outcome: Outcome, path: Path) -> None:
    """The inputs' mesh if the masses lie on it, and otherwise the points alone, with a property `mass`."""
    mesh, masses = outcome.measures[0], outcome.on_mesh()
    points, masses = (outcome.points, outcome.masses) if masses is None else (mesh.points, masses)
    faces = mesh.header.faces if mesh.header and points is mesh.points else None
    # By hand, since trimesh would round the vertices to single precision.
    lines = ["ply", "format binary_little_endian 1.0", f"element vertex {len(points)}"]
    lines += [f"property double {name}" for name in ("x", "y", "z", "mass")]
    body = np.column_stack([points, masses]).astype("<f8").tobytes()
    if faces is not None:
        lines += [f"element face {len(faces)}", "property list int int vertex_indices"]
        body += np.insert(faces, 0, 3, axis=1).astype("<i4").tobytes()
    path.write_bytes("\n".join([*lines, "end_header\n"]).encode() + body)


def _write_png(outcome: Outcome, path: Path) -> None:
    from streambary.plot import plot_result

    plot_result(outcome).savefig(path, format="png", dpi=150, metadata=FIGURE)


WRITERS: dict[str, Callable[[Outcome, Path], None]] = {
    ".csv": _write_csv,
    ".npz": _write_npz,
    ".zarr": write_zarr,
    ".nc": write_netcdf,
    ".ply": _write_ply,
    ".png": _write_png,
}
PIXEL_WRITERS: dict[str, Callable[[Pixels, Path], None]] = {
    **{suffix: partial(write_image, form=form) for suffix, form in IMAGES.items()},
    ".tif": write_tiff,
    ".tiff": write_tiff,
    ".nii": partial(write_nifti, packed=False),
    ".nii.gz": partial(write_nifti, packed=True),
    ".nc": write_plain_netcdf,
    ".zarr": write_plain_zarr,
    ".npy": write_npy,
}
