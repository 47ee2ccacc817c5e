"""Feasible plans near the pattern's own: the upper bound."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streambary.engine.executor import Context, Executor, Sums
from streambary.engine.solver import Answer
from streambary.kernels import flow
from streambary.kernels.arcs import Columns, merge
from streambary.methods.mam.blocks import Sparse, columns_of
from streambary.methods.mam.models import model_of
from streambary.methods.mam.state import State
from streambary.methods.rounding import answers, unbalanced
from streambary.methods.rounding.answers import Entries
from streambary.methods.rounding.target import Rounding
from streambary.problem.precision import STRAY
from streambary.problem.problem import Problem
from streambary.store.refs import Arrays, Ref


def repaired(run: Executor, state: State, kind: type[Rounding]) -> Answer:
    model, problem = model_of(run.problem), run.problem
    target = target_for(problem, state, kind, model.chooses_rows and kind.thins, model.mass_noise)
    if not len(target.p):
        return unbalanced.nothing(problem)
    plans, sums = run.fold(_kept, state.blocks, target)
    if problem.unbalanced:
        return unbalanced.assemble(run, target.rows, target.p, state.bounds, plans, sums)
    return answers.assemble(problem, target.rows, target.p, state.bounds, plans, sums)


def made_feasible(run: Executor, state: State, kind: type[Rounding]) -> State:
    """With repaired plans for the pattern's own. Without such arcs, potentials grow without bound."""
    if not len((target := target_for(run.problem, state, kind)).p):
        return state
    return replace(state, blocks=run.map(_merged, state.blocks, target))


def target_for(
    problem: Problem, state: State, kind: type[Rounding], thin: bool = False, noise: float = STRAY
) -> Rounding:
    """The allowed masses that are nearest to the state's."""
    p = model_of(problem).feasible(state.masses, state.rows)
    if problem.unbalanced:
        used = np.flatnonzero(p > 0)
        return unbalanced.Unbalanced(state.support, used, p[used], kind, state.parameters.loose_margin)
    return kind(state.support, *answers.carried(p, thin, noise))


def _feasible(context: Context, sparse: Sparse, arcs: Arrays, target: Rounding) -> Entries:
    return target.plans(context, sparse.block(context.problem), columns_of(arcs), arcs["v"], arcs["f"])


def _kept(context: Context, sparse: Sparse, target: Rounding) -> tuple[Ref, Sums]:
    plans, costs = (
        _feasible(context, sparse, sparse.arcs.load(), target),
        sparse.block(context.problem).costs(target.rows),
    )
    return (unbalanced if context.problem.unbalanced else answers).plan_task(context, costs, plans, target.p)


def _merged(context: Context, sparse: Sparse, target: Rounding) -> Sparse:
    old = sparse.arcs.load()
    row, atom, mass = _feasible(context, sparse, old, target)
    merged = with_plans(old, (target.used[row], atom, mass), target.every.size)
    return replace(sparse, arcs=context.put(**old | merged._asdict()))


def with_plans(old: Arrays, plans: Entries, size: int) -> Columns:
    """The `old` arcs and those of some plans, over so many rows, with the masses of those plans."""
    (row, atom, mass), atoms = plans, len(old["f"])
    ptr, order = flow.group(atom, atoms)
    new = Columns(ptr, row[order].astype(np.uint32), mass[order])
    return merge(new, np.arange(size), old["ptr"], old["row"], np.empty((atoms, 0), np.int32), size)
