"""Turn a path, a folder, a glob or a list of them into files."""

import errno
import glob
import re
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from streambary.errors import InputError
from streambary.formats.paths import PathLike, as_path, existing
from streambary.formats.read.arrays.nifti import half_of_pair
from streambary.formats.read.images.pictures import inspect_image
from streambary.formats.read.limits import decoding, out_of_memory
from streambary.formats.read.naming import PART, is_table, natural, parquet_parts, suffix_of

Source = PathLike | Iterable[PathLike]

IMAGE_SUFFIXES = (
    ".png",
    ".jpg",
    ".jpeg",
    ".tif",
    ".tiff",
    ".bmp",
    ".gif",
    ".webp",
    ".pgm",
    ".ppm",
    ".pbm",
    ".pnm",
)
_SHAPES = {".ply", ".obj", ".xyz"}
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
    files = _whole_tables(files)
    # Both halves of a pair are one volume.
    headers = {_stem(file) for file in files if suffix_of(file) == ".hdr"}
    files = [file for file in files if suffix_of(file) != ".img" or _stem(file) not in headers]
    return files, len(files) == 1 and files[0] in paths


def _stem(path: Path) -> Path:
    return path.with_name(re.sub(r"(?i)\.gz$", "", path.name)).with_suffix("")


def _whole_tables(files: list[Path]) -> list[Path]:
    """A glob over all the parts of a table means that table."""
    folders = {file.parent for file in files if PART.fullmatch(file.name)}
    given = set(files)
    whole = {f for f in folders if suffix_of(f) == ".parquet" and given.issuperset(parquet_parts(f))}
    parts = {part: folder for folder in whole for part in parquet_parts(folder)}
    return list(dict.fromkeys(parts.get(file, file) for file in files)) if parts else files


@contextmanager
def readable(source: Source) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise out_of_memory(source) from None
    except OSError as error:
        if error.errno == errno.ENOMEM:
            raise out_of_memory(source) from None
        raise InputError(
            f"Cannot read {error.filename or source}: {error.strerror or error}. Check the file."
        ) from None


def known_suffix(path: Path, known: Sequence[str]) -> str:
    if suffix_of(path) not in known:
        raise InputError(f"Cannot tell the format of {path} from its name. Give one of {', '.join(known)}.")
    return suffix_of(path)


def _is_folder(path: Path) -> bool:
    return path.is_dir() and (suffix_of(path) != ".zarr" and not is_table(path))


def _expand(path: Path, suffixes: Collection[str], tables: Collection[str]) -> list[Path]:
    if _is_folder(path):
        found = list(path.iterdir())
    elif path.exists() or not re.search(r"[*?\[]", str(path)):
        return [existing(path)]
    else:
        found = [Path(match) for match in glob.glob(str(path), recursive=True)]
    visible = sorted((f for f in found if not _STRAY.match(f.name) and not _is_folder(f)), key=natural)
    kinds = {file: suffix_of(file) for file in visible}
    # An animation among other files is a morph of them, and a lone .hdr describes some other format.
    kinds |= {file: "" for file, kind in kinds.items() if len(kinds) > 1 and _is_stray(file, kind)}
    wanted = set(suffixes) & set(kinds.values())
    # Beside images, a table lists labels or weights. Beside other data, a .txt file is a note.
    if wanted & set(IMAGE_SUFFIXES):
        wanted -= set(tables)
    wanted = wanted - {".txt"} or wanted
    wanted = wanted - _SHAPES or wanted
    if not wanted:
        raise InputError(f"Found no file to read in {path}. Check the path. Known are {', '.join(suffixes)}.")
    if skipped := [file.name for file in visible if kinds[file] not in wanted]:
        shown = ", ".join(skipped[:3]) + (", ..." if len(skipped) > 3 else "")
        warnings.warn(f"Skipped {len(skipped)} file(s) of other formats in {path}: {shown}", stacklevel=2)
    return [file for file in visible if kinds[file] in wanted]


def _is_stray(file: Path, kind: str) -> bool:
    try:
        if kind in (".hdr", ".img"):
            half_of_pair(file, "hdr" if kind == ".img" else "img")
        with decoding(file):
            return kind in (".gif", ".webp") and inspect_image(file).frames > 1
    except InputError:
        return kind in (".hdr", ".img")
