"""NIfTI and Analyze volumes, in the scanner's coordinates."""

import gzip
import json
import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from streambary.errors import InputError
from streambary.formats.read.arrays.stored import Contents, Lazy, Stored, require_numbers
from streambary.formats.read.limits import require_cells
from streambary.problem.header import Header, Raster

# No stream of deflate unpacks to more than this many times its size.
_MOST_INFLATION = 1032
_PAIR = re.compile(r"\.(hdr|img)(\.gz)?$", re.IGNORECASE)
_UNITS = {1: "m", 2: "mm", 3: "µm"}


def half_of_pair(path: Path, wanted: str) -> Path:
    """The .hdr or .img file that belongs with a file. Any other is both halves itself."""
    if not _PAIR.search(path.name):
        return path
    names = (
        _PAIR.sub(f".{end}{packed}", path.name) for end in (wanted, wanted.upper()) for packed in ("", ".gz")
    )
    for name in names:
        if path.with_name(name).exists():
            return path.with_name(name)
    raise InputError(f"{path} is half of a pair, and its .{wanted} file is not beside it. Copy both.")


@contextmanager
def open_nifti(path: Path) -> Iterator[Contents]:
    import nibabel

    header, image = _header(half_of_pair(path, "hdr")), half_of_pair(path, "img")
    shape, dtype = tuple(map(int, header.get_data_shape())), header.get_data_dtype()
    require_numbers(dtype, shape, path)
    require_cells(shape[:3], path)
    packed = image.suffix.lower() == ".gz"
    end = header.get_data_offset() + math.prod(shape) * dtype.itemsize
    if min(shape) < 0 or end > image.stat().st_size * (_MOST_INFLATION if packed else 1):
        raise ValueError(f"it is too small for its shape {shape}")
    nifti = isinstance(header, nibabel.Nifti1Header)
    affine = _affine(header, nifti, path)
    worlds, order = _nearest_axes(affine, len(shape[:3]))
    unit = _UNITS.get(int(header["xyzt_units"]) % 8, "") if nifti else ""
    codes = [int(header[key]) for key in ("sform_code", "qform_code")] if nifti else [0, 0]
    tags = {"affine": affine.tolist(), "worlds": worlds, "order": order, "codes": codes}
    coords, raster = {}, None
    if worlds is None:
        raster = Raster(shape[:3], affine[:3, [*order, 3]])
    else:
        sizes = np.copysign(np.linalg.norm(affine[:3, order], axis=0), affine[worlds, order])
        axes = [affine[w, 3] + h * np.arange(shape[k]) for w, k, h in zip(worlds, order, sizes, strict=True)]
        coords = dict(zip("xyz", axes, strict=False))
    described = Header("nifti", units=(unit,) * 3 if raster else (), text=json.dumps(tags), raster=raster)
    order = [*order, *range(len(order), len(shape))]
    dims = ("x", "y", "z", "t", "u", "v", "w")[: len(shape)]
    with gzip.open(image) if packed else image.open("rb") as stream:
        proxy = nibabel.arrayproxy.ArrayProxy(stream, header, mmap=False)

        def read(key: tuple[slice, ...]) -> np.ndarray:
            values = proxy[tuple(key[order.index(k)] for k in range(len(shape)))]
            if packed and stream.tell() == end:
                stream.read(1)  # gzip compares its checksum only at the end
            return values.transpose(order)

        data = Lazy(tuple(shape[k] for k in order), read)
        chunks = (*data.shape[:3], *[1] * (len(shape) - 3))
        stored = Stored(data, dims, coords, dict.fromkeys(coords, unit), chunks, header=described)
        yield Contents("NIfTI" if nifti else "Analyze", [""], lambda _: stored)


def _header(path: Path) -> Any:
    """The header alone: extensions state their own size, and are not needed."""
    import nibabel

    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as stream:
        start = stream.read(540)
    header: Any
    if 540 in (int.from_bytes(start[:4], "little"), int.from_bytes(start[:4], "big")):
        header = (nibabel.nifti2.Nifti2PairHeader if _PAIR.search(path.name) else nibabel.Nifti2Header)(
            start, check=False
        )
    elif not _PAIR.search(path.name):
        header = nibabel.Nifti1Header(start[:348], check=False)
    else:
        form: Any = nibabel.nifti1.Nifti1PairHeader if start[344:347] == b"ni1" else nibabel.Spm2AnalyzeHeader
        header = form(start[:348], check=False)
    header.check_fix(logger=logging.Logger("quiet", logging.CRITICAL + 1))
    return header


def _affine(header: Any, nifti: bool, path: Path) -> np.ndarray:
    if not nifti or header["sform_code"] or header["qform_code"]:
        affine = header.get_best_affine()
    else:
        affine = np.diag([*header["pixdim"][1:4], 1.0])
    count = len(header.get_data_shape()[:3])
    if not (np.isfinite(affine).all() and np.linalg.matrix_rank(affine[:3, :count]) == count):
        raise InputError(f"{path} has a voxel size that is 0 or not finite. Mend its header.")
    return np.asarray(affine, float)


def _nearest_axes(affine: np.ndarray, count: int) -> tuple[list[int] | None, list[int]]:
    """The world's axes that the file's run along, and the file's in that order. None if it is oblique."""
    from scipy.optimize import linear_sum_assignment

    cosines = np.abs(affine[:3, :count] / np.linalg.norm(affine[:3, :count], axis=0))
    worlds, order = linear_sum_assignment(cosines, maximize=True)
    if (cosines[worlds, order] < 1 - 1e-8).any():
        return None, list(range(count))
    return worlds.tolist(), order.tolist()
