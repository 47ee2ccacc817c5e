"""The validated problem: minimize Σ_m α_m W(μ, ν_m) over the measures μ on a support."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from streambary import paged
from streambary.errors import InputError
from streambary.problem.atoms import Atoms, unit
from streambary.problem.checks import number, real_array, require_finite
from streambary.problem.constraints import Caps, as_constraints
from streambary.problem.costs import SQUARED, Matrices, as_cost
from streambary.problem.marginals import marginals_of
from streambary.problem.measure import Grid, Measure
from streambary.problem.regions import Region
from streambary.problem.stacks import as_measures
from streambary.problem.support import Support, as_support, exact_support, partial_means
from streambary.problem.unbalanced import KL, TV

COST, GAMMA, BY_TV, BY_KL = "another cost", "gamma", "TV", "KL"
REGION, CAPS = "a constraint on the barycenter", "a constraint on the plans"


class Problem(Atoms):
    """`region` constrains the barycenter's masses, and `caps` the plans.

    `cost` is a `Power`, `Matrices` or a `Metric`.
    The weights were given with the sum `weight_total`.
    `hierarchy`, `sites` and `reduced` keep what is derived from it on first use.
    """

    def __init__(
        self,
        inputs: Sequence[Measure],
        weights: np.ndarray,
        support: Support | None,
        gamma: float | None = None,
        cost: Any = SQUARED,
        region: Region | None = None,
        caps: Caps | None = None,
        unbalanced: TV | KL | None = None,
        weight_total: float = 1.0,
    ) -> None:
        super().__init__(inputs, weights, support, gamma, unbalanced)
        self.weight_total = weight_total
        self.cost, self.region, self.caps = cost, region, caps
        self.hierarchy: list[Any] | None = None
        self.sites: Any = None
        self.reduced: Any = None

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
        unbalanced: Any = None,
    ) -> Problem:
        inputs = as_measures(measures)
        gamma = None if gamma is None else number(gamma, "gamma", zero=True)
        if unbalanced is not None and not isinstance(unbalanced, TV | KL):
            raise InputError(f"unbalanced must be TV(price) or KL(strength), not {unbalanced!r}.")
        if unbalanced is not None and gamma is not None:
            raise InputError("No method combines unbalanced with gamma. Leave one of them out.")
        shares = as_weights(weights, len(inputs))
        given = (
            len(inputs) if weights is None else float(real_array(weights, "The weights").max()) / shares.max()
        )
        problem = cls(
            inputs, shares, as_support(support, inputs), gamma, unbalanced=unbalanced, weight_total=given
        )
        if not 1e-75 < problem.totals.max() < 1e75:
            raise InputError(
                f"Masses are kept as given here, and {problem.totals.max():g} is extreme. Rescale them."
            )
        problem.cost = as_cost(cost, problem)
        if constraint is not None:
            problem.region, problem.caps = as_constraints(constraint, problem)
        return problem

    @property
    def squared(self) -> bool:
        return self.cost == SQUARED

    @property
    def marginals(self) -> Any:
        return marginals_of(self.unbalanced)

    @property
    def reach(self) -> float:
        """Costs above this are remote. None is where mass can be left out instead."""
        return np.inf if self.unbalanced else self.cost.reach

    @property
    def features(self) -> set[str]:
        """What a method must serve beyond the plain problem."""
        asked = {COST: not self.squared, GAMMA: self.gamma is not None, REGION: self.region, CAPS: self.caps}
        asked |= {BY_TV: isinstance(self.unbalanced, TV), BY_KL: isinstance(self.unbalanced, KL)}
        return {name for name, wanted in asked.items() if wanted}

    def cost_of(self, point: np.ndarray) -> float:
        """The objective of a single atom, under a cost between points."""
        assert not isinstance(self.cost, Matrices)
        if self.squared and self.grid and self.shadows:
            sides = zip(self.grid.axes, np.ravel(point), self.shadows, strict=True)
            # The shadows' sums are not pairwise, so each atom may add a rounding.
            return float(sum((own * (axis - x) ** 2).sum() for axis, x, own in sides)) * (
                1 + len(self.masses) * 2.0**-52
            )
        return float(sum((share * self.cost.between(atoms, point)).sum() for atoms, share in self.chunks()))

    @cached_property
    def scale(self) -> float:
        """A typical cost: the objective of a single atom at the mean."""
        if isinstance(self.cost, Matrices):
            return self.cost.typical if self.cost.ordinary is None else self.cost.ordinary
        return self.cost_of(self.mean)

    def merged(
        self, places: np.ndarray, masses: np.ndarray, starts: np.ndarray, grid: Grid | None
    ) -> Problem:
        """The same problem with other atoms, whose `places` are cells of `grid`, or points without one."""
        coarse = copy.copy(self)
        for name in ("atoms", "owner", "cells", "atom_order", "shadows"):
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

    def on_exact_list(self, lattice_only: bool = False) -> Problem | None:
        """The same problem with free space replaced by a list that loses nothing, if there is one."""
        if self.support is not None:
            return self
        clouds, support = [self.atoms[self.span(m)] for m in range(self.count)], None
        if not self.squared:
            # On a line, a median is one of the atoms. No other power has a short list.
            if self.cost.p == 1 and self.features <= {COST, BY_TV}:
                support = Support(np.unique(self.atoms, axis=0))
        elif not self.unbalanced:
            support = exact_support(clouds, self.weights, self.grid, lattice_only)
        elif isinstance(self.unbalanced, TV) and not lattice_only:
            support = partial_means(clouds, self.weights)
        return self.on(support) if support else None

    def on(self, support: Support) -> Problem:
        """With a list in place of free space."""
        listed = copy.copy(self)
        listed.support, listed.hierarchy = support, None
        return listed

    def listed(self, method: str) -> Problem:
        listed = self.on_exact_list()
        if listed is None:
            asked = " and ".join(sorted(self.features))
            who = f"With {asked}, a run" if self.features - {COST} else f'The method "{method}"'
            other = "" if self.features - {COST} else ', or use "mam"'
            raise InputError(
                f"{who} needs a listed support, and these measures and weights have no exact lattice. "
                f'Pass support="input" (--support input) or an array of points{other}.'
            )
        return listed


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
