"""The validated problem: minimize Σ_m α_m W(μ, ν_m) over the measures μ on a support."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from streambary.errors import InputError
from streambary.kernels.trees import tree_order
from streambary.problem import paged
from streambary.problem.checks import number, real_array, require_finite
from streambary.problem.constraints import Caps, as_constraints
from streambary.problem.costs import SQUARED, Matrices, Power, as_cost
from streambary.problem.measure import Grid, Measure
from streambary.problem.regions import Region
from streambary.problem.stacks import as_measures
from streambary.problem.support import Support, as_support, common_grid, exact_support

COST, GAMMA = "another cost", "gamma"
REGION, CAPS = "a constraint on the barycenter", "a constraint on the plans"
# Atoms whose points are made at once: a few megabytes.
CHUNK_ATOMS = 300_000


class Problem:
    """`inputs` and `given_weights` are as the user gave them. The rest leaves out what has no weight or mass.

    Measure m has the atoms starts[m] to starts[m + 1] of `atoms` and `masses`, and is inputs[kept[m]].
    `support` is None for free space. `free` stays true when free space is replaced by an exact list.
    Each measure's masses add up to its entry in `totals`, which is 1 unless there is a `gamma`.
    `region` constrains the barycenter's masses, and `caps` the plans.
    """

    def __init__(
        self,
        inputs: Sequence[Measure],
        weights: np.ndarray,
        support: Support | None,
        gamma: float | None = None,
        cost: Power | Matrices = SQUARED,
        region: Region | None = None,
        caps: Caps | None = None,
    ) -> None:
        self.gamma, self.cost, self.region, self.caps = gamma, cost, region, caps
        self.inputs, self.given_weights, self.support = list(inputs), weights, support
        self.free = support is None
        self.grid = common_grid(inputs)
        self.kept = np.flatnonzero(weights)
        self.weights = weights[self.kept]
        used = [inputs[m] for m in self.kept.tolist()]
        scaled = unit if gamma is None else np.asarray
        self.totals = np.array([1.0 if gamma is None else m.masses.sum() for m in used])
        self.sizes = np.array([np.count_nonzero(m.masses) for m in used])
        self.starts = np.concatenate([[0], np.cumsum(self.sizes)])
        self.masses = paged.joined((scaled(m.masses)[m.masses > 0] for m in used), (self.starts[-1],), float)
        self.count, self.dimension = len(used), used[0].dimension
        self.coarse = False
        self.hierarchy: list[Any] | None = None

    @classmethod
    def build(
        cls,
        measures: Any,
        *,
        weights: Any = None,
        support: Any = "free",
        cost: Any = "sqeuclidean",
        gamma: float | None = None,
        constraint: Any = None,
    ) -> Problem:
        inputs = as_measures(measures)
        gamma = None if gamma is None else number(gamma, "gamma", zero=True)
        problem = cls(inputs, as_weights(weights, len(inputs)), as_support(support, inputs), gamma)
        if not 1e-75 < problem.totals.max() < 1e75:
            raise InputError(
                f"With gamma, masses are kept, and {problem.totals.max():g} is extreme. Rescale them."
            )
        problem.cost = as_cost(cost, problem)
        if constraint is not None:
            problem.region, problem.caps = as_constraints(constraint, problem)
        return problem

    @property
    def squared(self) -> bool:
        return self.cost == SQUARED

    @property
    def features(self) -> set[str]:
        """What a method must serve beyond the plain problem."""
        asked = {COST: not self.squared, GAMMA: self.gamma is not None, REGION: self.region, CAPS: self.caps}
        return {name for name, wanted in asked.items() if wanted}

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

    def atoms_in(self, columns: slice) -> np.ndarray:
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

    def cost_of(self, point: np.ndarray) -> float:
        """The objective of a single atom, under a `Power`."""
        assert isinstance(self.cost, Power)
        return float(sum((share * self.cost.between(atoms, point)).sum() for atoms, share in self.chunks()))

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
        return origin + moment / total  # type: ignore[no-any-return]

    @cached_property
    def scale(self) -> float:
        """A typical cost: the objective of a single atom at the mean."""
        if isinstance(self.cost, Matrices):
            return self.cost.typical if self.cost.ordinary is None else self.cost.ordinary
        return self.cost_of(self.mean)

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

    def merged(
        self, places: np.ndarray, masses: np.ndarray, starts: np.ndarray, grid: Grid | None
    ) -> Problem:
        """The same problem with other atoms, whose `places` are cells of `grid`, or points without one."""
        coarse = copy.copy(self)
        for name in ("atoms", "owner", "cells", "atom_order"):
            vars(coarse).pop(name, None)
        setattr(coarse, "cells" if grid else "atoms", paged.kept(places))
        coarse.masses, coarse.starts, coarse.sizes = paged.kept(masses), starts, np.diff(starts)
        coarse.grid, coarse.coarse, coarse.hierarchy = grid, True, None
        return coarse

    def softened(self) -> Problem:
        """The same problem with its remote costs lowered to ordinary ones."""
        if not isinstance(self.cost, Matrices) or self.cost.reach == np.inf:
            return self
        soft = copy.copy(self)
        soft.cost = replace(self.cost, cap=self.cost.reach)
        return soft

    def on_exact_list(self) -> Problem | None:
        """The same problem with free space replaced by a list that loses nothing, if there is one."""
        if self.support is not None:
            return self
        support = exact_support(
            [self.atoms[self.span(m)] for m in range(self.count)], self.weights, self.grid
        )
        if support is None:
            return None
        listed = copy.copy(self)
        listed.support, listed.hierarchy = support, None
        return listed

    def listed(self, method: str) -> Problem:
        listed = self.on_exact_list()
        if listed is None:
            asked = " and ".join(sorted(self.features))
            who, other = (
                (f"With {asked}, a run", "") if asked else (f'The method "{method}"', ', or use "mam"')
            )
            raise InputError(
                f"{who} needs a listed support, and these measures and weights have no exact lattice. "
                f'Pass support="input" (--support input) or an array of points{other}.'
            )
        return listed


def unit(values: np.ndarray) -> np.ndarray:
    """Scaled to add up to 1, without overflow."""
    values = np.ldexp(values, -np.frexp(values.max())[1])
    return values / values.sum()


def as_weights(weights: Any, count: int) -> np.ndarray:
    values = np.ones(count) if weights is None else real_array(weights, "The weights")
    if values.shape != (count,):
        raise InputError(
            f"There are {values.size} weights for {count} measures. Give one for each, in a flat list."
        )
    require_finite(values, "The weights", signed=False)
    if not values.any():
        raise InputError("The weights are all zero. Give at least one measure a weight above zero.")
    return unit(values)
