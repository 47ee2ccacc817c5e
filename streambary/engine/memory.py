"""The cap on a process's resident memory, and what a method needs of it."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
from collections.abc import Callable
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import psutil

from streambary import paged
from streambary.errors import ResourceError
from streambary.units import format_bytes, parse_bytes

# An interpreter with numba, zarr, Dask and POT loaded and the kernels read from their cache.
LIBRARIES = 290_000_000
# The store's chunk buffers, and what the allocator has not handed back.
MARGIN = 40_000_000
# glibc's numbers for the free bytes that it keeps and the size from which it maps an array. Left alone, it
# raises those from the usual size to these limits as a program runs.
_MALLOC_OPTIONS, _KEPT_LIMITS, _USUAL_MAPPED = (-1, -3), (64 << 20, 32 << 20), 128 << 10


@dataclass(frozen=True)
class Needs:
    """Bytes: on the driver, in one task, in the blocks of one state, and in the user's matrices."""

    driver: int
    task: int
    state: int
    matrices: int = 0

    def at_least(self, other: Needs) -> Needs:
        return Needs(*map(max, astuple(self), astuple(other)))

    @property
    def disk(self) -> int:
        """Two checkpoints, and the state that will replace the older."""
        return 3 * self.state + self.matrices


def resident() -> int:
    return int(_process(os.getpid()).memory_info().rss)


@functools.cache
def _process(pid: int) -> psutil.Process:
    """Making one takes twice as long as asking it."""
    return psutil.Process(pid)


def trim() -> None:
    """Hand back to the system the inputs' pages, and freed ones where the C library can."""
    paged.release()
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def within(cap: int, room: int, task: Callable[..., Any], *arguments: Any) -> Any:
    """task(*arguments), after a `trim` unless there is `room` for it under the `cap`.

    Tasks that keep nothing still raise the resident memory, since each may touch other holes in the heap.
    """
    if resident() + MARGIN + room > cap:
        trim()
    return task(*arguments)


def keep_free_pages(keeps: bool) -> None:
    """Dask starts its workers so that each temporary array is mapped afresh, which doubles our tasks' time.

    This turns that off for a while. `trim` still hands the pages back when they are wanted.
    """
    if (asked := os.environ.get("MALLOC_TRIM_THRESHOLD_", "")).isdigit():
        limits = _KEPT_LIMITS if keeps else (min(int(asked), _KEPT_LIMITS[0]), _USUAL_MAPPED)
        with contextlib.suppress(OSError, AttributeError, TypeError):
            for option, limit in zip(_MALLOC_OPTIONS, limits, strict=True):
                ctypes.CDLL(None).mallopt(option, limit)
        if not keeps:
            trim()


def cores() -> int:
    """Within the process's affinity, and the quota of its control group."""
    from dask.system import cpu_count

    return int(cpu_count())


# By control group version: the files with limits, the one with the use, and its part that can be reclaimed.
_GROUP_FILES = {
    "": (("memory.max", "memory.high"), "memory.current", "inactive_file"),
    "memory": (("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_inactive_file"),
}


def free_memory(membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> int:
    """What the system has available, or less if a control group above this process says so.

    `distributed.system` knows only the root group's limit, and not what other processes use of it.
    """
    free = int(psutil.virtual_memory().available)
    with contextlib.suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers not in _GROUP_FILES:
                continue
            limits, use, spare = _GROUP_FILES[controllers]
            for folder in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
                for name in limits:
                    with contextlib.suppress(OSError, ValueError):
                        place = root / controllers / folder
                        free = min(free, int((place / name).read_text()) - _used(place, use, spare))
    return max(free, 0)


def _used(group: Path, use: str, spare: str) -> int:
    """By all of a group's processes, but for file pages that the system would drop first."""
    with contextlib.suppress(OSError, ValueError, KeyError):
        figures = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        return max(int((group / use).read_text()) - int(figures[spare]), resident())
    return resident()


def memory_cap(memory: int | str | None) -> int:
    """By default, what the process holds now and half of what is free."""
    return max(resident(), LIBRARIES) + free_memory() // 2 if memory is None else parse_bytes(memory)


def least_memory(needs: Needs) -> int:
    return max(resident(), LIBRARIES) + MARGIN + needs.driver + needs.task


def require_memory(needed: int, cap: int) -> None:
    if needed > cap:
        raise ResourceError(
            f"This problem needs at least {format_bytes(needed)} of memory, and {format_bytes(cap)} is "
            "allowed. Raise `memory` (--memory), or use a smaller support or fewer atoms."
        )


def require_disk(needed: int, free: int | None, where: str) -> None:
    if free is not None and needed > free:
        raise ResourceError(
            f"This problem needs about {format_bytes(needed)} of disk, and {format_bytes(free)} is free at "
            f"{where}. Put `store` (--store) on a larger disk, or use a smaller support."
        )


def threads_within(needs: Needs, cap: int, workers: int) -> int:
    """How many tasks can run at once."""
    return max(1, min(workers, (cap - LIBRARIES - MARGIN - needs.driver) // max(needs.task, 1)))


def unstreamed_memory(needs: Needs, cap: int, workers: int) -> int:
    """The peak if the current state and the next both stay in memory."""
    tasks = (threads_within(needs, cap, workers) - 1) * needs.task
    return least_memory(needs) + tasks + 2 * needs.state + needs.matrices


def streams(needs: Needs, cap: int, workers: int) -> bool:
    return unstreamed_memory(needs, cap, workers) > cap
