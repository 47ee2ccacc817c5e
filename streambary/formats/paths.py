"""Users' paths, checked."""

import os
from pathlib import Path

from streambary.errors import InputError

PathLike = str | os.PathLike[str]


def as_path(value: object) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"Expected a path, not {type(value).__name__}. Give the name of a file.")
    text = os.fspath(value)
    if not text or "\0" in text:
        raise InputError(f"{text!r} is not a path. Give the name of a file.")
    if "://" in text:
        raise InputError(f"{text} is a URL. Give a path on this machine.")
    return Path(os.path.expanduser(text))


def existing(value: object) -> Path:
    path = as_path(value)
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    return path
