"""One block of θ = π̂ − d·1ᵀ − 1·eᵀ, and one iteration on it. Only MAM-R has the levels e."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from streambary.engine.executor import Context, Executor, Sums
from streambary.engine.records import record
from streambary.kernels import sweep
from streambary.kernels.sums import dot
from streambary.methods.rounding import answers
from streambary.problem.block import Block
from streambary.problem.division import Portion, Span
from streambary.store.refs import Arrays, Ref

# Entries of π̂ in one piece, unless a single column has more.
PIECE = 1_000_000
NONE, NO_TABLE = np.empty(0), np.empty((0, 0))


@record("theta-block")
@dataclass(frozen=True)
class Columns:
    """pieces[i] holds π̂'s columns cuts[i] to cuts[i + 1] as ptr, row and plan. `shift` holds d and e, or
    is None for zero. However dense π̂ gets, a task holds one piece at a time."""

    span: Span
    cuts: list[int]
    pieces: list[Ref]
    shift: Ref | None

    def each(self, columns: slice | None = None) -> Iterator[tuple[slice, Arrays]]:
        """The pieces, or what they have of a range of columns, which then counts from that range's start."""
        low, high = (columns.start, columns.stop) if columns else (0, self.cuts[-1])
        for a, b, piece in zip(self.cuts, self.cuts[1:], self.pieces, strict=False):
            first, stop = max(a, low), min(b, high)
            if first < stop:
                arrays = piece.load()
                ptr = arrays["ptr"][first - a : stop - a + 1]
                own = {name: arrays[name][ptr[0] : ptr[-1]] for name in ("row", "plan")}
                yield slice(first - low, stop - low), own | {"ptr": ptr - ptr[0] if ptr[0] else ptr}

    def shifts(self, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """d, and e or an empty array."""
        held = self.shift.load() if self.shift else {}
        return held["d"] if "d" in held else np.zeros((self.span[1] - self.span[0], rows)), held.get(
            "e", NONE
        )

    def row_sums(self, block: Block, rows: int) -> np.ndarray:
        sums = np.zeros((block.count, rows))
        for columns, piece in self.each():
            sweep.add_rows(piece["ptr"], piece["row"], piece["plan"], block.owner[columns], sums)
        return sums

    def column_sums(self, columns: slice | None = None) -> np.ndarray:
        sums = (
            np.bincount(answers.atoms_of(a["ptr"]), a["plan"], len(a["ptr"]) - 1)
            for _, a in self.each(columns)
        )
        return np.concatenate(list(sums))

    def entries(self, columns: slice | None = None) -> answers.Entries:
        parts = [
            (a["row"], answers.atoms_of(a["ptr"]) + own.start, a["plan"]) for own, a in self.each(columns)
        ]
        row, atom, mass = map(np.concatenate, zip(*parts, strict=True))
        return row, atom, mass


def less_levels(sums: np.ndarray, block: Block, e: np.ndarray) -> np.ndarray:
    """Take each measure's Σ e off its row sums, in place."""
    if len(e):
        sums -= np.add.reduceat(e, block.starts[:-1])[:, None]
    return sums


def marginals(context: Context, columns: Columns) -> tuple[None, Sums]:
    """Sums: Σ p^(m)/S and Σ ‖p^(m)‖²/S."""
    block, rows = Block(context.problem, columns.span), context.problem.rows.size
    d, e = columns.shifts(rows)
    return None, sweep.pool(less_levels(columns.row_sums(block, rows), block, e), block.sizes, d)


def stretched(context: Context, columns: Columns, factor: float) -> Columns:
    """Multiply the shifts, so as to keep the potentials when ρ or λ changes."""
    if columns.shift is None:
        return columns
    return replace(
        columns, shift=context.put(**{name: factor * a for name, a in columns.shift.load().items()})
    )


@dataclass(frozen=True)
class Rule:
    """How to iterate. `stride` is the paper's t. `boost` is MAM-H's λ, or None for Algorithm 1.

    A piece has at most `width` columns. With `changes`, the marginals' sums come as differences.
    `stop` names the stopping test, whose figure is then measured.
    """

    rho: float
    stride: float = 1.0
    boost: float | None = None
    width: int | None = None
    changes: bool = False
    stop: str = "gap"


class Totals(NamedTuple):
    """Sums over the blocks that an iteration took."""

    pooled: np.ndarray  # Σ p^(m)/S
    energy: float  # Σ ‖p^(m)‖²/S
    mass: float  # Σ π̂, for MAM-R
    away: np.ndarray  # Σ (π̂1 − p)/S, for the test on dist_B
    apart: float  # Σ ‖π̂1 − p‖²/S


def iterate(context: Context, old: Columns, p: np.ndarray, rule: Rule) -> tuple[tuple[Columns, float], Sums]:
    """Lines 7 to 14 of Algorithm 1, or 6 to 14 of MAM-R, for one block. Also keeps ‖Δθ‖∞ if asked."""
    block = Block(context.problem, old.span)
    shifted = _shifted(block, old, p, rule)
    new, sums = _project(context, block, old, shifted.pop("gain"), shifted["levels"], rule)
    return _concluded(context, old, new, sums, shifted, p, rule)


def iterate_in_parts(
    run: Executor, old: list[Columns], portions: list[list[Portion | None]], p: np.ndarray, rule: Rule
) -> tuple[list[tuple[Columns, float]], Sums]:
    """As a fold over `iterate`, with a task for each part's projection."""
    shifted = run.map(_kept_shifts, old, p, rule)
    items = [
        (block, part, own) for block, own, parts in zip(old, shifted, portions, strict=True) for part in parts
    ]
    projected = run.map(_projected, items, rule)
    found = iter(projected)
    ends = [
        (block, own, [next(found) for _ in parts])
        for block, own, parts in zip(old, shifted, portions, strict=True)
    ]
    done = run.fold(_joined, ends, p, rule)
    run.release([*shifted, *(sums for _, sums in projected)])
    return done


def _kept_shifts(context: Context, old: Columns, p: np.ndarray, rule: Rule) -> Ref:
    return context.put(**_shifted(Block(context.problem, old.span), old, p, rule))


def _projected(
    context: Context, item: tuple[Columns, Portion | None, Ref], rule: Rule
) -> tuple[Columns, Ref]:
    part, shifted = Block(context.problem, item[0].span, item[1]), item[2].load()
    new, sums = _project(context, part, item[0], shifted["gain"], shifted["levels"][part.within], rule)
    return new, context.put(sums=sums)


def _joined(
    context: Context, item: tuple[Columns, Ref, list[tuple[Columns, Ref]]], p: np.ndarray, rule: Rule
) -> tuple[tuple[Columns, float], Sums]:
    cuts, pieces = [0], [piece for part, _ in item[2] for piece in part.pieces]
    for part, _ in item[2]:
        cuts += [cuts[-1] + cut for cut in part.cuts[1:]]
    sums: Any = sum(own.load()["sums"] for _, own in item[2])
    return _concluded(
        context, item[0], Columns(item[0].span, cuts, pieces, None), sums, item[1].load(), p, rule
    )


def _shifted(block: Block, old: Columns, p: np.ndarray, rule: Rule) -> Arrays:
    """The new d and e, what the projection adds to rows and columns, and with `changes` the old marginals."""
    size, boost = len(p), rule.boost or 1.0
    old_d, old_e = old.shifts(size)
    gain, e, found = less_levels(old.row_sums(block, size), block, old_e), NONE, {}
    if rule.changes:
        found = dict(
            zip(("pooled", "energy"), map(np.asarray, sweep.pool(gain, block.sizes, old_d)), strict=True)
        )
    if rule.boost:
        lack = block.masses - (old.column_sums() - old_d.sum(axis=1)[block.owner] - size * old_e)
        e = (lack - (np.add.reduceat(lack, block.starts[:-1]) / block.sizes)[block.owner]) / size
    d = sweep.shift_rows(p, block.sizes, old_d, rule.stride, 2 * boost, gain)
    return found | {"d": d, "e": e, "gain": gain, "levels": old_e - 2 * boost * e}


def _concluded(
    context: Context, old: Columns, new: Columns, sums: np.ndarray, shifted: Arrays, p: np.ndarray, rule: Rule
) -> tuple[tuple[Columns, float], Sums]:
    block, d, e = Block(context.problem, old.span), shifted["d"], shifted["e"]
    new = replace(new, shift=context.put(d=d, e=e) if rule.boost else context.put(d=d))
    mass, away, apart = sums.sum() if rule.boost else 0.0, NONE, 0.0
    if rule.stop == "dist_B":
        even = (sums - p) / block.sizes[:, None]
        away, apart = even.sum(axis=0), dot(even, sums - p)
    pooled, energy = sweep.pool(less_levels(sums, block, e), block.sizes, d)
    if rule.changes:
        pooled, energy = pooled - shifted["pooled"], energy - float(shifted["energy"])
    moved = _largest_move(block, old, new, len(p)) if rule.stop == "theta" else 0.0
    return (new, moved), Totals(pooled, energy, mass, away, apart)


def _tables(block: Block) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Runs of atoms, with their costs and capacities where those are not simply computed."""
    problem, caps = block.problem, block.problem.caps
    if problem.squared and not (caps and caps.tables):
        yield slice(0, len(block.masses)), NO_TABLE, NO_TABLE
        return
    for own, atoms in block.slabs():
        table = NO_TABLE if problem.squared else problem.cost.table(problem, atoms, problem.rows)
        yield own, table, caps.table(atoms, problem.rows.size) if caps and caps.tables else NO_TABLE


def _project(
    context: Context, block: Block, old: Columns, gain: np.ndarray, levels: np.ndarray, rule: Rule
) -> tuple[Columns, np.ndarray]:
    """The new π̂ and its row sums."""
    problem, rho, size = context.problem, rule.rho / (rule.boost or 1.0), gain.shape[1]
    (coordinates, boxes), limit = problem.rows.tiles, problem.caps.limit if problem.caps else np.inf
    sums, scales = np.zeros_like(gain), block.weights[block.owner] / rho
    tops = sweep.summarize(
        coordinates[: problem.dimension * problem.squared], boxes, gain, block.weights / rho
    )
    count, room = len(scales), min(max(PIECE, size), size * len(scales))
    ptr, row, plan = np.zeros(count + 1, np.int64), np.empty(room, np.uint32), np.empty(room)
    cuts, pieces, tables, (own, table, caps) = [0], [], _tables(block), (slice(0, 0), NO_TABLE, NO_TABLE)
    for columns, piece in old.each(block.within):
        at = columns.start
        while at < columns.stop:
            context.check()
            if at == own.stop:
                own, table, caps = next(tables)
            stop = min(columns.stop, own.stop, cuts[-1] + (rule.width or count))
            at += sweep.project_columns(
                coordinates, boxes, block.atoms[at:stop], block.owner[at:stop], scales[at:stop],
                block.masses[at:stop], table[at - own.start :], levels[at:], limit, caps[at - own.start :],
                gain, tops, piece["ptr"][at - columns.start :], piece["row"], piece["plan"],
                ptr[at:], row, plan, sums,
            )  # fmt: skip
            if at < stop or at in (count, cuts[-1] + (rule.width or count)):
                used = slice(ptr[at])
                pieces.append(
                    context.put(
                        ptr=ptr[cuts[-1] : at + 1].copy(), row=row[used].copy(), plan=plan[used].copy()
                    )
                )
                cuts.append(at)
                ptr[at] = 0
    return Columns(old.span, cuts, pieces, None), sums


def _largest_move(block: Block, old: Columns, new: Columns, size: int) -> float:
    """‖Δθ‖∞. An arc outside both π̂ moves by its row's change of shift alone."""
    from scipy.sparse import coo_array

    def matrix(columns: Columns) -> Any:
        row, atom, mass = columns.entries()
        return coo_array((mass, (row, atom)), (size, len(block.masses))).tocsr()

    change, step = (matrix(new) - matrix(old)).tocoo(), new.shifts(size)[0] - old.shifts(size)[0]
    cell = block.owner[change.col] * size + change.row
    others = np.bincount(cell, minlength=step.size).reshape(step.shape) < block.sizes[:, None]
    return float(np.abs(np.concatenate([change.data - step.ravel()[cell], step[others]])).max())
