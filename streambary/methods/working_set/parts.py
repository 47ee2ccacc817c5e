"""The pattern of a measure that is too large for one block: ranges of its columns, joined at seams.

A *seam* is a row that the arcs of several parts reach. A step needs the whole measure's sums only there, so
those ride at the end of the vector that all blocks pool. The iterates are those of the undivided pattern.
Arcs stay within tasks on one part. A task on a whole measure holds only vectors.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from streambary.engine.executor import Context, Executor, Sums
from streambary.kernels import arcs as arc_kernels
from streambary.methods.working_set import pattern, stepping
from streambary.methods.working_set.blocks import Divided, Moving, Settled, flattened, regrouped
from streambary.methods.working_set.pattern import Margins, Renewal
from streambary.problem.block import Block
from streambary.problem.division import row_chunk
from streambary.store.refs import Ref


def rebuild(run: Executor, blocks: list[Divided], renewal: Renewal) -> tuple[list[Divided], Sums, np.ndarray]:
    """As a fold over `pattern.rebuild`. Also the sums on all seams."""
    v = run.map(_carried, blocks, renewal)
    renewal = replace(renewal, old=None, correction=None)  # Spent, and large.
    far = regrouped(blocks, run.map(_cheap_rows, flattened(blocks, v), renewal))
    near = regrouped(
        blocks, run.map(_cheap_atoms, flattened(blocks, list(zip(v, far, strict=True))), renewal)
    )
    v = run.map(_completed, [[own for own, _ in found] for found in near])
    items = [
        (part, far[i][j], [new[j] for _, new in near[i] if new[j]], v[i])
        for i, block in enumerate(blocks)
        for j, part in enumerate(block.parts)
    ]
    del far, near
    packed = regrouped(blocks, run.map(_packed, items, renewal))
    del items
    linked, sums = run.fold(_linked, list(zip(packed, v, strict=True)), fan=2)
    slots = renewal.rows.size + np.cumsum([0, *(len(seams) for _, seams in linked)])
    found = [
        Divided(block.span, [replace(part, slot=int(slot)) for part in parts], own)
        for block, (parts, _), own, slot in zip(blocks, linked, v, slots, strict=False)
    ]
    return found, sums, np.concatenate([seams for _, seams in linked])


def _carried(context: Context, block: Divided, renewal: Renewal) -> Ref:
    return context.put(v=pattern.carried(context.problem, block, renewal))


def _cheap_rows(context: Context, item: tuple[Settled, Ref], renewal: Renewal) -> tuple[Ref, Ref]:
    """f, and apart from it each atom's cheapest rows."""
    part = item[0].block(context.problem)
    f, far = pattern.cheap_rows(part.costs(renewal.rows), item[1].load()["v"], renewal)
    return context.put(f=f), context.put(far=far)


def _cheap_atoms(
    context: Context, item: tuple[Settled, tuple[Ref, list[tuple[Ref, Ref]]]], renewal: Renewal
) -> tuple[Ref, list[Ref | None]]:
    """For the chunk of rows with this part's number: v, and their cheapest arcs by the part that has them."""
    settled, (carried, found) = item
    assert settled.portion
    whole, (_, count, compact) = Block(context.problem, settled.span), settled.portion
    parts = [Block(context.problem, settled.span, (j, count, compact)) for j in range(count)]
    f, place = np.empty(len(whole.masses)), np.empty(len(whole.masses), np.int32)
    edges = np.cumsum([0, *(len(part.masses) for part in parts)])
    for part, first, (own, _) in zip(parts, edges, found, strict=False):
        f[part.within], place[part.within] = own.load()["f"], np.arange(first, first + len(part.masses))
    chunk, rows = row_chunk(renewal.rows, settled.portion)
    v = carried.load()["v"][:, chunk].copy()
    if not rows.size:
        return context.put(v=v), [None] * count
    row, atom = pattern.cheap_atoms(whole.costs(rows), f, v, renewal)
    atom, new = place[atom], []
    for first, stop in itertools.pairwise(edges):
        mine = np.flatnonzero((first <= atom) & (atom < stop))
        new.append(
            context.put(row=row[mine] + chunk.start, atom=atom[mine] - int(first)) if len(mine) else None
        )
    return context.put(v=v), new


def _completed(context: Context, chunks: list[Ref]) -> Ref:
    return context.put(v=np.concatenate([chunk.load()["v"] for chunk in chunks], axis=1))


def _packed(
    context: Context, item: tuple[Settled, tuple[Ref, Ref], list[Ref], Ref], renewal: Renewal
) -> tuple[Moving, Ref, int]:
    """The part on the rows that it sees, which it numbers itself; its cells' weights; and its arcs."""
    settled, (own, far), near, v = item[0], item[1], [ref.load() for ref in item[2]], item[3].load()["v"]
    part, f = settled.block(context.problem), own.load()["f"]
    new = (np.concatenate([np.zeros(0, np.int32), *(c[name] for c in near)]) for name in ("row", "atom"))
    ptr, row, plan = pattern.merged(
        part.costs(renewal.rows), settled.arcs.load(), tuple(new), far.load()["far"], v, renewal
    )
    reached = np.zeros(renewal.rows.size, bool)
    reached[row] = True
    seen = np.flatnonzero(reached).astype(np.uint32)
    place = np.empty(renewal.rows.size, np.uint32)
    place[seen] = np.arange(len(seen))
    costs = part.costs(renewal.rows.subset(seen))
    arcs, weights, sums = pattern.packed(costs, ptr, place[row], plan, v[:, seen], f, renewal)
    iterate = context.put(theta=arcs["anchor"], sums=sums, tau=np.zeros(len(arcs["column"]), sums.dtype))
    moving = Moving(settled.span, context.put(**arcs, offset=sums[:0]), own, iterate, settled.portion)
    return moving, context.put(seen=seen, weights=weights, sums=sums), int(ptr[-1])


def _linked(
    context: Context, item: tuple[list[tuple[Moving, Ref, int]], Ref]
) -> tuple[tuple[list[Moving], np.ndarray], Sums]:
    """Keeps the parts with their links, and the sums on their seams. Sums as `pattern.rebuild`."""
    cells, v = [own.load() for _, own, _ in item[0]], item[1].load()["v"][0]
    kind = cells[0]["sums"].dtype
    weights, sums, parts = np.zeros(len(v)), np.zeros(len(v), kind), np.zeros(len(v), np.int32)
    for own in cells:
        arc_kernels.add_at(weights, own["seen"], own["weights"])
        arc_kernels.add_at(sums, own["seen"], own["sums"])
        parts[own["seen"]] += 1
    share, seams, linked = (1 / weights).astype(kind), np.flatnonzero(parts > 1), []
    for (moving, _, _), own in zip(item[0], cells, strict=True):
        seen = own["seen"]
        seam = np.flatnonzero(parts[seen] > 1)
        links = context.put(seen=seen, share=share[seen], seam=seam, slot=np.searchsorted(seams, seen[seam]))
        linked.append(replace(moving, links=links))
    arcs = sum(count for _, _, count in item[0])
    return (linked, sums[seams]), (sums * share, share.astype(np.float64), v, arcs)


def settle(
    run: Executor, blocks: list[Divided], average: np.ndarray, rho: float, margins: Margins
) -> tuple[list[Divided], Sums]:
    """As a fold over `stepping.settle`."""
    found = regrouped(blocks, run.map(_read_off, flattened(blocks), average, rho, margins))
    return run.fold(_settled, list(zip(found, (b.v for b in blocks), strict=True)), rho, margins, fan=2)


def _read_off(
    context: Context, moving: Moving, average: np.ndarray, rho: float, margins: Margins
) -> tuple[Settled, Ref, list[float]]:
    assert moving.links
    columns, cells, figures = stepping.read_off(context, moving, average, rho, margins)
    seen = moving.links.load()["seen"]
    settled = Settled(moving.span, context.put(**columns | {"row": seen[columns["row"]]}), moving.portion)
    return settled, context.put(seen=seen, **cells), figures


def _settled(
    context: Context, item: tuple[list[Any], Ref], rho: float, margins: Margins
) -> tuple[Divided, Sums]:
    parts, v = [part for part, _, _ in item[0]], item[1].load()["v"]
    cells: dict[str, np.ndarray] = {}
    for _, ref, _ in item[0]:
        own = ref.load()
        for name in own.keys() - {"seen"}:
            line = cells.setdefault(name, np.zeros(v.shape, own[name].dtype))[0]
            if name == "sums":
                arc_kernels.add_at(line, own["seen"], own[name][0])
            else:  # The parts agree on all others but the reach, where either will do.
                line[own["seen"]] = own[name][0]
    figures = np.sum([figures for _, _, figures in item[0]], axis=0).tolist()
    trusted, totals = stepping.moved(Block(context.problem, parts[0].span), v, cells, figures, rho, margins)
    return Divided(parts[0].span, parts, context.put(v=trusted)), totals
