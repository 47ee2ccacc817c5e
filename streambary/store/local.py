"""All that is particular to a file system: bytes, listing, syncing, removal and the writer's claim."""

from __future__ import annotations

import errno
import os
import shutil
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from streambary import paged
from streambary.errors import StoreError, StoreWriteError
from streambary.store import system, versions
from streambary.store.base import BaseBackend, Buffer, partial_key
from streambary.store.lease import Lease, live_holder

_ABSENT = (FileNotFoundError, NotADirectoryError)
# A journalling file system serves concurrent syncs with one flush.
_SYNC_THREADS = 8


class LocalBackend(BaseBackend):
    """A folder, addressed by relative keys. Absence is a return value; other failures are StoreErrors."""

    def __init__(self, url: str) -> None:
        self.url = url
        self._lease: Lease | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # The lease stays with the writer's process.
        return LocalBackend, (self.url,)

    def exists(self, key: str) -> bool:
        with self._reading(key), suppress(*_ABSENT):
            os.stat(self._path(key))
            return True
        return False

    def children(self, key: str) -> list[str]:
        with self._reading(key), suppress(*_ABSENT):
            return sorted(os.listdir(self._path(key)))
        return []

    def is_file(self, key: str) -> bool:
        return os.path.isfile(self._path(key))

    def get(self, key: str) -> bytes | None:
        with self._reading(key), suppress(*_ABSENT), open(self._path(key), "rb") as file:
            return file.read()
        return None

    def get_into(self, key: str, head: memoryview, tail_size: int) -> bytes | None:
        """Fill `head` and return the bytes after it; None unless there are just `tail_size` of them."""
        with self._reading(key), suppress(*_ABSENT), open(self._path(key), "rb") as file:
            if file.readinto(head) == head.nbytes and len(tail := file.read(tail_size + 1)) == tail_size:
                return tail
        return None

    def mapped(self, key: str) -> np.ndarray:
        with self._reading(key):
            return paged.from_file(self._path(key))

    def free_bytes(self) -> int | None:
        path = self.url
        while not os.path.exists(path) and path != os.path.dirname(path):
            path = os.path.dirname(path)
        try:
            usage = shutil.disk_usage(path)
        except OSError:
            return None
        # Some network file systems report zero for everything.
        return usage.free if usage.total else None

    def make_root(self) -> None:
        made, path = [], self.url
        while not os.path.exists(path) and path != os.path.dirname(path):
            made.append(path)
            path = os.path.dirname(path)
        with self._writing(""):
            os.makedirs(self.url, exist_ok=True)
            for path in made:
                # A parent may be writable yet not readable.
                with suppress(PermissionError):
                    system.sync(os.path.dirname(path))

    def make_folder(self, key: str) -> None:
        # No parents: a worker that cannot see the store must fail, not start one of its own.
        with self._writing(key), suppress(FileExistsError):
            os.mkdir(self._path(key))

    def put(self, key: str, *parts: Buffer) -> None:
        """Write a file that nothing refers to yet: neither atomic nor synced."""
        self.put_all(key, parts)

    def put_all(self, key: str, parts: Iterable[Buffer]) -> None:
        with self._writing(key), open(self._path(key), "wb") as file:
            file.writelines(parts)

    def put_atomic(self, key: str, data: bytes) -> None:
        """Write a file so that even a power cut leaves either the old content or the new."""
        partial = partial_key(key)
        with self.removed_on_failure(partial), self._writing(key):
            self.put(partial, data)
            system.sync(self._path(partial))
            system.flush_drive(self._path(partial))
            self._fence()
            system.replace(self._path(partial), self._path(key))
            system.sync(os.path.dirname(self._path(key)))

    def replace_folder(self, source: str, key: str) -> None:
        """Put `source` in place of `key`, which is at every moment whole or absent."""
        old = partial_key(key)
        self._fence()
        with self._writing(key):
            with suppress(FileNotFoundError):
                system.replace(self._path(key), self._path(old))
            try:
                system.replace(self._path(source), self._path(key))
            except OSError:
                with suppress(OSError):
                    system.replace(self._path(old), self._path(key))
                raise
        self.remove(old)

    def sync(self, keys: Iterable[str]) -> None:
        """Make these files, and the entries of these folders, survive a power cut."""

        def sync_all(share: list[str]) -> None:
            for key in share:
                with self._writing(key):
                    system.sync(self._path(key))

        pending = list(keys)
        if len(pending) < _SYNC_THREADS:
            sync_all(pending)
            return
        with ThreadPoolExecutor(_SYNC_THREADS) as pool:
            list(pool.map(sync_all, (pending[start::_SYNC_THREADS] for start in range(_SYNC_THREADS))))

    def remove(self, key: str) -> None:
        self._fence()
        with self._writing(key):
            system.remove(self._path(key))

    @contextmanager
    def claim(self, key: str, content: bytes) -> Iterator[None]:
        """Be the only writer, by a lock on the file `key` and a lease beside it.

        A lock ends with its process, but may be local to a machine, or missing. A lease holds everywhere.
        """
        with self._writing(key):
            descriptor = os.open(self._path(key), os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666)
        with system.locked(descriptor) as alone:
            if alone is False:
                raise StoreError(
                    f"Another run is writing to the store at {self.url}. "
                    "Wait for it to end, stop it, or choose another store."
                )
            lease = Lease(_Versions(self), os.path.dirname(key), bool(alone))
            with lease.held(content):
                with self._writing(key), open(descriptor, "r+b", buffering=0, closefd=False) as file:
                    if file.read() != content:  # In place, because the lock belongs to this very file.
                        file.seek(0)
                        file.write(content)
                        file.truncate()
                        os.fsync(descriptor)
                # Kept afterwards, so that a former writer stays fenced.
                self._lease = lease
                yield

    def is_claimed(self, key: str) -> bool:
        with self._reading(key), suppress(*_ABSENT), open(self._path(key), "rb") as file:
            locked, found = system.is_locked(file.fileno()), _Versions(self).get(os.path.dirname(key))
            return bool(locked or (found and live_holder(found, alone=locked is False)))
        return False

    def _fence(self) -> None:
        if self._lease:
            self._lease.confirm()

    def _path(self, key: str) -> str:
        return f"{self.url}/{key}" if key else self.url

    @contextmanager
    def _reading(self, key: str) -> Iterator[None]:
        # Not reported as damage: a passing failure must not cost a good checkpoint.
        try:
            yield
        except OSError as error:
            raise StoreError(
                f"Cannot read {self._path(key)}: {error.strerror or error}. "
                "Check the permissions and the disk, then try again."
            ) from error

    @contextmanager
    def _writing(self, key: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                mend = "Free some space, or move the store to a larger disk"
            elif error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
                mend = "Make the folder writable, or choose another"
            elif isinstance(error, _ABSENT):
                mend = "Check that the store's folder exists and that this machine can see it"
            else:
                mend = "Check the disk, or move the store to another"
            raise StoreWriteError(
                f"Cannot write {self._path(key)}: {error.strerror or error}. "
                f"{mend}, then run again. Checkpoints already made are intact."
            ) from error


class _Versions:
    """A backend's folders as a shelf for its lease."""

    def __init__(self, backend: LocalBackend) -> None:
        self._backend, self.url = backend, backend.url

    def get(self, key: str) -> versions.Version | None:
        with self._backend._reading(key):
            return versions.newest(Path(self.url, key))

    def swap(self, key: str, data: bytes, tag: str | None) -> str | None:
        with self._backend._writing(key):
            return versions.succeed(Path(self.url, key), data, tag)
