"""Files of weights: one for each measure, in order or matched by label."""

import difflib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from streambary.errors import InputError
from streambary.formats.paths import PathLike, existing
from streambary.formats.read.arrays.npy import load_array
from streambary.formats.read.limits import shape_text
from streambary.formats.read.sources import readable
from streambary.formats.read.tables.atoms import TableOptions, read_cells
from streambary.formats.read.tables.cells import Cells, fold, label
from streambary.formats.read.tables.columns import is_index_name, likely_role, stem
from streambary.formats.read.tables.matrix import SETTLE_MARK


def read_weights(path: PathLike, names: Sequence[str | None]) -> np.ndarray:
    """The weights of the measures with these names: a column, a row, a labelled table or an array."""
    file = existing(path)
    with readable(file):
        if file.suffix.lower() in (".npy", ".npz"):
            values = np.atleast_1d(np.squeeze(load_array(file))).astype(float)
        else:
            values = _from_cells(_cells(file, len(names)), names)
    if values.shape != (len(names),):
        held = shape_text(values.shape)
        raise InputError(f"{file} holds {held} weights, for {len(names)} measures. Give one for each.")
    return values


def _cells(file: Path, count: int) -> Cells:
    cells = read_cells(file)
    split = cells.delimiter == "," and cells.names is None and len(cells.columns) == 2
    if not split or len(cells.lines) == 1 < count:
        return cells
    wholes, decimals = cells.columns
    if not all(cell.strip().isdecimal() for cell in [*wholes, *decimals]):
        return cells
    # Labels do not repeat, and do not come under one name.
    if len(set(wholes)) < len(wholes) or likely_role(stem(cells.title)) == "mass":
        return read_cells(file, TableOptions(decimal=","))
    raise InputError(
        f"{file}: {wholes[0]},{decimals[0]} may be one weight, or a label and its weight. "
        "Add the header weight, or measure,weight."
    )


def _from_cells(cells: Cells, names: Sequence[str | None]) -> np.ndarray:
    heads = [stem(name) for name in cells.names or [""] * len(cells.columns)]
    every = list(range(len(heads)))
    if len(cells.lines) == 1 and len(every) == len(names) > 1 and not any(map(cells.is_text, every)):
        mark = cells.mark(every, SETTLE_MARK)
        values = np.concatenate([cells.values(at, mark, what="weight") for at in every])
        return values if cells.names is None else _matched(cells.place, cells.names, values, names)
    if cells.names is None and len(cells.lines) == 1 and not any(map(cells.is_text, every)):
        return np.concatenate([cells.values(at, cells.mark(every, SETTLE_MARK)) for at in every])
    if cells.names and len(every) > 1 and is_index_name(heads[0]) and not cells.is_text(0):
        counted = cells.labels(0) in ([str(i + k) for i in range(len(cells.lines))] for k in (0, 1))
        every = every[1:] if len(every) > 2 or counted else every
    weights = [at for at in every if heads[at] in ("weight", "weights")]
    weights = weights or [at for at in every if likely_role(heads[at]) == "mass"]
    labels = [at for at in every if heads[at] == "measure"]
    labels = labels or [at for at in every if likely_role(heads[at]) == "measure"]
    if len(every) <= 2:
        labels = labels or [at for at in every if at not in weights and cells.is_text(at)]
        weights = weights or [at for at in every if at not in labels][-1:]
        labels = [at for at in every if at not in weights]
    if len(weights) != 1 or len(labels) != (len(every) > 1):
        raise InputError(f"{cells.place}: cannot tell which columns to use. Give the header measure,weight.")
    values = cells.values(weights[0], cells.mark(weights, SETTLE_MARK), what="weight")
    return _matched(cells.place, cells.labels(labels[0]), values, names) if labels else values


def _aliases(name: str) -> set[str]:
    """What a measure may be called: its label in a table or stack, or its file's name."""
    _, within, own = name.partition(", measure ")
    return {label(text) for text in ([name, own] if within else [name, Path(name).name, Path(name).stem])}


def _matched(place: str, labels: list[str], values: np.ndarray, names: Sequence[str | None]) -> np.ndarray:
    exact: dict[str, set[int]] = {}
    loose: dict[str, set[int]] = {}
    for m, name in enumerate(names):
        for alias in _aliases(name or str(m)):
            exact.setdefault(alias, set()).add(m)
            loose.setdefault(fold(alias), set()).add(m)
    found = np.full(len(names), np.nan)
    for text, value in zip(labels, values, strict=True):
        owners = exact.get(text) or loose.get(fold(text))
        if not owners:
            close = difflib.get_close_matches(text[:200], exact, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Use labels like {min(exact, key=len)!r}."
            raise InputError(f"{place}: no measure is called {text[:40]!r}. {hint}")
        m = min(owners)
        if len(owners) > 1:
            raise InputError(f"{place}: several measures are called {text!r}. Write it like {names[m]!r}.")
        if not np.isnan(found[m]):
            raise InputError(f"{place} gives {text!r} two weights. Remove one.")
        found[m] = value
    if np.isnan(found).any():
        m = int(np.isnan(found).argmax())
        raise InputError(f"{place} has no weight for {names[m] or f'measure {m}'}. Add a row for it.")
    return found
