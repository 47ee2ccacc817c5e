"""What the default method keeps between steps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from streambary.engine.records import record
from streambary.engine.solver import Standing
from streambary.methods.mam.parameters import Parameters
from streambary.methods.mam.restart import Residuals
from streambary.methods.mam.step import Round
from streambary.methods.mam.tile import Tile
from streambary.problem.support import Support
from streambary.problem.tiling import Tiling

record("tiling")(Tiling)

# A round is stepping, then restarted, and then certified. On a coarse level it skips the second.
Phase = Literal["stepping", "restarted", "certified"]


class _Phased:
    phase: Phase

    @property
    def is_stepping(self) -> bool:
        return self.phase == "stepping"

    @property
    def is_certified(self) -> bool:
        return self.phase == "certified"


@record("mam-state")
@dataclass(frozen=True)
class State(_Phased):
    """The pattern at level `depth`, where 0 is the problem itself, in blocks of whole measures.

    While it is stepping, its blocks are `Packed` and there is a `round`. Otherwise they are `Sparse`, with
    `residuals` once it is restarted, and once it is certified with the rows that are `entering`.
    `rows` numbers the points within the level's listed support, and `masses` is p on them.
    The bounds were last lifted from the level `lifted`, or it is one past the coarsest.
    """

    bounds: list[int]
    blocks: list[Any]
    points: np.ndarray
    rows: np.ndarray | None
    masses: np.ndarray
    parameters: Parameters
    depth: int = 0
    lifted: int = 0
    phase: Phase = "certified"
    round: Round | None = None
    residuals: Residuals | None = None
    entering: np.ndarray | None = None
    arcs: int = 0

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def is_priced(self) -> bool:
        return self.entering is not None

    @property
    def support(self) -> Support:
        return Support(self.points, self.rows)


@record("tiled-state")
@dataclass(frozen=True)
class TiledState(_Phased):
    """The same in tiles, which have the rows and what enters. Its round's arrays are empty."""

    tiling: Tiling
    tiles: list[Tile]
    parameters: Parameters
    depth: int = 0
    lifted: int = 0
    phase: Phase = "certified"
    round: Round | None = None
    residuals: Residuals | None = None
    arcs: int = 0

    @property
    def size(self) -> int:
        return sum(tile.size for tile in self.tiles)

    @property
    def is_priced(self) -> bool:
        return any(tile.entering for tile in self.tiles)


Pattern = State | TiledState


def updated(standing: Standing, **fields: Any) -> Standing:
    """With other fields in its state."""
    return replace(standing, state=replace(standing.state, **fields))


def adapted(standing: Standing, **fields: Any) -> Standing:
    """With other fields in its state's parameters."""
    return updated(standing, parameters=replace(standing.state.parameters, **fields))
