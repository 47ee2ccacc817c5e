"""A problem with its method, and how the two are kept in a store."""

from __future__ import annotations

import dataclasses
import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streambary.errors import StoreError
from streambary.methods.base import Method, Solver
from streambary.problem.measure import Grid, Measure
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.runtime.documents import decode, encode, record
from streambary.store import RunStore

record("grid")(Grid)


@dataclass(frozen=True)
class Job:
    problem: Problem
    method: Method
    block_size: int | None = None
    seed: int = 0

    @cached_property
    def solver(self) -> Solver:
        return self.method.solver(self.problem, self.block_size)

    @cached_property
    def parts(self) -> dict[str, Any]:
        """The job as a tree of records and arrays."""
        inputs, support = self.problem.inputs, self.problem.support
        grids: list[Grid] = []
        return {
            "measures": {
                "points": np.concatenate([m.points for m in inputs]),
                "masses": np.concatenate([m.masses for m in inputs]),
                "sizes": np.array([len(m.masses) for m in inputs]),
                "grid": np.array([_place(m.grid, grids) for m in inputs]),
            },
            "grids": grids,
            "names": [m.name for m in inputs],
            "weights": self.problem.given_weights,
            "support": support and (support.grid or support.points),
            "method": self.method,
            "block_size": self.block_size,
            "seed": self.seed,
        }

    @cached_property
    def digests(self) -> dict[str, str]:
        """A hash of each part that the answer depends on."""
        parts = self.parts
        measures = [parts["measures"][name] for name in ("points", "masses", "sizes")]
        return {"measures": _digest(measures)} | {
            name: _digest(parts[name]) for name in ("weights", "support", "method")
        }

    def save(self, store: RunStore) -> None:
        store.create(encode(self.parts, store.blocks))

    @classmethod
    def load(cls, store: RunStore) -> Job:
        assert store.problem is not None
        parts = decode(store.problem, store.blocks)
        given, inputs = parts["measures"], []
        grids = [_grid(grid) for grid in parts["grids"]]
        stops = np.cumsum(given["sizes"])
        for name, first, stop, grid in zip(
            parts["names"], stops - given["sizes"], stops, given["grid"], strict=True
        ):
            inputs.append(Measure(given["points"][first:stop], given["masses"][first:stop], name=name))
            inputs[-1].grid = grids[grid] if grid >= 0 else None
        rows = parts["support"]
        support = None if rows is None else Support(_grid(rows) if isinstance(rows, Grid) else rows)
        return cls(
            Problem(inputs, parts["weights"], support), parts["method"], parts["block_size"], parts["seed"]
        )

    def require_same(self, stored: Job, url: str) -> None:
        different = [name for name, digest in self.digests.items() if stored.digests[name] != digest]
        if different:
            details = "; ".join(
                f"{name} ({stored._describe(name)} there, {self._describe(name)} here)" for name in different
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
        return repr(self.parts[part])


def _grid(stored: Grid) -> Grid:
    return Grid(tuple(stored.axes), tuple(stored.dims))


def _place(grid: Grid | None, grids: list[Grid]) -> int:
    if grid is None:
        return -1
    for place, known in enumerate(grids):
        if grid is known or grid.same(known):
            return place
    grids.append(grid)
    return len(grids) - 1


def _digest(tree: Any) -> str:
    digest = hashlib.sha256(type(tree).__name__.encode() if dataclasses.is_dataclass(tree) else b"")
    if isinstance(tree, np.ndarray):
        digest.update(repr(tree.shape).encode())
        digest.update(np.ascontiguousarray(tree).data)
    elif isinstance(tree, Grid):
        digest.update(_digest(tree.axes).encode())
    elif dataclasses.is_dataclass(tree):
        digest.update(_digest([getattr(tree, field.name) for field in dataclasses.fields(tree)]).encode())
    elif isinstance(tree, list | tuple):
        digest.update("".join(map(_digest, tree)).encode())
    else:
        digest.update(repr(tree).encode())
    return digest.hexdigest()
