"""The start of a round: its rows, the smooth correction, and the pattern of arcs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from streambary.methods.working_set import constants as K
from streambary.methods.working_set import parts, pattern, pricing, repair
from streambary.methods.working_set.blocks import Divided, by_kind
from streambary.methods.working_set.correction import smooth_correction
from streambary.methods.working_set.pattern import Pooling, Renewal, Scales
from streambary.methods.working_set.state import State
from streambary.problem.levels import at_depth, has_levels
from streambary.problem.problem import Problem
from streambary.problem.regions import Pinned
from streambary.problem.support import Support
from streambary.runtime.executor import Executor, Sums


def keeps_all_rows(problem: Problem) -> bool:
    """With γ or a constraint, a row without mass has potentials that matter, so none is left out."""
    return problem.gamma is not None or not isinstance(problem.region, Pinned | None)


def keeps_all_arcs(problem: Problem) -> bool:
    few = problem.support is not None and problem.support.size * len(problem.masses) <= K.FULL_PATTERN
    return few and problem.cost.reach == np.inf


def pool(problem: Problem, state: State) -> Callable[[np.ndarray], np.ndarray]:
    """How the blocks' pooled sums become p, during a round."""
    assert state.pooling
    region = problem.region
    if isinstance(region, Pinned):
        region = Pinned(region.masses[state.rows].astype(state.pooling.total.dtype))
    return partial(state.pooling.average, region)


def renewed(
    run: Executor, state: State, scales: Scales, precise: bool, expect: Callable[[int], None]
) -> State:
    """A settled state, ready to step. expect(rows) is told before the pattern is built."""
    level, steering = run.viewing(partial(at_depth, state.depth)), state.steering
    complete = not state.depth and keeps_all_arcs(run.problem)
    if has_levels(run.problem) and not complete and K.INFEASIBLE < steering.residual < np.inf:
        state, steering = repair.made_feasible(level, state), replace(steering, gain=0.0)
    loaded = np.flatnonzero((state.average > 0) | keeps_all_rows(run.problem))
    move = _moves(level, state, loaded, scales.resolution) if _drifts(run.problem, level.problem) else None
    rows, place = _next_rows(level.problem, state, loaded, move, scales.resolution)
    moved = np.full(len(state.points), -1)
    moved[loaded] = place[: len(loaded)]
    expect(rows.size)
    corrects = has_levels(run.problem) and steering.rounds and steering.gain
    renewal = Renewal(
        rows,
        moved,
        None if move is None else state.support,
        smooth_correction(run, state, steering.gain) if corrects else None,
        scales,
        steering.rho,
        precise,
        complete,
        steering.slack,
    )
    blocks, (pooled, total, bias, arcs), seams = _rebuilt(level, state.blocks, renewal)
    # A row that enters far from any use would take the digits of its columns. γ and constraints need all.
    most = (
        np.inf
        if run.problem.region or run.problem.gamma is not None
        else run.problem.count * (K.DEAREST_PRECISE if precise else K.DEAREST)
    )
    pooling = Pooling(
        total.astype(pooled.dtype), (bias / steering.rho).clip(-most, most).astype(pooled.dtype)
    )
    new = replace(
        state,
        blocks=blocks,
        points=rows.points,
        rows=rows.numbers,
        pooling=pooling,
        entering=None,
        arcs=arcs,
        done=0,
    )
    return replace(new, average=pool(level.problem, new)(np.concatenate([pooled, *seams])))


def _rebuilt(run: Executor, blocks: list[Any], renewal: Renewal) -> tuple[list[Any], Sums, list[np.ndarray]]:
    seams: list[np.ndarray] = []

    def in_parts(divided: list[Divided]) -> tuple[list[Divided], Sums]:
        found, sums, own = parts.rebuild(run, divided, renewal)
        seams.append(own)
        return found, sums

    return *by_kind(blocks, lambda whole: run.fold(pattern.rebuild, whole, renewal), in_parts), seams


def _drifts(finest: Problem, problem: Problem) -> bool:
    """Whether rows follow their atoms: free ones, and on coarse levels those that no pricing finds."""
    if not has_levels(finest) or problem.region:
        return False
    return problem.support is None or not (problem is finest or priced_when_coarse(problem))


def priced_when_coarse(problem: Problem) -> bool:
    """Only grids have a support as coarse as their atoms."""
    return bool(problem.grid and problem.support and problem.support.grid and not problem.region)


def _moves(run: Executor, state: State, loaded: np.ndarray, resolution: float) -> np.ndarray:
    """The way from each loaded row to its atoms' mean, as in Lloyd's algorithm."""
    move: np.ndarray = run.fold(pattern.pull, state.blocks, state.support, loaded)[1][0]
    move[(move**2).sum(axis=1) < K.LEAST_MOVE * resolution] = 0
    return move


def _next_rows(
    problem: Problem, state: State, loaded: np.ndarray, move: np.ndarray | None, resolution: float
) -> tuple[Support, np.ndarray]:
    """The loaded rows and those that enter, each once, and their places in that."""
    points = state.points[loaded] if move is None else state.points[loaded] + move
    if problem.support is None:
        points = points if state.entering is None else np.concatenate([points, state.entering])
        first, place = Support(pricing.point_keys(problem, points, resolution)).distinct()
        return Support(points[first]), place
    assert state.rows is not None
    entering = np.zeros(0, int) if state.entering is None or problem.region else state.entering
    if not state.depth and keeps_all_arcs(problem) and not isinstance(problem.region, Pinned):
        entering = np.arange(problem.support.size)
    current = state.rows[loaded] if move is None else problem.support.nearest(points)
    return listed_once(problem.support, np.concatenate([current, entering]))


def listed_once(support: Support, numbers: np.ndarray) -> tuple[Support, np.ndarray]:
    """The rows with these numbers in order, and each number's place among them."""
    first = numbers.min()
    wanted = np.zeros(numbers.max() - first + 1, bool)
    wanted[numbers - first] = True
    return support.subset(first + np.flatnonzero(wanted)), (np.cumsum(wanted, dtype=np.int32) - 1)[
        numbers - first
    ]
