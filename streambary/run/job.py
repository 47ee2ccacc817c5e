"""A problem with its method, and how the two are kept in a store."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streambary import paged
from streambary.engine.memory import Needs
from streambary.engine.records import decisive_fields, decode, encode, record
from streambary.engine.solver import Method, Solver
from streambary.errors import StoreError
from streambary.problem.constraints import Caps
from streambary.problem.costs import Matrices, Power
from streambary.problem.header import Header, Raster
from streambary.problem.measure import Grid, Measure
from streambary.problem.metrics import Paths, Periodic, Sphere
from streambary.problem.problem import Problem
from streambary.problem.regions import Box, Polytope, Projection, Sparsity
from streambary.problem.support import Support
from streambary.problem.tables import Tables
from streambary.problem.unbalanced import KL, TV
from streambary.store import RunStore
from streambary.store.refs import Ref, refs_in

record("grid")(Grid)
record("header")(Header)
record("raster")(Raster)
record("sphere")(Sphere)
record("periodic")(Periodic)
record("graph")(Paths)
record("tv")(TV)
record("kl")(KL)
record("power")(Power)
record("matrices")(Matrices)
record("tables")(Tables)
record("caps")(Caps)
record("polytope")(Polytope)
record("box")(Box)
record("sparsity")(Sparsity)
record("projection")(Projection)

# The parts of a job that the answer depends on, and what users call them.
_TERMS = {"cost": "cost", "gamma": "gamma", "region": "constraint", "caps": "plan constraint"}
_DECISIVE = {"weights": "weights", "support": "support", **_TERMS, "method": "method", "vertex": "vertex"}


@dataclass(frozen=True)
class Job:
    problem: Problem
    method: Method
    block_size: int | None = None
    seed: int = 0
    vertex: bool = False

    @cached_property
    def solver(self) -> Solver:
        if self.vertex:
            return self.method.sharpening(self.problem, self.block_size)
        return self.method.solver(self.problem, self.block_size, self.seed)

    @property
    def matrices(self) -> list[Ref]:
        """The blocks that the problem itself consists of."""
        return list(refs_in([self.problem.cost, self.problem.caps]))

    def share_matrices(self, stored: Job) -> None:
        """Read them from the store of the same job, wherever it has them."""
        known = {tables.digest: tables for tables in stored._tables()}
        for tables in self._tables():
            for given, kept in zip(tables.slabs, known.get(tables.digest, tables).slabs, strict=True):
                given.stored, given.home = kept.stored, kept.home

    def _tables(self) -> list[Tables]:
        cost, caps = self.problem.cost, self.problem.caps
        own = [cost.tables, cost.weightless] if isinstance(cost, Matrices) else []
        return [tables for tables in [*own, *(caps.tables if caps else [])] if tables]

    @cached_property
    def matrix_bytes(self) -> int:
        return sum(ref.nbytes for ref in self.matrices)

    def needs(self, tol: float = 0.0) -> Needs:
        return dataclasses.replace(self.solver.needs_for(tol), matrices=self.matrix_bytes)

    def first_needs(self) -> Needs:
        return dataclasses.replace(self.solver.first_needs(), matrices=self.matrix_bytes)

    @cached_property
    def parts(self) -> dict[str, Any]:
        """The job as a tree of records and arrays, but for the measures' atoms."""
        inputs, support = self.problem.inputs, self.problem.support
        grids: list[Grid] = []
        return {
            "measures": {
                "sizes": np.array([len(m.masses) for m in inputs]),
                "grid": np.array([_place(m.grid, grids) for m in inputs]),
            },
            "grids": grids,
            "names": [m.name for m in inputs],
            "axes": [m.axes for m in inputs] if any(m.axes for m in inputs) else None,
            "weights": self.problem.given_weights,
            "support": support and (support.grid or support.points),
            **{name: getattr(self.problem, name) for name in _TERMS},
            "unbalanced": self.problem.unbalanced,
            "weight_total": self.problem.weight_total,
            "method": self.method,
            "block_size": self.block_size,
            "seed": self.seed,
            "vertex": self.vertex,
        }

    @cached_property
    def digests(self) -> dict[str, str]:
        """A hash of each part that the answer depends on."""
        parts = self.parts
        inputs, sizes = self.problem.inputs, parts["measures"]["sizes"]
        shape = int(sizes.sum()), self.problem.dimension
        chunks = (m.take(own) for m in inputs for own in paged.runs(len(m.masses), shape[1]))
        hashes = (
            _joined_digest(shape, chunks),
            _joined_digest(shape[:1], _pieces(m.masses for m in inputs)),
            _digest(sizes),
        )
        digests = {"measures": hashlib.sha256("".join(hashes).encode()).hexdigest()} | {
            name: _digest(parts[name]) for name in _DECISIVE
        }
        if self.problem.unbalanced:  # Without it, the digests are those of earlier releases.
            digests["gamma"] = _digest(self.problem.unbalanced)
        return digests | {"seed": _digest(self.seed if self.method.random else 0)}

    def save(self, store: RunStore) -> None:
        inputs = self.problem.inputs
        count = sum(len(m.masses) for m in inputs)
        atoms = {"masses": paged.joined(_pieces(m.masses for m in inputs), (count,), float)}
        if all(m.made_of_cells for m in inputs):
            kind = np.result_type(*{m.cells().dtype for m in inputs})
            atoms["cells"] = paged.joined(_pieces(m.cells() for m in inputs), (count,), kind)
        else:
            shape = count, self.problem.dimension
            atoms["points"] = paged.joined(
                (m.take(own) for m in inputs for own in paged.runs(len(m.masses), shape[1])), shape, float
            )
        headers = {m.header.key: m.header for m in inputs if m.header}
        if headers:
            places = {key: place for place, key in enumerate(headers)}
            atoms["header"] = np.array([places[m.header.key] if m.header else -1 for m in inputs])
        described = {"measures": atoms | self.parts["measures"], "headers": list(headers.values())}
        store.create(encode(self.parts | described, store.blocks))

    @classmethod
    def load(cls, store: RunStore) -> Job:
        assert store.problem is not None
        parts = decode(store.problem, store.blocks, paged.empty)
        given, inputs = parts["measures"], []
        grids = [_grid(grid) for grid in parts["grids"]]
        stops = np.cumsum(given["sizes"])
        for name, first, stop, grid in zip(
            parts["names"], stops - given["sizes"], stops, given["grid"], strict=True
        ):
            masses = given["masses"][first:stop]
            if "cells" in given:
                inputs.append(Measure.in_cells(grids[grid], given["cells"][first:stop], masses, name))
            else:
                inputs.append(Measure(given["points"][first:stop], masses, name=name))
                inputs[-1].grid = grids[grid] if grid >= 0 else None
        for measure, axes in zip(inputs, parts.get("axes") or (), strict=False):
            measure.axes = tuple(axes) if axes else None
        for measure, place in zip(inputs, given.get("header", ()), strict=False):
            measure.header = parts["headers"][place] if place >= 0 else None
        rows = parts["support"]
        support = None if rows is None else Support(_grid(rows) if isinstance(rows, Grid) else rows)
        terms = {name: parts[name] for name in (*_TERMS, "unbalanced", "weight_total") if name in parts}
        problem = Problem(inputs, parts["weights"], support, **terms)
        return cls(problem, parts["method"], parts["block_size"], parts["seed"], parts["vertex"])

    def require_same(self, stored: Job, url: str) -> None:
        different = [name for name, digest in self.digests.items() if stored.digests[name] != digest]
        if different:
            details = "; ".join(
                f"{_DECISIVE.get(name, name)} ({stored._describe(name)} there, {self._describe(name)} here)"
                for name in different
            )
            raise StoreError(
                f"The store at {url} holds another problem. What differs: {details}. "
                "Choose another store, or go on with that run through `resume`."
            )

    def _describe(self, part: str) -> str:
        problem = self.problem
        if part == "measures":
            return f"{len(problem.inputs)} with {len(problem.masses)} atoms and hash {self.digests[part][:6]}"
        if part == "weights":
            return np.array2string(problem.given_weights, precision=4, threshold=6)
        if part == "support":
            return (
                f"{problem.support.size} points with hash {self.digests[part][:6]}"
                if problem.support
                else "free"
            )
        if isinstance(self.parts[part], Matrices | Polytope | Box | Caps):
            return f"hash {self.digests[part][:6]}"
        return repr((part == "gamma" and problem.unbalanced) or self.parts[part])


def _pieces(arrays: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    return (piece for array in arrays for piece in paged.pieces(array))


def _grid(stored: Grid) -> Grid:
    return Grid(tuple(stored.axes), tuple(stored.dims), tuple(stored.units))


def _place(grid: Grid | None, grids: list[Grid]) -> int:
    if grid is None:
        return -1
    for place, known in enumerate(grids):
        if grid is known or (grid.same(known) and grid.dims == known.dims):
            return place
    grids.append(grid)
    return len(grids) - 1


def _joined_digest(shape: tuple[int, ...], chunks: Iterable[np.ndarray]) -> str:
    """That of the array which the chunks would make."""
    digest = hashlib.sha256(repr(shape).encode())
    for chunk in chunks:
        digest.update(np.ascontiguousarray(chunk).data)
    return digest.hexdigest()


def _digest(tree: Any) -> str:
    digest = hashlib.sha256(type(tree).__name__.encode() if dataclasses.is_dataclass(tree) else b"")
    if isinstance(tree, np.ndarray):
        digest.update(repr(tree.shape).encode())
        for piece in paged.pieces(np.ascontiguousarray(tree).reshape(-1)):
            digest.update(piece.data)
    elif isinstance(tree, Grid):
        digest.update(_digest(tree.axes).encode())
    elif isinstance(tree, Matrices):
        digest.update(tree.tables.digest.encode())
    elif isinstance(tree, Tables):
        digest.update(tree.digest.encode())
    elif dataclasses.is_dataclass(tree):
        digest.update(_digest(decisive_fields(tree)).encode())
    elif isinstance(tree, list | tuple):
        digest.update("".join(map(_digest, tree)).encode())
    else:
        digest.update(repr(tree).encode())
    return digest.hexdigest()
