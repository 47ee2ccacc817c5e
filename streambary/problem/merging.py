"""Atoms merged into those of a coarser grid, and found again from there, a run of them at a time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streambary import paged
from streambary.kernels import refine
from streambary.problem.atoms import Atoms
from streambary.problem.measure import Grid


class Halving(NamedTuple):
    """A grid with neighbours merged in pairs along some axes. lines[k] takes axis k's lines to its own."""

    grid: Grid
    lines: list[np.ndarray]

    @classmethod
    def of(cls, fine: Grid, along: np.ndarray) -> Halving:
        lines = [
            np.argsort(np.argsort(axis, kind="stable")) >> int(halve)
            for axis, halve in zip(fine.axes, along, strict=True)
        ]
        return cls(
            Grid.of(
                [
                    np.bincount(own, axis) / np.bincount(own)
                    for own, axis in zip(lines, fine.axes, strict=True)
                ]
            ),
            lines,
        )

    def places(self, first: int, stop: int | None = None) -> np.ndarray:
        """Of each cell in a run of the axes."""
        cells = np.zeros(1, np.int32)
        for size, own in zip(self.grid.shape[first:stop], self.lines[first:stop], strict=True):
            cells = np.add.outer(cells * np.int32(size), own.astype(np.int32)).ravel()
        return cells

    def parents(self) -> np.ndarray:
        """The places of all fine cells."""
        across, along = self.places(0, -1) * np.int32(self.grid.shape[-1]), self.places(-1)
        lines = (np.add.outer(across[own], along).ravel() for own in paged.runs(len(across), len(along)))
        return paged.joined(lines, (len(across) * len(along),), np.int32)

    def merged(self, atoms: Atoms) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each atom's parent, and the parents' cells, masses and starts."""
        most = int(np.minimum(atoms.sizes, self.grid.size).sum())
        parent, starts = paged.empty(atoms.masses.shape, np.int32), np.zeros(atoms.count + 1, np.int64)
        coarse = (
            paged.empty((most,), np.int32),
            paged.zeros((most,), float),
            starts,
            np.full(self.grid.size, -1, np.int32),
        )
        tables, count = (self.places(0, -1) * np.int32(self.grid.shape[-1]), self.places(-1)), 0
        for own in paged.runs(len(parent)):
            edges = atoms.starts - own.start
            count = refine.merge_cells(
                edges, atoms.cells[own], atoms.masses[own], *tables, parent[own], coarse, count
            )
        return parent, coarse[0][:count], coarse[1][:count], starts


def families(parent: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A stable sort of atoms by their parents, which number `count`: each one's start, and the order."""
    starts, order, before = paged.zeros((count + 2,), np.int32), paged.empty(parent.shape, np.int32), 0
    for piece in paged.pieces(parent):
        refine.tally(piece, starts[2:])
    for piece in paged.pieces(starts):
        piece[0] += before
        before = np.cumsum(piece, out=piece)[-1]
    for own in paged.runs(len(parent)):
        refine.deal(parent[own], own.start, starts[1:], order)
    return starts[:-1], order
