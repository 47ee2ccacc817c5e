"""Turn a path, a folder, a glob or a list of them into files."""

import glob
import re
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from streambary.errors import InputError
from streambary.formats.paths import PathLike, as_path, existing

Source = PathLike | Iterable[PathLike]

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff")
# What file managers and office programs leave behind.
_STRAY = re.compile(r"\.|~\$|(thumbs\.db|desktop\.ini|icon\r)$", re.IGNORECASE)


def find_files(
    source: Source, suffixes: Collection[str], tables: Collection[str] = ()
) -> tuple[list[Path], bool]:
    """The files in order, and whether `source` names one file alone, which then holds a whole stack.

    A folder or a glob is never alone, so that its meaning does not change with the number of matches.
    """
    several = isinstance(source, Iterable) and not isinstance(source, str)
    paths = [as_path(item) for item in (source if several else [source])]  # type: ignore[union-attr]
    if not paths:
        raise InputError("No input was given. Give a file, a folder or a glob.")
    files = [file for path in paths for file in _expand(path, suffixes, tables)]
    return files, len(paths) == 1 and files == paths


def suffix_of(path: Path) -> str:
    """The extension that picks the reader. A zarr folder need not have one."""
    if path.name.lower().endswith(".nii.gz"):
        return ".nii.gz"
    if path.is_dir() and any((path / mark).exists() for mark in ("zarr.json", ".zarray", ".zgroup")):
        return ".zarr"
    return path.suffix.lower()


@contextmanager
def readable(source: Source) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot read {error.filename or source}: {error.strerror or error}. Check the file."
        ) from None


def known_suffix(path: Path, known: Sequence[str]) -> str:
    if suffix_of(path) not in known:
        raise InputError(f"Cannot tell the format of {path} from its name. Give one of {', '.join(known)}.")
    return suffix_of(path)


def _is_folder(path: Path) -> bool:
    return path.is_dir() and suffix_of(path) != ".zarr"


def _expand(path: Path, suffixes: Collection[str], tables: Collection[str]) -> list[Path]:
    if _is_folder(path):
        found = list(path.iterdir())
    elif path.exists() or not re.search(r"[*?\[]", str(path)):
        return [existing(path)]
    else:
        found = [Path(match) for match in glob.glob(str(path), recursive=True)]
    visible = sorted((f for f in found if not _STRAY.match(f.name) and not _is_folder(f)), key=_natural)
    kinds = {file: suffix_of(file) for file in visible}
    wanted = set(suffixes) & set(kinds.values())
    # Beside images, a table lists labels or weights. Beside other data, a .txt file is a note.
    if wanted & set(IMAGE_SUFFIXES):
        wanted -= set(tables)
    wanted = wanted - {".txt"} or wanted
    if not wanted:
        raise InputError(f"Found no file to read in {path}. Check the path. Known are {', '.join(suffixes)}.")
    if skipped := [file.name for file in visible if kinds[file] not in wanted]:
        shown = ", ".join(skipped[:3]) + (", ..." if len(skipped) > 3 else "")
        warnings.warn(f"Skipped {len(skipped)} file(s) of other formats in {path}: {shown}", stacklevel=2)
    return [file for file in visible if kinds[file] in wanted]


def _natural(path: Path) -> tuple[list[int | str], str]:
    """Sort 2.npy before 10.npy, because weights follow the order of the files."""
    parts = re.split(r"(\d+)", str(path).casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], str(path)
