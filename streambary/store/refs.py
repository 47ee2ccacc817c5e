"""A block of arrays that is in memory, in the store, or both."""

from __future__ import annotations

import dataclasses
import itertools
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from streambary import attempt
from streambary.store.blocks import BlockStore, Stored

Arrays = dict[str, np.ndarray]

_clock = itertools.count()


class BlocksLost(Exception):
    """A worker has gone with blocks that were in no store."""


class Ref:
    """Its content never changes, so a task can run twice and a checkpoint can be taken at any time."""

    _discard: weakref.finalize[Any, Any] | None = None

    def __init__(
        self, arrays: Arrays | None, stored: Stored | None = None, home: BlockStore | None = None
    ) -> None:
        self.arrays, self.stored, self.home = arrays, stored, home
        self.nbytes: int = stored.nbytes if stored else sum(a.nbytes for a in (arrays or {}).values())
        self.used = next(_clock)

    def load(self, empty: Callable[..., np.ndarray] = np.empty) -> Arrays:
        """The arrays, which the caller must not change. empty(shape, dtype) makes room for those it reads."""
        self.used, arrays = next(_clock), self.arrays
        if arrays is None:
            assert self.home and self.stored
            return self.home.read(self.stored, empty)
        return arrays

    def ask(self, question: Callable[..., Any], *arguments: Any) -> Any:
        """question(arrays, *arguments), worked out where the arrays are. It suits a short answer."""
        return question(self.load(), *arguments)

    def only(self, *names: str) -> Ref:
        """With at least those of these arrays that it has, and quicker to read from the store."""
        if self.arrays is not None or not self.stored:
            return self
        fields = tuple(field for field in self.stored.fields if field.name in names)
        return Ref(None, Stored(self.stored.name, fields), self.home)

    def save(self, home: BlockStore) -> Stored:
        """For a checkpoint, say, so that the block outlives this."""
        if self._discard:
            self._discard.detach()
        if self.stored is None:
            self.stored, self.home = home.write(self.load()), home
        return self.stored

    def evict(self, home: BlockStore, litter: list[Stored] | None = None) -> None:
        """If only this has stored the block, it joins the `litter` once nothing refers to it."""
        with attempt.writing():
            if self.stored is None:
                stored = self.save(home)
                self._discard = None if litter is None else weakref.finalize(self, litter.append, stored)
            self.arrays = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Ref, (None if self.stored else self.arrays, self.stored, self.home)


def refs_in(tree: Any) -> Iterator[Ref]:
    """Every `Ref` in nested dataclasses, lists, tuples and dicts."""
    return (leaf for leaf in _leaves(tree) if isinstance(leaf, Ref))


def unsaved_bytes(tree: Any) -> int:
    """What storing a tree would write."""
    arrays = (leaf for leaf in _leaves(tree) if isinstance(leaf, Ref | np.ndarray))
    return sum(leaf.nbytes for leaf in arrays if not (isinstance(leaf, Ref) and leaf.stored))


def _leaves(tree: Any) -> Iterator[Any]:
    if dataclasses.is_dataclass(tree):
        yield from _leaves(vars(tree))
    elif isinstance(tree, dict | list | tuple):
        for branch in tree.values() if isinstance(tree, dict) else tree:
            yield from _leaves(branch)
    else:
        yield tree


def mapped_refs(tree: Any, change: Callable[[Ref], Ref]) -> Any:
    """The same tree with each `Ref` changed."""
    if isinstance(tree, Ref):
        return change(tree)
    if dataclasses.is_dataclass(tree) and not isinstance(tree, type) and any(refs_in(tree)):
        return dataclasses.replace(tree, **mapped_refs(vars(tree), change))
    if isinstance(tree, dict):
        return {key: mapped_refs(branch, change) for key, branch in tree.items()}
    if type(tree) in (list, tuple):
        return type(tree)(mapped_refs(branch, change) for branch in tree)
    return tree
