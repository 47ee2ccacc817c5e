"""Many short steps on blocks that stay open, with a sum over all of them after each."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from streambary.engine.threads import Threads


class Stepper(Protocol):
    """A private, changeable copy of a block."""

    def step(self, value: Any, k: int) -> Any:
        """Take step k. The summand is good until the next."""

    def close(self, *totals: Any) -> Any:
        """The block as it now is. If its summands are overlaps, it is given the last one's totals."""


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
    exchange: Callable[[list[Any]], list[Any]],
    steps: range,
    loads: Sequence[int],
    check: Callable[[], None],
    keeps: bool,
) -> tuple[list[Any], Any]:
    """On this thread and count − 1 others. exchange(summands) gives each item's next value.

    The last one is returned, unless each item `keeps` its own.
    """
    values = [value] * len(items)
    summands: list[Any] = [None] * len(items)
    closed: list[Any] = [None] * len(items)

    def meet() -> None:
        check()
        values[:] = exchange(summands)

    barrier = threading.Barrier(count, meet)

    def work(own: list[int]) -> None:
        try:
            steppers = {i: start(items[i]) for i in own}
            for k in steps:
                for i, stepper in steppers.items():
                    summands[i] = stepper.step(values[i], k)
                barrier.wait() if count > 1 else meet()
            for i, stepper in steppers.items():
                closed[i] = stepper.close(values[i]) if keeps else stepper.close()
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
    return closed, None if keeps else values[0]
