"""The stages of a round: update the pattern, pack it, take steps on it, and restart."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from streambary import work
from streambary.engine.executor import Executor
from streambary.engine.solver import Standing
from streambary.kernels.slices import RANGE
from streambary.methods.mam import centroids, packing, parts, pattern, repair, restart, rows, step
from streambary.methods.mam.blocks import by_kind, flattened, with_parts
from streambary.methods.mam.lattice import box_rows, lattices_over
from streambary.methods.mam.models import NO_LIMITS, model_of
from streambary.methods.mam.multilevel.hierarchy import Hierarchy
from streambary.methods.mam.packing import Packing
from streambary.methods.mam.pattern import Margins, PatternUpdate
from streambary.methods.mam.scales import Scales
from streambary.methods.mam.state import State, TiledState
from streambary.methods.mam.tiles import repair as tile_repair, steps as tile_steps, update as tile_update
from streambary.methods.mam.step import Round
from streambary.methods.mam.weights import typical_weight
from streambary.problem.levels import at_depth
from streambary.problem.problem import BY_KL
from streambary.problem.support import Support

# Arc visits between two chances to stop: about half a second.
STEP_ARCS = 300_000_000


def begin(run: Executor, standing: Standing, scales: Scales, hierarchy: Hierarchy) -> Standing:
    margins = scales.margins(standing)
    if isinstance(standing.state, TiledState):
        return replace(standing, state=_begun_in_tiles(run, standing.state, margins, hierarchy))
    state, potential_sum = _updated(run, standing.state, margins, hierarchy)
    return replace(standing, state=_packed(_level(run, state), state, potential_sum, margins, hierarchy))


def _begun_in_tiles(run, state, margins, hierarchy):
    level, geometry, tiles, parameters = _level(run, state), hierarchy.geometry, state.tiles, state.parameters
    if parameters.may_be_infeasible:
        tiles = tile_repair.made_feasible(level, tiles, repair.LOOSE_SHARE * parameters.rho)
    tiles, moved, v = tile_update.with_rows(level, tiles, tile_update.Choice(state.tiling, state.depth, margins), geometry.rows_move(state.depth))
    size = sum(tile.size for tile in tiles)
    run.expect(hierarchy.needs_of(state, size))
    tiles, arcs = tile_update.with_arcs(level, tiles, moved, v, margins)
    del moved, v
    corners = np.concatenate(level.map(_corners, tiles))
    chart, spacing = geometry.chart(corners, state.depth)
    most = box_rows(size, level.problem.sizes.mean(), level.problem.dimension)
    step_size = parameters.step_size if most or BY_KL in level.problem.features else 1.0
    setting = tile_steps.Setting(size, corners.min(axis=0), chart.length, most, spacing, parameters.rho, margins.margin, step_size)
    tiles, value = tile_steps.packed(level, tiles, setting)
    own = Round(value[:0], NO_LIMITS, value, parameters.round_length)
    parameters = replace(parameters, steps=parameters.steps + own.length)
    return replace(state, tiles=tiles, parameters=parameters, phase="stepping", round=own, arcs=arcs)


def _corners(context, tile):
    return Support(tile.rows.load()["points"]).corners


def _updated(run: Executor, state: State, margins: Margins, hierarchy: Hierarchy) -> tuple[State, np.ndarray]:
    """Choose the rows, and add each row's and each atom's cheapest arcs. Also Σ_m ψ(v^m)."""
    level, geometry = _level(run, state), hierarchy.geometry
    if geometry.has_levels and state.parameters.may_be_infeasible:
        state = repair.made_feasible(level, state, geometry.rounding)
    loaded, move = rows.staying(run.problem, state.masses, state.entering, state.depth), None
    if geometry.rows_move(state.depth):
        sums = level.fold(centroids.mean_displacements, state.blocks, state.support, loaded)[1]
        move = rows.moves(*sums, margins.resolution)
    kept = Support(state.points.take(loaded, axis=0), None if state.rows is None else state.rows[loaded])
    new, place = rows.following(level.problem, level.problem.support, kept, move, state.entering, margins.resolution)
    moved = np.full(len(state.points), -1)
    moved[loaded] = place[: len(loaded)]
    run.expect(hierarchy.needs_of(state, new.size))
    update = PatternUpdate(new, moved, None if move is None else state.support, margins)
    blocks, (potential_sum, arcs) = by_kind(
        state.blocks,
        lambda whole: level.fold(pattern.update, whole, update),
        lambda divided: parts.update(level, divided, update),
    )
    masses = np.bincount(moved[loaded], state.masses[loaded], new.size)
    state = replace(state, blocks=blocks, points=new.points, rows=new.numbers, masses=masses)
    return replace(state, entering=None, arcs=arcs), potential_sum


def _packed(
    level: Executor, state: State, potential_sum: np.ndarray, margins: Margins, hierarchy: Hierarchy
) -> State:
    model, parameters = model_of(level.problem), state.parameters
    chart, spacing = hierarchy.geometry.chart(state.points, state.depth)
    lattices = lattices_over(chart, level.problem.sizes.mean())
    row, limits = (
        np.argsort(lattices.place) if model.projects else None,
        model.limits(state.masses, state.rows),
    )
    shared = Packing(
        rows=state.support,
        count=len(state.points),
        masses=state.masses,
        chart=chart,
        spacing=spacing,
        lattices=lattices,
        surplus=potential_sum if model.potentials_cancel else None,
        bias=potential_sum[row] / parameters.rho if model.projects else None,
        rho=parameters.rho,
        margin=margins.margin,
        # Without lattices and KL's tangents the step is MAM's own, whose full size always converges.
        step_size=parameters.step_size if len(lattices.width) or BY_KL in level.problem.features else 1.0,
        penalty=parameters.penalty,
    )
    blocks, (shares,) = by_kind(
        state.blocks,
        lambda whole: level.fold(packing.pack, whole, shared),
        lambda divided: parts.pack(level, divided, shared),
    )
    inverse = np.ones(lattices.cells + 1 + sum(block.parts[0].seams for block in blocks), np.float32)
    inverse[: lattices.cells] = model.inverse(shares)
    if limits is not None:
        limits = (
            (limits[:, row] / typical_weight(level.problem)).clip(-RANGE, RANGE).astype(np.float32, order="C")
        )
    own = Round(
        inverse, NO_LIMITS if limits is None else limits, np.zeros_like(inverse), parameters.round_length
    )
    parameters = replace(parameters, steps=parameters.steps + own.length)
    return replace(state, blocks=blocks, parameters=parameters, phase="stepping", round=own)


def take_steps(run: Executor, standing: Standing, most: int) -> Standing:
    state: State = standing.state
    level, own = _level(run, state), state.round
    assert own
    count = min(own.length - own.done, most, max(1, run.machines * STEP_ARCS // max(state.arcs, 1)))
    if isinstance(state, TiledState):
        tiles, average = tile_steps.stepped(level, state.tiles, own.average, range(own.done, own.done + count))
        work.add(work.STEPS, count * state.arcs)
        state = replace(state, tiles=tiles, round=replace(own, average=average, done=own.done + count))
        return replace(standing, state=state, iterations=standing.iterations + count, notes={})
    packed = flattened(state.blocks)
    project = model_of(level.problem).projection(state.masses, own.inverse, typical_weight(level.problem))
    operands = [step.Operands.of(part) for part in packed]
    if len(packed) == 1 and not project and count:
        ((operands[0], average),) = level.map(step.alone, operands, own, count)
    else:
        pool, steps = (
            partial(step.average, own.inverse, own.limits, project),
            range(own.done, own.done + count),
        )
        operands, average = level.lockstep(
            step.Stepping, operands, own.average, pool, steps, [part.load for part in packed]
        )
    packed = [replace(part, iterate=moved.iterate) for part, moved in zip(packed, operands, strict=True)]
    work.add(work.STEPS, count * state.arcs)
    own = replace(own, average=average, done=own.done + count)
    state = replace(state, blocks=with_parts(state.blocks, packed), round=own)
    return replace(standing, state=state, iterations=standing.iterations + count, notes={})


def end(run: Executor, standing: Standing, scales: Scales, hierarchy: Hierarchy) -> Standing:
    """Restart. A coarse level has no bounds of its own, so it only retunes ρ and prices its rows."""
    state: State = standing.state
    assert state.round
    level, shared = (
        _level(run, state),
        (state.round.average, state.parameters.rho, scales.margins(standing).margin),
    )
    if isinstance(state, TiledState):
        tiles, residuals, step_size = tile_steps.restarted(level, state.tiles, *shared, scales.noise(state))
        state = replace(state, tiles=tiles)
    else:
        blocks, sums = by_kind(
            state.blocks,
            lambda whole: level.fold(restart.restart, whole, *shared),
            lambda divided: parts.restarted(level, divided, *shared),
        )
        totals = restart.Totals(*sums)
        masses, residuals = totals.read(model_of(level.problem), state.rows, scales.noise(state))
        state, step_size = replace(state, blocks=blocks, masses=masses), totals.step_size
    parameters = state.parameters.after_round(residuals.residual, min(step_size, state.parameters.step_size))
    state = replace(state, parameters=parameters, round=None)
    if not state.depth:
        return replace(standing, state=replace(state, phase="restarted", residuals=residuals))
    state = replace(state, phase="certified", parameters=parameters.retuned(residuals))
    state = hierarchy.geometry.priced(level, state)
    return replace(standing, state=state)


def _level(run: Executor, state: State) -> Executor:
    return run.viewing(partial(at_depth, state.depth))
