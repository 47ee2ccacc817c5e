"""The blocks of a pattern that is divided by measures, as they are stored."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from streambary.engine.records import record
from streambary.kernels.arcs import Columns
from streambary.problem.block import Block
from streambary.problem.division import Portion, Span
from streambary.problem.problem import Problem
from streambary.store.refs import Arrays, Ref


@record("settled-block")
@dataclass(frozen=True)
class Sparse:
    """A block in compressed columns. `arcs` holds ptr, row, plan, f and v.

    In store format 2 it may be a `portion` of one measure, without v.
    """

    span: Span
    arcs: Ref
    portion: Portion | None = None

    def block(self, problem: Problem) -> Block:
        return Block(problem, self.span, self.portion)

    @property
    def v(self) -> Ref:
        return self.arcs

    @property
    def f(self) -> Ref:
        return self.arcs

    def columns(self) -> Columns:
        return columns_of(self.arcs.load())


@record("packed-block")
@dataclass(frozen=True)
class Packed:
    """A block during a round. Only `iterate` changes from step to step.

    The arrays are those of the kernels' tuples: `origin` is as a `Sparse` block's arcs, `arcs` holds the
    `Slices`, and `cells` the `Cells`, the `Transfers` and each row's place among the cells. Each has
    its slacks too.
    """

    span: Span
    origin: Ref
    arcs: Ref
    cells: Ref
    iterate: Ref

    def block(self, problem: Problem) -> Block:
        return Block(problem, self.span)

    @property
    def v(self) -> Ref:
        return self.origin

    @property
    def f(self) -> Ref:
        return self.origin


def columns_of(arrays: Arrays) -> Columns:
    """Earlier releases kept plans in single precision."""
    return Columns(arrays["ptr"], arrays["row"], arrays["plan"].astype(np.float64, copy=False))


def prefixed(slacks: Any) -> Arrays:
    """A tuple of slacks, to be stored beside the arcs or the cells, whose arrays have the same names."""
    return {f"{type(slacks).__name__.lower()}_{name}": array for name, array in slacks._asdict().items()}


def unprefixed(kind: Any, arrays: Arrays) -> Any:
    return kind(*(arrays[f"{kind.__name__.lower()}_{name}"] for name in kind._fields))


def cut_out(problem: Problem, sparse: Sparse, arcs: Arrays, span: Span) -> tuple[Block, Arrays]:
    """Some of a block's measures, and their share of its `arcs`. ptr need not start at 0."""
    first, stop = problem.starts[list(span)] - problem.starts[sparse.span[0]]
    return Block(problem, span), arcs | {"ptr": arcs["ptr"][first : stop + 1], "f": arcs["f"][first:stop]}


def measures(problem: Problem, sparse: Sparse) -> Iterator[tuple[Block, Arrays]]:
    """Each of a block's measures, cut out."""
    arcs = sparse.arcs.load()
    return (cut_out(problem, sparse, arcs, (m, m + 1)) for m in range(*sparse.span))
