"""Whether the disk has room for a run's blocks."""

from __future__ import annotations

import contextlib
import os
import shutil
import tempfile
from pathlib import Path

from streambary.engine import memory


def free_disk(url: str | None) -> tuple[int | None, str]:
    """The free bytes where a store would go, and that place."""
    if url and "://" in url:
        return None, url
    path = Path(url or tempfile.gettempdir()).expanduser().absolute()
    folder = next((p for p in (path, *path.parents) if os.path.exists(p)), None)
    if folder is None:  # A drive that Windows does not have. Opening the store says so.
        return None, str(path)
    return shutil.disk_usage(folder).free, str(folder)


def require_growth(needed: int, url: str | None) -> None:
    """Refuse unless the store can grow to `needed` bytes. Without one, a temporary folder is meant."""
    free, where = free_disk(url)
    if url and free is not None and needed > free:  # Only now is it worth a walk through the store.
        needed -= _held(url)
    memory.require_disk(needed, free, where)


def _held(url: str) -> int:
    held = 0
    for folder, _, names in os.walk(url):
        for name in names:
            with contextlib.suppress(OSError):
                held += os.path.getsize(os.path.join(folder, name))
    return held
