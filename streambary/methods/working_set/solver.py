"""Rounds of MAM on a sparse pattern, from coarse levels to fine, with pricing and repair between them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from streambary.methods import direct, rounding, settling, unbalanced
from streambary.methods.base import Answer, Goal, Solver, Standing, Theta, dot, offer
from streambary.methods.duals import proven, total_price
from streambary.methods.rough import rough_barycenter
from streambary.methods.tuning import first_rho
from streambary.methods.working_set import constants as K
from streambary.methods.working_set import (
    crossover,
    lifting,
    parts,
    pattern,
    pricing,
    refinement,
    renewal,
    repair,
    sizing,
)
from streambary.methods.working_set.blocks import Moving, by_kind, flattened, joined_f, with_parts
from streambary.methods.working_set.legacy import OldState
from streambary.methods.working_set.pattern import Readings, Scales
from streambary.methods.working_set.state import State
from streambary.methods.working_set.steering import Steering
from streambary.problem.block import Division, locate, split
from streambary.problem.levels import at_depth, has_levels, levels
from streambary.problem.problem import Problem
from streambary.runtime.executor import Executor, InTask, Site
from streambary.runtime.memory import Needs
from streambary.runtime.refs import mapped_refs


class WorkingSet(Solver):
    def __init__(self, problem: Problem, block_size: int | None) -> None:
        super().__init__(problem)
        self.block_size, self.levelled = block_size, has_levels(problem)
        self.listed = problem.support.size if problem.support else 0
        self.exact = bool(self.listed) or problem.dimension <= 3
        self.rows = sizing.expected_rows(problem)
        self.division = sizing.division(problem, self.rows, block_size)
        self.bounds = self.division.bounds

    def needs(self) -> Needs:
        return sizing.needs(self.problem, self.division, self.rows)

    def needs_for(self, tol: float) -> Needs:
        tiled = self.levelled and lifting.by_tiles(self.problem)
        if not (depth := sizing.last_depth(self.problem, tol) if tiled else 0):
            return self.needs()
        level = at_depth(depth, self.problem)
        return sizing.needs(level, self._division(depth), sizing.first_rows(level)).at_least(
            self.first_needs()
        )

    def first_needs(self) -> Needs:
        if self.levelled and lifting.by_tiles(self.problem):
            return sizing.tiled_needs(self.problem)
        return sizing.needs(self.problem, self.division, sizing.first_rows(self.problem), not self.levelled)

    def _needs(self, state: State, rows: int) -> Needs:
        """A coarse level must leave room for lifting its answer."""
        own = sizing.needs(at_depth(state.depth, self.problem), state.division, rows)
        return own.at_least(self.first_needs()) if state.depth else own

    def start(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        if not self.levelled:
            return self._start_rough(run, standing)
        (state,) = run.map(_coarse_start, [standing], self.block_size)
        standing = replace(standing, state=state)
        return standing if self._too_early(state) else self._lifted(run, standing)

    def step(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        standing = self._advanced(run, upgraded(run, standing), goal)
        if not self._settling_due(standing):
            return standing
        steering = replace(standing.state.steering, settled=standing.iterations)
        return settling.settled(
            run, replace(standing, state=replace(standing.state, steering=steering)), goal.tol
        )

    def _settling_due(self, standing: Standing) -> bool:
        """After a certified round, if the run has stalled or has taken as long as settling would."""
        state, iterations = standing.state, standing.iterations
        if "dist_B" not in standing.notes:
            return False
        spent = state.steering.steps * (K.STEP_SECONDS + K.ARC_SECONDS * state.arcs)
        slow = spent >= settling.seconds(self.problem) and iterations >= K.SETTLING_FROM
        return bool(standing.halt) or (slow and iterations >= K.SETTLING_SPACING * state.steering.settled)

    def _advanced(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        state: State = standing.state
        if state.readings:
            return self._certified(run, standing, goal.tol)
        if state.depth and self._level_solved(state):
            if self._lift_due(standing, goal.tol):
                return self._lifted(run, standing)
            self._expect_finer(run, state)
            return replace(standing, state=self._refined(run, state))
        if state.depth:  # A round is several folds, which on a small level are not worth a round trip each.
            seconds = K.ATOM_SECONDS * len(at_depth(state.depth, self.problem).masses)
            bare = replace(standing, answer=Answer(np.empty(0), np.empty(0), standing.answer.objective))
            return replace(run.together(_round, seconds, self.block_size, bare, goal), answer=standing.answer)
        return self._round(run, standing, goal)

    def finish(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        closed = upgraded(run, standing)
        state: State = closed.state
        if state.pooling or state.readings:
            closed = self._certified(run, self._settled(run, closed) if state.pooling else closed, np.inf)
        elif not state.depth and state.steering.repaired != standing.iterations and self.problem.equal_masses:
            closed = self._repaired(run, closed, np.inf)[0]
        if state.depth and (state.pooling or state.depth < state.lifted):
            closed = self._lifted(run, closed)
        return replace(closed, state=standing.state, halt=None)

    # Levels

    def _refined(self, run: Executor, state: State, least: float = K.LEAST_ARC) -> State:
        state = refinement.refined(run, state, self._division(state.depth - 1), least)
        wide = self._cheaper(state.depth) >= K.WIDE_FROM
        return replace(state, steering=replace(state.steering, caution=int(wide)))

    def _expect_finer(self, run: Executor, state: State) -> None:
        fine, rows = at_depth(state.depth - 1, self.problem), len(state.points) << self.problem.dimension
        division = self._division(state.depth - 1)
        run.expect(sizing.needs(fine, division, min(rows, sizing.first_rows(fine)), stepping=False))

    def _division(self, depth: int) -> Division:
        level = at_depth(depth, self.problem)
        return sizing.division(level, int(level.sizes.max()), self.block_size) if depth else self.division

    def _effort(self, depth: int) -> float:
        """How many times the work of the level below the finest a coarse level gets, for each atom."""
        atoms = len(at_depth(depth, self.problem).masses)
        return min((len(self.problem.masses) / atoms) ** 0.5, max(1, atoms / K.EFFORT_ATOMS) ** 0.5, K.EFFORT)

    def _level_solved(self, state: State) -> bool:
        """After some rounds, and more while the plans disagree, since the next level would inherit that."""
        steering, atoms = state.steering, len(self.problem.masses)
        if state.pooling or state.depth == len(levels(self.problem)) - 1:
            return not state.pooling
        least, cheaper = int(K.LEVEL_ROUNDS * self._effort(state.depth) ** 0.5), self._cheaper(state.depth)
        agreed = steering.residual <= K.LEVEL_RESIDUAL / min(cheaper**0.5, K.EFFORT)
        more = 0 if agreed or atoms <= K.START_ATOMS else min(int(cheaper), K.MORE_ROUNDS)
        return steering.rounds >= least + more

    def _cheaper(self, depth: int) -> float:
        """How many times the finest level has the atoms of this one."""
        return len(self.problem.masses) / len(at_depth(depth, self.problem).masses)

    def _too_early(self, state: State) -> bool:
        """Whether the next level costs less to solve than this one does to lift."""
        return state.depth > 1 and self._cheaper(state.depth - 1) >= 1 / K.START_SHARE

    def _lift_due(self, standing: Standing, tol: float) -> bool:
        """For the first answer, and if it may meet `tol`: the gap falls as the spacing does."""
        state, hierarchy = standing.state, levels(self.problem)
        if state.lifted == len(hierarchy):
            return not self._too_early(state)
        now, then = hierarchy[state.depth].spacing, hierarchy[state.lifted].spacing
        return state.depth < state.lifted and (standing.gap(self.problem) or 0.0) * now <= tol * then

    def _lifted(self, run: Executor, standing: Standing) -> Standing:
        """Both bounds from a settled level, which is refined to the finest without steps."""
        state = coarse = replace(standing.state, lifted=standing.state.depth)
        if lifting.by_tiles(self.problem):
            standing = replace(standing, state=coarse).improved(lifting.answer(run, state))
            offer(standing.answer)
            resolution = min(self._resolution(standing), levels(self.problem)[state.depth].spacing)
            return standing.improved(
                lower=lifting.lower_bound(run, state, resolution) if resolution else None
            )
        while state.depth:
            state = self._refined(run, state, K.LEAST_LIFTED_ARC if coarse.depth > 1 else K.LEAST_ARC)
        fine = replace(standing, state=state).improved(repair.repaired(run, state, by_cuts=True))
        offer(fine.answer)
        if fine.gap(self.problem):
            resolution = min(self._resolution(fine), levels(self.problem)[coarse.depth].spacing or np.inf)
            fine = self._priced(run, fine, _gathered_f(run, state), resolution)
        return replace(fine, state=coarse) if coarse.depth > 1 else fine

    def _start_rough(self, run: Executor, standing: Standing) -> Standing:
        problem, bounds, everywhere = self.problem, self.bounds, renewal.keeps_all_rows(self.problem)
        rough = rough_barycenter(run, bounds)
        items = list(zip(split(problem, bounds, rough.f), rough.plans, strict=True))
        rows = problem.rows.subset(np.arange(self.listed)) if everywhere else rough.rows
        place = np.asarray(rough.rows.numbers if everywhere else np.arange(rows.size))
        blocks = run.viewing(Problem.softened).map(pattern.first_pattern, items, rows, place)
        steering = Steering(K.ROUGH_RHO * first_rho(problem) * self._weight(), slack=self._first_slack())
        masses = np.bincount(place, rough.masses, rows.size)
        state = State(bounds, blocks, rows.points, rows.numbers, masses, steering)
        standing = replace(standing, state=state).improved(
            rough.answer(run, bounds) or repair.repaired(run, state, by_cuts=False)
        )
        if not self.exact:
            standing = standing.improved(lower=direct.pairwise_bound(run))
        done = standing.gap(problem) == 0 or problem.gamma is not None or not self.exact
        return standing if done else self._priced(run, standing, rough.f, self._resolution(standing))

    # Rounds

    def _round(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        """Start a round or go on with it, and close it if it is complete."""
        state: State = standing.state if standing.state.pooling else self._renewed(run, standing)
        if not standing.state.pooling and state.arcs > K.LARGE_ARCS:  # So that the old pattern is let go.
            return replace(standing, state=state)
        run.expect(self._needs(state, len(state.points)))  # The round may have come from a store.
        level = run.viewing(partial(at_depth, state.depth))
        count = min(state.length - state.done, goal.iterations, max(1, K.STEP_ARCS // state.arcs))
        steps, moving = range(state.done, state.done + count), flattened(state.blocks)
        pool, loads = renewal.pool(level.problem, state), [part.arcs.nbytes for part in moving]
        moving, average = level.lockstep(pattern.Stepping, moving, state.average, pool, steps, loads)
        state = replace(state, blocks=with_parts(state.blocks, moving), average=average, done=steps.stop)
        standing = replace(standing, state=state, iterations=standing.iterations + count, notes={})
        if state.done < state.length:
            return standing
        standing = self._settled(run, standing)
        return standing if state.arcs > K.LARGE_ARCS else self._certified(run, standing, goal.tol)

    def _renewed(self, run: Executor, standing: Standing) -> State:
        state, scales = standing.state, self._scales(standing)
        tight = scales.resolution < K.SINGLE_PRECISION * max(standing.answer.objective, self.problem.scale)
        precise = not state.depth and (tight or state.steering.idle > K.BRIEF_PATIENCE)

        def expect(rows: int) -> None:
            run.expect(self._needs(state, rows))

        state = renewal.renewed(run, state, scales, precise, expect)
        length = state.steering.round_length(state.arcs)
        if state.depth:
            length = int(K.LEVEL_STEPS * self._effort(state.depth) ** 0.75)
        return replace(
            state, length=length, steering=replace(state.steering, steps=state.steering.steps + length)
        )

    def _settled(self, run: Executor, standing: Standing) -> Standing:
        """Read the plans and potentials off the iterate."""
        state: State = standing.state
        level, scales = run.viewing(partial(at_depth, state.depth)), self._scales(standing)
        shared = state.average, state.steering.rho, scales
        blocks, sums = by_kind(
            state.blocks,
            lambda whole: level.fold(pattern.settle, whole, *shared),
            lambda divided: parts.settle(level, divided, *shared),
        )
        mass, readings = pattern.Totals(*sums).read(level.problem, state.rows, self._disagreement(state))
        steering = state.steering.after_round(readings.residual)
        state = replace(state, blocks=blocks, average=mass, pooling=None, steering=steering)
        if not state.depth:
            state = replace(state, readings=readings)
        elif renewal.priced_when_coarse(level.problem):
            price = total_price(level, state.bounds, _gathered_f(level, state))
            state = replace(state, entering=np.flatnonzero(price < 0))
        return replace(standing, state=state)

    def _certified(self, run: Executor, standing: Standing, tol: float) -> Standing:
        """Price, repair if that may meet `tol`, retune ρ, and see whether the run still gets anywhere."""
        problem, readings = self.problem, standing.state.readings
        if readings is None:
            return standing
        standing, estimate = (
            replace(standing, state=replace(standing.state, readings=None)),
            readings.estimate,
        )
        if problem.gamma is None:
            standing = self._priced(
                run, standing, _gathered_f(run, standing.state), self._resolution(standing), readings.drift
            )
        else:
            standing, estimate = self._bound_unbalanced(run, standing, readings, estimate)
        steering, lower = standing.state.steering, standing.lower_bound or 0.0
        # The estimate may cross the bound by chance, so a prediction falls by steps.
        floor = lower + 0.1 * (
            min(standing.answer.objective, steering.predicted, lower + problem.cost.reach) - lower
        )
        predicted = max(lower + abs(estimate - lower) + steering.excess * steering.residual, floor)
        promising = predicted - lower <= tol * predicted or not self.exact or steering.stalling()
        if problem.equal_masses and (promising or self._large() or steering.repair_due(standing.iterations)):
            standing, objective, tight = self._repaired(run, standing, tol if promising else None)
            steering = replace(steering, repaired=standing.iterations)
            if tight:
                excess = abs(objective - estimate) / steering.residual if steering.residual else 0.0
                # A repair that had to take remote arcs says nothing of how near the iterate is.
                barred = excess > problem.cost.reach
                steering = replace(steering, excess=min(excess, problem.cost.reach))
                predicted = predicted if barred else np.inf
            else:
                barred = False
            stuck = barred and (promising or steering.stalling())
            if (
                stuck
                and (standing.gap(problem) or np.inf) > tol
                and crossover.due(run, standing.state, standing.iterations)
            ):
                standing, steering = (
                    self._crossed(run, standing),
                    replace(steering, crossed=standing.iterations),
                )
            if self.exact and not self.listed and tol < (standing.gap(problem) or 0.0) <= K.NEAR_MISS * tol:
                f, finer = _gathered_f(run, standing.state), self._resolution(standing) / K.FINER
                prices = pricing.priced(run, standing.state.division, f, finer, np.empty((0, 0)), None, 0)
                standing, lower = standing.improved(lower=prices.lower), max(lower, prices.lower or 0.0)
        steering = replace(steering, predicted=predicted if problem.gamma is None else np.inf)
        objective = min(standing.answer.objective, steering.predicted)
        least = K.PROGRESS * (objective - lower) if self.exact else 0.1 * min(tol, 1e-4) * objective
        steering = steering.retuned(
            readings, lower if problem.gamma is None else None, estimate, objective
        ).watched(objective - lower, least)
        patience = K.PATIENCE if self.exact and objective - lower > 1e-12 * objective else K.BRIEF_PATIENCE
        if steering.idle >= patience and not self.exact:
            standing = standing.improved(lower=direct.pairwise_bound(run, thorough=True))
        return replace(
            standing,
            state=replace(standing.state, steering=steering),
            notes={"dist_B": readings.distance, "rho": standing.state.steering.rho},
            halt="stalled" if steering.idle >= patience else None,
        )

    def _crossed(self, run: Executor, standing: Standing) -> Standing:
        found = crossover.solved(run, standing.state, standing.answer.objective)
        if found is None:
            return standing
        standing, entering = standing.improved(found[0]), standing.state.entering
        standing = self._priced(run, standing, found[1], self._resolution(standing))
        return replace(
            standing,
            state=replace(standing.state, entering=np.concatenate([entering, standing.state.entering])),
        )

    def _large(self) -> bool:
        return bool(self.problem.sizes.mean() > K.PATH_ATOMS)

    def _repaired(self, run: Executor, standing: Standing, tol: float | None) -> tuple[Standing, float, bool]:
        """By cuts, and then by paths if those are quick and `tol` is still to be met.

        Also the repair's own objective, and whether no better one was to be had.
        """
        state: State = standing.state
        paths = not self.levelled or (
            not self._large() and state.steering.residual * self.problem.sizes.mean() <= K.FEW_ASTRAY
        )
        if self.levelled and len(state.points) * self.problem.count > K.FEW_CELLS:
            answer = repair.repaired(run, state, by_cuts=True)
            standing = standing.improved(answer)
            if not paths or tol is None or (standing.gap(self.problem) or 0.0) <= tol < np.inf:
                return standing, answer.objective, not paths
            offer(answer)
        answer = repair.repaired(run, state, by_cuts=False)
        return standing.improved(answer), answer.objective, True

    def _priced(
        self,
        run: Executor,
        standing: Standing,
        f: np.ndarray,
        resolution: float,
        drift: np.ndarray | None = None,
    ) -> Standing:
        state: State = standing.state
        prices = pricing.priced(
            run, state.division, f, resolution, state.points[state.average > 0], drift, standing.iterations
        )
        standing = replace(standing, state=replace(state, entering=prices.entering)).improved(
            lower=prices.lower
        )
        gap = standing.gap(self.problem) or 0.0
        if (
            self.levelled
            and gap > K.SHRINK_FROM
            and standing.answer.objective < levels(self.problem)[0].spacing
        ):
            # Where most mass stays put, smaller potentials lose only in proportion, and have room for error.
            f = (1 - K.SHRINK * gap) * f
            shrunk = pricing.priced(run, state.division, f, resolution, state.points[:0], drift, 0)
            standing = standing.improved(lower=shrunk.lower)
        return standing

    def _resolution(self, standing: Standing) -> float:
        """The size of the costs that still matter."""
        objective = standing.answer.objective
        objective = objective if objective < self.problem.cost.reach else min(objective, self.problem.scale)
        gap = min(objective, standing.state.steering.predicted) - (standing.lower_bound or 0.0)
        if self.levelled and self._large() and not standing.state.depth and standing.state.steering.rounds:
            # The gap may still be that of a coarse level, and this one's rows are far closer.
            gap = min(gap, K.FIRST_GAP * levels(self.problem)[0].spacing or gap)
        return float(np.clip(gap, 1e-13 * objective, (0.05 if self.exact else 1e-3) * objective))

    def _scales(self, standing: Standing) -> Scales:
        problem, state = self.problem, standing.state
        spacing = (levels(problem)[state.depth].spacing if self.levelled else 0) or np.inf
        resolution = spacing if state.depth and spacing < np.inf else self._resolution(standing)
        gaps = min(problem.count, K.MARGIN_GAPS) if self.levelled and not self.listed else problem.count
        margin = min(gaps * resolution / problem.total, K.MARGIN_SPACINGS * spacing * state.steering.wariness)
        complete = not state.depth and renewal.keeps_all_arcs(problem)
        trust = np.inf if complete else K.TRUST * spacing * state.steering.wariness
        return Scales(resolution, margin, trust, state.steering.caution)

    def _disagreement(self, state: State) -> float:
        """Above this, a row's mass counts as noise. Nothing is gained by dropping a row that stays anyway."""
        kept = not state.depth and renewal.keeps_all_arcs(self.problem)
        return K.DISAGREEMENT * (K.WARINESS**K.MOST_CAUTION if kept else state.steering.wariness)

    # γ

    def _weight(self) -> float:
        """That of a typical column."""
        return float(self.problem.count * self.problem.total / self.problem.sizes.mean())

    def _first_slack(self) -> float:
        """At the optimum μ is dist_B/γ, and dist_B is at most about that of the measures themselves."""
        problem = self.problem
        if problem.gamma is None:
            return 0.0
        return 0.3 * dot(problem.masses, problem.masses / problem.sizes[problem.owner]) ** 0.5 / self._gamma()

    def _gamma(self) -> float:
        """Kept off zero, where the iteration would divide by it."""
        return max(self.problem.gamma or 0.0, 1e-12 * first_rho(self.problem) * self.problem.total)

    def _bound_unbalanced(
        self, run: Executor, standing: Standing, readings: Readings, estimate: float
    ) -> tuple[Standing, float]:
        problem, state, norm = self.problem, standing.state, readings.dual_norm
        gamma, steering = problem.gamma or 0.0, state.steering
        assert readings.drift is not None
        factor = min(1.0, gamma / norm * (1 - 1e-14)) if norm else 1.0
        f = np.concatenate(run.map(pattern.transform, state.blocks, factor))
        answer = unbalanced.answer(run, state.bounds, state.blocks, pattern.entries)
        standing = standing.improved(answer, proven(problem, f, factor * readings.drift), factor * norm)
        least = self._weight() * state.arcs / (len(state.points) * len(f) * steering.rho)
        state = replace(state, steering=steering.slackened(norm, self._gamma(), least))
        return replace(standing, state=state), estimate + steering.slack * norm * (gamma - norm)

    # What a result shows

    def _f(self, state: State | OldState) -> np.ndarray:
        every = flattened(state.blocks)
        return joined_f(self.problem, every, [part.f.load()["f"] for part in every])

    def potentials(self, standing: Standing) -> np.ndarray | None:
        return None if standing.state.depth else self._f(standing.state)

    def theta_points(self, standing: Standing) -> np.ndarray:
        if self.listed:
            return self.problem.rows.points
        return standing.answer.points if standing.state.depth else standing.state.points  # type: ignore[no-any-return]

    def theta(self, standing: Standing, m: int, first: int, stop: int) -> Theta:
        """On a coarse level, the answer's plan stands in."""
        state, problem = standing.state, self.problem
        if state.depth:
            (row, atom, mass), rows = (
                standing.answer.plan(problem, m, slice(first, stop)),
                standing.answer.rows,
            )
            return Theta(row if rows is None else rows[row], atom - first, mass)
        (index, columns), found = locate(problem, state.bounds, m), []
        v = state.blocks[index].v.load()["v"][m - state.bounds[index]] / state.steering.rho
        for part in state.blocks[index].parts:
            block = part.block(problem)
            atoms = block.places(np.arange(len(block.masses))) - columns.start - first
            if not (wanted := (atoms >= 0) & (atoms < stop - first)).any():
                continue
            arcs = pattern.iterate_columns(block, part) if isinstance(part, Moving) else part.columns()
            atom = rounding.atoms_of(arcs["ptr"])
            row, atom, plan = (a[wanted[atom]] for a in (arcs["row"], atom, arcs["plan"]))
            weight = pattern.column_weights(block)[atom] if isinstance(state, State) else 1.0
            found.append((row, atoms[atom], plan - weight * v[row]))
        row, atom, value = map(np.concatenate, zip(*found, strict=True))
        return Theta(row if state.rows is None else state.rows[row], atom, value)


def _coarse_start(site: Site, standing: Standing, block_size: int | None) -> State:
    """Solve the levels that are small whatever the problem, and keep only the last one's blocks."""
    run = InTask(site, site.problem)
    solver, hierarchy = WorkingSet(run.problem, block_size), levels(run.problem)
    rho = K.RHO * (hierarchy[-1].spacing or run.problem.scale or 1.0)
    state = replace(refinement.coarsest(run, Steering(rho)), lifted=len(hierarchy))
    while state.depth > 1 and len(hierarchy[state.depth - 1].problem.masses) <= K.START_ATOMS:
        state = solver._refined(run, state)
        while not solver._level_solved(state):
            state = solver._round(run, replace(standing, state=state), Goal(0.0, K.LONGEST_ROUND)).state
    return mapped_refs(state, lambda ref: site.put(**ref.load()))  # type: ignore[no-any-return]


def _round(run: Executor, block_size: int | None, standing: Standing, goal: Goal) -> Standing:
    return WorkingSet(run.problem, block_size)._round(run, standing, goal)


def upgraded(run: Executor, standing: Standing) -> Standing:
    if isinstance(standing.state, OldState):
        return replace(standing, state=standing.state.upgraded(run, standing.iterations))
    return standing


def _gathered_f(run: Executor, state: State) -> np.ndarray:
    """By tasks, so that no plan comes to the driver with them."""
    every = flattened(state.blocks)
    if len(every) == len(state.blocks):
        return joined_f(run.problem, every, run.map(pattern.atom_potentials, every))
    return joined_f(
        run.problem, every, (f for b in state.blocks for f in run.map(pattern.atom_potentials, b.parts))
    )
