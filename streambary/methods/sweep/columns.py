"""One block of θ = π̂ − d·1ᵀ, and the tasks that work on it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streambary.kernels import sweep
from streambary.methods import rounding
from streambary.methods.base import dot
from streambary.methods.duals import row_potentials
from streambary.problem.block import Block, Span
from streambary.problem.support import Support
from streambary.runtime.documents import record
from streambary.runtime.executor import Site, Sums
from streambary.runtime.refs import Arrays, Ref

# Entries of π̂ in one piece, unless a single column has more.
PIECE = 1_000_000
SKETCH = 256


@record("theta-block")
@dataclass(frozen=True)
class Columns:
    """pieces[i] holds π̂'s columns cuts[i] to cuts[i + 1] as ptr, row and plan. `shift` holds d, or is None
    for zero. However dense π̂ gets, a task holds one piece at a time."""

    span: Span
    cuts: list[int]
    pieces: list[Ref]
    shift: Ref | None

    def each(self) -> Iterator[tuple[slice, Arrays]]:
        for first, stop, piece in zip(self.cuts, self.cuts[1:], self.pieces, strict=False):
            yield slice(first, stop), piece.load()

    def shifts(self, rows: int) -> np.ndarray:
        return self.shift.load()["d"] if self.shift else np.zeros((self.span[1] - self.span[0], rows))

    def row_sums(self, block: Block, rows: int) -> np.ndarray:
        sums = np.zeros((block.count, rows))
        for columns, piece in self.each():
            sweep.add_rows(piece["ptr"], piece["row"], piece["plan"], block.owner[columns], sums)
        return sums


def zero_columns(site: Site, span: Span) -> Columns:
    count = len(Block(site.problem, span).masses)
    piece = site.put(ptr=np.zeros(count + 1, np.int64), row=np.empty(0, np.uint32), plan=np.empty(0))
    return Columns(span, [0, count], [piece], None)


def rough_columns(
    site: Site, item: tuple[tuple[Span, np.ndarray], Ref], rows: np.ndarray, total: np.ndarray, rho: float
) -> tuple[Columns, Sums]:
    """θ = π − v/ρ for rough plans and their potentials. Sums: Σ p^(m)/S."""
    (span, f), plan, support = item[0], item[1].load(), site.problem.rows
    block = Block(site.problem, span)
    shift = row_potentials(block.costs(support), f, total) / rho
    piece = site.put(ptr=plan["ptr"], row=rows[plan["row"]].astype(np.uint32), plan=plan["plan"])
    columns = Columns(span, [0, len(f)], [piece], site.put(d=shift))
    return columns, (sweep.pool(columns.row_sums(block, support.size), block.sizes, shift),)


def iterate(
    site: Site, old: Columns, average: np.ndarray, rho: float, stretch: float, width: int | None
) -> tuple[Columns, Sums]:
    """Lines 7 to 14 for one block, in pieces of at most `width` columns.

    Sums: Σ p^(m)/S, and the cost of π̂.
    """
    block, support = Block(site.problem, old.span), site.problem.rows
    coordinates, boxes = support.tiles
    gain, tops = old.row_sums(block, support.size), np.empty((block.count, boxes.shape[2]))
    shift = sweep.shift_rows(average, block.sizes, old.shifts(support.size), stretch, gain, tops)
    sums, scales, spent = np.zeros_like(gain), block.weights[block.owner] / rho, 0.0
    count, room = len(scales), min(max(PIECE, support.size), support.size * len(scales))
    ptr, row, plan = np.zeros(count + 1, np.int64), np.empty(room, np.uint32), np.empty(room)
    cuts, pieces = [0], []
    for columns, piece in old.each():
        at = columns.start
        while at < columns.stop:
            site.check()
            stop = min(columns.stop, cuts[-1] + (width or count))
            done, cost = sweep.project_columns(
                coordinates, boxes, block.atoms[at:stop], block.owner[at:stop], scales[at:stop],
                block.masses[at:stop], gain, tops, piece["ptr"][at - columns.start :], piece["row"],
                piece["plan"], ptr[at:], row, plan, sums,
            )  # fmt: skip
            at, spent = at + done, spent + cost
            if at < stop or at in (count, cuts[-1] + (width or count)):
                used = slice(ptr[at])
                pieces.append(
                    site.put(ptr=ptr[cuts[-1] : at + 1].copy(), row=row[used].copy(), plan=plan[used].copy())
                )
                cuts.append(at)
                ptr[at] = 0
    del gain, row, plan
    pooled = sweep.pool(sums, block.sizes, shift)
    return Columns(old.span, cuts, pieces, site.put(d=shift)), (pooled, rho * spent)


def survey_duals(site: Site, columns: Columns, rho: float) -> tuple[np.ndarray, Sums]:
    """f, the c-transform of v = ρd. Sums: Σ v, Σ v·(row sums of π̂), and a sketch of v."""
    block, support = Block(site.problem, columns.span), site.problem.rows
    v, marks = rho * columns.shifts(support.size), np.zeros(SKETCH)
    f = block.costs(support).best_rows(v)[0][:, 0]
    sweep.sketch_rows(v, block.sizes, block.span[0], marks)
    return f, (v.sum(axis=0), dot(v, columns.row_sums(block, support.size)), marks)


def survey_plans(site: Site, columns: Columns) -> tuple[None, Sums]:
    """Sums: Σ (row sums of π̂)/S, Σ ‖row sums‖²/S, and a sketch of π̂."""
    block, marks = Block(site.problem, columns.span), np.zeros(SKETCH)
    for own, piece in columns.each():
        sweep.sketch(piece["ptr"], piece["row"], piece["plan"], block.columns.start + own.start, marks)
    sums = columns.row_sums(block, site.problem.rows.size)
    even = sums / block.sizes[:, None]
    return None, (even.sum(axis=0), dot(even, sums), marks)


def round_plans(
    site: Site, item: tuple[Columns, np.ndarray], rows: Support, place: np.ndarray, p: np.ndarray
) -> tuple[Ref, Sums]:
    """Feasible plans for p, from π̂ where that is small enough to help."""
    columns, f = item
    costs, hint = Block(site.problem, columns.span).costs(rows), None
    if sum(piece.nbytes for piece in columns.pieces) <= 6 * PIECE:
        parts = [
            (place[a["row"]], rounding.atoms_of(a["ptr"]) + own.start, a["plan"]) for own, a in columns.each()
        ]
        row, atom, mass = map(np.concatenate, zip(*parts, strict=True))
        hint = (row[row >= 0], atom[row >= 0], mass[row >= 0])
    return rounding.plan_task(site, costs, rounding.feasible_plans(site, costs, p, f, hint))
