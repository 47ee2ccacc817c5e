"""Export the transport plans as one sparse array."""

from __future__ import annotations

import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np

from streambary import paged
from streambary.errors import InputError
from streambary.formats.paths import PathLike, as_path
from streambary.formats.write.atomic import check_target, replacing
from streambary.problem.measure import Measure


class Planned(Protocol):
    """A barycenter whose plans can be read a chunk at a time."""

    measures: list[Measure]

    @property
    def points(self) -> np.ndarray: ...

    @property
    def masses(self) -> np.ndarray: ...

    def plan_chunks(self, m: int) -> Iterator[Any]: ...


def check_plans_output(path: PathLike) -> Path:
    target = as_path(path)
    if target.suffix.lower() != ".npz":
        raise InputError(f"Plans are written as a SciPy sparse array, so {target} must end with .npz.")
    check_target(target)
    return target


def write_plans(result: Planned, path: PathLike) -> None:
    """Write the plans side by side, for `scipy.sparse.load_npz`.

    Plan m has the columns starts[m] to starts[m + 1]. `numpy.load` gives `starts`, the rows' `points` and
    `masses`, and the columns' `atoms`.
    """
    target, sizes = check_plans_output(path), [len(measure.masses) for measure in result.measures]
    indptr, column = paged.empty((sum(sizes) + 1,), np.int64), 0
    indptr[0] = 0
    with replacing(target) as draft, _spool(draft) as data, _spool(draft) as indices:
        for chunk in (chunk.tocsc() for m in range(len(sizes)) for chunk in result.plan_chunks(m)):
            indptr[column + 1 : column + 1 + chunk.shape[1]] = indptr[column] + chunk.indptr[1:]
            column += chunk.shape[1]
            data.write(chunk.data.astype("<f8").data)
            indices.write(chunk.indices.astype("<i8").data)
        atoms = (measure.take(slice(None)) for measure in result.measures)
        # The entries of `save_npz`, which itself takes no others.
        arrays = {
            "format": b"csc",
            "_is_array": True,
            "shape": (len(result.masses), column),
            "indptr": indptr,
        }
        arrays |= {"starts": np.cumsum([0, *sizes]), "points": result.points, "masses": result.masses}
        arrays["atoms"] = paged.joined(atoms, (column, result.points.shape[1]), float)
        with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    np.lib.format.write_array(entry, np.asarray(array), allow_pickle=False)
            for name, kind, spool in (("data", "<f8", data), ("indices", "<i8", indices)):
                with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    header = {"descr": kind, "fortran_order": False, "shape": (int(indptr[-1]),)}
                    np.lib.format.write_array_header_1_0(entry, header)
                    spool.seek(0)
                    shutil.copyfileobj(spool, entry)


def _spool(beside: Path) -> IO[bytes]:
    """An array's header needs its length, so its bytes wait here."""
    return tempfile.TemporaryFile(dir=beside.parent)
