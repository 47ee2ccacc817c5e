"""Numba's cache of machine code, made safe against edits, damage and folders that cannot be written.

Numba notices a change only in a kernel's own file. Here the key is the source of this whole package, which
is all that a kernel may import.
"""

import contextlib
import inspect
import pickle
import zlib
from collections.abc import Callable
from typing import Any

from numba.core import caching, config
from numba.core.runtime import rtsys

from streambary import source


class _CheckedFile(caching.IndexDataCacheFile):
    """Machine code carries its own key and checksum.

    Numba writes the index before the code, and reuses file names. So after a kill, or a race between two
    processes, the index may name the code of older source or of other argument types.
    """

    def save(self, key: Any, data: Any) -> None:
        payload = self._dump((self._version, self._source_stamp, key, data))
        super().save(key, (zlib.crc32(payload), payload))

    def load(self, key: Any) -> Any:
        if (found := super().load(key)) is None:
            return None
        checksum, payload = found
        if zlib.crc32(payload) != checksum:
            return None
        *origin, data = pickle.loads(payload)
        return data if origin == [self._version, self._source_stamp, key] else None


class _Unwritable(caching.InTreeCacheLocator):
    """The last resort, without which numba refuses even to read."""

    def ensure_cache_path(self) -> None:
        pass


class _Locating(caching.CompileResultCacheImpl):
    _locator_classes: Any = (*caching.CompileResultCacheImpl._locator_classes, _Unwritable)


class Cache(caching.FunctionCache):
    """What cannot be read is compiled afresh, and what cannot be written is not kept.

    Numba passes over a folder that it cannot write. That of an image or a shared install is still read here.
    """

    _impl_class = _Locating

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        named = config.CACHE_DIR  # type: ignore[attr-defined]
        first_choice = caching.UserProvidedCacheLocator if named else caching.InTreeCacheLocator
        shared = first_choice(function, inspect.getfile(function)).get_cache_path()
        self._files = [
            _CheckedFile(folder, self._impl.filename_base, source.KERNELS)
            for folder in dict.fromkeys([self.cache_path, shared])
        ]
        self._cache_file = self._files[0]

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import all that it can compile, which takes longer than a small problem does."""
        rtsys.initialize(context)
        for file in self._files:
            try:
                if (data := file.load(self._index_key(signature, context.codegen()))) is not None:
                    return self._impl.rebuild(context, data)
            except Exception:  # Unpickling a damaged file can raise anything.
                with contextlib.suppress(OSError):
                    file.flush()
        return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments)
