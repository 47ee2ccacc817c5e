"""The three stages of a round: rebuild the pattern, take steps on it, and restart."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from streambary import work
from streambary.engine.executor import Executor, Sums
from streambary.engine.lockstep import Pool
from streambary.engine.solver import Standing
from streambary.methods import constants as K
from streambary.methods.certify.duals import total_price
from streambary.methods.working_set import iterate, parts, pattern, repair, rows, stepping
from streambary.methods.working_set.blocks import Divided, by_kind, flattened, with_parts
from streambary.methods.working_set.correction import smooth_correction
from streambary.methods.working_set.hierarchy import Hierarchy
from streambary.methods.working_set.models import model_of
from streambary.methods.working_set.pattern import Renewal
from streambary.methods.working_set.scales import Scales
from streambary.methods.working_set.state import State, steered
from streambary.methods.working_set.stepping import Pooling
from streambary.problem.levels import at_depth
from streambary.problem.problem import Problem


def rebuild(run: Executor, standing: Standing, scales: Scales, hierarchy: Hierarchy) -> Standing:
    """Choose the rows, correct the potentials, and add each row's and each atom's cheapest arcs."""
    state: State = standing.state
    level, model, steering = _level(run, state), model_of(run.problem), state.steering
    margins, complete = scales.margins(standing), scales.keeps_all_arcs(state)
    if scales.has_levels and not complete and K.INFEASIBLE < steering.residual < np.inf:
        state, steering = repair.made_feasible(level, state), replace(steering, gain=0.0)
    loaded = np.flatnonzero((state.average > 0) | model.keeps_all_rows)
    move = (
        rows.moves(level, state, loaded, margins.resolution)
        if rows.drift(run.problem, level.problem)
        else None
    )
    new, place = rows.following(level.problem, state, loaded, move, margins.resolution, complete)
    moved = np.full(len(state.points), -1)
    moved[loaded] = place[: len(loaded)]
    run.expect(hierarchy.needs_of(state, new.size))
    corrects = scales.has_levels and not hierarchy.curved and steering.rounds and steering.gain
    renewal = Renewal(
        rows=new,
        moved=moved,
        old=None if move is None else state.support,
        correction=smooth_correction(run, state, steering.gain) if corrects else None,
        margins=margins,
        rho=steering.rho,
        precise=scales.needs_doubles(standing, margins.resolution),
        complete=complete,
        slack=steering.slack,
    )
    blocks, (pooled, total, bias, arcs), seams = _rebuilt(level, state.blocks, renewal)
    # A row that enters far from any use would take the digits of its columns.
    most = run.problem.count * renewal.dearest if model.potentials_cancel else np.inf
    pooling = Pooling(
        total.astype(pooled.dtype), (bias / steering.rho).clip(-most, most).astype(pooled.dtype)
    )
    state = replace(
        state,
        blocks=blocks,
        points=new.points,
        rows=new.numbers,
        pooling=pooling,
        entering=None,
        arcs=arcs,
        done=0,
    )
    average = _pool(level.problem, state)(np.concatenate([pooled, *seams]))
    state = replace(state, average=average, length=hierarchy.round_length(state))
    return steered(replace(standing, state=state), steps=state.steering.steps + state.length)


def take_steps(run: Executor, standing: Standing, most: int) -> Standing:
    state: State = standing.state
    level, count = _level(run, state), min(state.length - state.done, most, max(1, K.STEP_ARCS // state.arcs))
    steps, moving = range(state.done, state.done + count), flattened(state.blocks)
    pool, loads = _pool(level.problem, state), [part.arcs.nbytes for part in moving]
    moving, average = level.lockstep(stepping.Stepping, moving, state.average, pool, steps, loads)
    work.add(work.STEPS, count * state.arcs)
    state = replace(state, blocks=with_parts(state.blocks, moving), average=average, done=steps.stop)
    return replace(standing, state=state, iterations=standing.iterations + count, notes={})


def restart(run: Executor, standing: Standing, scales: Scales) -> Standing:
    """Read the plans, the potentials and the residuals off the iterate."""
    state: State = standing.state
    level, shared = _level(run, state), (state.average, state.steering.rho, scales.margins(standing))
    blocks, sums = by_kind(
        state.blocks,
        lambda whole: level.fold(stepping.settle, whole, *shared),
        lambda divided: parts.settle(level, divided, *shared),
    )
    mass, residuals = stepping.Totals(*sums).read(model_of(level.problem), state.rows, scales.noise(state))
    steering = state.steering.after_round(residuals.residual)
    state = replace(state, blocks=blocks, average=mass, pooling=None, steering=steering)
    if not state.depth:
        state = replace(state, residuals=residuals)
    elif rows.priced_when_coarse(level.problem):
        price = total_price(level, state.bounds, iterate.gathered_potentials(level, state))
        state = replace(state, entering=np.flatnonzero(price < 0))
    return replace(standing, state=state)


def _level(run: Executor, state: State) -> Executor:
    return run.viewing(partial(at_depth, state.depth))


def _pool(problem: Problem, state: State) -> Pool:
    assert state.pooling
    return partial(state.pooling.average, model_of(problem).projection(state.rows, state.pooling.total))


def _rebuilt(run: Executor, blocks: list[Any], renewal: Renewal) -> tuple[list[Any], Sums, list[np.ndarray]]:
    seams: list[np.ndarray] = []

    def in_parts(divided: list[Divided]) -> tuple[list[Divided], Sums]:
        found, sums, own = parts.rebuild(run, divided, renewal)
        seams.append(own)
        return found, sums

    return *by_kind(blocks, lambda whole: run.fold(pattern.rebuild, whole, renewal), in_parts), seams
