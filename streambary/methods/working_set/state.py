"""What the default method keeps between steps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from streambary.methods.working_set.pattern import Pooling, Readings
from streambary.methods.working_set.steering import Steering
from streambary.problem.block import Division
from streambary.problem.support import Support
from streambary.runtime.documents import record


@record("level")
@dataclass(frozen=True)
class State:
    """The pattern at level `depth`, where 0 is the problem itself.

    During a round the blocks are `Moving` and there is a `pooling`. Between rounds they are `Settled`,
    with `readings` until they are certified, and then `entering` holds the new rows.
    A large measure is `Divided`, and during a round `average` ends in the sums on its seams.
    `rows` numbers the points within the level's listed support.
    The bounds were last lifted from the level `lifted`, or it is one past the coarsest.
    """

    bounds: list[int]
    blocks: list[Any]
    points: np.ndarray
    rows: np.ndarray | None
    average: np.ndarray
    steering: Steering
    depth: int = 0
    lifted: int = 0
    pooling: Pooling | None = None
    readings: Readings | None = None
    entering: np.ndarray | None = None
    arcs: int = 0
    done: int = 0
    length: int = 0

    @property
    def division(self) -> Division:
        return Division(self.bounds, [len(block.parts) for block in self.blocks])

    @property
    def support(self) -> Support:
        return Support(self.points, self.rows)
