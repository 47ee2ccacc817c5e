"""The sets X in which the barycenter's masses p may have to lie."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from streambary import paged
from streambary.errors import InputError
from streambary.kernels.box_plane import slide
from streambary.problem.checks import real_array, whole

# How far an answer may be from its constraint, for masses that add up to 1.
SLACK = 1e-12


class Region(ABC):
    convex: bool = False

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The least and the most of each mass, if nothing else ties the masses but their sum."""
        return None

    def merged(self, group: np.ndarray, size: int) -> Region:
        """For the sums of the masses over `size` groups. It needs `limits`."""
        raise NotImplementedError

    @abstractmethod
    def project(self, y: np.ndarray) -> np.ndarray:
        """A nearest point of X that adds up to 1."""

    def feasible(self, y: np.ndarray) -> np.ndarray | None:
        """Masses in X near y, none of them negative."""
        return self.project(y)

    def least(self, g: np.ndarray, p: np.ndarray | None) -> float:
        """At most min g·x over X, if it is convex. `p` is the projection of p − g·t for some t > 0."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Polytope(Region):
    """lower ≤ p ≤ upper and matrix·p = values. The matrix is orthonormal, and its first row is constant."""

    lower: np.ndarray
    upper: np.ndarray
    matrix: np.ndarray
    values: np.ndarray
    convex = True

    @classmethod
    def between(cls, lower: np.ndarray, upper: np.ndarray) -> Polytope:
        """With no equality but the masses' sum."""
        entry = len(lower) ** -0.5
        return cls(lower, upper, paged.full(len(lower), entry)[None], np.array([entry]))

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray] | None:
        return (self.lower, self.upper) if len(self.matrix) == 1 else None

    def merged(self, group: np.ndarray, size: int) -> Region:
        lower, upper = (paged.group_sums(group, side, size) for side in (self.lower, self.upper))
        return Polytope.between(lower, paged.computed(lambda own: own.clip(max=1), upper))

    def project(self, y: np.ndarray, metric: np.ndarray | None = None) -> np.ndarray:
        """Minimize Σ (p − y)²/metric, by Newton's method on the multipliers of the equalities."""
        z, matrix = np.array(y, np.float64), self.matrix
        metric = np.ones(len(z)) if metric is None else np.asarray(metric, np.float64)
        slide(z, matrix[0], metric, self.lower, self.upper, self.values[0])
        for _ in range(60 if len(matrix) > 1 else 0):
            miss = self._miss(z.clip(self.lower, self.upper))
            if np.abs(miss).max() <= 1e-14 * (1 + np.abs(z).max()) * self.values[0]:
                break
            curvature = np.einsum(
                "ir,jr->ij", matrix * (metric * ((self.lower < z) & (z < self.upper))), matrix
            )
            ridge = 1e-12 * (np.trace(curvature) or 1.0)
            way = np.linalg.solve(curvature + ridge * np.eye(len(matrix)), miss)
            slide(z, np.einsum("i,ir->r", way, matrix), metric, self.lower, self.upper, way @ self.values)
        return z.clip(self.lower, self.upper)

    def feasible(self, y: np.ndarray) -> np.ndarray:
        """Masses change in proportion, so that empty rows stay so where they can."""
        for metric in (y.clip(0), y.clip(0) + 1e-7 / len(y), None):
            p = self.project(y, metric)
            if np.abs(self._miss(p)).max() <= SLACK * self.values[0]:
                return p
        return self.cheapest(-y).x.clip(self.lower, self.upper)

    def least(self, g: np.ndarray, p: np.ndarray | None) -> float:
        """The value of the dual LP, which is a bound whatever the multipliers' errors."""
        terms = np.zeros(1)
        if len(self.matrix) > 1 and g.any() and (found := self.cheapest(g / np.abs(g).max())).success:
            prices = found.eqlin.marginals * np.abs(g).max() / self.values[0]
            g, terms = g - np.einsum("i,ir->r", prices, self.matrix), prices * self.values
        level = water_level(g, self.upper - self.lower, 1 - self.lower.sum())
        terms = np.concatenate([terms, [level], (g - level) * np.where(g < level, self.upper, self.lower)])
        return below_rounding(terms)

    def cheapest(self, g: np.ndarray) -> Any:
        from scipy.optimize import linprog

        return linprog(
            g,
            A_eq=self.matrix / self.values[0],
            b_eq=self.values / self.values[0],
            bounds=np.column_stack([self.lower, self.upper]),
            options={"primal_feasibility_tolerance": 1e-10, "presolve": False},
        )

    def _miss(self, p: np.ndarray) -> np.ndarray:
        return self.values - (self.matrix * p).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Box(Region):
    """lower ≤ p ≤ upper, for an unbalanced barycenter, whose masses may have any sum."""

    lower: np.ndarray
    upper: np.ndarray
    convex = True

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray] | None:
        return self.lower, self.upper

    def merged(self, group: np.ndarray, size: int) -> Region:
        return Box(*(paged.group_sums(group, side, size) for side in (self.lower, self.upper)))

    def project(self, y: np.ndarray) -> np.ndarray:
        return y.clip(self.lower, self.upper)

    def least(self, g: np.ndarray, p: np.ndarray | None) -> float:
        return below_rounding(g * np.where(g < 0, self.upper, self.lower))


@dataclass(frozen=True, eq=False)
class Pinned(Region):
    """p is given, so that the optimum is the cost of transport from it."""

    masses: np.ndarray
    convex = True

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray] | None:
        return self.masses, self.masses

    def merged(self, group: np.ndarray, size: int) -> Region:
        return Pinned(paged.group_sums(group, self.masses, size))

    def project(self, y: np.ndarray) -> np.ndarray:
        return self.masses

    def least(self, g: np.ndarray, p: np.ndarray | None) -> float:
        return below_rounding(g * self.masses)


def water_level(prices: np.ndarray, room: np.ndarray, mass: float) -> float:
    """The price of the last row that this mass reaches, if it fills the cheapest first."""
    order = np.argsort(prices, kind="stable")
    last = int(np.searchsorted(np.cumsum(room[order]), mass))
    return float(prices[order[min(last, len(prices) - 1)]])


def below_rounding(terms: np.ndarray) -> float:
    """At most their sum."""
    return float(terms.sum() - 1e-14 * np.abs(terms).sum())


def shares_of(region: Region) -> np.ndarray:
    """How a barycenter within these `limits` might spread over the rows. They add up to 1."""
    assert region.limits
    lower, upper = region.limits
    even = upper[upper < np.inf].max(initial=0) or 1.0
    shares = np.maximum(lower, np.minimum(upper, even))
    return np.asarray(shares / shares.sum())


def onto_simplex(y: np.ndarray) -> np.ndarray:
    z, ones = np.array(y, np.float64), np.ones(len(y))
    slide(z, ones, ones, np.zeros(len(y)), np.full(len(y), np.inf), 1.0)
    return z.clip(0)


@dataclass(frozen=True)
class Sparsity(Region):
    """At most k atoms. This is not convex: the answer is a local one, with no lower bound."""

    k: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", whole(self.k, "Sparsity's k"))

    def project(self, y: np.ndarray) -> np.ndarray:
        p, top = np.zeros(len(y)), np.argsort(-y, kind="stable")[: self.k]
        p[top] = onto_simplex(y[top])
        return p


@dataclass(frozen=True)
class Projection(Region):
    """Your own set X. function(y) returns the nearest point of X among those that add up to 1.

    With `convex=True` you vouch that X is convex and the projection exact, and the run has a lower bound.
    A store keeps only the function's `name`, so resume by repeating the call.
    """

    function: Callable[[np.ndarray], Any] | None = field(default=None, repr=False, metadata={"stored": False})
    convex: bool = False
    name: str = ""

    def __post_init__(self) -> None:
        if not callable(self.function) and not self.name:
            raise InputError(f"Projection needs a function of the masses, not {self.function!r}.")
        object.__setattr__(self, "name", self.name or getattr(self.function, "__qualname__", "projection"))

    @cached_property
    def _call(self) -> Callable[[np.ndarray], Any]:
        if self.function is None:
            raise InputError(
                f"This run uses your projection {self.name!r}, which a store cannot hold. "
                "Go on by repeating the call or command that started it."
            )
        return self.function

    def project(self, y: np.ndarray) -> np.ndarray:
        p = real_array(self._call(y.copy()), "What the projection returned")
        if p.shape != y.shape or not abs(p.sum() - 1) <= 1e-9 * (1 + np.abs(y).sum()):
            raise InputError(
                f"The projection {self.name!r} returned the shape {p.shape} with the sum {p.sum():g}. "
                f"It must return {len(y)} finite masses that add up to 1."
            )
        return p

    def feasible(self, y: np.ndarray) -> np.ndarray | None:
        """X may hold negative masses, so alternate with the simplex."""
        for _ in range(1000):
            p = self.project(y)
            if -p.clip(max=0).sum() <= SLACK:
                return p.clip(0)
            y = onto_simplex(p)
        return None

    def least(self, g: np.ndarray, p: np.ndarray | None) -> float:
        return float(g.min() if p is None else (g * p).sum() - 1e-12 * np.abs(g).max())
