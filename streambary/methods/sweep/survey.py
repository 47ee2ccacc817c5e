"""The tasks that read potentials and feasible plans off a block of θ."""

from __future__ import annotations

import numpy as np

from streambary.kernels import sweep
from streambary.methods import rounding
from streambary.methods.base import dot
from streambary.methods.linear import Arcs
from streambary.methods.sweep import capped
from streambary.methods.sweep.columns import PIECE, Columns, Rule, less_levels
from streambary.problem.block import Block
from streambary.problem.support import Support
from streambary.runtime.executor import Site, Sums
from streambary.runtime.refs import Ref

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


def duals(site: Site, columns: Columns, p: np.ndarray, rule: Rule) -> tuple[np.ndarray, Sums]:
    """f, the c-transform of v. Sums: Σ v, Σ S‖v‖², what π̂ pays to the multipliers, and a sketch of v."""
    block, marks = Block(site.problem, columns.span), np.zeros(SKETCH)
    v = row_potentials(block, columns, p, rule)
    if site.problem.caps:
        f, level = capped.fill(block, v)
    else:
        f = level = block.costs(site.problem.rows).best_rows(v)[0][:, 0]
    sweep.sketch_rows(v, block.sizes, block.span[0], marks)
    paid = dot(v, columns.row_sums(block, len(p))) + dot(level, columns.column_sums() - block.masses)
    return f, (v.sum(axis=0), dot(np.einsum("mr,mr->m", v, v), block.sizes), paid, marks)


def plans(site: Site, columns: Columns) -> tuple[None, Sums]:
    """Sums: Σ (row sums of π̂)/S, Σ ‖row sums‖²/S, ⟨c, π̂⟩, and a sketch of π̂."""
    block, marks, cost = Block(site.problem, columns.span), np.zeros(SKETCH), 0.0
    costs = block.costs(site.problem.rows)
    for own, piece in columns.each():
        sweep.sketch(piece["ptr"], piece["row"], piece["plan"], block.columns.start + own.start, marks)
        cost += dot(piece["plan"], costs.at(piece["row"], rounding.atoms_of(piece["ptr"]) + own.start))
    sums = columns.row_sums(block, site.problem.rows.size)
    even = sums / block.sizes[:, None]
    return None, (even.sum(axis=0), dot(even, sums), cost, marks)


def round_plans(
    site: Site, item: tuple[Columns, np.ndarray], rows: Support, place: np.ndarray, p: np.ndarray
) -> tuple[Ref, Sums]:
    """Feasible plans for p, from π̂ where that is small enough to help."""
    columns, f = item
    costs, hint = Block(site.problem, columns.span).costs(rows), None
    if sum(piece.nbytes for piece in columns.pieces) <= 6 * PIECE:
        row, atom, mass = columns.entries()
        used = (place[row] >= 0) & (mass > 0)
        hint = (place[row[used]], atom[used], mass[used])
    return rounding.plan_task(site, costs, rounding.feasible_plans(site, costs, p, f, hint))


def candidate_arcs(site: Site, columns: Columns, p: np.ndarray, rule: Rule, extra: int) -> Arcs:
    block = Block(site.problem, columns.span)
    return capped.candidates(block, row_potentials(block, columns, p, rule), columns.entries(), extra)
