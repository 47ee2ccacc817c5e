"""Colour pictures to one list of measures a channel."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streambary.errors import InputError
from streambary.formats.read.alignment import aligned, share_largest_grid
from streambary.formats.read.held import held_arrays
from streambary.formats.read.measures import read_measures
from streambary.formats.read.objects import as_inputs
from streambary.formats.read.reader import placed, require_split
from streambary.problem.header import Header
from streambary.problem.measure import Measure
from streambary.problem.outcome import to_first_white

# A measure cannot be empty, so this share of the others' mass stands for none. It is far below rounding.
SPECK = 1e-20


def coloured_inputs(measures: Any, channels: str | None) -> tuple[list[Measure], bool]:
    """The measures, and whether the caller or their reader asked to split their channels."""
    require_split(channels)
    inputs = (
        read_measures(measures, channels=channels)
        if channels and held_arrays(measures)
        else as_inputs(measures)
    )
    return inputs, bool(channels) or any(m.colours and m.colours.wanted for m in inputs)


def refuse_split(split: bool, call: str) -> None:
    if split:
        raise InputError(f"{call} takes one measure an image, and not one a channel. Leave out --channels.")


def split(measures: Sequence[Measure]) -> list[list[Measure | None]]:
    """None stands for a channel without mass. A grey picture is the same in each."""
    counts = {m.colours.values.shape[-1] for m in measures if m.colours}
    if len(counts) != 1:
        cause = (
            f"these have {' and '.join(map(str, sorted(counts)))}" if counts else "these measures have none"
        )
        raise InputError(
            f'channels="split" needs the same channels in each input, and {cause}. Give colour images, or an '
            "array with the channels last."
        )
    found: list[list[Measure | None]] = []
    for k in range(counts.pop()):
        own = [_channel(m, k) if m.colours else m for m in measures]
        # Behind the whole pictures, they take the same axes and grid.
        every = aligned([*measures, *(m for m in own if m)], flip=True)
        share_largest_grid(every)
        rest = iter(every[len(measures) :])
        found.append([m and next(rest) for m in own])
    return found


def on_one_scale(
    channel: Sequence[Measure | None], pictures: Sequence[Measure], total: float
) -> list[Measure]:
    """A channel's measures at the first picture's bit depth. One without mass gets a speck of the `total`."""
    found = []
    for own, picture, factor in zip(channel, pictures, to_first_white(pictures), strict=True):
        found.append(scaled := copy.copy(own or picture))
        scaled.masses = scaled.masses * (factor if own else SPECK * total / picture.masses.sum())
        if factor != 1 and scaled.header and pictures[0].header:
            scaled.header = replace(scaled.header, white=pictures[0].header.white)
    return found


def _channel(measure: Measure, k: int) -> Measure | None:
    colours = measure.colours
    assert colours
    header: Header = colours.header
    masses = np.array(colours.values[..., k], float)
    masses = np.nan_to_num(masses if header.ground is None else header.ground - masses, nan=0, posinf=np.inf)
    if colours.opacity is not None:
        masses = np.where(colours.opacity > 0, masses * colours.opacity, 0)
    if colours.threshold is not None:
        masses[masses < colours.threshold * masses.max()] = 0
    return placed(masses, colours.grid, header, f"{measure.name}") if masses.any() else None
