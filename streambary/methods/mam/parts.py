"""The pattern of a measure that is too large for one block: ranges of its columns, joined at seams.

A *seam* is a row or node that the arcs of several parts reach. A step needs the whole measure's sums only
there, so those ride at the end of the vector that all blocks pool. The iterates are those of the undivided
pattern. Arcs stay within tasks on one part. A task on a whole measure holds only vectors.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from streambary.engine.executor import Context, Executor, Sums
from streambary.kernels import arcs as arc_kernels
from streambary.kernels.slacks import Rowwise
from streambary.methods.mam import packing, pattern, restart, slacks
from streambary.methods.mam.blocks import Divided, Packed, Sparse, flattened, prefixed, regrouped, unprefixed
from streambary.methods.mam.packing import Packing
from streambary.methods.mam.pattern import PatternUpdate
from streambary.methods.mam.weights import typical_weight
from streambary.problem.block import Block
from streambary.problem.division import Span, portion_of, row_chunk
from streambary.store.refs import Ref


def update(run: Executor, blocks: list[Divided], change: PatternUpdate) -> tuple[list[Divided], Sums]:
    """As a fold over `pattern.update`."""
    v = run.map(_carried, blocks, change)
    change = replace(change, old=None)  # Spent, and large.
    far = regrouped(blocks, run.map(_cheap_rows, flattened(blocks, v), change))
    near = regrouped(blocks, run.map(_cheap_atoms, flattened(blocks, list(zip(v, far, strict=True))), change))
    chunks = [(block.span, [own for own, _ in found]) for block, found in zip(blocks, near, strict=True)]
    v, (potential_sum,) = run.fold(_completed, chunks)
    items = [
        (part, far[i][j], [new[j] for _, new in near[i] if new[j]], v[i])
        for i, block in enumerate(blocks)
        for j, part in enumerate(block.parts)
    ]
    del far, near, chunks
    merged, (arcs,) = run.fold(_merged, items, change)
    found = zip(blocks, regrouped(blocks, merged), v, strict=True)
    return [Divided(block.span, parts, own) for block, parts, own in found], (potential_sum, arcs)


def _carried(context: Context, block: Divided, change: PatternUpdate) -> Ref:
    return context.put(v=pattern.carried(context.problem, block, change))


def _cheap_rows(context: Context, item: tuple[Sparse, Ref], change: PatternUpdate) -> tuple[Ref, Ref]:
    """f, and apart from it each atom's cheapest rows."""
    part = item[0].block(context.problem)
    f, far = pattern.cheap_rows(part.costs(change.rows), item[1].load()["v"], item[0].arcs.load(), change)
    return context.put(f=f), context.put(far=far)


def _cheap_atoms(
    context: Context, item: tuple[Sparse, tuple[Ref, list[tuple[Ref, Ref]]]], change: PatternUpdate
) -> tuple[Ref, list[Ref | None]]:
    """For the chunk of rows with this part's number: v, and their cheapest arcs by the part that has them."""
    sparse, (carried, found) = item
    assert sparse.portion
    whole, (_, count, compact) = Block(context.problem, sparse.span), sparse.portion
    parts = [Block(context.problem, sparse.span, (j, count, compact)) for j in range(count)]
    f, place = np.empty(len(whole.masses)), np.empty(len(whole.masses), np.int32)
    edges = np.cumsum([0, *(len(part.masses) for part in parts)])
    for part, first, (own, _) in zip(parts, edges, found, strict=False):
        f[part.within], place[part.within] = own.load()["f"], np.arange(first, first + len(part.masses))
    chunk, rows = row_chunk(change.rows, sparse.portion)
    v = carried.load()["v"][:, chunk].copy()
    if not rows.size:
        return context.put(v=v), [None] * count
    row, atom = pattern.cheap_atoms(whole.costs(rows), f, v, change)
    atom, new = place[atom], []
    for first, stop in itertools.pairwise(edges):
        mine = np.flatnonzero((first <= atom) & (atom < stop))
        new.append(
            context.put(row=row[mine] + chunk.start, atom=atom[mine] - int(first)) if len(mine) else None
        )
    return context.put(v=v), new


def _completed(context: Context, item: tuple[Span, list[Ref]]) -> tuple[Ref, Sums]:
    v = np.concatenate([chunk.load()["v"] for chunk in item[1]], axis=1)
    return context.put(v=v), (pattern.worth(Block(context.problem, item[0]), v),)


def _merged(
    context: Context, item: tuple[Sparse, tuple[Ref, Ref], list[Ref], Ref], change: PatternUpdate
) -> tuple[Sparse, Sums]:
    sparse, (f, far), near, v = item
    chunks = [chunk.load() for chunk in near]
    new = tuple(
        np.concatenate([np.zeros(0, np.int32), *(c[name] for c in chunks)]) for name in ("row", "atom")
    )
    costs = sparse.block(context.problem).costs(change.rows)
    found = pattern.merged(costs, sparse.columns(), new, far.load()["far"], v.load()["v"], change)
    return replace(sparse, arcs=context.put(**found._asdict(), **f.load())), (len(found.row),)


def pack(run: Executor, blocks: list[Divided], shared: Packing) -> tuple[list[Divided], Sums]:
    """As a fold over `packing.pack`."""
    v = run.map(_centred, blocks, shared.surplus, shared.margin)
    laid = regrouped(blocks, run.map(_laid_out, flattened(blocks, v), shared))
    start = np.zeros(shared.lattices.cells)
    start[shared.lattices.place] = shared.masses
    linked, sums = run.fold(_linked, laid, start, shared.bias)
    slots = len(start) + 1 + np.cumsum([0, *(parts[0].seams for parts in linked)])
    return [
        Divided(block.span, [replace(part, slot=int(slot)) for part in parts], own)
        for block, parts, own, slot in zip(blocks, linked, v, slots, strict=False)
    ], sums


def _centred(context: Context, block: Divided, surplus: np.ndarray | None, margin: float) -> Ref:
    v, loose = packing.centred(Block(context.problem, block.span), block.v.load()["v"], surplus, margin)
    return context.put(v=v, **({} if loose is None else {"loose": loose}))


def _laid_out(context: Context, item: tuple[Sparse, Ref], shared: Packing) -> Packed:
    """The part on the cells that it sees. Its `cells` hold only its own share of their sums so far.

    It also sees the loose rows in the chunk with its number, since no arc need reach those.
    """
    sparse, columns, whole = item[0], item[0].columns(), item[1].load()
    assert sparse.portion
    reached = np.zeros(shared.rows.size, bool)
    if "loose" in whole:
        chunk = portion_of(shared.rows.size, sparse.portion)
        reached[chunk] = whole["loose"][0, chunk]
    reached[columns.row] = True
    reached[0] |= not reached.any()
    rows = np.flatnonzero(reached).astype(np.uint32)
    lattices, seen = shared.lattices.over(rows)
    origin, arcs, sums, rowwise = packing.laid_out(
        sparse.block(context.problem), columns, (whole["v"], whole.get("loose")), shared, lattices, rows
    )
    cells = context.put(
        **lattices.transfers._asdict(),
        **prefixed(rowwise),
        rows=rows,
        place=lattices.place[rows],
        seen=seen,
        mass=sums.mass[0],
        diagonal=lattices.diagonal(sums)[0],
    )
    iterate = packing.at_rest(context, arcs, sums.mass.shape, rowwise, shared.step_size)
    return Packed(sparse.span, context.put(**origin), context.put(**arcs), cells, iterate, sparse.portion)


def _linked(
    context: Context, parts: list[Packed], start: np.ndarray, bias: np.ndarray | None
) -> tuple[list[Packed], Sums]:
    """With the whole measure's shares and offsets, given p at the `start`. Sum: those shares."""
    offset, diagonal, seers = -start, np.zeros(len(start)), np.zeros(len(start), np.int32)
    for own in (part.cells.load() for part in parts):
        arc_kernels.add_at(offset, own["seen"], own["mass"])
        arc_kernels.add_at(diagonal, own["seen"], own["diagonal"])
        seers[own["seen"]] += 1
    offset /= typical_weight(context.problem)
    share, seams, linked = (1 / diagonal).astype(np.float32), np.flatnonzero(seers > 1), []
    uncounted = np.ones(len(start), bool)  # The first part that sees a seam counts it for all.
    for part in parts:
        own = {name: array for name, array in part.cells.load().items() if name not in ("mass", "diagonal")}
        seen = own.pop("seen")
        first, uncounted[seen], rows = uncounted[seen], False, seen[: len(own["rows"])]
        counted, tied = (first * offset[seen])[None], first[: len(rows)]
        own |= prefixed(slacks.anchored(unprefixed(Rowwise, own), counted, -(tied * offset[rows])[None]))
        ties = None if bias is None else (tied, tied * bias[rows] * (part.span[0] == 0))
        cells = context.put(**own, **packing.cell_arrays(share[seen][None], counted, 0.0, ties))
        seam = np.flatnonzero(seers[seen] > 1)
        slot, seen = np.searchsorted(seams, seen[seam]), np.append(seen, np.uint32(len(start)))
        links = context.put(seen=seen, seam=seam, slot=slot)
        linked.append(replace(part, cells=cells, links=links, seams=len(seams)))
    return linked, (share.astype(np.float64),)


def restarted(
    run: Executor, blocks: list[Divided], average: np.ndarray, rho: float, margin: float
) -> tuple[list[Divided], Sums]:
    """As a fold over `restart.restart`."""
    found = regrouped(blocks, run.map(_read_off, flattened(blocks), average, rho, margin))
    return run.fold(_joined, list(zip(found, (block.v for block in blocks), strict=True)))


def _read_off(
    context: Context, packed: Packed, average: np.ndarray, rho: float, margin: float
) -> tuple[Sparse, Ref, float, np.ndarray]:
    """Also the rows that it sees with their sums and moves of v, the step size, and its figures."""
    found, rows = restart.read_off(context, packed, average, rho, margin), packed.cells.load()["rows"]
    sums = np.bincount(found.columns.row, found.columns.plan, rows[-1] + 1)[rows] + np.ravel(found.short)
    sparse = Sparse(packed.span, context.put(**found.arrays()), packed.portion)
    return (
        sparse,
        context.put(rows=rows, sums=sums, move=found.move[0]),
        found.step_size,
        np.array(found.figures),
    )


def _joined(context: Context, item: tuple[list[Any], Ref]) -> tuple[Divided, Sums]:
    parts, vectors, step_sizes, figures = zip(*item[0], strict=True)
    v = item[1].load()["v"]
    sums, move = np.zeros((2, *v.shape))
    for own in (ref.load() for ref in vectors):
        arc_kernels.add_at(sums[0], own["rows"], own["sums"])
        move[0, own["rows"]] = own["move"]  # The parts agree on their seams.
    block, v = Block(context.problem, parts[0].span), v + move
    totals = restart.Totals.of(block, sums, v, step_sizes[0], np.sum(figures, axis=0))
    return Divided(block.span, list(parts), context.put(v=v)), totals
