"""The measures of a problem as one list of atoms, and the support that they are sent to."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from streambary import paged
from streambary.kernels.trees import tree_order
from streambary.problem.measure import Measure
from streambary.problem.support import Support, common_grid
from streambary.problem.unbalanced import KL, TV

# Atoms whose points are made at once: a few megabytes.
CHUNK_ATOMS = 300_000


class Atoms:
    """`inputs` and `given_weights` are as the user gave them. The rest leaves out what has no weight or mass.

    Measure m has the atoms starts[m] to starts[m + 1] of `atoms` and `masses`, and is inputs[kept[m]].
    `support` is None for free space. `free` stays true when free space is replaced by an exact list.
    Each measure's masses add up to its entry in `totals`, which is 1 unless it `keeps_mass`.
    """

    def __init__(
        self,
        inputs: Sequence[Measure],
        weights: np.ndarray,
        support: Support | None,
        gamma: float | None,
        unbalanced: TV | KL | None = None,
    ) -> None:
        self.gamma, self.unbalanced, self.coarse = gamma, unbalanced, False
        self.keeps_mass = gamma is not None or unbalanced is not None
        self.inputs, self.given_weights, self.support = list(inputs), weights, support
        self.free = support is None
        self.grid = common_grid(inputs)
        self.kept = np.flatnonzero(weights)
        self.weights = weights[self.kept]
        used = [inputs[m] for m in self.kept.tolist()]
        scaled = np.asarray if self.keeps_mass else unit
        self.totals = np.array([m.masses.sum() if self.keeps_mass else 1.0 for m in used])
        self.sizes = np.array([np.count_nonzero(m.masses) for m in used])
        self.starts = np.concatenate([[0], np.cumsum(self.sizes)])
        self.masses = paged.joined((scaled(m.masses)[m.masses > 0] for m in used), (self.starts[-1],), float)
        self.count, self.dimension = len(used), used[0].dimension

    def span(self, m: int) -> slice:
        return slice(int(self.starts[m]), int(self.starts[m + 1]))

    @property
    def rows(self) -> Support:
        """The support, for methods that have made sure that it is listed."""
        assert self.support is not None
        return self.support

    @cached_property
    def atoms(self) -> np.ndarray:
        if self.coarse:
            assert self.grid
            return self.grid.points(self.cells)
        points = (m.take(m.masses > 0) for m in map(self.inputs.__getitem__, self.kept))
        return paged.joined(points, (len(self.masses), self.dimension), float)

    def atoms_in(self, columns: slice | np.ndarray) -> np.ndarray:
        """atoms[columns]. Those of large grids are not kept, since they would take four times their cells."""
        if self.grid and len(self.masses) > CHUNK_ATOMS and "atoms" not in vars(self):
            return self.grid.points(self.cells[columns])
        return self.atoms[columns]

    def chunks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """All atoms a few at a time, with their masses times their measures' weights."""
        for first in range(0, len(self.masses), CHUNK_ATOMS):
            own = slice(first, first + CHUNK_ATOMS)
            counts = np.diff(self.starts.clip(own.start, own.stop))
            yield self.atoms_in(own), np.repeat(self.weights, counts) * self.masses[own]
            paged.release()

    @cached_property
    def owner(self) -> np.ndarray:
        """The measure of each atom."""
        return np.repeat(np.arange(self.count), self.sizes)

    @cached_property
    def cells(self) -> np.ndarray:
        """Each atom's cell of the measures' common grid."""
        assert self.grid
        cells = (m.cells()[m.masses > 0] for m in map(self.inputs.__getitem__, self.kept))
        return paged.joined(cells, self.masses.shape, self.grid.index_type)

    @cached_property
    def atom_order(self) -> np.ndarray:
        """The atoms measure by measure, each in the order of an even k-d tree."""
        return tree_order(self.atoms, self.starts)

    @cached_property
    def mean(self) -> np.ndarray:
        origin, moment, total = self.atoms_in(slice(1))[0], 0.0, 0.0
        for atoms, share in self.chunks():
            moment, total = moment + np.einsum("s,sd->d", share, atoms - origin), total + share.sum()
        return origin + moment / total

    @cached_property
    def total(self) -> float:
        """The barycenter's mass: the mean of the totals, under the paper's weights a_m ∝ 1/S_m."""
        return float(self.totals[0] + np.average(self.totals - self.totals[0], weights=1 / self.sizes))

    @cached_property
    def imbalance(self) -> float:
        """dist_B of plans whose row sums are their totals times one p, over ‖p‖. Rounding counts as none."""
        apart = self.totals - self.total
        return (
            0.0 if np.abs(apart).max() < 1e-14 * self.total else float((apart**2 / self.sizes).sum() ** 0.5)
        )

    @property
    def equal_masses(self) -> bool:
        """To single precision, in which inputs are often normalized."""
        return bool(np.ptp(self.totals) <= 1e-6 * self.total)


def unit(values: np.ndarray) -> np.ndarray:
    """Scaled to add up to 1, without overflow."""
    values = np.ldexp(values, -np.frexp(values.max())[1])
    return values / values.sum()
