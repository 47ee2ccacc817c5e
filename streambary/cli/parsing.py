"""From the text of flags to the values that the API takes."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import streambary as sb
from streambary.errors import InputError

if TYPE_CHECKING:
    import numpy as np

T = TypeVar("T")

RUNS = "streambary-runs"
NAMED_SUPPORTS = ("free", "input")
# Each method's class, and the flags that configure it.
METHODS = {"mam": ("MAM", ()), "mam-full": ("FullMAM", ("rho", "start"))}


def flag(name: str, text: str | None, parse: Callable[[str], T]) -> T | None:
    """Parse a flag that may be absent, and name it in any error."""
    try:
        return None if text is None else parse(text)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{text!r} is not a list of numbers. Separate them with commas: 1,2,1.") from None


def method(name: str, **flags: object) -> Any:
    if name not in METHODS:
        raise InputError(f"There is no method {name!r}. Choose {' or '.join(METHODS)}.")
    kind, takes = METHODS[name]
    given = {key: value for key, value in flags.items() if value is not None}
    for key in given:
        if key not in takes:
            owners = " or ".join(other for other, (_, keys) in METHODS.items() if key in keys)
            raise InputError(f"The method {name} takes no --{key}. Leave it out, or use --method {owners}.")
    return getattr(sb, kind)(**given)


def support(text: str) -> str | np.ndarray:
    from streambary.formats import read_support

    if text in NAMED_SUPPORTS:
        return text
    if not os.path.exists(os.path.expanduser(text)):
        raise InputError(f"--support takes free, input or a file of points, and there is no file {text!r}.")
    return read_support(text)


def default_store(inputs: Sequence[str], fingerprint: str) -> str:
    """A name that the same command finds again, and that another problem does not."""
    first = Path(os.path.abspath(inputs[0]))
    # Several files, or a glob, go by their folder's name.
    name = first.stem if len(inputs) == 1 and first.exists() else first.parent.name
    name = re.sub(r"[^\w.-]+", "-", name)[:48].strip("-.") or "run"
    return os.path.join(RUNS, f"{name}-{fingerprint[:10]}.zarr")


def check_output(output: str | None, *, store: str | None, reads: Sequence[str] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or would harm the inputs or the store."""
    from streambary import formats

    if output is None:
        return
    check_outside_store(output, store)
    target = formats.check_output(output).resolve()
    for source in map(_resolved, reads):
        if target == source:
            raise InputError(f"The output {output} is also an input. Choose another name.")
        among_inputs = target.parent == source or target.match(str(source))
        if among_inputs and target.suffix.lower() in formats.read.SUFFIXES:
            raise InputError(
                f"The output {output} lies among the inputs, where the next run would read it as a "
                "measure. Choose another folder."
            )


def check_outside_store(output: str, store: str | None) -> None:
    if store is not None and _resolved(output).is_relative_to(_resolved(store)):
        raise InputError(f"The output {output} would be written over or into the store. Choose another path.")


def _resolved(path: str) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))
