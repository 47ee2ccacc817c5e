"""Which values of flags are paths, and where a command may write without harm to its store or inputs."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Sequence
from pathlib import Path

from streambary.errors import InputError
from streambary.terminal import RUNS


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


def check_output(
    output: str | None, *, store: str | None, reads: Sequence[str] = (), plain: bool = False
) -> None:
    """Refuse, before any work, an output that cannot be written or would harm the inputs or the store."""
    from streambary import formats

    if output is None and plain:
        raise InputError("--plain describes the output. Give one with -o, or leave --plain out.")
    if output is None:
        return
    check_outside_store(output, store)
    formats.check_output(output, plain)
    check_not_read(output, reads)


def check_not_read(output: str, reads: Sequence[str], morph: bool = False) -> None:
    """A morph may lie among the inputs, where animations are skipped."""
    from streambary.formats.read.decoders import SUFFIXES
    from streambary.formats.read.naming import suffix_of

    target = resolved(output)
    for source in map(resolved, reads):
        linked = source.is_dir() and any(p.is_symlink() and p.resolve() == target for p in source.iterdir())
        if target == source or linked:
            raise InputError(f"The output {output} is also an input. Choose another name.")
        if source.is_relative_to(target) or (target.is_relative_to(source) and _is_zarr(source)):
            raise InputError(f"The output {output} would be written over or into {source}. Choose another.")
        among_inputs = target.parent == source or target.match(str(source))
        if among_inputs and suffix_of(target) in SUFFIXES and not morph:
            raise InputError(
                f"The output {output} lies among the inputs, where the next run would read it as a "
                "measure. Choose another folder."
            )


def check_outside_store(output: str, store: str | None) -> None:
    if store is not None and resolved(output).is_relative_to(resolved(store)):
        raise InputError(f"The output {output} would be written over or into the store. Choose another path.")


def _is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr" or any((path / m).exists() for m in ("zarr.json", ".zarray"))


NAMED_SUPPORTS = ("free", "input")
NAMED_COSTS = ("sqeuclidean", "euclidean", "cityblock", "sphere")
NAMED_STARTS = ("auto", "zero")
GENERATED = "generated:"
NAMED_GRAPHS = ("exponential", "star", "cycle", "complete", "erdos-renyi")
POWER, PERIODIC, GRAPH = "power:", "periodic:", "graph"


def is_named_cost(text: str) -> bool:
    return text in (*NAMED_COSTS, GRAPH) or text.startswith((POWER, PERIODIC, f"{GRAPH}:"))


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
            return not is_named_cost(text)
        case "graph":
            return text not in NAMED_GRAPHS
        case "start":
            return text not in NAMED_STARTS
        case "lower" | "upper" | "plan_capacity":
            return as_number(text) is None
        case "weights":
            return not all(as_number(part) is not None for part in text.split(","))
        case "scheduler":
            return not re.fullmatch(r"[^/]*:\d+", text)
    return name in ("mask", "edges", "linear", "forbid", "output", "store")


def as_number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def resolved(path: str) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))
