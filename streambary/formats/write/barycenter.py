"""A result to a file. A new format is one function and one entry in `WRITERS`."""

from __future__ import annotations

import csv
import json
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from streambary.errors import InputError
from streambary.formats.exports import describe_grid
from streambary.formats.paths import PathLike, as_path
from streambary.formats.read.tables.atoms import is_coordinate_name
from streambary.formats.write.atomic import check_target, replacing
from streambary.formats.write.labelled import write_netcdf, write_zarr
from streambary.problem.axes import axis_names, given_names
from streambary.problem.measure import Grid, Measure
from streambary.problem.outcome import Outcome
from streambary.problem.support import common_grid

_ROWS_AT_ONCE = 10_000
# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_MARKS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def check_output(path: PathLike) -> Path:
    """Raise now what `write_result` would raise about the path. `check_fits` covers the problem."""
    target = as_path(path)
    suffix = target.suffix.lower()
    if suffix not in WRITERS:
        raise InputError(f"Cannot tell a format from the name {target}. End it with {', '.join(WRITERS)}.")
    check_target(target, folder_kind="barycenter" if suffix == ".zarr" else None)
    return target


def check_fits(path: PathLike | None, measures: Callable[[], Sequence[Measure]]) -> None:
    """Refuse a format that cannot hold the measures' barycenter. They are fetched only if that can be."""
    if path is not None and (require := _DEMANDS.get(as_path(path).suffix.lower())):
        inputs = measures()
        require(inputs, common_grid(inputs))


def write_result(result: Outcome, path: PathLike) -> None:
    """Save the barycenter atomically, in the format that the extension names."""
    outcome, target = Outcome.of(result), check_output(path)
    check_fits(target, lambda: outcome.measures)
    with replacing(target) as draft:
        WRITERS[target.suffix.lower()](outcome, draft)


def write_table(
    points: np.ndarray, masses: np.ndarray, measures: Sequence[Measure], grid: Grid | None, path: Path
) -> None:
    """Atoms as CSV, under the names that `measures` have for their coordinates."""
    with path.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow([*map(_as_text, _coordinate_names(measures, grid)), "mass"])
        for first in range(0, len(points), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            # Python prints the shortest digits that read back as the same float.
            writer.writerows(np.column_stack([points[rows], masses[rows]]).tolist())


def _write_csv(outcome: Outcome, path: Path) -> None:
    write_table(outcome.points, outcome.masses, outcome.measures, outcome.grid, path)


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
        np.savez_compressed(stream, points=outcome.points, masses=outcome.masses, summary=summary)


def _write_png(outcome: Outcome, path: Path) -> None:
    from streambary.plot import plot_result

    plot_result(outcome).savefig(path, format="png", dpi=150)


def _write_tiff(outcome: Outcome, path: Path) -> None:
    import tifffile

    values = np.atleast_2d(outcome.to_grid())
    # Few viewers open 64-bit pixels, so those are only for masses that need their range.
    kind = np.float32 if 1e-30 < values.max() < 1e30 else np.float64
    assert outcome.grid is not None
    tifffile.imwrite(
        path,
        values.astype(kind),
        photometric="minisblack",
        metadata=None,
        description=describe_grid(outcome.grid),
    )


def _require_pixels(measures: Sequence[Measure], grid: Grid | None) -> None:
    if grid is None or len(grid.axes) > 3:
        cause = "these measures share none" if grid is None else f"this one has {len(grid.axes)}"
        raise InputError(
            f"A TIFF holds the masses on a grid of up to 3 axes, and {cause}. "
            "Save as .csv, .npz, .nc or .zarr, or as .png for a picture."
        )


WRITERS: dict[str, Callable[[Outcome, Path], None]] = {
    ".csv": _write_csv,
    ".npz": _write_npz,
    ".zarr": write_zarr,
    ".nc": write_netcdf,
    ".png": _write_png,
    ".tif": _write_tiff,
    ".tiff": _write_tiff,
}
_DEMANDS = {".tif": _require_pixels, ".tiff": _require_pixels}
