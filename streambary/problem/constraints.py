"""Constraints as users state them, and their checks against a problem."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from streambary import paged
from streambary.errors import InputError
from streambary.problem.atoms import Atoms
from streambary.problem.checks import real_array, require_finite
from streambary.problem.regions import SLACK, Box, Polytope, Region
from streambary.problem.support import common_raster
from streambary.problem.tables import Rule, Tables, slab_width


@dataclass(frozen=True, eq=False)
class Bounds:
    """lower ≤ p ≤ upper for the barycenter's masses p, which add up to 1 unless it is `unbalanced`.

    Each is a number, an array over the support or its grid, or None. An upper bound of 0 masks a point.
    """

    lower: Any = 0.0
    upper: Any = math.inf


@dataclass(frozen=True, eq=False)
class Linear:
    """matrix·p = values, with the shapes (K, R) and (K,)."""

    matrix: Any
    values: Any


@dataclass(frozen=True, eq=False)
class Mean:
    """The barycenter's mean is `point`."""

    point: Any


@dataclass(frozen=True, eq=False)
class PlanCapacity:
    """π_rs ≤ limit in every plan: a number, or (R, S) matrices, shared or one for each measure."""

    limit: Any


@dataclass(frozen=True, eq=False)
class ForbiddenArcs:
    """π_rs = 0 where `mask` is true: (R, S) matrices, shared or one for each measure."""

    mask: Any


@dataclass(frozen=True, eq=False)
class Caps:
    """An arc may carry the least of `limit` and its entries in `tables`."""

    limit: float
    tables: list[Tables]

    def table(self, atoms: slice, rows: int) -> np.ndarray:
        whole = np.full((atoms.stop - atoms.start, rows), self.limit)
        return functools.reduce(np.minimum, (tables.take(atoms) for tables in self.tables), whole)


_CAPACITY = Rule("The plan capacity", lambda values: values >= 0, "Capacities must be 0 or more, or inf.")
_MASK = Rule(
    "The mask of forbidden arcs",
    lambda values: (values == 0) | (values == 1),
    "Give True where an arc is forbidden, and False elsewhere.",
    lambda values: np.where(values > 0, 0.0, np.inf),
)
_LINEAR = Bounds | Linear | Mean
_ON_PLANS = PlanCapacity | ForbiddenArcs


def as_constraints(constraint: Any, problem: Atoms) -> tuple[Region | None, Caps | None]:
    given = list(constraint) if isinstance(constraint, list | tuple) else [constraint]
    for each in given:
        if not isinstance(each, _LINEAR | _ON_PLANS | Region):
            raise InputError(
                "constraint must be a Bounds, Linear, Mean, Sparsity, Projection, PlanCapacity or "
                f"ForbiddenArcs, or a list of them, not {each!r}."
            )
        if isinstance(each, Region) and len(given) > 1:
            raise InputError(
                f"No method combines {type(each).__name__} with another constraint. Give it alone, or "
                "write one Projection for the whole set."
            )
    if given and problem.gamma is not None:
        raise InputError("No method combines gamma with a constraint. Leave one of them out.")
    if problem.unbalanced and not all(isinstance(each, Bounds) for each in given):
        raise InputError(
            "No method combines unbalanced with any constraint but Bounds. Leave one of them out."
        )
    if problem.support is None and any(not isinstance(each, Region) or each.convex for each in given):
        raise InputError(
            'A constraint needs a listed support. Pass support="input" (--support input) or an array of '
            "points."
        )
    if given and isinstance(given[0], Region):
        return given[0], None
    if given and problem.unbalanced:
        return _box(given, problem), None
    linear, on_plans = ([each for each in given if isinstance(each, kind)] for kind in (_LINEAR, _ON_PLANS))
    region = _polytope(linear, problem) if linear else None
    return region, _caps(on_plans, problem, region) if on_plans else None


def _infeasible(cause: str) -> InputError:
    return InputError(f"The constraint is infeasible: {cause}. Loosen it, or use a larger support.")


def _over_rows(values: Any, what: str, problem: Atoms) -> np.ndarray:
    array, rows = real_array(values, what), problem.rows
    cells = rows.grid or common_raster(problem.inputs)
    if array.shape not in ((), (rows.size,), cells and cells.size == rows.size and cells.shape):
        raise InputError(
            f"{what} has the shape {array.shape}. Give a number, or one for each of the support's "
            f"{rows.size} points."
        )
    if any(np.isnan(piece).any() for piece in paged.pieces(array)):
        raise InputError(f"{what} has NaN at index {np.isnan(array).argmax()}. Give numbers, or inf.")
    return np.broadcast_to(array.ravel(), rows.size)


def _limits(given: Sequence[Any], problem: Atoms, most: float) -> tuple[np.ndarray, np.ndarray]:
    size = problem.rows.size
    lower, upper = paged.full(size, 0.0), paged.full(size, most)

    def tighten(side: np.ndarray, tighter: np.ufunc, values: Any, what: str) -> None:
        if values is not None:
            values = _over_rows(values, what, problem)
            for own in paged.runs(size):
                tighter(side[own], values[own], out=side[own])

    for each in (each for each in given if isinstance(each, Bounds)):
        tighten(lower, np.maximum, each.lower, "The lower bound")
        tighten(upper, np.minimum, each.upper, "The upper bound")
    for own in paged.runs(size):
        if (crossed := lower[own] > upper[own]).any():
            r = own.start + crossed.argmax()
            raise _infeasible(f"point {r} needs at least {lower[r]:g} of the mass, and may have {upper[r]:g}")
    return lower, upper


def _box(given: Sequence[Bounds], problem: Atoms) -> Box:
    lower, upper = _limits(given, problem, np.inf)
    require_finite(lower, "The lower bound")
    if not paged.largest(upper):
        raise _infeasible("the upper bound masks every point")
    return Box(lower, upper)


def _polytope(given: Sequence[Any], problem: Atoms) -> Polytope:
    size, (lower, upper) = problem.rows.size, _limits(given, problem, 1.0)
    equalities = [(np.zeros((0, size)), np.zeros(0))]
    equalities += [_equalities(each, problem) for each in given if not isinstance(each, Bounds)]
    least, most = paged.total(lower), paged.total(upper)
    if least > 1 + SLACK or most < 1 - SLACK:
        raise _infeasible(f"the masses add up to 1, the lower bounds to {least:g} and the upper to {most:g}")
    if len(equalities) == 1:
        return Polytope.between(lower, upper)
    region = Polytope(lower, upper, *_orthonormal(*map(np.concatenate, zip(*equalities, strict=True))))
    if len(region.matrix) > 1 and not region.cheapest(np.zeros(size)).success:
        raise _infeasible("no masses within their bounds meet the equalities")
    return region


def _equalities(each: Linear | Mean, problem: Atoms) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(each, Mean):
        matrix, values = problem.rows.points.T, np.atleast_1d(real_array(each.point, "The mean"))
    else:
        dense = each.matrix.toarray() if hasattr(each.matrix, "toarray") else each.matrix
        matrix = np.atleast_2d(real_array(dense, "Linear's matrix"))
        values = np.atleast_1d(real_array(each.values, "Linear's values"))
    name = type(each).__name__
    if matrix.shape[1:] != (problem.rows.size,):
        raise InputError(
            f"Linear's matrix has the shape {matrix.shape}. Give it a column for each of the support's "
            f"{problem.rows.size} points."
        )
    if values.shape != (len(matrix),):
        raise InputError(f"{name} has values of the shape {values.shape}. Give {len(matrix)} numbers.")
    require_finite(matrix, f"{name}'s matrix")
    require_finite(values, f"{name}'s values")
    return matrix, values


def _orthonormal(matrix: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same equalities and Σ p = 1, by Gram–Schmidt, without those that the others imply."""
    size = matrix.shape[1]
    basis = [np.full(size + 1, size**-0.5)]
    for line in np.column_stack([matrix, values]):
        line = line - line[0]  # Exact where the points are far from the origin and near each other.
        length = np.abs(line).max()
        for known in basis * 2:
            line = line - (line[:-1] * known[:-1]).sum() * known
        norm = (line[:-1] ** 2).sum() ** 0.5
        if norm > 1e-10 * length:
            basis.append(line / norm)
        elif abs(line[-1]) > 1e-9 * length:
            raise _infeasible("the equalities contradict each other, or the masses' sum of 1")
    return np.array(basis)[:, :-1].copy(), np.array(basis)[:, -1].copy()


def _caps(given: Sequence[Any], problem: Atoms, region: Polytope | None) -> Caps:
    limit, tables = math.inf, []
    for each in given:
        if isinstance(each, ForbiddenArcs):
            tables.append(Tables.read(each.mask, problem, _MASK))
        elif not isinstance(each.limit, Real):
            tables.append(Tables.read(each.limit, problem, _CAPACITY))
        elif float(each.limit) >= 0:
            limit = min(limit, float(each.limit))
        else:
            raise InputError(f"The plan capacity must be 0 or more, not {each.limit!r}.")
    caps = Caps(limit, tables)
    _require_room(caps, problem, region)
    return caps


def _require_room(caps: Caps, problem: Atoms, region: Polytope | None) -> None:
    """Every atom must be able to send its mass, and the rows to take all of it from every measure."""
    size = problem.rows.size
    most, width = region.upper if region else np.ones(size), slab_width(size)
    for m, given in enumerate(problem.kept):
        room, (first, stop) = np.zeros(size), problem.starts[m : m + 2]
        for atoms in (slice(s, min(s + width, stop)) for s in range(first, stop, width)):
            masses = problem.masses[atoms]
            table = np.minimum(np.minimum(caps.table(atoms, size), masses[:, None]), most)
            short = table.sum(axis=1) < masses * (1 - SLACK)
            if short.any():
                atom = np.flatnonzero(problem.inputs[given].masses)[atoms.start - first + short.argmax()]
                raise _infeasible(f"the arcs of atom {atom} of measure {given} cannot carry its mass")
            room += table.sum(axis=0)
        most = np.minimum(most, room)
    if most.sum() < 1 - SLACK or (region and (most < region.lower - SLACK).any()):
        raise _infeasible("the arcs cannot bring every measure's mass to the same points")
