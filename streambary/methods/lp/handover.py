"""Settle a small problem as an LP over tuples, when a quicker route has left its gap open."""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace

import numpy as np

from streambary.engine import routes
from streambary.engine.executor import Context, Executor, InTask
from streambary.engine.solver import Answer, Standing
from streambary.engine.threads import IN_SUPERLU
from streambary.kernels.nearest import spatial_order
from streambary.methods.lp import precise
from streambary.methods.lp.generation import generated, of_tuples
from streambary.methods.pricing import tuples
from streambary.methods.pricing.search import (
    CornerPricing,
    TuplePricing,
    discounted,
    price_space,
    pricing_for,
)
from streambary.methods.rounding import answers
from streambary.problem import precision
from streambary.problem.block import Block
from streambary.problem.problem import BY_TV, COST, Problem
from streambary.problem.support import Support
from streambary.store.refs import mapped_refs

# Column generation takes about this long for each measure and pair of atoms, and this long at least.
PAIR_SECONDS, LEAST_SECONDS = 5e-7, 0.02
# It is tried if that comes to no more than this. The precise simplex follows it up to this many atoms.
MOST_SECONDS, PRECISE_ATOMS = 60.0, 200
# A gap this close is mostly the allowance for rounding.
ROUNDING_GAP = 1e-10
# HiGHS's potentials are taken for optimal at this one.
POTENTIALS_GAP = 1e-8
# A list with this few arcs enters whole. Otherwise rows enter as pricing finds them.
WHOLE_ARCS = 20_000
# Up to three dimensions, boxes are quicker than a search of more tuples than this, to this share of the cost.
MOST_TUPLES, BOX_ACCURACY = 1e9, 1e-11
# Tuples with one first atom that may tie with the optimal ones, and still be checked one by one.
MOST_TIES = 2_000


def seconds(problem: Problem) -> float:
    """About how long settling takes; infinite if it cannot be done."""
    work = LEAST_SECONDS + PAIR_SECONDS * problem.count * len(problem.masses) ** 2
    plain = problem.features <= ({COST, BY_TV} if problem.support else {BY_TV})
    return work if plain and work <= MOST_SECONDS else np.inf


def closes_by_search(problem: Problem) -> bool:
    """Whether free space above three dimensions can be priced to any gap without a list of its points."""
    search = pricing_for(problem)
    return isinstance(search, TuplePricing) or (
        isinstance(search, CornerPricing) and seconds(problem) < np.inf
    )


def settled(run: Executor, standing: Standing, tol: float) -> Standing:
    """With better bounds. Once the precise simplex has found the optimum, nothing is left to do but stop."""
    tol, gap = max(tol, ROUNDING_GAP), standing.gap(run.problem)
    if seconds(run.problem) == np.inf or (gap is not None and gap <= tol):
        return standing
    found = run.map(_settled, [Standing(standing.answer, standing.lower_bound)], tol)[0]
    return replace(
        standing, answer=found.answer, lower_bound=found.lower_bound, halt=found.halt or standing.halt
    )


def vertex(run: Executor, standing: Standing, tol: float) -> Standing | None:
    """A basic solution, even if the answer in hand is a little better. The state is its potentials.

    Its gap stays open if the LP is so degenerate that they are of no use.
    """
    bare = Standing(standing.answer, standing.lower_bound)
    return run.map(_vertex, [bare], max(tol, ROUNDING_GAP))[0]


def _vertex(context: Context, standing: Standing, tol: float) -> Standing | None:
    run, answer = InTask(context, context.problem), standing.answer
    standing = replace(standing, answer=replace(answer, objective=np.inf))
    found = generated(run, standing, *_tuples_of(run.problem, answer), tol, answer.objective, patient=False)
    if found.answer.objective == np.inf:
        return None
    return mapped_refs(found, lambda ref: context.put(**ref.load()))


def potentials(run: Executor, standing: Standing) -> tuple[np.ndarray, float] | None:
    """Optimal f and their bound, if column generation gets there."""
    bare, tuples = Standing(standing.answer), _tuples_of(run.problem, standing.answer)
    found = generated(run, bare, *tuples, POTENTIALS_GAP, standing.answer.objective)
    gap = found.gap(run.problem)
    return (found.state, found.lower_bound or 0.0) if gap is not None and gap <= POTENTIALS_GAP else None


def _settled(context: Context, standing: Standing, tol: float) -> Standing:
    problem, run = context.problem, InTask(context, context.problem)
    before = standing
    standing = generated(run, before, *_tuples_of(problem, before.answer), tol, before.answer.objective)
    if standing.lower_bound != before.lower_bound:
        standing = replace(standing, answer=standing.answer.found_by(routes.TUPLE_LP))
    gap = standing.gap(problem)
    if (gap is None or gap > tol) and _suits_precise(problem):
        answer, lower = _precisely(run, standing.answer)
        standing = replace(standing, answer=answer, halt="stalled").improved(lower=lower)
    return mapped_refs(replace(standing, state=None), lambda ref: context.put(**ref.load()))


def _suits_precise(problem: Problem) -> bool:
    """More digits are of no use where the gap is open because pricing may miss tuples."""
    search = pricing_for(problem)
    proves = search.is_exact or isinstance(search, TuplePricing)
    return len(problem.masses) <= PRECISE_ATOMS and proves and not problem.unbalanced


def _tuples_of(problem: Problem, answer: Answer) -> tuple[np.ndarray, np.ndarray]:
    """Tuples and rows that carry an answer's plans, and others that make up for its rounding."""
    place, used = _glued(problem, answer)
    if problem.unbalanced:
        return used, place if answer.rows is None else answer.rows[place]
    heavy = problem.starts[:-1] + [problem.masses[problem.span(m)].argmax() for m in range(problem.count)]
    # With each atom beside the heaviest of the others, and those together, any small error can be mended.
    spare = np.tile(heavy, (len(problem.masses), 1))
    spare[np.arange(len(spare)), problem.owner] = np.arange(len(spare))
    every = [np.arange(*problem.starts[m : m + 2]) for m in range(problem.count)]
    whole = precise.staircase(every, [problem.masses[atoms] for atoms in every])
    place = np.append(place, np.full(len(spare) + len(whole), answer.masses.argmax()))
    return np.concatenate([used, spare, whole]), place if answer.rows is None else answer.rows[place]


def _glued(problem: Problem, answer: Answer) -> tuple[np.ndarray, np.ndarray]:
    """Places in the answer's points, and tuples: on each row, the atoms that it serves, matched in order."""
    plans, size = [answer.plan(problem, m) for m in range(problem.count)], len(answer.masses)
    # In an unbalanced tuple, the atom -1 makes up the rest.
    for m, (row, atom, mass) in enumerate(plans if problem.unbalanced else ()):
        short = np.flatnonzero((rest := answer.masses - np.bincount(row, mass, size)) > 0)
        plans[m] = answers.joined((row, atom, mass), (short, np.full(len(short), -1), rest[short]))
    served = np.all([np.bincount(row, minlength=size) > 0 for row, _, _ in plans], axis=0)
    # A row begins with an event that moves every measure on. Each later event moves one to its next atom.
    events, atoms = [(np.flatnonzero(served), np.full(served.sum(), -1.0), np.full(served.sum(), -1))], []
    for m, (row, atom, mass) in enumerate(plans):
        order = np.flatnonzero(served[row])[np.argsort(row[served[row]], kind="stable")]
        row, before = row[order], np.cumsum(mass[order]) - mass[order]
        first = np.searchsorted(row, row)
        later = first < np.arange(len(row))
        events.append((row[later], (before - before[first])[later], np.full(later.sum(), m)))
        atoms.append(np.where(atom < 0, -1, atom + problem.starts[m])[order])
    place, level, mover = map(np.concatenate, zip(*events, strict=True))
    order = np.lexsort((level, place))
    moves = (np.cumsum((mover[order] == m) | (mover[order] < 0)) - 1 for m in range(problem.count))
    return place[order], np.stack([own[at] for own, at in zip(atoms, moves, strict=True)], axis=1)


def _table(whole: Block, rows: Support) -> np.ndarray:
    row, atom = np.indices((rows.size, len(whole.masses)), np.int32)
    return whole.costs(rows).at(row.ravel(), atom.ravel()).reshape(row.shape)


def _precisely(context: Context, best: Answer) -> tuple[Answer, float | None]:
    """From the rows of the best answer so far."""
    problem, whole = context.problem, Block(context.problem, (0, context.problem.count))
    listed, most = not problem.free, len(problem.masses)
    if listed and problem.rows.size * most <= WHOLE_ARCS:
        rows = problem.rows.subset(np.arange(problem.rows.size))
    else:
        rows = Support(best.points[:most], best.rows[:most] if listed and best.rows is not None else None)
    given = [m.masses[m.masses > 0] for m in map(problem.inputs.__getitem__, problem.kept)]
    orders = [spatial_order(problem.atoms[problem.span(m)]) for m in range(problem.count)]
    price = _listed if listed else _free
    with IN_SUPERLU, closing(precise.Simplex(given, orders, _table(whole, rows))) as simplex:
        while True:
            simplex.optimize(context.check)
            row, picks, mass, cost = simplex.solution()
            new, lower = price(context, whole, rows, simplex.potentials(), cost)
            if not new.size:
                break
            simplex.add_rows(_table(whole, new))
            both = None if rows.numbers is None else np.concatenate([rows.numbers, new.numbers])  # type: ignore[arg-type]
            rows = Support(np.concatenate([rows.points, new.points]), both)
    used, place = np.unique(row, return_inverse=True)
    rows = Support(rows.points[used], None if rows.numbers is None else rows.numbers[used])
    return of_tuples(context, rows, place, picks, mass).found_by(routes.PRECISE_LP), lower


def _listed(
    context: Context, whole: Block, rows: Support, f: np.ndarray, cost: float
) -> tuple[Support, float | None]:
    """The rows whose Φ may be negative, and the bound that holds if there are none."""
    problem = whole.problem
    prices = whole.costs(problem.rows).best_atoms(precision.raised(problem, f))[0][:, :, 0]
    floor = precision.lowered(problem, prices).sum(axis=0)
    floor[rows.numbers] = 0
    new = np.argsort(floor, kind="stable")[: min(len(f), np.count_nonzero(floor < 0))]
    return problem.rows.subset(new), cost * (1 - precision.relative_error(problem))


def _free(
    context: Context, whole: Block, rows: Support, f: np.ndarray, cost: float
) -> tuple[Support, float | None]:
    """The means of the tuples whose reduced cost may be negative. Boxes take over if those are too many."""
    problem, known = whole.problem, {point.tobytes() for point in rows.points}

    def unknown(points: np.ndarray, reduced: np.ndarray) -> Support:
        fresh = {
            x.tobytes(): x for x in points[np.argsort(reduced, kind="stable")] if x.tobytes() not in known
        }
        return Support(np.reshape(list(fresh.values())[: len(f)], (-1, problem.dimension)))

    searched = problem.dimension > 3 or np.log(problem.sizes).sum() <= np.log(MOST_TUPLES)
    for share, each in ((1.0, 4 * problem.count), (0.0, MOST_TIES)) if searched else ():
        found = tuples.cheap_tuples(problem, f, share, each, context.check)
        new = unknown(tuples.means(problem, found.tuples), found.reduced)
        if new.size or found.least is None:
            return new, None
    if searched and found.all_kept:
        # A mean is rounded, which costs its tuple the square of that.
        lower = cost * (1 - precision.relative_error(problem)) - precision.misplaced(problem)
        return new, lower
    if problem.dimension > 3:
        return new, None
    accuracy = BOX_ACCURACY * (cost or problem.scale or 1.0)
    prices = price_space(InTask(context, problem), discounted(problem, f, accuracy), accuracy, accuracy**0.5)
    return unknown(prices.entering, prices.reduced), prices.lower
