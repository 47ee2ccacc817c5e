"""Steps on blocks that do not all fit in memory. They are opened in a temporary file, and paged by turns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from streambary import paged
from streambary.engine.context import Context
from streambary.engine.lockstep import Stepper
from streambary.store import BlockStore
from streambary.store.refs import Arrays, Ref, refs_in

# An open block takes at most this many times what is stored of it, with its scratch.
OPEN_ROOM = 2

Start = Callable[[Context, Any], Stepper]


def opener(
    context: Context, home: BlockStore, start: Start, items: Sequence[Any], is_short: Callable[[], bool]
) -> Callable[[Any], Stepper] | None:
    """What opens an item, whose pages go after a step if memory `is_short`. None without room on disk."""
    rooms = paged.rooms([OPEN_ROOM * sum(ref.nbytes for ref in refs_in(item)) for item in items])
    if rooms is None:
        return None
    own = dict(zip(map(id, items), rooms, strict=True))
    return lambda item: _Paged(_InRoom(context, home, own[id(item)]), start, item, is_short)


class _InRoom(Context):
    def __init__(self, context: Context, home: BlockStore, room: paged.Room) -> None:
        self.problem, self._context, self._home, self.room = context.problem, context, home, room

    def put(self, **arrays: np.ndarray) -> Ref:
        """In the store, since the room ends with the steps."""
        self.check()
        return Ref(None, self._home.write(arrays), self._home)

    def check(self) -> None:
        self._context.check()

    def load(self, ref: Ref) -> Arrays:
        return ref.load(self.room.zeros)

    def copy(self, ref: Ref) -> Arrays:
        return {name: self.room.copy(array) for name, array in ref.load().items()}

    def zeros(self, length: int, dtype: type) -> np.ndarray:
        return self.room.zeros((length,), dtype)


class _Paged:
    def __init__(self, context: _InRoom, start: Start, item: Any, is_short: Callable[[], bool]) -> None:
        self._stepper, self._room, self._is_short = start(context, item), context.room, is_short
        self._room.release()

    def step(self, value: Any, k: int) -> Any:
        summand = self._stepper.step(value, k)
        if self._is_short():
            self._room.release()
        return summand

    def close(self, *totals: Any) -> Any:
        item = self._stepper.close(*totals)
        self._room.release()
        return item
