"""One try at a step, which the loop may abandon. It follows the step's work from thread to thread.

`context.check()` is the usual way to notice. `check()` here serves code that has no context at hand.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class Abandoned(Exception):
    """Nobody waits for this work any more."""


class Attempt:
    """Counts its jobs that have not ended, and its writes under way. `offers` are bounds found on the way."""

    def __init__(self) -> None:
        self.abandoned = self.deaf = False
        self.offers: list[Any] = []
        self._jobs = self._writes = 0
        self._changed = threading.Condition()

    def count(self, jobs: int = 0, writes: int = 0) -> None:
        with self._changed:
            if writes > 0 and self.abandoned:
                raise Abandoned
            self._jobs, self._writes = self._jobs + jobs, self._writes + writes
            self._changed.notify_all()

    def abandon(self) -> None:
        """Once this returns, the attempt writes no more to any store."""
        with self._changed:
            self.abandoned = True
            self._changed.wait_for(lambda: not self._writes)

    def ended(self, seconds: float) -> bool:
        """Whether all its jobs end within this time."""
        with self._changed:
            return self._changed.wait_for(lambda: not self._jobs, max(seconds, 0.0))


current: ContextVar[Attempt | None] = ContextVar("attempt", default=None)


def check() -> None:
    if (attempt := current.get()) and attempt.abandoned:
        raise Abandoned


@contextmanager
def unheard() -> Iterator[None]:
    """Around work on another problem, whose bounds must not be offered for this one."""
    attempt = current.get() or Attempt()
    attempt.deaf = True
    yield
    attempt.deaf = False  # After a failure its other tasks may still be running.


@contextmanager
def writing() -> Iterator[None]:
    """Around a write to the store, which is thus either refused or waited for."""
    attempt = current.get() or Attempt()
    attempt.count(writes=1)
    try:
        yield
    finally:
        attempt.count(writes=-1)
