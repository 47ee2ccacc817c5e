"""From the text of flags to the values that the API takes."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import streambary as sb
from streambary.cli.places import (
    NAMED_COSTS,
    NAMED_GRAPHS,
    NAMED_STARTS,
    NAMED_SUPPORTS,
    POWER,
    as_number,
    is_path,
    resolved,
)
from streambary.errors import InputError

if TYPE_CHECKING:
    import numpy as np

S = TypeVar("S")
T = TypeVar("T")


def flag(name: str, text: S | None, parse: Callable[[S], T]) -> T | None:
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


def weights(text: str | None, measures: Sequence[Any]) -> list[float] | None:
    from streambary.formats.read.weights import read_weights

    def parse(text: str) -> list[float]:
        if not is_path("weights", text):
            return numbers(text)
        _require_files([text], "numbers like 1,2,1")
        return read_weights(text, [measure.name for measure in measures]).tolist()

    return flag("--weights", text, parse)


def graph(text: str) -> Any:
    from streambary.formats.read.edges import read_edges

    if text in NAMED_GRAPHS:
        return text
    _require_files([text], ", ".join(NAMED_GRAPHS))
    return read_edges(text)


def cost(texts: Sequence[str]) -> Any:
    from streambary.formats.read.matrices import read_matrices

    named = [text for text in texts if text in NAMED_COSTS or text.startswith(POWER)]
    if not named:
        _require_files(texts, f"{', '.join(NAMED_COSTS)}, power:P")
        return read_matrices(texts)
    if len(texts) > 1:
        raise InputError(f"{named[0]} holds for all measures. Give it alone, or one file for each measure.")
    if named[0] in NAMED_COSTS:
        return named[0]
    exponent = as_number(named[0].removeprefix(POWER))
    if exponent is None:
        raise InputError(f"{named[0]!r} has no exponent. Write it like power:1.5.")
    return sb.Power(exponent)


def bound(text: str, measures: Sequence[Any]) -> Any:
    from streambary.formats.read.sides import read_field

    if (number := as_number(text)) is not None:
        return number
    _require_files([text], "a number")
    return read_field(text, measures)


def capacity(texts: Sequence[str]) -> Any:
    from streambary.formats.read.matrices import read_matrices

    limits = [number for number in map(as_number, texts) if number is not None]
    if not limits:
        _require_files(texts, "a number")
        return read_matrices(texts)
    if len(texts) > 1:
        raise InputError("A number holds for all measures. Give it alone, or one file for each measure.")
    return limits[0]


def start(text: str) -> Any:
    from streambary.formats.read.matrices import read_theta

    if text in NAMED_STARTS:
        return text
    if "://" not in text:
        _require_files([text], ", ".join(NAMED_STARTS))
    return read_theta(text) if (resolved(text) / "theta_0").exists() else sb.open_run(text)


def _require_files(texts: Sequence[str], others: str) -> None:
    for text in texts:
        if not os.path.exists(os.path.expanduser(text)):
            raise InputError(f"There is no file {text!r}. Give {others} or a file on this machine.")


def support(text: str, spacing: list[float] | None) -> str | np.ndarray:
    from streambary.formats import read_support

    if text in NAMED_SUPPORTS:
        return text
    if not os.path.exists(os.path.expanduser(text)):
        raise InputError(f"--support takes free, input or a file of points, and there is no file {text!r}.")
    return read_support(text, spacing=spacing)
