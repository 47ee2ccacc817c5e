"""Lockstep across workers: each steps its own blocks in one long task, and posts its sums."""

from __future__ import annotations

import queue
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from streambary.engine.executor import Cancelled
from streambary.engine.holding import call
from streambary.engine.lockstep import Pool, Subtree, subtree_sums, whole_sum
from streambary.store.refs import BlocksLost

# Up to this many workers all tell each other, which takes one hop. More tell the first, and it tells them.
ALL_TO_ALL = 4
# A worker that hears nothing for this many seconds has lost its driver too.
SILENCE = 1800.0

_mail: dict[str, queue.SimpleQueue[Any]] = {}


def open_mail(name: str, dask_worker: Any) -> None:
    dask_worker.handlers["streambary_post"] = _post
    _mail[f"{name} {dask_worker.address}"] = queue.SimpleQueue()


def close_mail(name: str, dask_worker: Any) -> None:
    """Also ends a task that is waiting for it."""
    if box := _mail.pop(f"{name} {dask_worker.address}", None):
        box.put(None)


def _post(box: str, letter: Any) -> None:
    if box in _mail:
        _mail[box].put(letter)


@dataclass(frozen=True)
class Team:
    """Worker i has the blocks cuts[i] to cuts[i + 1]."""

    name: str
    addresses: list[str]
    cuts: list[int]


class Member:
    """One worker's part in the sum after each step."""

    def __init__(self, team: Team, index: int, pool: Pool, worker: Any) -> None:
        self.team, self.index, self.pool, self.worker = team, index, pool, worker
        self.box = _mail.get(f"{team.name} {team.addresses[index]}")
        self.step = 0
        self.early: dict[int, list[Any]] = defaultdict(list)

    def __call__(self, summands: Sequence[Any]) -> Any:
        count, self.step = len(self.team.addresses), self.step + 1
        others = [i for i in range(count) if i != self.index]
        sums: dict[Subtree, Any] = subtree_sums(summands, self.team.cuts[self.index], self.team.cuts[-1])
        if self.index and count > ALL_TO_ALL:
            with self._sending([0], list(sums.items())):
                return self._receive(1)[0]
        with self._sending(others if count <= ALL_TO_ALL else [], list(sums.items())):
            for letter in self._receive(count - 1):
                sums |= {tuple(subtree): total for subtree, total in letter}
            value = self.pool(whole_sum(sums, self.team.cuts[-1]))
        with self._sending(others if count > ALL_TO_ALL else [], value):
            return value

    @contextmanager
    def _sending(self, receivers: list[int], content: Any) -> Iterator[None]:
        """Waits for delivery at the end, since the next step overwrites the summands."""
        boxes = {
            address: f"{self.team.name} {address}" for address in (self.team.addresses[i] for i in receivers)
        }
        sent = [
            call(self.worker, to, "streambary_post", box=box, letter=(self.step, content))
            for to, box in boxes.items()
        ]
        yield
        try:
            for future in sent:
                future.result()
        except OSError:
            raise BlocksLost from None

    def _receive(self, count: int) -> list[Any]:
        while len(self.early[self.step]) < count:
            try:
                letter = self.box.get(timeout=SILENCE) if self.box else None
            except queue.Empty:
                letter = None
            if letter is None:
                raise Cancelled
            self.early[letter[0]].append(letter[1])
        return self.early.pop(self.step)
