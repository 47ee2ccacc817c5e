"""The measures of a problem as one list of atoms, and the support that they are sent to."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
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
        self.totals = np.array([paged.total(m.masses) if self.keeps_mass else 1.0 for m in used])
        self.sizes = np.array([paged.count_nonzero(m.masses) for m in used])
        self.starts = np.concatenate([[0], np.cumsum(self.sizes)])
        self.masses = self._joined(_pieces if self.keeps_mass else _unit_pieces, (), float)
        self.count, self.dimension = len(used), used[0].dimension

    def _joined(
        self, pieces: Callable[[Measure], Iterable[np.ndarray]], shape: tuple[int, ...], dtype: type
    ) -> np.ndarray:
        """Over the atoms that have mass, from pieces(measure) in the runs of its masses."""

        def each() -> Iterator[np.ndarray]:
            for m, size in zip(self.kept.tolist(), self.sizes.tolist(), strict=True):
                measure = self.inputs[m]
                if size == len(measure.masses):
                    yield from pieces(measure)
                else:
                    yield from (
                        own[masses > 0] for own, masses in zip(pieces(measure), _pieces(measure), strict=True)
                    )

        return paged.joined(each(), (int(self.starts[-1]), *shape), dtype)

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
        return self._joined(lambda m: map(m.take, paged.runs(len(m.masses))), (self.dimension,), float)

    def atoms_in(self, columns: slice | np.ndarray) -> np.ndarray:
        """atoms[columns]. Those of large grids are not kept, since they would take four times their cells."""
        if self.grid and len(self.masses) > CHUNK_ATOMS and "atoms" not in vars(self):
            return self.grid.points(self.cells[columns])
        return self.atoms[columns]

    def chunks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """All atoms a few at a time, with their masses times their measures' weights."""
        return ((self.atoms_in(own), share) for own, share in self._shares())

    def _shares(self) -> Iterator[tuple[slice, np.ndarray]]:
        for first in range(0, len(self.masses), CHUNK_ATOMS):
            own = slice(first, first + CHUNK_ATOMS)
            counts = np.diff(self.starts.clip(own.start, own.stop))
            yield own, np.repeat(self.weights, counts) * self.masses[own]
            paged.release()

    @cached_property
    def owner(self) -> np.ndarray:
        """The measure of each atom."""
        return np.repeat(np.arange(self.count), self.sizes)

    @cached_property
    def cells(self) -> np.ndarray:
        """Each atom's cell of the measures' common grid."""
        assert self.grid
        return self._joined(lambda m: paged.pieces(m.cells()), (), self.grid.index_type)

    @cached_property
    def atom_order(self) -> np.ndarray:
        """The atoms measure by measure, each in the order of an even k-d tree."""
        return tree_order(self.atoms, self.starts)

    @cached_property
    def shadows(self) -> list[np.ndarray] | None:
        """On a large grid, the weighted masses on each axis's lines, which give moments far sooner."""
        if not self.grid or len(self.masses) <= paged.RUN:
            return None
        shape = self.grid.shape
        across, along = np.zeros(self.grid.size // shape[-1]), np.zeros(shape[-1])
        for own, share in self._shares():
            line = self.cells[own] // shape[-1]
            across += np.bincount(line, share, len(across))
            along += np.bincount(self.cells[own] - line * shape[-1], share, len(along))
        axes = set(range(len(shape) - 1))
        return [*(across.reshape(shape[:-1]).sum(tuple(axes - {k})) for k in sorted(axes)), along]

    @cached_property
    def mean(self) -> np.ndarray:
        if self.grid and self.shadows:
            return np.array(
                [
                    x[0] + np.average(x - x[0], weights=own)
                    for x, own in zip(self.grid.axes, self.shadows, strict=True)
                ]
            )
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


def _pieces(measure: Measure) -> Iterator[np.ndarray]:
    return paged.pieces(measure.masses)


def _unit_pieces(measure: Measure) -> Iterable[np.ndarray]:
    if len(measure.masses) <= paged.RUN:
        return [unit(measure.masses)]
    shift = -np.frexp(paged.largest(measure.masses))[1]
    total = np.sum([np.ldexp(piece, shift).sum() for piece in _pieces(measure)])
    return (np.ldexp(piece, shift) / total for piece in _pieces(measure))


def unit(values: np.ndarray) -> np.ndarray:
    """Scaled to add up to 1, without overflow."""
    values = np.ldexp(values, -np.frexp(values.max())[1])
    return values / values.sum()
