"""What blocks in lockstep get back for their summands after each step.

A process has a run of the blocks. It also hears the `reports` of those processes that have the runs after its
own, and may report to one `above` it. The results do not depend on how the blocks are shared out.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from streambary.engine import pairwise
from streambary.kernels.arcs import add_at, take

Pool = Callable[[np.ndarray], Any]
Above = Callable[[Any], Any]


class Pooling:
    """All get pool(Σ summands). This process has the blocks from `first` on, of `count` in all."""

    def __init__(self, pool: Pool, first: int, count: int) -> None:
        self.pool, self.first, self.count = pool, first, count

    def __call__(
        self, summands: Sequence[Any], reports: Sequence[Any] = (), above: Above | None = None
    ) -> list[Any]:
        """A value for each summand, and then for each report."""
        if len(summands) == self.count:
            return [self.pool(pairwise.summed(summands.__getitem__, (0, self.count)))] * self.count
        sums = pairwise.subtree_sums(summands, self.first, self.count)
        for report in reports:
            sums |= report
        sums = pairwise.joined(sums, self.count)
        return [above(sums) if above else self.pool(sums[0, self.count])] * (len(summands) + len(reports))


class Overlap(NamedTuple):
    """A block's terms in a few of many sums. `values` has equally long lines, one after another.

    `slots` has two lines: the sums' numbers, and how many blocks have a term in each. Only the first step's
    are read.
    """

    values: np.ndarray
    slots: np.ndarray | None


class Joining:
    """Each block gets the totals of its `Overlap`.

    A sum is added up by the lowest process that hears of all its terms, so most never leave their worker.
    Terms travel singly until then, and are added in the blocks' order.
    """

    def __init__(self) -> None:
        self._plan: _Plan | None = None

    def __call__(
        self, summands: Sequence[Overlap], reports: Sequence[Overlap] = (), above: Above | None = None
    ) -> list[np.ndarray]:
        parts, slots = [*summands, *reports], None
        if self._plan is None:
            self._plan, slots = _planned(parts)
        plan = self._plan
        totals = np.zeros(plan.size, parts[0].values.dtype)
        for places, part in zip(plan.places, parts, strict=True):
            add_at(totals, places, part.values)
        if above:
            terms = [
                take(part.values, own.ravel()).reshape(own.shape)
                for part, own in zip(parts, plan.open, strict=True)
            ]
            totals[plan.reported] = above(Overlap(np.hstack(terms).ravel(), slots))
        return [take(totals, places) for places in plan.places]


class _Plan(NamedTuple):
    """Each part's `places` among so many totals, and its terms that are still `open`, line by line.

    The latter are `reported`, and have those places.
    """

    size: int
    places: list[np.ndarray]
    open: list[np.ndarray]
    reported: np.ndarray


def _planned(parts: Sequence[Overlap]) -> tuple[_Plan, np.ndarray]:
    """Also the slots of the terms that are reported."""
    given = [part.slots for part in parts if part.slots is not None]
    slots = np.hstack(given)
    lines = sum(len(part.values) for part in parts) // max(slots.shape[1], 1)
    distinct, place, heard = np.unique(slots[0], return_inverse=True, return_counts=True)
    is_open, edges = heard[place] < slots[1], np.cumsum([own.shape[1] for own in given[:-1]], dtype=int)

    def on_lines(places: np.ndarray, length: int) -> np.ndarray:
        return np.asarray(length * np.arange(lines, dtype=np.uint32)[:, None] + places.astype(np.uint32))

    plan = _Plan(
        lines * len(distinct),
        [on_lines(own, len(distinct)).ravel() for own in np.split(place, edges)],
        [on_lines(np.flatnonzero(own), len(own)) for own in np.split(is_open, edges)],
        on_lines(place[is_open], len(distinct)).ravel(),
    )
    return plan, slots[:, is_open]


def exchange_for(pool: Pool | None, first: int, count: int) -> Pooling | Joining:
    return Pooling(pool, first, count) if pool else Joining()
