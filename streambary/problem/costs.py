"""What it costs to move a unit of mass from a row to an atom, before the measure's weight."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np

from streambary import attempt
from streambary.errors import InputError
from streambary.kernels import tabulated
from streambary.kernels.powers import Form
from streambary.problem.atoms import Atoms
from streambary.problem.checks import number
from streambary.problem.metrics import Graph, Metric, Sphere
from streambary.problem.support import Support
from streambary.problem.tables import Rule, Tables, slab_width

# What an infinite cost is kept as. Its square is still a float.
FORBIDDEN = 1e150
# Costs are remote if this many doublings part them from the rest. A start counts them as this many times the
# dearest of the rest, which is enough to avoid them, and keeps its potentials ordinary.
REMOTE_OCTAVES, ABOVE_ORDINARY = 14, 4.0
_BIAS = 1100


class NoArc(InputError):
    """Some atom has only arcs of infinite cost."""


@dataclass(frozen=True)
class Power:
    """The cost ‖ξ − ζ‖^p for p ≥ 1, so that the objective is Σ_m α_m W_p^p(μ, ν_m).

    `norm` is 2 for the Euclidean distance, or 1 for the cityblock one.
    """

    p: float
    norm: int = 2
    reach: ClassVar[float] = np.inf
    roundings: ClassVar[int] = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "p", number(self.p, "The power p"))
        if self.p < 1 or self.norm not in (1, 2):
            raise InputError(
                f"Power needs p of 1 or more and a norm of 1 or 2, not {self.p:g} and {self.norm!r}. "
                "Give any other cost as a matrix."
            )

    @property
    def form(self) -> Form:
        return Form(self.p, self.norm == 2)

    def between(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """For points paired off."""
        if self == SQUARED:
            return np.einsum("...d,...d->...", x - y, x - y)
        return (np.abs(x - y) ** self.norm).sum(axis=-1) ** (self.p / self.norm)

    def slopes(self, rows: np.ndarray, atoms: np.ndarray) -> np.ndarray:
        """The derivatives of the costs by the atoms' coordinates."""
        steps = atoms - rows
        if self == SQUARED:
            return np.asarray(2 * steps)
        lengths = np.linalg.norm(steps, self.norm, axis=1, keepdims=True)
        ways = np.sign(steps) if self.norm == 1 else steps / np.where(lengths > 0, lengths, 1)
        return self.p * lengths ** (self.p - 1) * ways

    def table(self, problem: Atoms, atoms: slice, rows: Support) -> np.ndarray:
        attempt.check()
        return tabulated.powers(rows.tiles[0], problem.atoms[atoms], self.p / self.norm, self.norm == 2)

    def ceiling(self, problem: Atoms) -> float:
        """At least the largest cost."""
        points = np.concatenate([problem.atoms, *([problem.rows.corners] if problem.support else [])])
        with np.errstate(over="ignore"):
            return float(self.between(points.min(axis=0), points.max(axis=0)))

    def length(self, problem: Atoms) -> float:
        """‖c‖ over all arcs, weights included."""
        weights, total = problem.weights[problem.owner] ** 2, 0.0
        if self == SQUARED:  # A cost is a dot product of lifted points, so their second moments suffice.
            x, z = problem.rows.points - problem.mean, problem.atoms - problem.mean
            left = np.column_stack([(x**2).sum(axis=1), x, np.ones(len(x))])
            right = np.column_stack([np.ones(len(z)), -2 * z, (z**2).sum(axis=1)])
            return float(max(((left.T @ left) * (right.T * weights @ right)).sum(), 0.0) ** 0.5)
        width = slab_width(problem.rows.size)
        for atoms in (slice(s, s + width) for s in range(0, len(weights), width)):
            total += weights[atoms] @ (self.table(problem, atoms, problem.rows) ** 2).sum(axis=1)
        return float(total**0.5)


@dataclass(frozen=True, eq=False)
class Matrices:
    """The user's own costs. Sending everything to the row `centre` is cheapest, and costs `typical`.

    `least` is the lowest entry above zero. If some entries dwarf the others, as those do that forbid a move,
    `reach` lies between the two kinds, and `ordinary` is `typical` with the large ones lowered to it.
    No entry is read as more than `cap`. `weightless` has the costs of the measures of weight zero, if any.
    """

    tables: Tables
    centre: int
    typical: float
    largest: float
    norm: float
    least: float = 0.0
    reach: float = np.inf
    ordinary: float | None = None
    weightless: Tables | None = None
    cap: float = field(default=np.inf, metadata={"stored": False})

    @classmethod
    def read(cls, given: Any, problem: Atoms) -> Matrices:
        weights, single = problem.weights[problem.owner], np.zeros(problem.rows.size)
        octaves, extremes = np.zeros(2 * _BIAS, np.int64), [0.0, 0.0]

        def shares(lines: np.ndarray) -> np.ndarray:
            return np.bincount(lines, weights * problem.masses)

        def visit(lines: np.ndarray, own: slice, values: np.ndarray) -> None:
            largest = values.max()
            single[:] += np.einsum("s,sr->r", shares(lines)[own], values)
            extremes[0] = max(extremes[0], largest)
            extremes[1] += np.einsum("s,sr,sr->", np.bincount(lines, weights**2)[own], values, values)
            octaves[:] += np.bincount(np.frexp(values[values > 0])[1] + _BIAS, minlength=len(octaves))
            if largest >= FORBIDDEN:
                single[values.max(axis=0) >= FORBIDDEN] = np.inf
                _require_an_arc(problem, lines, own.start + np.flatnonzero(values.min(axis=1) >= FORBIDDEN))

        tables = Tables.read(given, problem, _COSTS, visit)
        least = float(np.ldexp(0.5, (octaves > 0).argmax() - _BIAS)) if octaves.any() else 0.0
        reach, ordinary = _reach(octaves, int(tables.lines.max()) + 1), None
        if reach < np.inf:
            each = np.split(shares(tables.lines), range(tables.width, tables.lines.max() + 1, tables.width))
            slabs = (slab.load()["values"].clip(max=reach) for slab in tables.slabs)
            ordinary = float(np.min(sum(map(partial(np.einsum, "s,sr->r"), each, slabs))))
        norm = extremes[1] ** 0.5
        centre, typical, others = int(single.argmin()), float(single.min()), _weightless(given, problem)
        return cls(tables, centre, typical, extremes[0], norm, least, reach, ordinary, others)

    def table(self, problem: Atoms, atoms: slice, rows: Support) -> np.ndarray:
        attempt.check()
        values = self.tables.take(atoms)
        values = values if rows.numbers is None else values.take(rows.numbers, axis=1)
        return values.clip(max=self.cap) if self.cap < np.inf else values

    def ceiling(self, problem: Atoms) -> float:
        return self.largest

    def length(self, problem: Atoms) -> float:
        return self.norm


SQUARED = Power(2)
NAMED = {"sqeuclidean": SQUARED, "euclidean": Power(1), "cityblock": Power(1, norm=1), "sphere": Sphere()}
_COSTS = Rule(
    "The cost",
    lambda values: (values >= 0) & ((values < FORBIDDEN) | (values == np.inf)),
    "Costs must be finite, below 1e150 and not negative, or inf to forbid an arc. Shift or rescale them.",
    lambda values: np.minimum(values, FORBIDDEN, out=values),
)


def _weightless(given: Any, problem: Atoms) -> Tables | None:
    """Only their own plans need these, so a run does without any that cannot be used."""
    if problem.given_weights.all():
        return None
    others = Atoms(problem.inputs, 1.0 * (problem.given_weights == 0), problem.support, None)
    try:
        return Tables.read(given, others, _COSTS)
    except InputError:
        return None


def _reach(octaves: np.ndarray, lines: int) -> float:
    """Just above the last cost before a wide gap. The lowest one for each atom may be a rounded zero."""
    held = np.flatnonzero(octaves)
    gaps = (np.diff(held) >= REMOTE_OCTAVES) & (np.cumsum(octaves)[held[:-1]] > lines)
    if not gaps.any() and len(held) and held[-1] - _BIAS == np.frexp(FORBIDDEN)[1]:
        return float(np.ldexp(ABOVE_ORDINARY, held[-2] - _BIAS)) if len(held) > 1 else 1.0
    return float(np.ldexp(ABOVE_ORDINARY, held[gaps.argmax()] - _BIAS)) if gaps.any() else np.inf


def _require_an_arc(problem: Atoms, lines: np.ndarray, barred: np.ndarray) -> None:
    if len(barred) and not problem.unbalanced:
        m = problem.owner[atom := int((lines == barred[0]).argmax())]
        given = np.flatnonzero(problem.inputs[problem.kept[m]].masses)[atom - problem.starts[m]]
        raise NoArc(
            f"The cost is inf on every arc of atom {given} of measure {problem.kept[m]}, so its mass can go "
            "nowhere. Allow it an arc, or use a larger support."
        )


def as_cost(cost: Any, problem: Atoms) -> Power | Matrices | Metric:
    if isinstance(cost, str) and cost not in NAMED:
        raise InputError(
            f"There is no cost {cost!r}. Choose {', '.join(NAMED)}, Power, Periodic, Graph or matrices."
        )
    cost = NAMED[cost] if isinstance(cost, str) else cost
    if isinstance(cost, Power) and (
        cost == SQUARED or (cost.p == 2 and problem.free and problem.dimension == 1)
    ):
        return SQUARED
    if problem.support is None and not (isinstance(cost, Power) and problem.dimension == 1):
        raise InputError(
            'Free support is exact only for the cost "sqeuclidean", and for any Power in 1-D. With another '
            'cost, list the points: pass support="input" (--support input) or an array of them.'
        )
    if isinstance(cost, Graph | Metric):
        return (cost.on(problem.rows.points) if isinstance(cost, Graph) else cost).fitted(problem)
    if not isinstance(cost, Power):
        return Matrices.read(cost, problem)
    if cost.ceiling(problem) > 1e150:
        raise InputError(f"Distances to the power {cost.p:g} overflow. Rescale the points, or lower p.")
    return cost
