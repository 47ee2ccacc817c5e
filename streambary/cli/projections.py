"""The user's own function behind --projection MODULE:FUNCTION."""

import hashlib
import importlib
import inspect
import os
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any

from streambary.errors import InputError


def projection_file(text: str, folder: str = "") -> str | None:
    """The file that MODULE stands for in a folder, or None if it is left to Python's import path."""
    module = text.rpartition(":")[0]
    if module.endswith(".py"):
        return os.path.join(folder, os.path.expanduser(module))
    path = os.path.join(folder, *module.split(".")) + ".py"
    return path if os.path.isfile(path) else None


def load_projection(text: str) -> Callable[..., Any]:
    module, _, name = text.rpartition(":")
    if not module or not name.isidentifier():
        raise InputError(f"{text!r} is not MODULE:FUNCTION. Write it like shapes:project or my.py:project.")
    path = projection_file(text)
    try:
        if path is None:
            function = getattr(importlib.import_module(module), name, None)
        else:
            function = runpy.run_path(path, run_name=Path(path).stem).get(name)
    except Exception as error:  # The user's module may raise anything.
        raise InputError(f"Cannot load {module} ({type(error).__name__}: {error}). Check it.") from None
    if not callable(function):
        raise InputError(f"{module} has no function {name!r}. Check the name.")
    return function


def projection_digest(text: str) -> str:
    """Changes when the module is edited, which a function's name does not."""
    module, _, name = text.rpartition(":")
    path = projection_file(text)
    try:
        source = Path(path or inspect.getfile(importlib.import_module(module))).read_bytes()
    except (OSError, TypeError):
        source = module.encode()
    return hashlib.sha256(source + name.encode()).hexdigest()
