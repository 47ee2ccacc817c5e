"""The methods, by name. Each says how to start, take a step and bound the optimum, and nothing else."""

import difflib
from collections.abc import Callable
from typing import Any

from streambary.errors import InputError
from streambary.methods.base import Method
from streambary.methods.sweep import FullMAM
from streambary.methods.working_set import MAM

METHODS: dict[str, Callable[[], Method]] = {"mam": MAM, "mam-full": FullMAM}


def as_method(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in METHODS:
        return METHODS[method]()
    if isinstance(method, type) and issubclass(method, Method):
        raise InputError(f"method is the class {method.__name__}. Call it: {method.__name__}(...).")
    close = difflib.get_close_matches(str(method).lower(), METHODS, 1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"There is no method {method!r}.{hint} Choose one of {', '.join(METHODS)}.")
