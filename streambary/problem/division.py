"""How a problem is divided into blocks and parts."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streambary.problem.problem import Problem

Span = tuple[int, int]
# Which part of a measure, of how many, and whether they follow its k-d tree, as some in store format 2 do.
Portion = tuple[int, int, bool]
# A part's task costs about as much as this many atoms do.
LEAST_PART = 256


def cut_blocks(work: np.ndarray, target: float, sizes: np.ndarray, most_atoms: int | None) -> list[int]:
    """Where blocks start, for about `target` work each. Workers and memory play no part, so that they
    never change the arithmetic."""
    count = 2 ** int(max(0, np.ceil(np.log2(work.sum() / target))))
    middles = (np.cumsum(work) - work / 2) / work.sum()
    cuts = (
        set(np.searchsorted(middles, np.arange(1, count) / count).tolist()) if count < 2 * len(work) else None
    )
    bounds, atoms = [0], 0
    for m, size in enumerate(sizes):
        if m and (cuts is None or m in cuts or (most_atoms and atoms + size > most_atoms)):
            bounds.append(m)
            atoms = 0
        atoms += size
    return [*bounds, len(sizes)]


class Division(NamedTuple):
    """Block i holds the measures bounds[i] to bounds[i + 1]. If that is one, it may be in parts[i] parts."""

    bounds: list[int]
    parts: list[int]

    @classmethod
    def whole(cls, bounds: Sequence[int]) -> Division:
        return cls(list(bounds), [1] * (len(bounds) - 1))

    @classmethod
    def of(cls, bounds: Sequence[int], sizes: np.ndarray, most: float) -> Division:
        """With each measure of over `most` atoms alone in its block, and in parts."""
        large = [m for m in np.flatnonzero(sizes > most).tolist() if part_count(sizes[m], most) > 1]
        bounds = sorted({*bounds, *large, *(m + 1 for m in large)})
        return cls(bounds, [part_count(sizes[m], most) for m in bounds[:-1]])

    def portions(self) -> list[list[Portion | None]]:
        return [[None] if n == 1 else [(j, n, False) for j in range(n)] for n in self.parts]


def part_count(atoms: int, most: float) -> int:
    """A power of two."""
    count = 1
    while atoms > most * count and atoms >= 2 * count * LEAST_PART:
        count *= 2
    return count


def portion_of(size: int, portion: Portion) -> slice:
    return slice(size * portion[0] // portion[1], size * (portion[0] + 1) // portion[1])


def spans(bounds: Sequence[int]) -> list[Span]:
    return list(itertools.pairwise(bounds))


def split(problem: Problem, bounds: Sequence[int], values: np.ndarray) -> list[tuple[Span, np.ndarray]]:
    """Each block with its part of a vector over the atoms."""
    return [((a, b), values[problem.starts[a] : problem.starts[b]]) for a, b in spans(bounds)]


def locate(problem: Problem, bounds: Sequence[int], m: int) -> tuple[int, slice]:
    """The block that holds measure m, and the place of its atoms there."""
    index = int(np.searchsorted(bounds, m, side="right")) - 1
    offset = problem.starts[bounds[index]]
    return index, slice(int(problem.starts[m] - offset), int(problem.starts[m + 1] - offset))
