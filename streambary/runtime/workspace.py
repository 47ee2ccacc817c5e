"""Where a run's blocks go: the user's store, or a temporary folder made when it is first needed."""

from __future__ import annotations

import contextlib
import shutil
import tempfile
import threading
import weakref
from typing import Any

from streambary.errors import StoreError, StoreWriteError
from streambary.runtime.checkpoint import Checkpoint
from streambary.runtime.refs import refs_in
from streambary.store import BlockStore, RunStore


class Workspace:
    """A temporary folder lasts as long as this object, which the result keeps."""

    def __init__(self, store: RunStore | None, pinned: Any = None) -> None:
        self.store, self._pinned = store, pinned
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
            try:
                checkpoint.commit(self.store)
            except StoreWriteError:
                # The run ends here, and half a checkpoint would keep a full disk full.
                with contextlib.suppress(StoreError):
                    self.sweep(None)
                raise
        self.sweep(checkpoint)
        return self.store is not None

    def sweep(self, live: Any) -> None:
        """Delete the blocks that neither `live` nor a kept checkpoint names."""
        if target := self.store or self._scratch:
            target.sweep(ref.stored for ref in refs_in([live, self._pinned]) if ref.stored)
