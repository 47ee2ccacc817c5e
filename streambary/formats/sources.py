"""Turn a path, a folder, a glob or a list of them into files."""

import glob
import os
import re
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path

from streambary.errors import InputError

PathLike = str | os.PathLike[str]
Source = PathLike | Iterable[PathLike]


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


def find_files(source: Source, suffixes: Collection[str]) -> tuple[list[Path], bool]:
    """The files in order, and whether `source` names one file alone, which then holds a whole stack.

    A folder or a glob is never alone, so that its meaning does not change with the number of matches.
    """
    several = isinstance(source, Iterable) and not isinstance(source, str)
    paths = [as_path(item) for item in (source if several else [source])]  # type: ignore[union-attr]
    if not paths:
        raise InputError("No input was given. Give a file, a folder or a glob.")
    files = [file for path in paths for file in _expand(path, suffixes)]
    return files, len(paths) == 1 and files == paths


def _expand(path: Path, suffixes: Collection[str]) -> list[Path]:
    if path.is_dir():
        found = list(path.iterdir())
    elif path.exists() or not re.search(r"[*?\[]", str(path)):
        return [existing(path)]
    else:
        found = [Path(match) for match in glob.glob(str(path), recursive=True)]
    visible = sorted((f for f in found if not f.name.startswith(".") and not f.is_dir()), key=_natural)
    files = [file for file in visible if file.suffix.lower() in suffixes]
    if not files:
        raise InputError(f"Found no {' or '.join(suffixes)} file in {path}. Check the path.")
    if skipped := [file.name for file in visible if file.suffix.lower() not in suffixes]:
        shown = ", ".join(skipped[:3]) + (", ..." if len(skipped) > 3 else "")
        warnings.warn(f"Skipped {len(skipped)} file(s) of other formats in {path}: {shown}", stacklevel=2)
    return files


def _natural(path: Path) -> tuple[list[int | str], str]:
    """Sort 2.npy before 10.npy, because weights follow the order of the files."""
    parts = re.split(r"(\d+)", str(path).casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], str(path)
