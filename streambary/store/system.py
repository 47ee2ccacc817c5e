"""What operating systems do differently: locks, syncs, renames and removals."""

from __future__ import annotations

import errno
import os
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

fcntl: Any
try:
    import fcntl
except ImportError:
    fcntl = None

WINDOWS = sys.platform == "win32"
# Windows refuses to rename over a file that is open. A reader or a virus scanner lets go within this time.
RENAME_SECONDS = 5.0

_locks: set[int] = set()


def _drop_inherited_locks() -> None:
    # A forked worker shares its parent's locks, and would keep a dead writer's alive.
    while _locks:
        os.close(_locks.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_inherited_locks)


@contextmanager
def locked(descriptor: int) -> Iterator[bool | None]:
    """Lock a file for this writer, and close it afterwards. The system lets go when the process dies.

    Gives False if another writer has it, and None where there are no locks.
    """
    _locks.add(descriptor)
    owner = os.getpid()
    try:
        # Readers probe with a shared lock for an instant. Only a writer keeps shared locks out.
        while (held := _lock(descriptor, "LOCK_EX")) is False and is_locked(descriptor) is False:
            time.sleep(0.001)
        yield held
    finally:
        if os.getpid() == owner:
            _locks.discard(descriptor)
            _lock(descriptor, "LOCK_UN")  # A child that is just being started may still hold a copy.
            os.close(descriptor)


def is_locked(descriptor: int) -> bool | None:
    """None where there are no locks."""
    shared = _lock(descriptor, "LOCK_SH")
    if shared:
        _lock(descriptor, "LOCK_UN")
    return None if shared is None else not shared


def _lock(descriptor: int, kind: str) -> bool | None:
    if fcntl is None:
        return None
    try:
        fcntl.flock(descriptor, getattr(fcntl, kind) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


def sync(path: str) -> None:
    """Make a file, or a folder's entries, survive a power cut."""
    if WINDOWS and os.path.isdir(path):  # It cannot open one, and NTFS journals its entries.
        return
    descriptor = os.open(path, os.O_RDWR if WINDOWS else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some network file systems have no sync for folders.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP) or not os.path.isdir(path):
            raise
    finally:
        os.close(descriptor)


def flush_drive(path: str) -> None:
    """On macOS a sync reaches only the drive's cache. This empties that, for all files at once."""
    if hasattr(fcntl, "F_FULLFSYNC"):
        with open(path, "rb") as file, suppress(OSError):
            fcntl.fcntl(file, fcntl.F_FULLFSYNC)


def replace(source: str, target: str) -> None:
    deadline = time.monotonic() + RENAME_SECONDS
    while True:
        try:
            return os.replace(source, target)
        except PermissionError:
            if not WINDOWS or time.monotonic() > deadline:
                raise
            time.sleep(0.01)


def remove(path: str) -> None:
    """A file or a tree. What a reader still has open stays for a later sweep: NFS keeps it as `.nfs*`."""

    def failed(_function: Any, _path: str, cause: Any) -> None:
        error: Any = cause if isinstance(cause, BaseException) else cause[1]
        in_use = error.errno in (errno.EBUSY, errno.ENOTEMPTY, errno.EEXIST, errno.ESTALE, errno.ENOENT)
        if not (in_use or (WINDOWS and isinstance(error, PermissionError))):
            raise error

    if os.path.isdir(path) and not os.path.islink(path):
        handler: dict[str, Any] = {"onexc" if sys.version_info >= (3, 12) else "onerror": failed}
        shutil.rmtree(path, **handler)
        return
    try:
        os.unlink(path)
    except OSError as error:
        failed(os.unlink, path, error)
