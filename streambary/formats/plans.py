"""Export the transport plans as one sparse array."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from streambary.errors import InputError
from streambary.formats.atomic import check_target, replacing
from streambary.formats.sources import PathLike, as_path

if TYPE_CHECKING:
    from streambary.result import Result


def check_plans_output(path: PathLike) -> Path:
    target = as_path(path)
    if target.suffix.lower() != ".npz":
        raise InputError(f"Plans are written as a SciPy sparse array, so {target} must end with .npz.")
    check_target(target)
    return target


def write_plans(result: Result, path: PathLike) -> None:
    """Write the plans side by side, for `scipy.sparse.load_npz`.

    Plan m has the columns starts[m] to starts[m + 1]. `numpy.load` gives `starts`, the rows' `points` and
    `masses`, and the columns' `atoms`.
    """
    import scipy.sparse

    target = check_plans_output(path)
    plans = [result.plan(m).tocsc() for m in range(len(result.measures))]
    joined = scipy.sparse.hstack(plans, format="csc")
    with replacing(target) as draft, draft.open("wb") as stream:
        # The entries of `save_npz`, which itself takes no others.
        np.savez_compressed(
            stream,
            format=b"csc",
            _is_array=True,
            shape=joined.shape,
            data=joined.data,
            indices=joined.indices,
            indptr=joined.indptr,
            starts=np.cumsum([0, *(plan.shape[1] for plan in plans)]),
            points=result.points,
            masses=result.masses,
            atoms=np.concatenate([measure.points for measure in result.measures]),
        )
