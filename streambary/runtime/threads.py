"""A small thread pool."""

from __future__ import annotations

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any


class Threads:
    """Daemon threads. The standard pool would make an interrupted program wait for a long kernel."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._count = 0

    def grow(self, count: int) -> None:
        while self._count < count:
            threading.Thread(target=self._serve, daemon=True).start()
            self._count += 1

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        future: Future[Any] = Future()
        self._jobs.put((future, function, arguments))
        return future

    def stop(self) -> None:
        for _ in range(self._count):
            self._jobs.put(None)
        self._count = 0

    def _serve(self) -> None:
        while job := self._jobs.get():
            try:
                job[0].set_result(job[1](*job[2]))
            except BaseException as error:
                job[0].set_exception(error)
            del job
