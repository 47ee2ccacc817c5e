"""The one way in which kernels are compiled."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from streambary.kernels.cache import Cache

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# Enough to vectorize sums. Full fastmath would also assume that nothing is infinite.
_FAST = {"reassoc", "contract", "nsz", "arcp"}


def _compile(function: Kernel, **options: Any) -> Kernel:
    compiled: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with contextlib.suppress(RuntimeError):  # There is no source file to name the cache after.
        compiled._cache = Cache(function)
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
