"""Feasible plans near the pattern's own: the upper bound."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from streambary.engine.executor import Context, Executor, Sums
from streambary.engine.solver import Answer
from streambary.kernels import flow
from streambary.kernels.arcs import Columns, merge
from streambary.methods.mam.blocks import Divided, Sparse, columns_of, flattened, regrouped, with_parts
from streambary.methods.mam.models import model_of
from streambary.methods.mam.state import State
from streambary.methods.rounding import answers, shares, unbalanced
from streambary.methods.rounding.answers import Entries, plan_task
from streambary.methods.rounding.target import Rounding
from streambary.problem.precision import STRAY
from streambary.problem.problem import Problem
from streambary.store.refs import Ref

# A repair leaves mass out where that loses under this share of ρ a unit, which is about what moving it would.
LOOSE_SHARE = 0.1

Use = Callable[[Context, Sparse, np.ndarray, Entries, Rounding], tuple[Any, Sums]]


def repaired(run: Executor, state: State, kind: type[Rounding]) -> Answer:
    model, problem = model_of(run.problem), run.problem
    target = target_for(problem, state, kind, model.chooses_rows and kind.thins, model.mass_noise)
    if not len(target.p):
        return unbalanced.nothing(problem)
    plans, sums = feasible(run, state.blocks, target, _kept)
    parts = [len(block.parts) for block in state.blocks] if len(plans) > len(state.blocks) else None
    if problem.unbalanced:
        return unbalanced.assemble(run, target.rows, target.p, state.bounds, plans, sums, parts)
    return answers.assemble(problem, target.rows, target.p, state.bounds, plans, sums, parts)


def made_feasible(run: Executor, state: State, kind: type[Rounding]) -> State:
    """With repaired plans for the pattern's own. Without such arcs, potentials grow without bound."""
    if not len((target := target_for(run.problem, state, kind)).p):
        return state
    return replace(state, blocks=with_parts(state.blocks, feasible(run, state.blocks, target, _merged)[0]))


def target_for(
    problem: Problem, state: State, kind: type[Rounding], thin: bool = False, noise: float = STRAY
) -> Rounding:
    """The allowed masses that are nearest to the state's."""
    p = model_of(problem).feasible(state.masses, state.rows)
    if problem.unbalanced:
        used = np.flatnonzero(p > 0)
        return unbalanced.Unbalanced(state.support, used, p[used], kind, LOOSE_SHARE * state.parameters.rho)
    prepared = not all(isinstance(block, Divided) for block in state.blocks)
    return kind(state.support, *answers.carried(p, thin, noise), prepared=prepared)


def feasible(run: Executor, blocks: list[Any], target: Rounding, use: Use) -> tuple[list[Any], Sums]:
    """Fold use(context, part, v, plans, target) over all parts, with feasible plans on `target.rows`."""
    divided, portions = [block for block in blocks if isinstance(block, Divided)], {}
    if divided:
        claims = regrouped(divided, run.map(_claim, flattened(divided), target))
        measures = [
            (b.span, [part.portion for part in b.parts], own) for b, own in zip(divided, claims, strict=True)
        ]
        del claims
        found = run.map(shares.shared, measures, target.rows, target.p)
        portions = {block.span[0]: own for block, own in zip(divided, found, strict=True)}
    items = [
        (part, block.v, share)
        for block in blocks
        for part, share in zip(block.parts, portions.get(block.span[0], [None]), strict=True)
    ]
    return run.fold(_feasible, items, target, use)


def _claim(context: Context, part: Sparse, target: Rounding) -> Ref:
    arcs = part.arcs.load()
    row = answers.places(target.used, target.every.size)[arcs["row"]]
    return shares.claim(context, part.block(context.problem), target.rows, row, arcs["plan"], arcs["f"])


def _feasible(
    context: Context, item: tuple[Sparse, Ref, Ref | None], target: Rounding, use: Use
) -> tuple[Any, Sums]:
    part, arcs, share = item[0], item[0].arcs.load(), item[2].load() if item[2] else None
    v, own = (item[1].load() if share else arcs)["v"], target.share(**share) if share else target
    row, atom, mass = own.plans(context, part.block(context.problem), columns_of(arcs), v, arcs["f"])
    del arcs, own
    return use(context, part, v, (share["row"][row] if share else row, atom, mass), target)


def _kept(
    context: Context, part: Sparse, v: np.ndarray, plans: Entries, target: Rounding
) -> tuple[Ref, Sums]:
    costs = part.block(context.problem).costs(target.rows)
    if context.problem.unbalanced:
        return unbalanced.plan_task(context, costs, plans, target.p)
    return plan_task(context, costs, plans, None if part.portion else target.p)


def _merged(
    context: Context, part: Sparse, v: np.ndarray, plans: Entries, target: Rounding
) -> tuple[Sparse, Sums]:
    (row, atom, mass), old, size = plans, part.arcs.load(), target.every.size
    ptr, order = flow.group(atom, len(old["f"]))
    new = Columns(ptr, target.used[row[order]].astype(np.uint32), mass[order])
    merged = merge(new, np.arange(size), old["ptr"], old["row"], np.empty((len(old["f"]), 0), np.int32), size)
    return replace(part, arcs=context.put(**old | merged._asdict())), ()
