"""Objects that are replaced only on condition of their version, which is all that a lease needs."""

from __future__ import annotations

import os
import shutil
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from streambary.store.metadata import EMPTY_GROUP, METADATA


@dataclass(frozen=True)
class Version:
    """An object as it was at one moment. `written` is in the server's time."""

    data: memoryview
    tag: str
    written: float


class Shelf(Protocol):
    @property
    def url(self) -> str: ...

    def get(self, key: str) -> Version | None: ...

    def swap(self, key: str, data: bytes, tag: str | None) -> str | None:
        """Write only over the version `tag`, or over nothing if it is None. The new tag; None if refused."""


def newest(folder: Path) -> Version | None:
    """In a folder, version n is the group named n. Raises OSError."""
    for number in reversed(_numbers(folder)):
        with suppress(FileNotFoundError), open(folder / str(number) / METADATA, "rb") as file:
            return Version(memoryview(file.read()), str(number), os.fstat(file.fileno()).st_mtime)
    return None


def succeed(folder: Path, data: bytes, tag: str | None) -> str | None:
    """Add the version after `tag`; None if another is there first. An empty group leaves no version at all.

    Renaming onto a folder that is not empty fails atomically on every file system, whatever its locks do.
    """
    found = newest(folder)
    if (found and found.tag) != tag:
        return None
    # A kill in a clean-up may have left a higher number with nothing in it.
    number = int(tag or 0) + 1
    while number in _numbers(folder) and not (folder / str(number) / METADATA).exists():
        number += 1
    if data != EMPTY_GROUP:
        draft = folder / f"{uuid.uuid4().hex}.partial"
        try:
            draft.mkdir()
            (draft / METADATA).write_bytes(data)
            os.rename(draft, folder / str(number))
        except OSError:
            if (last := newest(folder)) is None or last.tag == tag:
                raise
            return None
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        # A writer that paused since it looked may have taken a number that was used and cleared.
        if (last := newest(folder)) is None or last.tag != str(number):
            shutil.rmtree(folder / str(number), ignore_errors=True)
            return None
    for name in os.listdir(folder):
        if name.endswith(".partial") or (name.isdecimal() and int(name) < number):
            shutil.rmtree(folder / name, ignore_errors=True)
    return str(number)


def _numbers(folder: Path) -> list[int]:
    with suppress(FileNotFoundError):
        return sorted(int(name) for name in os.listdir(folder) if name.isdecimal())
    return []
