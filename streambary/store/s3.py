"""A store under an S3 prefix. Objects appear whole and durable, so there is nothing to sync or rename."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from streambary.errors import StoreWriteError
from streambary.store.base import BaseBackend, Buffer
from streambary.store.bucket import Bucket
from streambary.store.lease import Lease, live_holder
from streambary.store.marker import is_marked
from streambary.store.metadata import METADATA


class S3Backend(BaseBackend):
    """As LocalBackend. Once claimed, it renews its lease before it replaces or deletes anything."""

    def __init__(self, url: str) -> None:
        self._bucket = Bucket.at(url)
        self._lease: Lease | None = None
        self.url = self._bucket.url

    def __reduce__(self) -> tuple[Any, ...]:
        # The lease stays with the writer's process.
        return S3Backend, (self.url,)

    def exists(self, key: str) -> bool:
        """A folder exists when its metadata does."""
        return self._bucket.has(key if key.endswith(METADATA) else f"{key}/{METADATA}")

    def children(self, key: str) -> list[str]:
        return self._bucket.children(key)

    def is_file(self, key: str) -> bool:
        return bool(key or self._bucket.prefix) and self._bucket.has(key)

    def get(self, key: str) -> bytes | None:
        found = self._bucket.get(key)
        return bytes(found.data) if found else None

    def get_into(self, key: str, head: memoryview, tail_size: int) -> bytes | None:
        found = self._bucket.get(key)
        if found is None or found.data.nbytes != head.nbytes + tail_size:
            return None
        head[:] = found.data[: head.nbytes]
        return bytes(found.data[head.nbytes :])

    def free_bytes(self) -> int | None:
        return None

    def make_root(self) -> None:
        """A prefix needs no making, and a bucket is its owner's to make."""

    def make_folder(self, key: str) -> None:
        """Folders are only the common starts of keys."""

    def sync(self, keys: Iterable[str]) -> None:
        """A write is durable once it is acknowledged."""

    def put(self, key: str, *parts: Buffer) -> None:
        self._bucket.put(key, b"".join(parts))

    def put_atomic(self, key: str, data: bytes) -> None:
        # A worker that cannot see the store must fail, not start one of its own.
        if self._lease is None and key != METADATA and not is_marked(self):
            raise StoreWriteError(
                f"Cannot write {self.url}/{key}: there is no store there. "
                "Check that this machine has the run's AWS_* variables."
            )
        # Read before the renewal, so that a write held up after it cannot undo a successor's.
        # Without a lease, nothing is ever replaced.
        found = self._bucket.get(key) if self._lease else None
        self._fence()
        if self._bucket.swap(key, data, found.tag if found else None) is None:
            raise StoreWriteError(
                f"Cannot write {self.url}/{key}: another writer changed it first. "
                "Let that one end, then run again."
            )

    def replace_folder(self, source: str, key: str) -> None:
        """Copy `source` over `key`. The metadata comes last, so that the group is whole or absent."""
        self.remove(key)
        last = f"{source}/{METADATA}"
        for name in self._bucket.below(source):
            if name != last:
                self._fence()
                self._bucket.copy(name, key + name.removeprefix(source))
        self._fence()
        self._bucket.copy(last, f"{key}/{METADATA}")
        self.remove(source)

    def remove(self, key: str) -> None:
        # Listed before the renewal, so that a deletion held up after it takes no key added since.
        keys, first = self._bucket.below(key), f"{key}/{METADATA}"
        self._fence()
        if first in keys:
            keys.remove(first)
            self._bucket.delete([first])
        self._bucket.delete([*keys, key])

    @contextmanager
    def claim(self, key: str, content: bytes) -> Iterator[None]:
        # Kept afterwards, so that a former writer stays fenced.
        self._lease = Lease(self._bucket, key)
        with self._lease.held(content):
            yield

    def is_claimed(self, key: str) -> bool:
        found = self._bucket.get(key)
        return bool(found and live_holder(found))

    def _fence(self) -> None:
        if self._lease:
            self._lease.renew()
