"""Rounds of MAM on a sparse pattern, with pricing between them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streambary.kernels.nearest import clusters
from streambary.methods import direct, rounding, unbalanced
from streambary.methods.base import Answer, Goal, Solver, Standing, Theta, dot
from streambary.methods.duals import proven
from streambary.methods.rough import merged, rough_barycenter, rough_bytes
from streambary.methods.tuning import first_rho
from streambary.methods.working_set import pattern, pricing
from streambary.methods.working_set.pattern import Pooling, Readings, Renewal
from streambary.methods.working_set.steering import FEW_ASTRAY, Steering, round_length
from streambary.problem.block import cut_blocks, locate, split
from streambary.problem.problem import Problem
from streambary.problem.regions import Polytope
from streambary.problem.support import Support
from streambary.runtime.documents import record
from streambary.runtime.executor import Executor
from streambary.runtime.memory import Needs

BLOCK_ARCS = 300_000
STEP_ARCS = 100_000_000
# With this few arcs in all, keeping every one is quicker than choosing.
FULL_PATTERN = 10_000
# Rows for each atom of a measure, to which an early answer is merged.
CROWD = 2


@record("working-set")
@dataclass(frozen=True)
class State:
    """During a round the blocks are `Moving` and there is a `pooling`. Between rounds they are `Settled`,
    and `entering` holds the new rows. `rows` numbers the points within a listed support."""

    bounds: list[int]
    blocks: list[Any]
    points: np.ndarray
    rows: np.ndarray | None
    average: np.ndarray
    steering: Steering
    pooling: Pooling | None = None
    entering: np.ndarray | None = None
    arcs: int = 0
    done: int = 0
    length: int = 0


class WorkingSet(Solver):
    def __init__(self, problem: Problem, block_size: int | None) -> None:
        super().__init__(problem)
        atoms, self.listed = len(problem.masses), problem.support.size if problem.support else 0
        self.complete = 0 < self.listed * atoms <= FULL_PATTERN
        self.exact = bool(self.listed) or problem.dimension <= 3
        # A vertex has fewer rows than there are atoms; the pattern settles at one to three times that.
        # On a list, a barycenter of images covers about the share of it that they do of their grid.
        fill = min(1.0, 2 * problem.sizes.mean() / problem.grid.size) if problem.grid else 1.0
        self.rows = min(2 * atoms, int(np.ceil(fill * self.listed)) or 2 * atoms)
        # With γ or a constraint, a row without mass has potentials that matter, so none is left out.
        self.everywhere = problem.gamma is not None or problem.region is not None
        self.rows = self.listed if self.everywhere else self.rows
        work = np.maximum(1.5 * self.rows + 3 * problem.sizes, self.listed / 2)
        self.bounds = cut_blocks(work, BLOCK_ARCS, problem.sizes, block_size)

    def needs(self) -> Needs:
        return self._needs(self.bounds, self.rows)

    def _needs(self, bounds: list[int], rows: int) -> Needs:
        problem, d = self.problem, self.problem.dimension
        atoms, widest = len(problem.masses), int(np.diff(bounds).max())
        cells = widest * rows + 3 * int(np.diff(problem.starts[bounds]).max())
        repair = 40 * cells + rounding.CELL_BYTES * min(
            cells, max(rounding.CELLS, rows + int(problem.sizes.max()))
        )
        task = max(130 * cells, repair, rough_bytes(problem), (32 * widest + 90) * self.listed, 200 * atoms)
        driver = (200 + 80 * d) * (atoms + rows) + (48 + 8 * d) * self.listed
        return Needs(driver, task, 60 * (problem.count * rows + 3 * atoms))

    def start(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        problem, bounds = self.problem, self.bounds
        rough = rough_barycenter(run, bounds)
        items = list(zip(split(problem, bounds, rough.f), rough.plans, strict=True))
        rows = problem.rows.subset(np.arange(self.listed)) if self.everywhere else rough.rows
        place = np.asarray(rough.rows.numbers if self.everywhere else np.arange(rows.size))
        blocks = run.map(pattern.first_pattern, items, rows, place)
        # Measured: ρ settles well above the first guess, and can only triple in a round.
        steering = Steering(rho=5 * first_rho(problem), excess=0.0, slack=self._first_slack())
        state = State(
            bounds, blocks, rows.points, rows.numbers, np.bincount(place, rough.masses, rows.size), steering
        )
        standing = replace(standing, state=state).improved(
            rough.answer(run, bounds) or self._repair(run, state)
        )
        if not self.exact:
            standing = standing.improved(lower=direct.pairwise_bound(run))
        done = standing.gap(problem.scale) == 0 or problem.gamma is not None
        return standing if done else self._price(run, standing, rough.f)

    def _first_slack(self) -> float:
        """At the optimum μ is dist_B/γ, and dist_B is at most about that of the measures themselves."""
        problem = self.problem
        if problem.gamma is None:
            return 0.0
        return 0.3 * dot(problem.masses, problem.masses / problem.sizes[problem.owner]) ** 0.5 / self._gamma()

    def _gamma(self) -> float:
        """Kept off zero, where the iteration would divide by it."""
        return max(self.problem.gamma or 0.0, 1e-12 * first_rho(self.problem) * self.problem.total)

    def step(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        state: State = standing.state if standing.state.pooling else self._renew(run, standing)
        count = min(state.length - state.done, goal.iterations, max(1, STEP_ARCS // state.arcs))
        stop = state.done + count
        blocks, average = run.together(
            pattern.advance, 3e-9 * state.arcs, state.blocks, state.average, state.pooling, state.done, stop
        )
        state = replace(state, blocks=blocks, average=average, done=stop)
        standing = replace(standing, state=state, iterations=standing.iterations + count, notes={})
        return self._close_round(run, standing, goal.tol) if stop == state.length else standing

    def finish(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        if standing.state.pooling:
            closed = self._close_round(run, standing, np.inf)
            return replace(closed, state=standing.state, halt=None)
        fresh = standing.state.steering.repaired == standing.iterations or not self.problem.equal_masses
        return standing if fresh else standing.improved(self._repair(run, standing.state))

    def _close_round(self, run: Executor, standing: Standing, tol: float) -> Standing:
        problem, state = self.problem, standing.state
        kept, sums = run.fold(pattern.settle, state.blocks, state.average, state.steering.rho)
        f, readings = np.concatenate([f for _, f in kept]), Readings(*sums)
        # A row whose measures disagree by more than its mass holds only noise.
        solid = 2 * readings.mass**2 >= readings.square
        mass = np.where(solid, readings.mass, 0) if readings.mass[solid].sum() > 0.9 else readings.mass
        state = replace(state, blocks=[block for block, _ in kept], average=mass, pooling=None)
        standing, steering = replace(standing, state=state), state.steering
        # The Lagrangian: its error is the product of the primal and dual ones.
        estimate = dot(problem.masses, f) + readings.slackness
        if problem.gamma is None:
            standing = self._price(run, standing, f, readings.drift if problem.region else None)
            estimate += dot(readings.drift, readings.mass) if problem.region else 0.0
        else:
            standing, norm = self._bound_unbalanced(run, standing, readings), readings.dual_energy**0.5
            estimate += steering.slack * norm * (problem.gamma - norm)
            least = state.arcs / (len(state.points) * len(f) * steering.rho)
            steering = steering.slackened(norm, self._gamma(), least)
        return self._steer(
            run, replace(standing, state=replace(standing.state, steering=steering)), readings, estimate, tol
        )

    def _steer(
        self, run: Executor, standing: Standing, readings: Readings, estimate: float, tol: float
    ) -> Standing:
        """Repair the plans if that may meet `tol`, retune ρ, and see whether the run still gets anywhere."""
        problem, state, lower = self.problem, standing.state, standing.lower_bound or 0.0
        apart = np.sqrt((readings.square - readings.mass**2).clip(0)).sum() / problem.total
        astray = float(apart * problem.sizes.mean())
        # The estimate may cross the bound by chance, so what is hoped for falls by steps.
        gap = max(
            2 * abs(estimate - lower), 0.2 * (min(standing.answer.objective, state.steering.hoped) - lower)
        )
        steering = replace(
            state.steering, hoped=lower + gap if astray > FEW_ASTRAY and self.exact else np.inf
        )
        wanted = not self.exact or steering.wants_repair(estimate, lower, tol, standing.iterations, astray)
        if wanted and problem.equal_masses:
            standing = standing.improved(self._repair(run, replace(state, steering=steering)))
            steering = replace(
                steering, excess=standing.answer.objective - estimate, repaired=standing.iterations
            )
        objective = min(standing.answer.objective, steering.hoped)
        least = 0.02 * (objective - lower) if self.exact else 0.1 * min(tol, 1e-4) * objective
        steering = steering.retuned(readings, objective, estimate).watched(objective - lower, least)
        patience = 25 if self.exact and objective - lower > 1e-12 * objective else 6
        spread = readings.energy - dot(readings.pooled, readings.pooled) / (1 / problem.sizes).sum()
        return replace(
            standing,
            state=replace(state, steering=steering),
            notes={"dist_B": max(spread, 0) ** 0.5, "rho": state.steering.rho},
            halt="stalled" if steering.quiet >= patience else None,
        )

    def _bound_unbalanced(self, run: Executor, standing: Standing, readings: Readings) -> Standing:
        problem, state, norm = self.problem, standing.state, readings.dual_energy**0.5
        factor = min(1.0, (problem.gamma or 0.0) / norm * (1 - 1e-14)) if norm else 1.0
        f = np.concatenate(run.map(pattern.transform, state.blocks, factor))
        answer = unbalanced.answer(run, state.bounds, state.blocks, pattern.entries)
        return standing.improved(answer, proven(problem, f, factor * readings.drift), factor * norm)

    def _resolution(self, standing: Standing) -> float:
        """The size of the costs that still matter."""
        objective = standing.answer.objective
        gap = min(objective, standing.state.steering.hoped) - (standing.lower_bound or 0.0)
        return float(np.clip(gap, 1e-13 * objective, (0.05 if self.exact else 1e-3) * objective))

    def _price(
        self, run: Executor, standing: Standing, f: np.ndarray, drift: np.ndarray | None = None
    ) -> Standing:
        state, resolution = standing.state, self._resolution(standing)
        f = pricing.discounted(self.problem, f, 0.4 * resolution)
        if self.listed:
            prices = pricing.price_list(run, state.bounds, f, drift)
        elif self.exact:
            prices = pricing.price_space(run, f, 0.05 * resolution, resolution**0.5)
        else:
            prices = pricing.price_locally(
                run, state.bounds, f, state.points[state.average > 0], standing.iterations
            )
        order, half = np.argsort(prices.reduced, kind="stable"), len(f) // 2 + 1
        if len(order) > 2 * half:  # The best points crowd together, so half are drawn from the rest.
            order = order[np.r_[:half, np.linspace(half, len(order) - 1, half).astype(int)]]
        return replace(standing, state=replace(state, entering=prices.entering[order])).improved(
            lower=prices.lower
        )

    def _renew(self, run: Executor, standing: Standing) -> State:
        problem, state, objective = self.problem, standing.state, standing.answer.objective
        loaded, rho, resolution = (
            (state.average > 0) | self.everywhere,
            state.steering.rho,
            self._resolution(standing),
        )
        if self.listed:
            entering = np.arange(self.listed) if self.complete or self.everywhere else state.entering
            rows, place = np.unique(np.concatenate([state.rows[loaded], entering]), return_inverse=True)
            points = problem.rows.take(rows)
        else:
            points, rows = np.concatenate([state.points[loaded], state.entering]), None
            keys = pricing.point_keys(problem, points, objective)
            _, first, place = np.unique(keys, axis=0, return_index=True, return_inverse=True)
            points = points[first]
        moved = np.full(len(loaded), -1)
        moved[loaded] = place.ravel()[: np.count_nonzero(loaded)]
        precise = resolution < 1e-6 * max(objective, problem.scale) or state.steering.quiet > 6
        renewal = Renewal(
            Support(points, rows),
            moved,
            loaded,
            resolution * problem.count / problem.total,
            rho,
            precise,
            self.complete,
            state.steering.slack,
        )
        run.expect(self._needs(state.bounds, len(points)))
        blocks, (pooled, total, bias, arcs) = run.fold(pattern.rebuild, state.blocks, renewal)
        pooling = Pooling(total.astype(pooled.dtype), (bias / rho).astype(pooled.dtype))
        length = round_length(standing.iterations)
        average = pooling.average(pooled, problem)
        return State(
            state.bounds, blocks, points, rows, average, state.steering, pooling, arcs=arcs, length=length
        )

    def _repair(self, run: Executor, state: State) -> Answer:
        problem, region = self.problem, self.problem.region
        masses = region.feasible(state.average) if isinstance(region, Polytope) else state.average
        used, p = rounding.carried(masses, thin=region is None)
        rows = Support(state.points[used], None if state.rows is None else state.rows[used])
        place, most = rounding.places(used, len(masses)), int(CROWD * problem.sizes.max())
        early = state.steering.hoped < np.inf and problem.sizes.mean() >= rounding.EVEN_FROM
        if early and not self.listed and len(p) > 2 * most:
            # While the plans disagree much, the repair of so many rows costs more than merging them does.
            place[used] = clusters(rows.points, most)
            points, p = merged(rows.points, p, place[used])
            rows = Support(points)
        plans, sums = run.fold(pattern.round_plans, state.blocks, rows, place, p)
        return rounding.assemble(problem, rows, p, state.bounds, plans, sums)

    def potentials(self, standing: Standing) -> np.ndarray:
        state = standing.state
        return np.concatenate([(b.origin if state.pooling else b.arcs).load()["f"] for b in state.blocks])

    def theta_points(self, standing: Standing) -> np.ndarray:
        return self.problem.rows.points if self.listed else standing.state.points

    def theta(self, standing: Standing, m: int, first: int, stop: int) -> Theta:
        state = standing.state
        index, columns = locate(self.problem, state.bounds, m)
        block = state.blocks[index]
        arcs = block.arcs.load()
        ptr = arcs["ptr"][columns.start + first : columns.start + stop + 1]
        own = slice(ptr[0], ptr[-1])
        value = (block.iterate.load()["theta"] if state.pooling else arcs["plan"])[own]
        v = (block.origin.load() if state.pooling else arcs)["v"][m - block.span[0]]
        row = arcs["row"][own]
        value = value - v[row] / state.steering.rho
        return Theta(row if state.rows is None else state.rows[row], rounding.atoms_of(ptr), value)
