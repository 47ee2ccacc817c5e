"""The validated problem: minimize Σ_m α_m W₂²(μ, ν_m) over the measures μ on a support."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from streambary.errors import InputError
from streambary.kernels.nearest import spatial_order
from streambary.problem.checks import real_array, require_finite
from streambary.problem.measure import Measure
from streambary.problem.stacks import as_measures
from streambary.problem.support import Support, as_support, common_grid, exact_support


class Problem:
    """`inputs` and `given_weights` are as the user gave them. The rest leaves out what has no weight or mass.

    Measure m has the atoms starts[m] to starts[m + 1] of `atoms` and `masses`, and is inputs[kept[m]].
    `support` is None for free space. `free` stays true when free space is replaced by an exact list.
    """

    def __init__(self, inputs: Sequence[Measure], weights: np.ndarray, support: Support | None) -> None:
        self.inputs, self.given_weights, self.support = list(inputs), weights, support
        self.free = support is None
        self.grid = common_grid(inputs)
        self.kept = np.flatnonzero(weights)
        self.weights = weights[self.kept]
        used = [inputs[m] for m in self.kept.tolist()]
        self.atoms = np.concatenate([m.points[m.masses > 0] for m in used])
        self.masses = np.concatenate([unit(m.masses)[m.masses > 0] for m in used])
        self.sizes = np.array([np.count_nonzero(m.masses) for m in used])
        self.starts = np.concatenate([[0], np.cumsum(self.sizes)])
        self.count, self.dimension = len(used), self.atoms.shape[1]

    @classmethod
    def build(cls, measures: Any, *, weights: Any = None, support: Any = "free") -> Problem:
        inputs = as_measures(measures)
        return cls(inputs, as_weights(weights, len(inputs)), as_support(support, inputs))

    def span(self, m: int) -> slice:
        return slice(int(self.starts[m]), int(self.starts[m + 1]))

    @property
    def rows(self) -> Support:
        """The support, for methods that have made sure that it is listed."""
        assert self.support is not None
        return self.support

    @cached_property
    def owner(self) -> np.ndarray:
        """The measure of each atom."""
        return np.repeat(np.arange(self.count), self.sizes)

    @cached_property
    def atom_order(self) -> np.ndarray:
        """The atoms measure by measure, with neighbours near each other."""
        order = spatial_order(self.atoms)
        return order[np.argsort(self.owner[order], kind="stable")]

    @cached_property
    def mean(self) -> np.ndarray:
        share = self.weights[self.owner] * self.masses
        return self.atoms[0] + np.einsum("s,sd->d", share, self.atoms - self.atoms[0]) / share.sum()

    @cached_property
    def scale(self) -> float:
        """A typical cost: the objective of a single atom at the mean."""
        return float(
            (self.weights[self.owner] * self.masses * ((self.atoms - self.mean) ** 2).sum(axis=1)).sum()
        )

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
        listed.support = support
        return listed

    def listed(self, method: str) -> Problem:
        listed = self.on_exact_list()
        if listed is None:
            raise InputError(
                f'The method "{method}" needs a listed support, and these measures and weights have no exact '
                'lattice. Pass support="input" or an array of points, or use the method "mam".'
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
