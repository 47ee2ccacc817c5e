"""The order of every sum over blocks: up a binary tree, so that it is the same on any executor.

A *subtree* is the range of the items below one node of the tree.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

Subtree = tuple[int, int]


def halves(subtree: Subtree) -> tuple[Subtree, Subtree]:
    """The first has the largest power of two items that leaves some for the second."""
    first, stop = subtree
    middle = first + (1 << (stop - first - 1).bit_length() - 1)
    return (first, middle), (middle, stop)


def covering(first: int, stop: int, within: Subtree) -> Iterator[Subtree]:
    """The largest subtrees whose items all lie from `first` to `stop`, in order."""
    if first <= within[0] and within[1] <= stop:
        yield within
    elif first < within[1] and within[0] < stop:
        for half in halves(within):
            yield from covering(first, stop, half)


def summed(term: Callable[[int], Any], subtree: Subtree) -> Any:
    """Σ term(i). It holds one partial sum for each depth at most."""
    if subtree[1] - subtree[0] == 1:
        return term(subtree[0])
    lower, upper = halves(subtree)
    return summed(term, lower) + summed(term, upper)


def subtree_sums(terms: Sequence[Any], first: int, count: int) -> dict[Subtree, Any]:
    """As far as these can be added up, if they are the items from `first` on, of `count` in all."""
    subtrees = covering(first, first + len(terms), (0, count))
    return {subtree: summed(lambda i: terms[i - first], subtree) for subtree in subtrees}


def joined(sums: Mapping[Subtree, Any], count: int) -> dict[Subtree, Any]:
    """As far as the sums of some subtrees can be added up. No item between them may be missing."""

    def total(subtree: Subtree) -> Any:
        if subtree in sums:
            return sums[subtree]
        lower, upper = halves(subtree)
        return total(lower) + total(upper)

    return {subtree: total(subtree) for subtree in covering(min(sums)[0], max(sums)[1], (0, count))}
