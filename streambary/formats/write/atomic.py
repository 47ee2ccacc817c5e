"""Write beside the target and rename, so that a failure never leaves half a result."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from streambary.errors import InputError
from streambary.formats.exports import is_replaceable


def check_target(path: Path, *, folder_kind: str | None = None) -> None:
    """Refuse a path that cannot or must not be written. `folder_kind` is None for a plain file."""
    try:
        target = path.resolve()
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
        if target.exists():
            _check_existing(path, folder_kind)
        # Only a real write reveals read-only mounts and quotas.
        probe = _sibling(target)
        probe.touch(exist_ok=False)
        probe.unlink()
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot write {path}: {reason}. Choose another path.") from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a fresh path for a file or a folder, which takes the place of `path` if the block succeeds."""
    target = path.resolve()
    draft = _sibling(target)
    try:
        yield draft
        _sync(draft)
        if draft.is_dir() and target.is_dir():
            _swap(draft, target)
        else:
            os.replace(draft, target)
    except OSError as error:
        # Name the user's path, not the draft's.
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        if draft.is_dir():
            shutil.rmtree(draft, ignore_errors=True)
        else:
            draft.unlink(missing_ok=True)


def _check_existing(path: Path, folder_kind: str | None) -> None:
    if folder_kind is None:
        if not path.is_file():
            raise InputError(f"Cannot write {path}: it is a folder or a device. Choose another name.")
    elif not (path.is_dir() and is_replaceable(path, folder_kind)):
        raise InputError(
            f"Will not overwrite {path}: it holds something other than an earlier {folder_kind} export. "
            "Choose another name, or remove it yourself."
        )
    if not os.access(path, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only. Choose another name.")


def _sibling(target: Path) -> Path:
    return target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.partial")


def _sync(draft: Path) -> None:
    for file in draft.rglob("*") if draft.is_dir() else [draft]:
        if file.is_file():
            with file.open("r+b") as stream:
                os.fsync(stream.fileno())


def _swap(draft: Path, target: Path) -> None:
    """A rename cannot replace a full folder, so the old one steps aside until the new one is in place."""
    old = _sibling(target)
    target.rename(old)
    try:
        draft.rename(target)
    except BaseException:
        old.rename(target)
        raise
    shutil.rmtree(old, ignore_errors=True)
