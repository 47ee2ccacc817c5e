"""NIfTI volumes, in the scanner's coordinates."""

import gzip
import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from streambary.errors import InputError
from streambary.formats.read.arrays.stored import Contents, Lazy, Stored, require_numbers
from streambary.formats.read.limits import require_cells

# No stream of deflate unpacks to more than this many times its size.
_MOST_INFLATION = 1032


@contextmanager
def open_nifti(path: Path) -> Iterator[Contents]:
    import nibabel

    packed = path.suffix.lower() == ".gz"
    with gzip.open(path) if packed else path.open("rb") as stream:
        second = 540 in (int.from_bytes(start := stream.read(4), "little"), int.from_bytes(start, "big"))
        stream.seek(0)
        form = nibabel.Nifti2Header if second else nibabel.Nifti1Header
        # The header alone: extensions state their own size, and are not needed.
        header = form(stream.read(540 if second else 348), check=False)
        header.check_fix(logger=logging.Logger("quiet", logging.CRITICAL + 1))
        shape, dtype = tuple(map(int, header.get_data_shape())), header.get_data_dtype()
        require_numbers(dtype, shape, path)
        require_cells(shape[:3], path)
        end = header.get_data_offset() + math.prod(shape) * dtype.itemsize
        if min(shape) < 0 or end > path.stat().st_size * (_MOST_INFLATION if packed else 1):
            raise ValueError(f"it is too small for its shape {shape}")
        proxy = nibabel.arrayproxy.ArrayProxy(stream, header, mmap=False)
        order, axes = _axes(header, shape[:3], path)
        order += range(len(order), len(shape))
        dims = ("x", "y", "z", "t", "u", "v", "w")[: len(shape)]
        unit = {1: "m", 2: "mm", 3: "µm"}.get(int(header["xyzt_units"]) % 8, "")

        def read(key: tuple[slice, ...]) -> np.ndarray:
            values = proxy[tuple(key[order.index(k)] for k in range(len(shape)))]
            if packed and stream.tell() == end:
                stream.read(1)  # gzip compares its checksum only at the end
            return values.transpose(order)

        data = Lazy(tuple(shape[k] for k in order), read)
        coords = dict(zip(dims, axes, strict=False))
        chunks = (*data.shape[:3], *[1] * (len(shape) - 3))
        yield Contents(
            "NIfTI", [""], lambda _: Stored(data, dims, coords, dict.fromkeys(coords, unit), chunks)
        )


def _axes(header: Any, shape: tuple[int, ...], path: Path) -> tuple[list[int], list[np.ndarray]]:
    """The file's axes in the order x, y, z, and the coordinates along each."""
    count = len(shape)
    if header["sform_code"] or header["qform_code"]:
        affine = header.get_best_affine()
    else:
        affine = np.diag([*header["pixdim"][1:4], 1.0])
    matrix = affine[:3, :count]
    sizes = np.linalg.norm(matrix, axis=0)
    if not (np.isfinite(affine).all() and sizes.all()):
        raise InputError(f"{path} has a voxel size that is 0 or not finite. Mend its header.")
    from scipy.optimize import linear_sum_assignment

    worlds, order = linear_sum_assignment(np.abs(matrix / sizes), maximize=True)
    if (np.abs(matrix[worlds, order]) < (1 - 1e-8) * sizes[order]).any():
        warnings.warn(
            f"{path} is oblique. Its voxel sizes and origin are kept, and its rotation is not. "
            "Resample the volumes to one grid if their rotations differ.",
            stacklevel=2,
        )
    steps = np.copysign(sizes[order], matrix[worlds, order])
    axes = [affine[w, 3] + h * np.arange(shape[k]) for w, k, h in zip(worlds, order, steps, strict=True)]
    return order.tolist(), axes
