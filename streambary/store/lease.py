"""The writer's claim across machines: one object, taken and renewed by conditional writes."""

from __future__ import annotations

import math
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import psutil

from streambary.errors import PassingFault, StoreError, StoreWriteError
from streambary.store.metadata import from_json, group_metadata, to_json
from streambary.store.versions import Shelf, Version

SECONDS = 60.0
_BEATS = 6


@dataclass(frozen=True)
class Holder:
    """`beat` makes each renewal's bytes, and so its tag, new."""

    token: str
    host: str
    pids: str
    pid: int
    seconds: float
    beat: int = 0


class Lease:
    """With `alone`, a lock has shown that no other process of this machine is writing."""

    def __init__(self, bucket: Shelf, key: str, alone: bool = False) -> None:
        self._alone, self._renewed = alone, 0.0
        self._bucket, self._key = bucket, key
        self._holder = Holder(uuid.uuid4().hex, socket.gethostname(), _pid_space(), os.getpid(), SECONDS)
        self._tag: str | None = None
        self._lock = threading.Lock()

    @contextmanager
    def held(self, free: bytes) -> Iterator[None]:
        """Take the lease, keep it alive, and leave the content `free` in its place."""
        self._take()
        done = threading.Event()
        heart = threading.Thread(target=self._beat, args=(done,), name="streambary-lease", daemon=True)
        heart.start()
        try:
            yield
        finally:
            done.set()
            # If this fails, the lease expires by itself.
            with self._lock:
                with suppress(StoreError):
                    self._write(free)
                self._tag = None

    def renew(self) -> None:
        """Raise unless the server confirms that the lease is still ours."""
        with self._lock:
            self._holder = replace(self._holder, beat=self._holder.beat + 1)
            began = time.time()
            if not self._write(self._record()):
                raise StoreWriteError(
                    f"This run lost its lease on the store at {self._bucket.url}, and has stopped changing "
                    "it. Another run took over while this one was paused or cut off: let that one end, "
                    "then resume."
                )
            self._renewed = began

    def confirm(self) -> None:
        """As `renew`, but only if the last renewal is so old that the lease might have lapsed."""
        if self._tag is None or time.time() - self._renewed > self._holder.seconds / 2:
            self.renew()

    def _take(self) -> None:
        found = self._bucket.get(self._key)
        if found and (holder := live_holder(found, self._alone)):
            raise PassingFault(
                f"Another run is writing to the store at {self._bucket.url} (process {holder.pid} on "
                f"{holder.host!r}). Wait for it to end, stop it, or choose another store. If it has died, "
                f"its claim clears in {math.ceil(found.written + holder.seconds - time.time())} s."
            )
        self._renewed = time.time()
        self._tag = self._bucket.swap(self._key, self._record(), found.tag if found else None)
        if self._tag is None:
            raise StoreError(
                f"Another run is writing to the store at {self._bucket.url}. "
                "Wait for it to end, stop it, or choose another store."
            )

    def _write(self, data: bytes) -> bool:
        if self._tag is None:
            return False
        tag = self._bucket.swap(self._key, data, self._tag)
        if tag is None and (found := self._bucket.get(self._key)):
            # An earlier renewal may have arrived though it was reported as failed.
            holder = _holder(found)
            if holder and holder.token == self._holder.token:
                tag = self._bucket.swap(self._key, data, found.tag)
        self._tag = tag
        return tag is not None

    def _beat(self, done: threading.Event) -> None:
        while self._tag and not done.wait(self._holder.seconds / _BEATS):
            # The next change to the store renews too, and reports what is wrong.
            with suppress(StoreError):
                self.renew()

    def _record(self) -> bytes:
        return to_json(group_metadata({"lease": asdict(self._holder)}))


def live_holder(found: Version, alone: bool = False) -> Holder | None:
    """Who holds the lease, unless it has expired or its process is known to be gone."""
    holder = _holder(found)
    if holder is None or time.time() >= found.written + holder.seconds:
        return None
    if (holder.host, holder.pids) == (socket.gethostname(), _pid_space()) and (alone or _is_gone(holder.pid)):
        return None
    return holder


def _holder(found: Version) -> Holder | None:
    with suppress(KeyError, TypeError):
        holder = Holder(**from_json(bytes(found.data))["attributes"]["lease"])
        if type(holder.pid) is int and holder.pid > 0 and 0 < holder.seconds < math.inf:
            return holder
    return None


def _pid_space() -> str:
    """Tells apart machines and containers that share a host name but not their process ids."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return f"{uuid.getnode():x}"


def _is_gone(pid: int) -> bool:
    with suppress(psutil.Error):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return not psutil.pid_exists(pid)
