"""A tile as it is stored, and its atoms as a block."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from streambary import paged
from streambary.engine.records import record
from streambary.kernels.trees import tree_order
from streambary.methods.mam.step import Operands
from streambary.problem.block import Block
from streambary.problem.division import Span
from streambary.problem.levels import local_mass, local_spacing
from streambary.problem.places import are_separable
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.store.refs import Arrays, Ref


@record("tile")
@dataclass(frozen=True)
class Tile:
    """Number `index`, with at least one atom, and `size` rows of its own, of which there is one too.

    `atoms` is as from `atoms_at`. `rows` holds its own rows' points, numbers if listed, v and masses.
    `arcs` holds the columns over all the rows that it sees, f, and the ids of its `ghosts`.
    The blocks `entering` hold free points, or places in its territory.
    During a round it has the operands of its `steps`. Their cells also have the `inverse` and the `limits` of
    its average, the cells that lie on a `seam`, and their `slots` as in an `Overlap`.
    """

    index: int
    size: int
    atoms: Ref
    rows: Ref
    arcs: Ref
    entering: list[Ref] = field(default_factory=list)
    steps: Operands | None = None

    def block(self, problem: Problem) -> TileBlock:
        return TileBlock(problem, self.atoms.load())


class TileBlock(Block):
    """Some atoms of each measure, or none. It reads no array over the problem's atoms."""

    def __init__(self, problem: Problem, arrays: Arrays, span: Span | None = None) -> None:
        self.problem, self.arrays, self.span, self.portion = problem, arrays, span or (0, problem.count), None
        self.starts, self.sizes = arrays["starts"], np.diff(arrays["starts"])
        self.weights, self.totals = problem.weights[slice(*self.span)], problem.totals[slice(*self.span)]
        self.count, self.masses = len(self.sizes), arrays["masses"]
        self.columns = self.within = arrays.get("numbers")

    @functools.cached_property
    def atoms(self) -> np.ndarray:
        return self.problem.grid.points(self.cells) if self.problem.grid else self.arrays["points"]

    @property
    def cells(self) -> np.ndarray:
        return self.arrays["cells"]

    @functools.cached_property
    def order(self) -> np.ndarray:
        return self.arrays["order"] if "order" in self.arrays else tree_order(self.atoms, self.starts)

    @property
    def local_spacing(self) -> np.ndarray:
        return self.arrays["spacing"].astype(float) if "spacing" in self.arrays else np.ones(len(self.masses))

    @property
    def local_mass(self) -> np.ndarray:
        return self.arrays["around"]

    def subset(self, atoms: np.ndarray) -> Arrays:
        """The arrays of some atoms, which ascend."""
        arrays = {name: self.arrays[name][atoms] for name in self.arrays.keys() - {"starts", "order"}}
        arrays["starts"] = np.searchsorted(atoms, self.starts)
        return arrays | ({"order": TileBlock(self.problem, arrays).order} if "order" in self.arrays else {})

    def parts(self, count: int) -> Iterator[tuple[Block, slice]]:
        """They have this block's totals, which a repair may have set to what the tile holds."""
        if count >= self.count:
            yield from super().parts(count)
            return
        for first in range(0, self.count, count):
            stop = min(first + count, self.count)
            own, names = slice(*self.starts[[first, stop]].tolist()), self.arrays.keys() - {"starts", "order"}
            arrays = {name: self.arrays[name][own] for name in names}
            arrays["starts"] = self.starts[first : stop + 1] - own.start
            part = TileBlock(self.problem, arrays, (self.span[0] + first, self.span[0] + stop))
            part.totals = self.totals[first:stop]
            yield part, own


def atoms_at(problem: Problem, numbers: np.ndarray) -> Arrays:
    """The masses and the cells or points of the atoms with these `numbers`, measure by measure."""
    # Only the measures are in order, which is all that this search asks about.
    arrays = {"numbers": numbers, "starts": np.searchsorted(numbers, problem.starts.astype(numbers.dtype))}
    if problem.grid:
        arrays |= {"cells": problem.cells[numbers], "masses": problem.masses[numbers]}
    else:  # A cloud's atoms come in any order.
        arrays |= {
            "points": paged.take(problem.atoms, numbers),
            "masses": paged.take(problem.masses, numbers),
        }
    paged.release()
    return arrays


def for_rounds(problem: Problem, arrays: Arrays) -> Arrays:
    """With what searches and steps need to know of those atoms."""
    numbers = arrays["numbers"]
    found = arrays | {"around": local_mass(problem, numbers).astype(np.float32)}
    if not problem.grid:
        found["spacing"] = local_spacing(problem, numbers).astype(np.float32)
    paged.release()
    return found if are_separable(problem) else found | {"order": TileBlock(problem, arrays).order}


def support_of(rows: Arrays) -> Support:
    return Support(rows["points"], rows.get("numbers"))


def arrays_of(rows: Support) -> Arrays:
    return {"points": rows.points} | ({} if rows.numbers is None else {"numbers": rows.numbers})
