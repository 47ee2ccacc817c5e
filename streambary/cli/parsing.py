"""From the text of flags to the values that the API takes."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import streambary as sb
from streambary.cli.places import (
    GRAPH,
    NAMED_COSTS,
    NAMED_GRAPHS,
    NAMED_STARTS,
    NAMED_SUPPORTS,
    PERIODIC,
    as_number,
    is_named_cost,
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


def cost(texts: Sequence[str], measures: Sequence[Any], edges: str | None = None) -> Any:
    from streambary.formats.read.matrices import read_matrices
    from streambary.formats.read.sides import read_graph

    named = [text for text in texts if is_named_cost(text)]
    if edges is not None and not any(text.startswith(GRAPH) for text in named):
        raise InputError("--edges is for --cost graph. Give that, or leave --edges out.")
    if not named:
        _require_files(texts, f"{', '.join(NAMED_COSTS)}, power:P, periodic:P, graph")
        return read_matrices(texts)
    if len(texts) > 1:
        raise InputError(f"{named[0]} holds for all measures. Give it alone, or one file for each measure.")
    if named[0] in NAMED_COSTS:
        return named[0]
    kind, _, value = named[0].partition(":")
    if named[0].startswith(PERIODIC):
        periods = [None if word.strip().lower() == "none" else numbers(word)[0] for word in value.split(",")]
        return sb.Periodic(periods if len(periods) > 1 else periods[0])
    exponent = 2 if named[0] == GRAPH else as_number(value)
    if exponent is None:
        raise InputError(f"{named[0]!r} has no exponent. Write it like {kind}:1.5.")
    if kind != GRAPH:
        return sb.Power(exponent)
    return sb.Graph(measures[0] if edges is None else read_graph(edges), exponent)


def named_cost(text: str | None, measures: Sequence[Any], edges: str | None) -> Any:
    """For commands whose points are not those for which a matrix was made."""
    if text is not None and not is_named_cost(text):
        names = ", ".join(NAMED_COSTS)
        raise InputError(f"--cost: this command takes {names}, periodic:P, graph or power:P, not {text!r}.")
    return flag(
        "--cost", [text or (GRAPH if edges else "sqeuclidean")], lambda own: cost(own, measures, edges)
    )


def unbalanced(text: str) -> Any:
    kind, _, value = text.lower().partition(":")
    if kind not in ("tv", "kl") or (number := as_number(value)) is None:
        raise InputError(f"{text!r} is no model. Write tv:PRICE or kl:STRENGTH, like tv:0.5.")
    return (sb.TV if kind == "tv" else sb.KL)(number)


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
