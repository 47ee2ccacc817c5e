"""What every reader of arrays hands over: named arrays that are opened, but not yet read."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streambary.errors import InputError
from streambary.formats.read.limits import require_memory, shape_text
from streambary.problem.header import Header
from streambary.problem.roles import SPACE, role_of

_PLAIN = Header("array")


@dataclass(frozen=True)
class Stored:
    """`data` has a shape and takes a tuple of slices. `dims` is empty where the format names no axes.

    `coords` and `units` are by name of axis. `chunks` is the shape of what is unpacked at once.
    `matlab` says that custom puts the measures last, where ours puts them first.
    `roles` say what an axis is where its name does not. `centres` has the axes and values of latitudes and
    longitudes that are no axes themselves. `absent` finds the values that stand for no data.
    `parts` are the arrays of a cell array, which has no values of its own.
    """

    data: Any
    dims: tuple[str, ...] = ()
    coords: dict[str, Any] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    chunks: tuple[int, ...] | None = None
    matlab: bool = False
    header: Header = _PLAIN
    roles: dict[str, str] = field(default_factory=dict)
    centres: dict[str, tuple[tuple[str, ...], Any]] = field(default_factory=dict)
    absent: Callable[[np.ndarray], np.ndarray] | None = None
    parts: list[np.ndarray] | None = None

    @property
    def axis_roles(self) -> list[str]:
        return [self.roles.get(dim) or role_of(dim) for dim in self.dims]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(int, self.data.shape))

    def spanning(self, *others: int | None) -> list[int]:
        """The axes but for these, and but for any that is one cell long and no part of space."""
        spatial = [role in SPACE for role in self.axis_roles]
        idle = [k for k, own in enumerate(spatial) if self.shape[k] == 1 and any(spatial) and not own]
        return [k for k in range(len(self.shape)) if k not in (*others, *idle)]

    def whole(self, label: object) -> np.ndarray:
        require_memory(16 * math.prod(self.shape), label, "Save a smaller array.")
        return np.asarray(self.data[(slice(None),) * len(self.shape)])


@dataclass(frozen=True)
class Lazy:
    shape: tuple[int, ...]
    read: Callable[[tuple[slice, ...]], Any]
    chunks: tuple[int, ...] | None = None

    def __getitem__(self, key: tuple[slice, ...]) -> Any:
        return self.read(key)


@dataclass(frozen=True)
class Contents:
    """The arrays in a file. `minor` ones, such as scalars and cell bounds, are taken only by name."""

    kind: str
    names: list[str]
    open: Callable[[str], Stored]
    minor: frozenset[str] = frozenset()
    # The names and units of a saved barycenter's coordinates.
    axes: tuple[str, ...] | None = None
    units: tuple[str, ...] = ()

    @property
    def is_cloud(self) -> bool:
        # Beside points alone, another array may be the masses under another name: do not guess.
        return self.names == ["points"] or {"points", "masses"} <= set(self.names)

    def choose(self, variable: str | None, path: object) -> str:
        listed = ", ".join(self.names[:40]) + (", ..." if len(self.names) > 40 else "")
        if not self.names:
            raise InputError(f"{path} holds no plain array of real numbers. Save the measures as one.")
        if variable is not None and self.names != [""]:
            within = [name for name in self.names if f"/{name}".endswith("/" + variable.lstrip("/"))]
            variable = within[0] if len(within) == 1 and variable not in self.names else variable
            if variable not in self.names:
                raise InputError(f"{path} has no array {variable!r}. Give --variable one of: {listed}.")
            return variable
        major = [name for name in self.names if name not in self.minor] or self.names
        if len(major) > 1:
            raise InputError(
                f"{path} holds {len(self.names)} arrays ({listed}). Choose one with --variable, or save "
                "a point cloud as 'points' and 'masses'."
            )
        return major[0]


def require_numbers(dtype: np.dtype[Any], shape: tuple[int, ...], label: object) -> None:
    if dtype.kind not in "biuf":
        raise InputError(f"{label} holds values of type {dtype}. Save an array of real numbers.")
    if 0 in shape:
        raise InputError(f"{label} is empty: its shape is {shape_text(shape)}. Save an array with values.")
