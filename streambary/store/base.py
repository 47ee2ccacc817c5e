"""What a folder and a bucket have in common."""

from __future__ import annotations

import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from streambary.errors import StoreError

Buffer = bytes | bytearray | memoryview
PARTIAL = ".streambary.partial"


def partial_key(key: str) -> str:
    """A fresh name beside `key`, for output that is not complete yet."""
    return f"{key}.{uuid.uuid4().hex}{PARTIAL}"


class BaseBackend(ABC):
    url: str

    @abstractmethod
    def get(self, key: str) -> bytes | None: ...

    @abstractmethod
    def children(self, key: str) -> list[str]: ...

    @abstractmethod
    def is_file(self, key: str) -> bool: ...

    @abstractmethod
    def remove(self, key: str) -> None:
        """Delete a file or a tree, if it is there."""

    @contextmanager
    def removed_on_failure(self, key: str) -> Iterator[None]:
        try:
            yield
        except BaseException:
            # The first failure is the one to report; a sweep takes what stays.
            with suppress(StoreError):
                self.remove(key)
            raise
