"""Many short steps on blocks that stay open, with a sum over all of them after each."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from streambary.engine.pairwise import summed
from streambary.engine.threads import Threads

Pool = Callable[[np.ndarray], Any]


class Stepper(Protocol):
    """A private, changeable copy of a block."""

    def step(self, value: Any, k: int) -> Any:
        """Take step k. The summand is good until the next."""

    def close(self) -> Any:
        """The block as it now is."""


def pooled(pool: Pool, summands: Sequence[Any]) -> Any:
    """The next value, from the summands of all items."""
    return pool(summed(summands.__getitem__, (0, len(summands))))


def shared_out(loads: Sequence[int], count: int) -> list[list[int]]:
    """The items for each of `count` hands, heaviest first to the one with least."""
    hands: list[list[int]] = [[] for _ in range(count)]
    carried = [0] * count
    for item in sorted(range(len(loads)), key=lambda i: -loads[i]):
        hand = carried.index(min(carried))
        hands[hand].append(item)
        carried[hand] += loads[item]
    return hands


def in_lockstep(
    threads: Threads,
    count: int,
    start: Callable[[Any], Stepper],
    items: Sequence[Any],
    value: Any,
    combine: Callable[[list[Any]], Any],
    steps: range,
    loads: Sequence[int],
    check: Callable[[], None],
) -> tuple[list[Any], Any]:
    """On this thread and count − 1 others. combine(summands) gives each step's value."""
    summands: list[Any] = [None] * len(items)
    closed: list[Any] = [None] * len(items)

    def meet() -> None:
        nonlocal value
        check()
        value = combine(summands)

    barrier = threading.Barrier(count, meet)

    def work(own: list[int]) -> None:
        try:
            steppers = {i: start(items[i]) for i in own}
            for k in steps:
                for i, stepper in steppers.items():
                    summands[i] = stepper.step(value, k)
                barrier.wait() if count > 1 else meet()
            for i, stepper in steppers.items():
                closed[i] = stepper.close()
        except threading.BrokenBarrierError:
            pass  # The thread that broke it has the cause.
        except BaseException:
            barrier.abort()
            raise

    first, *others = shared_out(loads, count)
    threads.grow(len(others))
    futures = [threads.submit(work, own) for own in others]
    work(first)
    for future in futures:
        future.result()
    return closed, value
