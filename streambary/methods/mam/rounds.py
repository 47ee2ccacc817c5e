"""The stages of a round: update the pattern and pack it, take steps on it, and restart."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from streambary import work
from streambary.engine.executor import Executor
from streambary.engine.solver import Standing
from streambary.methods.mam.hierarchy import Hierarchy
from streambary.methods.mam.parameters import SHORTEST_ROUND
from streambary.methods.mam.scales import Scales
from streambary.methods.mam.state import Pattern
from streambary.problem.levels import at_depth

# Arc visits between two chances to stop: about half a second. A large pattern takes as many steps as a
# level's first round has, since its other stages last that long, and opening it costs several steps.
STEP_ARCS, LEAST_STEPS = 300_000_000, SHORTEST_ROUND // 2


def begin(run: Executor, standing: Standing, scales: Scales, hierarchy: Hierarchy) -> Standing:
    old: Pattern = standing.state
    state = hierarchy.layout(old).begun(
        _level(run, old),
        old,
        scales.margins(standing),
        lambda rows: run.expect(hierarchy.needs_of(old, rows)),
    )
    parameters = replace(old.parameters, steps=old.parameters.steps + state.round.length)
    return replace(standing, state=replace(state, parameters=parameters, phase="stepping"))


def take_steps(run: Executor, standing: Standing, most: int, hierarchy: Hierarchy) -> Standing:
    state: Pattern = standing.state
    assert state.round
    run.expect(hierarchy.needs_of(state, state.size))
    done, length = state.round.done, state.round.length
    count = min(length - done, most, max(LEAST_STEPS, run.machines * STEP_ARCS // max(state.arcs, 1)))
    moved = hierarchy.layout(state).stepped(_level(run, state), state, range(done, done + count))
    work.add(work.STEPS, count * state.arcs)
    state = replace(moved, round=replace(moved.round, done=done + count))
    return replace(standing, state=state, iterations=standing.iterations + count, notes={})


def end(run: Executor, standing: Standing, scales: Scales, hierarchy: Hierarchy) -> Standing:
    """Restart. A coarse level has no bounds of its own, so it only retunes ρ and prices its rows."""
    state: Pattern = standing.state
    level, how = _level(run, state), state.parameters.restart(scales.margins(standing).margin)
    state, residuals, step_size = hierarchy.layout(state).restarted(level, state, how, scales.noise(state))
    parameters = state.parameters.after_round(residuals.residual, step_size)
    state = replace(state, parameters=parameters, round=None)
    if not state.depth:
        return replace(standing, state=replace(state, phase="restarted", residuals=residuals))
    state = replace(state, phase="certified", parameters=parameters.retuned(residuals))
    return replace(standing, state=hierarchy.priced(level, state))


def _level(run: Executor, state: Pattern) -> Executor:
    return run.viewing(partial(at_depth, state.depth))
