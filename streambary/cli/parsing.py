"""From the text of flags to the values that the API takes."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import streambary as sb
from streambary.errors import InputError

if TYPE_CHECKING:
    import numpy as np

S = TypeVar("S")
T = TypeVar("T")

RUNS = "streambary-runs"
NAMED_SUPPORTS = ("free", "input")
NAMED_COSTS = ("sqeuclidean", "euclidean", "cityblock")
NAMED_STARTS = ("auto", "zero")
GENERATED = "generated:"
NAMED_GRAPHS = ("exponential", "star", "cycle", "complete", "erdos-renyi")
POWER = "power:"


def is_path(name: str, text: str) -> bool:
    """Whether this value of a flag names something on this machine's disk."""
    if "://" in text:
        return False
    match name:
        case "inputs":
            return not text.startswith(GENERATED)
        case "support":
            return text not in NAMED_SUPPORTS
        case "cost":
            return text not in NAMED_COSTS and not text.startswith(POWER)
        case "graph":
            return text not in NAMED_GRAPHS
        case "start":
            return text not in NAMED_STARTS
        case "lower" | "upper" | "plan_capacity":
            return _number(text) is None
        case "weights":
            return not all(_number(part) is not None for part in text.split(","))
        case "scheduler":
            return not re.fullmatch(r"[^/]*:\d+", text)
    return name in ("mask", "linear", "forbid", "output", "store")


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
    from streambary.formats.weights import read_weights

    def parse(text: str) -> list[float]:
        if not is_path("weights", text):
            return numbers(text)
        _require_files([text], "numbers like 1,2,1")
        return read_weights(text, [measure.name for measure in measures]).tolist()

    return flag("--weights", text, parse)


def graph(text: str) -> Any:
    from streambary.formats.edges import read_edges

    if text in NAMED_GRAPHS:
        return text
    _require_files([text], ", ".join(NAMED_GRAPHS))
    return read_edges(text)


def cost(texts: Sequence[str]) -> Any:
    from streambary.formats.matrices import read_matrices

    named = [text for text in texts if text in NAMED_COSTS or text.startswith(POWER)]
    if not named:
        _require_files(texts, f"{', '.join(NAMED_COSTS)}, power:P")
        return read_matrices(texts)
    if len(texts) > 1:
        raise InputError(f"{named[0]} holds for all measures. Give it alone, or one file for each measure.")
    if named[0] in NAMED_COSTS:
        return named[0]
    exponent = _number(named[0].removeprefix(POWER))
    if exponent is None:
        raise InputError(f"{named[0]!r} has no exponent. Write it like power:1.5.")
    return sb.Power(exponent)


def bound(text: str) -> float | np.ndarray:
    from streambary.formats.matrices import read_values

    if (number := _number(text)) is not None:
        return number
    _require_files([text], "a number")
    return read_values(text)


def capacity(texts: Sequence[str]) -> Any:
    from streambary.formats.matrices import read_matrices

    limits = [number for number in map(_number, texts) if number is not None]
    if not limits:
        _require_files(texts, "a number")
        return read_matrices(texts)
    if len(texts) > 1:
        raise InputError("A number holds for all measures. Give it alone, or one file for each measure.")
    return limits[0]


def start(text: str) -> Any:
    from streambary.formats.matrices import read_theta

    if text in NAMED_STARTS:
        return text
    if "://" not in text:
        _require_files([text], ", ".join(NAMED_STARTS))
    return read_theta(text) if (_resolved(text) / "theta_0").exists() else sb.open_run(text)


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _require_files(texts: Sequence[str], others: str) -> None:
    for text in texts:
        if not os.path.exists(os.path.expanduser(text)):
            raise InputError(f"There is no file {text!r}. Give {others} or a file on this machine.")


def support(text: str) -> str | np.ndarray:
    from streambary.formats import read_support

    if text in NAMED_SUPPORTS:
        return text
    if not os.path.exists(os.path.expanduser(text)):
        raise InputError(f"--support takes free, input or a file of points, and there is no file {text!r}.")
    return read_support(text)


def default_store(inputs: Sequence[str], fingerprint: str, code: str | None = None) -> str:
    """A name that the same command finds again, and that another problem does not.

    `code` is a digest of the user's own code, if the problem has any.
    """
    if code is not None:
        fingerprint = hashlib.sha256((fingerprint + code).encode()).hexdigest()
    first = Path(os.path.abspath(inputs[0]))
    # Several files, or a glob, go by their folder's name.
    name = first.stem if len(inputs) == 1 and first.exists() else first.parent.name
    if inputs[0].startswith(GENERATED):
        name = inputs[0].removeprefix(GENERATED).partition(",")[0]
    name = re.sub(r"[^\w.-]+", "-", name)[:48].strip("-.") or "run"
    return os.path.join(RUNS, f"{name}-{fingerprint[:10]}.zarr")


def check_output(output: str | None, *, store: str | None, reads: Sequence[str] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or would harm the inputs or the store."""
    from streambary import formats

    if output is None:
        return
    check_outside_store(output, store)
    formats.check_output(output)
    check_not_read(output, reads)


def check_not_read(output: str, reads: Sequence[str]) -> None:
    from streambary import formats

    target = _resolved(output)
    for source in map(_resolved, reads):
        linked = source.is_dir() and any(p.is_symlink() and p.resolve() == target for p in source.iterdir())
        if target == source or linked:
            raise InputError(f"The output {output} is also an input. Choose another name.")
        if source.is_relative_to(target) or (target.is_relative_to(source) and _is_zarr(source)):
            raise InputError(f"The output {output} would be written over or into {source}. Choose another.")
        among_inputs = target.parent == source or target.match(str(source))
        if among_inputs and target.suffix.lower() in formats.read.SUFFIXES:
            raise InputError(
                f"The output {output} lies among the inputs, where the next run would read it as a "
                "measure. Choose another folder."
            )


def check_outside_store(output: str, store: str | None) -> None:
    if store is not None and _resolved(output).is_relative_to(_resolved(store)):
        raise InputError(f"The output {output} would be written over or into the store. Choose another path.")


def _is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr" or any((path / m).exists() for m in ("zarr.json", ".zarray"))


def _resolved(path: str) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))
