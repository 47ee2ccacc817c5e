"""Limits of size, judged from headers before anything is unpacked, and the report of a damaged file."""

import errno
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import psutil

from streambary.errors import InputError, ResourceError, StreambaryError
from streambary.units import format_bytes

MOST_CELLS = 170_000_000
MOST_MEASURES = 10_000_000
MOST_VALUES = 100_000_000_000
# Asking the system for its free memory takes longer than reading a small image.
_SMALL = 16_000_000


def shape_text(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))


def require_cells(shape: Sequence[int], label: object, cell_bytes: int = 24) -> None:
    """Refuse one measure that is too large. Reading takes about three float64 copies of it."""
    if math.prod(shape) > MOST_CELLS:
        raise ResourceError(
            f"{label} has {shape_text(shape)} cells, and the limit for one measure is {MOST_CELLS:,}. "
            "Crop it or scale it down."
        )
    require_memory(cell_bytes * math.prod(shape), label, "Crop it or scale it down.")


def require_stack(count: int, shape: Sequence[int], label: object) -> None:
    """A large measure of a stack is paged, but for a few masks."""
    require_cells(shape, label, 4)
    if count > MOST_MEASURES or count * math.prod(shape) > MOST_VALUES:
        raise ResourceError(
            f"{label} has {count:,} measures of {shape_text(shape)} cells, and the limits are "
            f"{MOST_MEASURES:,} measures and {MOST_VALUES:,} cells in all. Take a part with --first."
        )


def require_memory(needed: float, label: object, mend: str) -> None:
    if needed > _SMALL and needed > (free := psutil.virtual_memory().available):
        raise ResourceError(
            f"{label} unpacks to {format_bytes(int(needed))}, and {format_bytes(free)} of memory is free. "
            f"{mend}"
        )


def out_of_memory(source: object) -> ResourceError:
    return ResourceError(
        f"Memory ran out while reading {source}. Free some, scale it down, or take a part with --first."
    )


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Decoders raise every kind of exception on damaged bytes, so all are taken for damage."""
    try:
        yield
    except StreambaryError:
        raise
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}. Check the file.") from None
    except Exception as error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            raise out_of_memory(path) from None
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{path} is damaged, or is not what its name says ({cause}). Copy or save it again."
        ) from None
