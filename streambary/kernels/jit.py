"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# Enough to vectorize sums. Full fastmath would also assume that nothing is infinite.
_FAST = {"reassoc", "contract", "nsz", "arcp"}


def _compile(function: Kernel, **options: Any) -> Kernel:
    try:
        return cast(Kernel, numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function))
    except RuntimeError:  # No cache folder is writable.
        return cast(Kernel, numba.njit(nogil=True, error_model="numpy", **options)(function))


def kernel(function: Kernel) -> Kernel:
    """Arithmetic in the order written: for everything that a bound rests on."""
    return _compile(function, fastmath=False)  # Left unset, it would be that of the first caller.


def vectorized(function: Kernel) -> Kernel:
    """Sums may be reordered.

    Callers take a copy. A call would reach one ordering just after compiling, and another from the cache.
    """
    return _compile(function, fastmath=_FAST, forceinline=True)


def inlined(function: Kernel) -> Kernel:
    """A few lines in a kernel's innermost loop, where a call would cost more than they do."""
    return _compile(function, inline="always")
