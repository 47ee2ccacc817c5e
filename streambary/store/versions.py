"""Objects that are replaced only on condition of their version, which is all that a lease needs."""

from __future__ import annotations

import hashlib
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
    return next(reversed(_versions(folder).values()), None)


def succeed(folder: Path, data: bytes, tag: str | None) -> str | None:
    """Add the version after `tag`; None if another is there first. An empty group leaves no version at all.

    Renaming onto a folder that is not empty fails atomically on every file system, whatever its locks do.
    """
    before = _versions(folder)
    expected = [tag] if tag else []
    if _tags(before)[-1:] != expected:
        return None
    # A kill in a clean-up may have left a higher number with nothing in it.
    number = max(before, default=0) + 1
    while number in _numbers(folder) and not (folder / str(number) / METADATA).exists():
        number += 1
    own = _tag(number, data)
    if data != EMPTY_GROUP:
        draft = folder / f"{uuid.uuid4().hex}.partial"
        try:
            draft.mkdir()
            (draft / METADATA).write_bytes(data)
            os.rename(draft, folder / str(number))
        except OSError:
            if _tags(_versions(folder))[-1:] in ([], expected):
                raise
            return None
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        # A writer that paused since it looked may have taken a number that was used and cleared.
        if _tags(_versions(folder))[-2:] != [*expected, own]:
            _clear(folder, number, own)
            return None
    for name in os.listdir(folder):
        if name.endswith(".partial"):
            shutil.rmtree(folder / name, ignore_errors=True)
        elif name.isdecimal() and int(name) < number:
            _clear(folder, int(name), before[int(name)].tag if int(name) in before else None)
    return own


def _tag(number: int, data: bytes) -> str:
    """Numbers start again after a release, so only the content, with its holder's token, tells them apart."""
    return f"{number}-{hashlib.sha256(data).hexdigest()}"


def _tags(found: dict[int, Version]) -> list[str]:
    return [version.tag for version in found.values()]


def _read(folder: Path, number: int) -> Version | None:
    with suppress(FileNotFoundError), open(folder / str(number) / METADATA, "rb") as file:
        data = file.read()
        return Version(memoryview(data), _tag(number, data), os.fstat(file.fileno()).st_mtime)
    return None


def _versions(folder: Path) -> dict[int, Version]:
    return {number: found for number in _numbers(folder) if (found := _read(folder, number))}


def _clear(folder: Path, number: int, tag: str | None) -> None:
    """Remove a version, unless another writer's now has its number."""
    if (found := _read(folder, number)) is None or found.tag == tag:
        shutil.rmtree(folder / str(number), ignore_errors=True)


def _numbers(folder: Path) -> list[int]:
    with suppress(FileNotFoundError):
        return sorted(int(name) for name in os.listdir(folder) if name.isdecimal())
    return []
