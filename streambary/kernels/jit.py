"""The one way in which kernels are compiled."""

import contextlib
import pickle
import zlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# Enough to vectorize sums. Full fastmath would also assume that nothing is infinite.
_FAST = {"reassoc", "contract", "nsz", "arcp"}


class _Cache(FunctionCache):
    """What cannot be read is compiled afresh, and what cannot be written is not kept."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # Unpickling a damaged file can raise anything.
            with contextlib.suppress(Exception):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments)


class _CheckedFile(IndexDataCacheFile):
    """Machine code with a flipped bit would load, and then crash or give wrong bounds."""

    def _save_data(self, name: str, data: Any) -> None:
        payload = self._dump(data)
        super()._save_data(name, (zlib.crc32(payload), payload))

    def _load_data(self, name: str) -> Any:
        checksum, payload = super()._load_data(name)
        if zlib.crc32(payload) != checksum:
            raise ValueError(f"{name} fails its checksum")
        return pickle.loads(payload)


def _compile(function: Kernel, **options: Any) -> Kernel:
    compiled: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with contextlib.suppress(RuntimeError):  # No cache folder is writable.
        cache: Any = _Cache(function)
        cache._cache_file.__class__ = _CheckedFile
        compiled._cache = cache
    return cast(Kernel, compiled)


def kernel(function: Kernel) -> Kernel:
    """Arithmetic in the order written: for everything that a bound rests on."""
    return _compile(function, fastmath=False)  # Left unset, it would be that of the first caller.


def vectorized(function: Kernel) -> Kernel:
    """Sums may be reordered.

    Callers take a copy. A call would reach one ordering just after compiling, and another from the cache.
    """
    return _compile(function, fastmath=_FAST, forceinline=True)


def uncounted(function: Kernel) -> Kernel:
    """It makes no array, so it need not count references to those that it is passed, which threads share."""
    return _compile(function, fastmath=False, forceinline=True, _nrt=False)


def inlined(function: Kernel) -> Kernel:
    """A few lines in a kernel's innermost loop, where a call would cost more than they do."""
    return _compile(function, inline="always")
