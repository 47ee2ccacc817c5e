"""Where a run's blocks go: the user's store, or a temporary folder made when it is first needed."""

from __future__ import annotations

import contextlib
import shutil
import tempfile
import threading
import time
import weakref
from typing import Any

from streambary.engine.executor import Executor
from streambary.errors import StoreError, StoreWriteError
from streambary.problem.problem import Problem
from streambary.run.checkpoint import Checkpoint
from streambary.store import BlockStore, RunStore
from streambary.store.refs import refs_in, unsaved_bytes

# Bytes a second that a store is taken to accept, until a commit of `TIMED_BYTES` or more has been timed.
WRITE_RATE = 100e6
TIMED_BYTES = 10e6


class Workspace:
    """A temporary folder lasts as long as this object, which the result keeps.

    Sweeps leave the blocks of `spare`, `safe` and the `executor` alone.
    `limits` are the memory and the threads that the run was allowed.
    `strays` is set once work has been abandoned.
    """

    def __init__(self, store: RunStore | None, pinned: Any = None) -> None:
        self.store, self._pinned = store, pinned
        self.spare: Any = None
        self.safe: Any = None
        self.executor: Executor | None = None
        self.limits: tuple[int, int] | None = None
        self.strays = False
        self._rate, self._latency = WRITE_RATE, 0.0
        self._scratch: RunStore | None = None
        self._lock = threading.Lock()

    def home(self) -> BlockStore:
        return self.opened().blocks

    def opened(self) -> RunStore:
        with self._lock:
            if self.store is None and self._scratch is None:
                stack, folder = contextlib.ExitStack(), tempfile.mkdtemp(prefix="streambary-")
                stack.callback(shutil.rmtree, folder, ignore_errors=True)
                weakref.finalize(self, stack.close)
                self._scratch = stack.enter_context(RunStore.writer(folder))
            target = self.store or self._scratch
        assert target is not None
        return target

    def commit(self, checkpoint: Checkpoint) -> bool:
        """False if there is no store."""
        if self.store:
            began, size = time.monotonic(), unsaved_bytes(checkpoint)
            try:
                checkpoint.commit(self.store)
            except StoreWriteError:
                # The run ends here, and half a checkpoint would keep a full disk full.
                with contextlib.suppress(StoreError):
                    self.sweep(None)
                raise
            if size >= TIMED_BYTES:
                self._rate = size / (time.monotonic() - began)
            else:
                self._latency = time.monotonic() - began
        # A cluster's abandoned tasks may be filling the folders that this removes. The next call sweeps too.
        with contextlib.suppress(*([StoreWriteError] if self.strays else [])):
            self.sweep(checkpoint)
        return self.store is not None

    def closing_seconds(self, checkpoint: Checkpoint, problem: Problem) -> float:
        """About how long it would take to commit this checkpoint and then publish its result."""
        if not self.store:
            return 0.0
        rows = len(checkpoint.standing.answer.masses) if problem.free else problem.rows.size
        size = unsaved_bytes([checkpoint, self.spare]) + 8 * (problem.dimension + 1) * rows
        return 2 * self._latency + size / self._rate

    @property
    def url(self) -> str | None:
        """Where blocks go, if that place exists yet."""
        target = self.store or self._scratch
        return target.url if target else None

    def sweep(self, live: Any) -> None:
        """Delete the blocks that neither `live` nor a kept checkpoint names."""
        if target := self.store or self._scratch:
            target.sweep(
                ref.stored
                for ref in refs_in(
                    [live, self._pinned, self.spare, self.safe, self.executor and self.executor.pinned()]
                )
                if ref.stored
            )
