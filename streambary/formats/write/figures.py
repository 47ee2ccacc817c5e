"""Save a figure, atomically."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from streambary.errors import InputError
from streambary.formats.exports import FIGURE
from streambary.formats.paths import PathLike, as_path
from streambary.formats.write.atomic import check_target, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (".png", ".svg", ".pdf")


def check_figure(path: PathLike) -> Path:
    target = as_path(path)
    if target.suffix.lower() not in SUFFIXES:
        raise InputError(f"A plot is saved as {', '.join(SUFFIXES)}, and {target} is none. Rename it.")
    check_target(target)
    return target


def write_figure(figure: Figure, path: PathLike) -> None:
    target = check_figure(path)
    with replacing(target) as draft:
        form = target.suffix.lower()[1:]
        figure.savefig(draft, format=form, dpi=130, metadata=FIGURE if form == "png" else None)
