"""Checks of users' numbers, shared by every part of a problem."""

import math
import sys
from numbers import Integral, Real
from typing import Any

import numpy as np

from streambary import paged
from streambary.errors import InputError


def detached(values: Any) -> Any:
    """PyTorch's tensors, also within lists, as arrays. NumPy refuses one that requires gradients."""
    if hasattr(values, "detach") and hasattr(values, "requires_grad"):
        return values.detach().cpu().double().numpy()
    if "torch" in sys.modules and isinstance(values, list | tuple):
        return [detached(value) for value in values]
    return values


def real_array(values: Any, what: str) -> np.ndarray:
    """A float64 copy of `values`, which must be real numbers in a regular shape."""
    if np.ma.is_masked(values):
        raise InputError(f"{what} has masked entries. Fill them first, for example with .filled(0).")
    try:
        array = np.asarray(detached(values))
        if array.dtype.kind not in "biufO":
            raise TypeError(f"found {array.dtype}")
        if array.size > paged.RUN:
            flat = array.reshape(-1) if array.flags.c_contiguous else array
            return paged.computed(np.asarray, flat).reshape(array.shape)
        return np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be a regular array of real numbers ({error}).") from None


def require_finite(array: np.ndarray, what: str, *, signed: bool = True) -> None:
    """Refuse NaN and infinity, and negative numbers unless `signed`, naming the first place."""
    for own in paged.runs(array.size) if array.flags.c_contiguous else [slice(0, None)]:
        values = array.reshape(-1)[own]
        bad = ~np.isfinite(values) if signed else ~np.isfinite(values) | (values < 0)
        if not bad.any():
            continue
        place = tuple(int(i) for i in np.unravel_index(own.start + int(bad.argmax()), array.shape))
        value = array[place]
        kind = "NaN" if np.isnan(value) else "an infinite value" if np.isinf(value) else "a negative value"
        shown = "" if np.isnan(value) else f" ({value:g})"
        rule = "finite" if signed else "finite and not negative"
        where = place[0] if len(place) == 1 else place
        raise InputError(f"{what}: {kind}{shown} at index {where}. Each must be {rule}; mend or remove it.")


def point_array(values: Any, what: str) -> np.ndarray:
    """Finite coordinates of shape (n, d), from (n, d) or (n,)."""
    points = real_array(values, what)
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2:
        raise InputError(f"{what} must have the shape (n, d) or (n,), not {points.shape}.")
    if points.size == 0:
        raise InputError(f"{what} is empty. Give at least one point.")
    require_finite(points, what)
    if np.abs(points).max() > 1e75:
        raise InputError(
            f"{what} reach {np.abs(points).max():g}, which overflows when squared. Rescale them."
        )
    return points


def number(value: Any, what: str, *, zero: bool = False) -> float:
    """A finite number above zero, or from zero with `zero`."""
    fine = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not fine or value < 0 or (value == 0 and not zero):
        raise InputError(f"{what} must be a number {'of 0 or more' if zero else 'above 0'}, not {value!r}.")
    return float(value)


def whole(value: Any, what: str, *, least: int = 1) -> int:
    """A whole number of `least` or more. 1e4 counts as one."""
    fine = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not fine or isinstance(value, bool) or value < least:
        raise InputError(f"{what} must be a whole number of {least} or more, not {value!r}.")
    return int(value)


def frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
