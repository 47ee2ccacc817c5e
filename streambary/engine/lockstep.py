"""Many short steps on blocks that stay open, with a sum over all of them after each."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from streambary.engine.threads import Threads

Pool = Callable[[np.ndarray], Any]
# Sums go up a binary tree, in the same order on every executor. A subtree is its first item and its width.
Subtree = tuple[int, int]


class Stepper(Protocol):
    """A private, changeable copy of a block."""

    def step(self, value: Any, k: int) -> Any:
        """Take step k. The summand is good until the next."""

    def close(self) -> Any:
        """The block as it now is."""


def subtree_sums(summands: Sequence[Any], first: int, count: int) -> dict[Subtree, Any]:
    """The sums of the largest subtrees within the items from `first` on, of `count` in all."""
    sums = {(first + i, 1): summand for i, summand in enumerate(summands)}
    return _joined(sums, count)


def whole_sum(sums: dict[Subtree, Any], count: int) -> Any:
    """From subtrees that cover all items."""
    (total,) = _joined(dict(sums), count).values()
    return total


def _joined(sums: dict[Subtree, Any], count: int) -> dict[Subtree, Any]:
    width = 1
    while width < count:
        for first in [first for first, own in sums if own == width and first % (2 * width) == 0]:
            if first + width >= count:
                sums[first, 2 * width] = sums.pop((first, width))
            elif (first + width, width) in sums:
                sums[first, 2 * width] = sums.pop((first, width)) + sums.pop((first + width, width))
        width *= 2
    return sums


def pooled(pool: Pool, summands: Sequence[Any]) -> Any:
    """The next value, from the summands of all items."""
    return pool(whole_sum(subtree_sums(summands, 0, len(summands)), len(summands)))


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
