"""All that a run must keep to go on, or to give its result."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from streambary import paged
from streambary.engine.records import decode, encode, record
from streambary.engine.solver import Standing
from streambary.store import RunStore

# Past this many entries the history keeps every second one, so that a checkpoint stays small.
MOST_ENTRIES = 4096
ALWAYS = ("iteration", "time", "objective", "lower_bound", "dist_B", "rho")


@record("checkpoint")
@dataclass(frozen=True)
class Checkpoint:
    """`history` is a table with one row for each of `columns`. `seconds` counts all calls.

    After an interruption, `shown` has the bounds of the latest iterate. They stay apart from the `standing`,
    so that the run goes on exactly as an unbroken one would.
    """

    standing: Standing
    tol: float
    every: float
    status: str = "running"
    seconds: float = 0.0
    columns: list[str] = field(default_factory=lambda: list(ALWAYS))
    history: np.ndarray = field(default_factory=lambda: np.empty((len(ALWAYS), 0)))
    shown: Standing | None = None

    def as_shown(self) -> Checkpoint:
        """What a result is made from."""
        return (
            self.after(replace(self.shown, state=self.standing.state), self.seconds) if self.shown else self
        )

    def after(self, standing: Standing, seconds: float) -> Checkpoint:
        """A step that takes notes or moves a bound enters the history. One iteration has one entry."""
        before, columns, history = self.standing, self.columns, self.history
        moved = standing.answer is not before.answer or standing.lower_bound != before.lower_bound
        if standing.notes or moved or before.state is None:
            values = (standing.iterations, seconds, standing.answer.objective, standing.lower_bound)
            entry = dict(zip(ALWAYS, values, strict=False)) | standing.notes
            columns = columns + [name for name in entry if name not in columns]
            history = np.vstack([history, np.full((len(columns) - len(history), history.shape[1]), np.nan)])
            history = history[:, history[0] < standing.iterations][
                :, :: 1 + (history.shape[1] >= MOST_ENTRIES)
            ]
            history = np.column_stack([history, np.array([entry.get(name) for name in columns], float)])
        return replace(self, standing=standing, seconds=seconds, columns=columns, history=history)

    def commit(self, store: RunStore) -> None:
        store.commit(encode({"run": self}, store.blocks))

    @staticmethod
    def latest(store: RunStore, check: bool = True) -> Checkpoint | None:
        document = store.latest(check)
        return decode(document, store.blocks, paged.empty)["run"] if document else None
