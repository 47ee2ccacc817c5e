"""A fold, which maps a task over blocks and adds up their sums, as a Dask graph in one process."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from operator import add
from typing import Any, NamedTuple

from streambary.engine.pairwise import Subtree, covering, halves
from streambary.engine.threads import Threads

Sums = tuple[Any, ...]


@dataclass(frozen=True)
class Folded:
    """What some neighbouring items' tasks have kept, and the sums of their summands."""

    kept: list[Any]
    sums: Sums

    def __add__(self, other: Folded) -> Folded:
        return Folded(
            self.kept + other.kept, tuple(a + b for a, b in zip(self.sums, other.sums, strict=True))
        )


class Share(NamedTuple):
    """The items of a fold from the one with the number `first` on. The fold has `total` in all."""

    items: Sequence[Any]
    first: int
    total: int


def in_threads(
    threads: Threads, count: int, leaf: Callable[[Any], Folded], share: Share, has_sums: bool = True
) -> dict[Subtree, Folded]:
    """leaf(item) for all, on `count` threads, added up as far as the share allows if they have sums."""
    from dask.local import get_async

    stop = share.first + len(share.items)
    singles = ((i, i + 1) for i in range(share.first, stop))
    subtrees = list(covering(share.first, stop, (0, share.total)) if has_sums else singles)
    graph = {task.key: task for subtree in subtrees for task in _tasks(leaf, share, subtree)}
    threads.grow(count)
    found = get_async(threads.submit, count, graph, [_key(subtree) for subtree in subtrees])
    return dict(zip(subtrees, found, strict=True))


def _tasks(leaf: Callable[[Any], Folded], share: Share, subtree: Subtree) -> Iterator[Any]:
    from dask.task_spec import Task, TaskRef

    if subtree[1] - subtree[0] == 1:
        yield Task(_key(subtree), partial(leaf, share.items[subtree[0] - share.first]))
        return
    yield Task(_key(subtree), add, *(TaskRef(_key(half)) for half in halves(subtree)))
    for half in halves(subtree):
        yield from _tasks(leaf, share, half)


def _key(subtree: Subtree) -> tuple[str, int, int]:
    return "fold", *subtree
