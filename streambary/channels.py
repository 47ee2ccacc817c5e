"""One barycenter for each colour channel: separate runs, with one result."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from streambary.errors import InputError
from streambary.problem.outcome import Outcome
from streambary.result import Result
from streambary.run.session import Settings

# The first of these that any channel has is the status of all.
_STATUSES = (
    "running",
    "diverged",
    "interrupted",
    "resource_limit",
    "time_limit",
    "iteration_limit",
    "stalled",
)
# Seconds for a channel whose share has gone, in which it only opens its run.
_LEAST_TIME = 1e-3


class Channels(Result):
    """`channels` has each one's own `Result`, of mass 1, or None where no input has any of that colour.

    `masses` and pictures are scaled to `totals`, the weighted means of the inputs' own. Under an unbalanced
    model they stay as the channels have them. The bounds are the sums of the channels'.
    """

    def __init__(self, channels: Sequence[Result | None], totals: Sequence[float], store: str | None) -> None:
        self.channels, self.totals, self.store = list(channels), list(totals), store
        runs = [own for own in channels if own]
        fullest = max(runs, key=lambda own: (np.count_nonzero(own.weights), own._problem.totals.min()))
        self.measures, self.weights, self.grid = fullest.measures, fullest.weights, fullest.grid
        self.method, self.tol, self._problem = fullest.method, fullest.tol, fullest._problem
        self.status = next((s for s in _STATUSES if any(own.status == s for own in runs)), "converged")
        self.seconds, self.iterations = sum(own.seconds for own in runs), sum(own.iterations for own in runs)
        self.objective = sum(own.objective for own in runs)
        self.lower_bound = self.gap = None
        if all(own.gap is not None for own in runs):
            self.lower_bound = sum(own.lower_bound or 0.0 for own in runs)
            self.gap = (
                (self.objective - self.lower_bound) / self.objective if any(own.gap for own in runs) else 0.0
            )

    @cached_property
    def points(self) -> np.ndarray:
        return np.concatenate([own.points for own in self.channels if own])

    @cached_property
    def masses(self) -> np.ndarray:
        return np.concatenate([scale * own.masses for own, scale in self._scaled if own])

    @property
    def _scaled(self) -> list[tuple[Result | None, float]]:
        pairs = zip(self.channels, self.totals, strict=True)
        if self.unbalanced:
            return [(own, 1.0) for own in self.channels]
        return [(own, total / own.masses.sum() if own else 0.0) for own, total in pairs]

    @property
    def outcome(self) -> Outcome:
        parts = tuple((own.outcome if own else None, scale) for own, scale in self._scaled)
        return Outcome(
            self.points,
            self.masses,
            self.measures,
            self.summary(),
            self.grid,
            weights=self.weights,
            channels=parts,
        )

    @property
    def route(self) -> str:
        return ", ".join(dict.fromkeys(own.route for own in self.channels if own))

    def _own_figures(self) -> dict[str, Any]:
        return {"atoms": int(np.count_nonzero(self.masses)), "channels": len(self.channels)}

    def plot(self) -> Any:
        from streambary.plot import plot_result

        return plot_result(self.outcome)

    def __getattr__(self, name: str) -> NoReturn:
        if name in ("_solver", "_checkpoint", "_standing"):
            raise InputError(
                "Each channel has plans and a history of its own. Take them from result.channels, or from "
                "the stores channel_0, channel_1 and so on within this one."
            )
        raise AttributeError(name)


def in_turn(runs: Sequence[Callable[[Settings], Result] | None], settings: Settings) -> list[Result | None]:
    """Each gets an equal share of the time that is left. After an interruption the rest are only opened."""
    found: list[Result | None] = []
    stopping, left = settings.stopping, sum(map(bool, runs))
    for run in runs:
        if run is None:
            found.append(None)
            continue
        now, seconds = time.monotonic(), stopping.max_time
        share = None if seconds is None else max((stopping.began + seconds - now) / left, _LEAST_TIME)
        own = replace(stopping, began=now, max_time=share)
        if any(done and done.status == "interrupted" for done in found):
            own = replace(own, max_iter=0)
        found.append(run(replace(settings, stopping=own)))
        left -= 1
    return found
