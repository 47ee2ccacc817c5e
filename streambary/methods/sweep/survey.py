"""The tasks that read potentials and feasible plans off a block of θ."""

from __future__ import annotations

from typing import Any

import numpy as np

from streambary.engine.executor import Context, Executor, Sums
from streambary.engine.solver import Answer
from streambary.kernels import sweep
from streambary.kernels.sums import dot
from streambary.methods.lp.linear import Arcs
from streambary.methods.rounding import answers, paths, shares
from streambary.methods.sweep import capped
from streambary.methods.sweep.columns import PIECE, Columns, Rule, less_levels
from streambary.problem import precision
from streambary.problem.block import Block
from streambary.problem.division import Division, Portion
from streambary.problem.support import Support
from streambary.store.refs import Ref

SKETCH = 256


def row_potentials(block: Block, columns: Columns, p: np.ndarray, rule: Rule) -> np.ndarray:
    """v is the next shift times ρ, or for MAM-H times ρ(2λ − 1)/λ."""
    d, e = columns.shifts(len(p))
    v = less_levels(columns.row_sums(block, len(p)), block, e)
    v -= p
    v /= -block.sizes[:, None]
    v += d
    v *= rule.rho * rule.stride * (2 - 1 / (rule.boost or 1.0))
    return v


def duals(
    run: Executor, blocks: list[Columns], division: Division, p: np.ndarray, rule: Rule
) -> tuple[list[np.ndarray], Sums]:
    """Each block's f, the c-transform of v. Sums: Σ v, Σ S‖v‖², what π̂ pays to them, a sketch of v."""
    kept, (drift, square, paid, marks) = run.fold(
        _duals, list(zip(blocks, division.parts, strict=True)), p, rule
    )
    portions = division.portions()
    if items := [
        (b, part, v) for b, v, parts in zip(blocks, kept, portions, strict=True) for part in parts if part
    ]:
        found, (more,) = run.fold(_transform, items)
        pieces, paid = iter(found), paid + more
        kept = [
            np.concatenate([next(pieces) for _ in own]) if own[0] else f
            for f, own in zip(kept, portions, strict=True)
        ]
    return kept, (drift, square, paid, marks)


def _duals(context: Context, item: tuple[Columns, int], p: np.ndarray, rule: Rule) -> tuple[Any, Sums]:
    """Keeps f, or for a divided measure v."""
    columns = item[0]
    block, marks = Block(context.problem, columns.span), np.zeros(SKETCH)
    v = row_potentials(block, columns, p, rule)
    sweep.sketch_rows(v, block.sizes, block.span[0], marks)
    kept, paid = (context.put(v=v), 0.0) if item[1] > 1 else _priced(block, columns, v)
    paid += dot(v, columns.row_sums(block, len(p)))
    return kept, (v.sum(axis=0), dot(np.einsum("mr,mr->m", v, v), block.sizes), paid, marks)


def _transform(context: Context, item: tuple[Columns, Portion, Ref]) -> tuple[np.ndarray, Sums]:
    f, paid = _priced(Block(context.problem, item[0].span, item[1]), item[0], item[2].load()["v"])
    return f, (paid,)


def _priced(block: Block, columns: Columns, v: np.ndarray) -> tuple[np.ndarray, float]:
    if block.problem.caps:
        f, level = capped.fill(block, v)
    else:
        f = level = block.costs(block.problem.rows).best_rows(precision.raised(block.problem, v))[0][:, 0]
    return f, dot(level, columns.column_sums(block.within) - block.masses)


def plans(context: Context, columns: Columns) -> tuple[None, Sums]:
    """Sums: Σ (row sums of π̂)/S, Σ ‖row sums‖²/S, ⟨c, π̂⟩, and a sketch of π̂."""
    block, marks, cost = Block(context.problem, columns.span), np.zeros(SKETCH), 0.0
    costs = block.costs(context.problem.rows)
    for own, piece in columns.each():
        sweep.sketch(piece["ptr"], piece["row"], piece["plan"], block.columns.start + own.start, marks)
        cost += dot(piece["plan"], costs.at(piece["row"], answers.atoms_of(piece["ptr"]) + own.start))
    sums = columns.row_sums(block, context.problem.rows.size)
    even = sums / block.sizes[:, None]
    return None, (even.sum(axis=0), dot(even, sums), cost, marks)


def rounded(
    run: Executor,
    blocks: list[Columns],
    division: Division,
    f: list[np.ndarray],
    used: np.ndarray,
    p: np.ndarray,
) -> Answer:
    """Feasible plans for the masses p on the rows `used`."""
    problem, portions = run.problem, division.portions()
    rows, place = problem.rows.subset(used), answers.places(used, problem.rows.size)
    items = [
        [(block, part, own[Block(problem, block.span, part).within]) for part in parts]
        for block, own, parts in zip(blocks, f, portions, strict=True)
    ]
    shared: dict[int, list[Any]] = {}
    if divided := [i for i, parts in enumerate(division.parts) if parts > 1]:
        claims = iter(run.map(_claim, [item for i in divided for item in items[i]], rows, place))
        measures = [(blocks[i].span, portions[i], [next(claims) for _ in portions[i]]) for i in divided]
        shared = dict(zip(divided, run.map(shares.shared, measures, rows, p), strict=True))
    tasks = [
        (*item, own)
        for i, parts in enumerate(items)
        for item, own in zip(parts, shared.get(i, [None]), strict=True)
    ]
    plans, sums = run.fold(_round_plans, tasks, rows, place, p)
    return answers.assemble(
        problem, rows, p, division.bounds, plans, sums, division.parts if divided else None
    )


def _claim(
    context: Context, item: tuple[Columns, Portion, np.ndarray], rows: Support, place: np.ndarray
) -> Ref:
    part, held = Block(context.problem, item[0].span, item[1]), np.zeros(len(place))
    for _, piece in item[0].each(part.within):
        held += np.bincount(piece["row"], piece["plan"], len(place))
    row = np.flatnonzero(held > 0)
    return shares.claim(context, part, rows, place[row], held[row], item[2])


def _round_plans(
    context: Context,
    item: tuple[Columns, Portion | None, np.ndarray, Ref | None],
    rows: Support,
    place: np.ndarray,
    p: np.ndarray,
) -> tuple[Ref, Sums]:
    """From π̂ where that is small enough to help."""
    columns, portion, f, share = *item[:3], item[3].load() if item[3] else None
    block, hint, own = Block(context.problem, columns.span, portion), None, rows
    if share:
        own, p = rows.subset(share["row"]), share["mass"] / share["mass"].sum()
        place = np.append(answers.places(share["row"], rows.size), -1)[place]
    if sum(piece.nbytes for piece in columns.pieces) <= 6 * PIECE * (portion[1] if portion else 1):
        row, atom, mass = columns.entries(block.within)
        used = (place[row] >= 0) & (mass > 0)
        hint = (place[row[used]], atom[used], mass[used])
    row, atom, mass = paths.feasible_plans(context, block.costs(own), p, f, hint)
    return answers.plan_task(
        context, block.costs(rows), (share["row"][row] if share else row, atom, mass), None if share else p
    )


def candidate_arcs(context: Context, columns: Columns, p: np.ndarray, rule: Rule, extra: int) -> Arcs:
    block = Block(context.problem, columns.span)
    return capped.candidates(block, row_potentials(block, columns, p, rule), columns.entries(), extra)
