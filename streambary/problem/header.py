"""What a file said about a measure, so that its barycenter can go back into the same kind of file."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Raster:
    """Cells in rows and columns that do not run along the coordinates.

    `affine`, (d, axes + 1), takes a cell's index and a 1 to its centre. Without it, `centres` lists them.
    """

    shape: tuple[int, ...]
    affine: np.ndarray | None = None
    centres: np.ndarray | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", tuple(self.shape))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def points(self, cells: np.ndarray | None = None) -> np.ndarray:
        cells = np.arange(self.size) if cells is None else cells
        if self.affine is None:
            assert self.centres is not None
            return self.centres[cells]
        index = np.unravel_index(cells, self.shape)
        return self.affine[:, -1] + sum(i[:, None] * self.affine[:, k] for k, i in enumerate(index))

    def indices(self, points: np.ndarray) -> np.ndarray:
        """Where points lie, in cells and their fractions."""
        if self.affine is not None:
            return (points - self.affine[:, -1]) @ np.linalg.pinv(self.affine[:, :-1]).T
        cells = self._tree.query(points)[1]
        index = np.column_stack(np.unravel_index(cells, self.shape))
        if len(self.shape) == 1:  # Stations, or an unstructured grid: neighbours in the list mean nothing.
            return index.astype(float)
        slopes = np.nan_to_num(self._slopes[cells])
        beyond = np.einsum("skd,sd->sk", np.linalg.pinv(slopes), points - self.points(cells))
        return index + beyond.clip(-1, 1)

    def same(self, other: Raster) -> bool:
        pairs = (self.affine, other.affine), (self.centres, other.centres)
        return self is other or (
            self.shape == other.shape
            and all(a is b or (a is not None and b is not None and _close(a, b)) for a, b in pairs)
        )

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(np.nan_to_num(self.points(), nan=1e100))

    @cached_property
    def _slopes(self) -> np.ndarray:
        centres = self.points().reshape(*self.shape, -1)
        along = [np.gradient(centres, axis=k) if n > 1 else 0 * centres for k, n in enumerate(self.shape)]
        return np.stack(along, axis=-1).reshape(self.size, -1, len(self.shape))


@dataclass(frozen=True, eq=False)
class Header:
    """`kind` is picture, geotiff, nifti, labelled, array, table or mesh.

    `roles` and `units` say what each coordinate is, where its name does not; a role of "" is a coordinate
    that the file left unnamed. `white` is an integer picture's full scale, and `ground` what an inverted
    one's values were taken from. `text` is JSON of the format's own tags. `faces` are a mesh's triangles.
    """

    kind: str
    roles: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    white: float | None = None
    ground: float | None = None
    text: str = "{}"
    raster: Raster | None = None
    faces: np.ndarray | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "roles", tuple(self.roles))
        object.__setattr__(self, "units", tuple(self.units))

    @property
    def tags(self) -> dict[str, Any]:
        return json.loads(self.text)

    @property
    def key(self) -> tuple[Any, ...]:
        """Equal for headers that can stand for each other."""
        plain = self.kind, self.roles, self.units, self.white, self.ground, self.text
        return *plain, id(self.raster), id(self.faces)


@dataclass(frozen=True, eq=False)
class Colours:
    """A picture's channels, on the last axis of `values`, with how they become masses.

    `wanted` says that the reader was asked to split them.
    """

    values: np.ndarray
    grid: Any
    header: Header
    opacity: np.ndarray | None
    threshold: float | None
    wanted: bool


def _close(a: np.ndarray, b: np.ndarray) -> bool:
    """To the single precision in which headers keep coordinates."""
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True)
