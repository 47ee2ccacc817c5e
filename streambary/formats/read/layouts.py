"""Which axis of an array counts its measures, and a word where its shape suggests another meaning."""

import math
import warnings
from typing import Any

import numpy as np

from streambary.errors import InputError
from streambary.formats.read.arrays.stored import Stored
from streambary.formats.read.limits import shape_text
from streambary.problem.roles import PLANE, SPACE, VERTICAL

CHANNELS = frozenset({"band", "bands", "channel", "channels", "rgb", "colour", "color"})
# A table of more cells than this is not added up to find its layout.
SUMMED_CELLS = 20_000_000


def measure_axis(
    stored: Stored, label: str, dim: str | int | None, *, stack: bool, skip: int | None
) -> int | None:
    """`stack` says whether the file stands alone, and `skip` is an axis of channels."""
    shape, roles = stored.shape, stored.axis_roles
    names = [*stored.dims] or [str(k) for k in range(len(shape))]
    choices = ", ".join(f"{name} ({n} long)" for name, n in zip(names, shape, strict=True))
    mend = f"Give --dim one of {choices}, or none if it is all one measure."
    if dim is not None:
        text = str(dim)
        if text in names:
            return names.index(text)
        if text in map(str, range(-len(shape), len(shape))):
            return int(text) % len(shape)
        if text.lower() == "none":
            return None
        raise InputError(f"{label} has no axis {text!r}. {mend}")
    if SPACE.intersection(roles):
        others = [k for k, role in enumerate(roles) if role not in SPACE and shape[k] > 1 and k != skip]
        counting = [k for k in others if roles[k] not in VERTICAL] or (others if stack else [])
        if len(counting) > 1 and stack:
            raise InputError(f"{label} has several axes that may count the measures. {mend}")
        if stack or (len(counting) == 1 and len(PLANE.intersection(roles)) > 1):
            return counting[0] if counting else None
    if not stack:
        return None
    if stored.matlab and len(shape) > 2:
        if shape[0] == shape[1] != shape[-1]:
            raise InputError(f"{label} is {shape_text(shape)}, so its measures may come last. {mend}")
        warnings.warn(
            f"{label} is read as {shape[0]} measures of {shape_text(shape[1:])}. Give --dim -1 if "
            "they lie along the last axis, or --dim 0 to confirm.",
            stacklevel=2,
        )
    return roles.index("time") if "time" in roles else 0


def channel_axis(stored: Stored, label: str) -> int:
    shape, named = stored.shape, [k for k, role in enumerate(stored.axis_roles) if role in CHANNELS]
    short = [k for k in (len(shape) - 1, len(shape) - 3) if k >= 0 and 1 < shape[k] <= 4]
    if len(shape) < 2 or not (named or short):
        raise InputError(
            f"{label} is {shape_text(shape)}, with no axis of channels. Put up to four last, or leave out "
            "--channels."
        )
    return (named or short)[0]


def question(values: Any, label: str, *, stack: bool) -> bool:
    """Warn, and say so, about an array with no names whose measures are taken to lie along its first axis."""
    shape = tuple(values.shape)
    inner = shape[1:] if stack else shape
    taken = f"{shape[0]:,} measures on a grid" if stack else "one grid"
    read = f"{label} is read as {taken} of {shape_text(inner)}."
    settle = f"Give --dim {0 if stack else 'none'} to confirm. In Python, read_measures takes these options."
    meant = None
    if len(inner) == 3 and any(inner[k] in (3, 4) and sorted(inner)[1] > 4 for k in (0, 2)):
        meant = "If the short axis is colour, give --channels split."
    elif len(inner) == 2 and (inner[0] > 2 * inner[1] if inner[1] <= 3 else inner[0] >= 16 * inner[1] <= 256):
        colour = " If it is one colour picture, give --channels split --dim none." * (stack and inner[1] == 3)
        meant = f"If each row is a point, give --points.{colour}"
    elif stack and len(shape) == 2 and min(shape) > 1 and _has_measures_last(values):
        meant = "If each column is a histogram, as in POT, give --dim 1, or transpose it."
        meant += " If each row is a point, give --points." * (shape[1] <= 3)
    if meant:
        warnings.warn(f"{read} {meant} {settle}", stacklevel=2)
    return bool(meant)


def _has_measures_last(values: Any) -> bool:
    if math.prod(values.shape) > SUMMED_CELLS:
        return False
    table = np.asarray(values[:, :])
    if table.dtype.kind not in "biuf":
        return False
    with np.errstate(all="ignore"):
        rows, columns = (np.ptp(s) <= 1e-4 * abs(s[0]) for s in (table.sum(k, dtype=float) for k in (1, 0)))
    return bool(not rows and (columns or (table.shape[1] <= 8 and len(table) >= 4 * table.shape[1])))
