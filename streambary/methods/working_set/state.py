"""What the default method keeps between steps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streambary.engine.records import record, stored_as
from streambary.engine.solver import Standing
from streambary.methods.working_set.steering import Steering
from streambary.methods.working_set.stepping import Pooling, Residuals
from streambary.problem.division import Division
from streambary.problem.support import Support


@record("level")
@dataclass(frozen=True)
class State:
    """The pattern at level `depth`, where 0 is the problem itself.

    During a round the blocks are `Moving` and there is a `pooling`. Between rounds they are `Settled`,
    with `residuals` until they are certified, and then `entering` holds the new rows.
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
    residuals: Residuals | None = stored_as("readings", None)
    entering: np.ndarray | None = None
    arcs: int = 0
    done: int = 0
    length: int = 0

    @property
    def is_stepping(self) -> bool:
        return self.pooling is not None

    @property
    def is_certified(self) -> bool:
        """Between rounds, with nothing left to do before the next."""
        return self.pooling is None and self.residuals is None

    @property
    def division(self) -> Division:
        return Division(self.bounds, [len(block.parts) for block in self.blocks])

    @property
    def support(self) -> Support:
        return Support(self.points, self.rows)


def updated(standing: Standing, **fields: Any) -> Standing:
    """With other fields in its state."""
    return replace(standing, state=replace(standing.state, **fields))


def steered(standing: Standing, **fields: Any) -> Standing:
    """With other fields in its state's steering."""
    return updated(standing, steering=replace(standing.state.steering, **fields))
