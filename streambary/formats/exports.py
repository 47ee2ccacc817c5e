"""The mark on zarr folders that we export. It tells them from a run's store and from users' own data."""

import json
from pathlib import Path

import numpy as np

from streambary.errors import InputError
from streambary.problem.measure import Grid

MARK = "streambary_export"
# A folder of frames is no zarr group, so it lists its entries in a file of this name.
FRAMES_MARK = ".streambary-frames"


def export_kind(folder: Path) -> str | None:
    """What an export holds, "barycenter" or "theta"; None for anything else."""
    try:
        return str(json.loads((folder / "zarr.json").read_bytes())["attributes"][MARK]["kind"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def mark_export(folder: Path, kind: str) -> None:
    import zarr

    entries = sorted(entry.name for entry in folder.iterdir())
    zarr.open_group(folder, mode="r+").attrs[MARK] = {"kind": kind, "entries": entries}


def mark_frames(folder: Path) -> None:
    names = sorted(entry.name for entry in folder.iterdir())
    (folder / FRAMES_MARK).write_text("\n".join(names), encoding="utf-8")


def is_replaceable(folder: Path, kind: str) -> bool:
    """Whether replacing `folder` loses nothing but an earlier export of the same kind."""
    entries = {entry.name for entry in folder.iterdir()}
    if kind == "frames" and FRAMES_MARK in entries:
        listed = (folder / FRAMES_MARK).read_text(encoding="utf-8", errors="replace").splitlines()
        return entries <= {*listed, FRAMES_MARK, ".DS_Store"}
    if export_kind(folder) != kind:
        return not entries
    mark = json.loads((folder / "zarr.json").read_bytes())["attributes"][MARK]
    return entries <= {*mark.get("entries", ()), ".DS_Store"}


def load_export(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The points and masses of an exported barycenter."""
    import zarr

    if export_kind(folder) != "barycenter":
        raise InputError(
            f"{folder} is not an exported barycenter. If it is a run's store, write one with "
            "`streambary export STORE OUT`."
        )
    try:
        arrays = [zarr.open_array(folder / name, mode="r") for name in ("points", "masses")]
        # zarr reads a lost chunk as the fill value, without a word.
        if any(array.nchunks_initialized != array.nchunks for array in arrays):
            raise ValueError("a chunk is missing")
        return np.asarray(arrays[0][...]), np.asarray(arrays[1][...])
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{folder} is damaged ({error}). Export it again.") from None


GRID_MARK = "streambary_grid"
# GeoTIFF's tags, and GDAL's for the value that stands for no data.
PIXEL_SCALE, TIE_POINTS, TRANSFORMATION, GEO_KEYS, NO_DATA = 33550, 33922, 34264, (34735, 34736, 34737), 42113
# A PNG's text, by which a drawing with axes is told from a picture of masses.
FIGURE = {MARK: json.dumps({"kind": "figure"})}


def describe_grid(grid: Grid | None, inverted: bool = False) -> str:
    """The image description by which a saved barycenter gets its coordinates back."""
    own = grid and {"axes": [axis.tolist() for axis in grid.axes], "dims": grid.dims, "units": grid.units}
    return json.dumps({GRID_MARK: own, "inverted": inverted})
