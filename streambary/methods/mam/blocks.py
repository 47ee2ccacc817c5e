"""The blocks of a pattern as they are stored: whole measures, or the parts of one."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import add
from typing import Any

import numpy as np

from streambary.engine.folds import Folded, Sums
from streambary.engine.records import record
from streambary.kernels.arcs import Columns
from streambary.problem import paged
from streambary.problem.block import Block
from streambary.problem.division import Portion, Span
from streambary.problem.problem import Problem
from streambary.store.refs import Arrays, Ref

Fold = Callable[[list[Any]], tuple[list[Any], Sums]]


class Undivided:
    span: Span
    portion: Portion | None = None

    @property
    def parts(self) -> list[Any]:
        return [self]

    def block(self, problem: Problem) -> Block:
        return Block(problem, self.span, self.portion)


@record("settled-block")
@dataclass(frozen=True)
class Sparse(Undivided):
    """A block in compressed columns. `arcs` holds ptr, row, plan and f, and for whole measures v."""

    span: Span
    arcs: Ref
    portion: Portion | None = None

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
class Packed(Undivided):
    """A block during a round. Only `iterate` changes from step to step.

    The arrays are those of the kernels' tuples: `origin` is as a `Sparse` block's arcs, `arcs` holds the
    `Slices`, and `cells` the `Cells`, the `Transfers` and each row's place among the cells. Each has
    its slacks too.
    A part has only the cells that it sees. Its `links` hold their numbers as seen, which of them lie on a
    seam, and where their sums are in the pooled vector, counted from `slot`. Its measure has `seams` in all.
    """

    span: Span
    origin: Ref
    arcs: Ref
    cells: Ref
    iterate: Ref
    portion: Portion | None = None
    links: Ref | None = None
    slot: int = 0
    seams: int = 0

    @property
    def v(self) -> Ref:
        return self.origin

    @property
    def f(self) -> Ref:
        return self.origin

    @property
    def load(self) -> int:
        """The bytes that a step reads."""
        return self.arcs.nbytes + self.cells.nbytes


@record("divided-block")
@dataclass(frozen=True)
class Divided:
    """One measure in parts, which are all `Sparse` or all `Packed`, and its row potentials."""

    span: Span
    parts: list[Any]
    v: Ref


def columns_of(arrays: Arrays) -> Columns:
    """Earlier releases kept plans in single precision."""
    return Columns(arrays["ptr"], arrays["row"], arrays["plan"].astype(np.float64, copy=False))


def prefixed(slacks: Any) -> Arrays:
    """A tuple of slacks, to be stored beside the arcs or the cells, whose arrays have the same names."""
    return {f"{type(slacks).__name__.lower()}_{name}": array for name, array in slacks._asdict().items()}


def unprefixed(kind: Any, arrays: Arrays) -> Any:
    return kind(*(arrays[f"{kind.__name__.lower()}_{name}"] for name in kind._fields))


def pieces(
    problem: Problem, settled: Sparse | Divided, span: Span | None = None
) -> Iterator[tuple[Block, Arrays]]:
    """The pattern of a block, or of its measures in `span`, one part at a time. ptr need not start at 0."""
    if isinstance(settled, Divided) or span is None or span == settled.span:
        return ((part.block(problem), part.arcs.load()) for part in settled.parts)
    return iter([_cut_out(problem, settled, settled.arcs.load(), span)])


def measures(problem: Problem, settled: Sparse | Divided) -> Iterator[Iterator[tuple[Block, Arrays]]]:
    """`pieces` for each of a block's measures."""
    if isinstance(settled, Divided):
        yield pieces(problem, settled)
        return
    arcs = settled.arcs.load()
    for m in range(*settled.span):
        yield iter([_cut_out(problem, settled, arcs, (m, m + 1))])


def _cut_out(problem: Problem, sparse: Sparse, arcs: Arrays, span: Span) -> tuple[Block, Arrays]:
    first, stop = problem.starts[list(span)] - problem.starts[sparse.span[0]]
    return Block(problem, span), arcs | {"ptr": arcs["ptr"][first : stop + 1], "f": arcs["f"][first:stop]}


def flattened(blocks: Sequence[Any], companions: Sequence[Any] | None = None) -> list[Any]:
    """All parts in order, alone or each with its block's companion."""
    if companions is None:
        return [part for block in blocks for part in block.parts]
    return [(part, own) for block, own in zip(blocks, companions, strict=True) for part in block.parts]


def regrouped(blocks: Sequence[Any], found: Sequence[Any]) -> list[list[Any]]:
    """One list for each block, from one entry for each part."""
    entries = iter(found)
    return [list(itertools.islice(entries, len(block.parts))) for block in blocks]


def with_parts(blocks: Sequence[Any], parts: Sequence[Any]) -> list[Any]:
    """The same blocks with other parts."""
    return [
        Divided(block.span, own, block.v) if isinstance(block, Divided) else own[0]
        for block, own in zip(blocks, regrouped(blocks, parts), strict=True)
    ]


def by_kind(blocks: Sequence[Any], on_whole: Fold, on_divided: Fold) -> tuple[list[Any], Sums]:
    """One fold over the blocks of whole measures and another over the divided ones, as if they were one."""
    kinds = [isinstance(block, Divided) for block in blocks]
    found = {
        kind: fold([block for block, own in zip(blocks, kinds, strict=True) if own == kind])
        for kind, fold in enumerate((on_whole, on_divided))
        if kind in kinds
    }
    kept = {kind: iter(own) for kind, (own, _) in found.items()}
    return [next(kept[kind]) for kind in kinds], functools.reduce(
        add, (Folded([], sums) for _, sums in found.values())
    ).sums


def joined_f(problem: Problem, parts: Sequence[Any], found: Iterable[np.ndarray]) -> np.ndarray:
    """A vector over all atoms, from one for each part."""
    f = paged.empty(problem.masses.shape, float)
    for part, own in zip(parts, found, strict=True):
        f[part.block(problem).columns] = own
        paged.release()
    return f
