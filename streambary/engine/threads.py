"""A small thread pool."""

from __future__ import annotations

import atexit
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from streambary.attempt import Attempt, current

# Held around each short call of HiGHS.
IN_HIGHS = threading.Lock()


class _Gate:
    """Any number of threads may be inside. Once it is shut, none is."""

    def __init__(self) -> None:
        self._inside, self._shut, self._changed = 0, False, threading.Condition()

    def __enter__(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._shut)
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._inside -= 1
            self._changed.notify_all()

    def shut(self) -> None:
        with self._changed:
            self._shut = True
            self._changed.wait_for(lambda: not self._inside)


# Around the whole life of SuperLU's factors. They belong to their thread, and spoil an exit that finds them.
IN_SUPERLU = _Gate()


class Threads:
    """Daemon threads. The standard pool would make an interrupted program wait for a long kernel."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._count = 0

    def grow(self, count: int) -> None:
        while self._count < count:
            threading.Thread(target=self._serve, daemon=True).start()
            self._count += 1

    def submit(
        self, function: Callable[..., Any], *arguments: Any, attempt: Attempt | None = None
    ) -> Future[Any]:
        """The job belongs to `attempt`, or to the caller's own."""
        future: Future[Any] = Future()
        attempt = attempt or current.get() or Attempt()
        attempt.count(jobs=1)
        self._jobs.put((future, function, arguments, attempt))
        return future

    def stop(self) -> None:
        for _ in range(self._count):
            self._jobs.put(None)
        self._count = 0

    def _serve(self) -> None:
        while job := self._jobs.get():
            current.set(job[3])
            try:
                job[0].set_result(job[1](*job[2]))
            except BaseException as error:
                job[0].set_exception(error)
            job[3].count(jobs=-1)
            del job


def in_background(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """On a thread of its own, for a call that may never return. No attempt waits for it."""
    threads = Threads()
    threads.grow(1)
    future = threads.submit(function, *arguments, attempt=Attempt())
    threads.stop()
    return future


def exit_between_compilations() -> None:
    """For when a thread is left running: LLVM, HiGHS and SuperLU may fail if the process ends under them.

    The kernel in hand also reaches the cache, so that a series of short runs gets past compiling.
    """
    from numba.core.compiler_lock import global_compiler_lock

    for wait in (global_compiler_lock.acquire, IN_HIGHS.acquire, IN_SUPERLU.shut):
        atexit.unregister(wait)
        atexit.register(wait)
