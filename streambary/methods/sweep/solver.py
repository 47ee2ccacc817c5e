"""The full sweep: iterate, and now and then certify and retune."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streambary.engine.executor import Executor
from streambary.engine.memory import Needs
from streambary.engine.solver import Answer, Goal, Solver, Standing, Theta
from streambary.kernels.sums import dot
from streambary.methods.lp import linear
from streambary.methods.pricing.listed import proven
from streambary.methods.rounding import answers, paths, penalized
from streambary.methods.start.rough import rough_barycenter, rough_bytes
from streambary.methods.start.tuning import first_rho
from streambary.methods.sweep import capped, columns, iteration, starts, survey
from streambary.methods.sweep.columns import Columns, Rule
from streambary.methods.sweep.iteration import State
from streambary.methods.sweep.starts import Warm
from streambary.methods.sweep.tuning import retuned
from streambary.problem.division import Division, cut_blocks, locate, part_count, spans
from streambary.problem.problem import Problem
from streambary.problem.regions import Projection, Sparsity

BLOCK_ARCS = 5_000_000
# A measure with more arcs is divided. A part's task passes over all rows too, so it must be far larger.
PART_ARCS = 200_000_000
STEP_ARCS = 500_000_000
FIRST_CHECK = 20
# The bounds are renewed after one more in CHECKS iterations, since that costs as much as many of them.
# Within CLOSE times the tolerance it is one in CLOSE_CHECKS, so that a near miss does not cost a whole wait.
CHECKS, CLOSE_CHECKS, CLOSE = 4, 16, 1.15
# With few atoms, the iterations that fit their masses before the atoms may move.
PINNED = 300
# With this few arcs, the LP of a problem with capacities takes them all.
FEW_ARCS = 10_000


@dataclass(frozen=True)
class Options:
    """What `FullMAM` and `RevisitedMAM` leave open."""

    rho: float | None
    start: str | Warm
    boost: float | None = None
    batch: int | None = None
    bundle: int = 1
    stop: str = "gap"


class Sweep(Solver):
    def __init__(self, problem: Problem, block_size: int | None, seed: int, options: Options) -> None:
        super().__init__(problem)
        self.options, self.seed, self.size = options, seed, problem.rows.size
        self.form = Rule(1.0, width=block_size, changes=bool(options.batch), stop=options.stop)
        # With capacities, the driver's LP takes every arc in use anyway.
        self.most = np.inf if problem.caps else min(PART_ARCS / self.size, block_size or np.inf)
        if options.batch:
            self.bounds = [*range(0, problem.count, options.bundle), problem.count]
        else:
            work = float(self.size) * (problem.sizes + 20)
            self.bounds = cut_blocks(work, BLOCK_ARCS, problem.sizes, block_size)
            self.bounds = Division.of(self.bounds, problem.sizes, self.most).bounds
        self.small = self.size * len(problem.masses) <= FEW_ARCS
        # The iterations that add up to one over all blocks.
        self.epoch = -(-(len(self.bounds) - 1) // options.batch) if options.batch else 1

    def _division(self, state: State) -> Division:
        """Parts are not stored, so they may start anywhere within a block's pieces."""
        alone = np.diff(state.bounds) == 1
        sizes = np.where(alone, self.problem.sizes[state.bounds[:-1]], 0).tolist()
        return Division(state.bounds, [part_count(size, self.most) for size in sizes])

    def needs(self) -> Needs:
        problem, size = self.problem, self.size
        cells, atoms = int(np.diff(self.bounds).max()) * size, len(problem.masses)
        entries = min(max(columns.PIECE, size), size * atoms)
        points = min(size, answers.MOST_POINTS)
        repair = paths.CELL_BYTES * (max(points, min(cells, paths.CELLS)) + int(problem.sizes.max()))
        task = max(40 * cells + 12 * size + 24 * entries, repair + 8 * size, rough_bytes(problem))
        driver = 8 * size * (2 * problem.dimension + 3 + len(self.bounds).bit_length()) + 100 * atoms
        # π̂ is taken to have as many entries as the shifts, and four for each atom.
        arcs = size * problem.count + 4 * atoms
        driver += linear.ARC_BYTES * arcs if problem.caps else 0
        return Needs(driver, task, 12 * arcs * (2 if (self.options.boost or 1) > 1 else 1))

    def start(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        problem, bounds, options = self.problem, self.bounds, self.options
        # A row's shift is shared by S arcs here, so the potentials need a larger ρ to move.
        rho = options.rho or first_rho(problem) * max(1.0, float(problem.sizes.mean()) / 5)
        state = State(bounds, [], np.zeros(0), 0.0, rho, options.boost, FIRST_CHECK * self.epoch)
        if isinstance(options.start, Warm):
            blocks, rho = starts.from_warm(run, bounds, options.start, rho, options.rho is not None)
        elif options.start == "zero":
            blocks = run.map(starts.empty, spans(bounds), bool(options.boost))
        else:
            rough = rough_barycenter(run, bounds)
            blocks = starts.from_rough(run, bounds, rough, state.scale, bool(options.boost))
            standing = standing.improved(rough.answer(run, bounds))
            state = replace(
                state, pinned=rough.rows.numbers if isinstance(problem.region, Sparsity) else None
            )
        state = iteration.pooled(run, replace(state, blocks=blocks, rho=rho, checked=-1))
        return replace(standing, state=replace(state, good=state) if (options.boost or 1) > 1 else state)

    def step(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        state, done = standing.state, standing.iterations
        arcs = self.size * len(self.problem.masses) / self.epoch
        count = min(state.due - done, goal.iterations, max(1, int(STEP_ARCS // (10 * arcs + 1_000_000))))
        draws = [self._draw(k, state.bounds) for k in range(done, done + count)]
        # Blocks that are not drawn stay behind, so that nothing reads them.
        drawn = set().union(*draws)
        lean = replace(state, blocks=[block if i in drawn else None for i, block in enumerate(state.blocks)])
        lean = replace(lean, good=lean.good and replace(lean.good, blocks=[], average=np.zeros(0)))
        # A user's projection exists only here.
        seconds = np.inf if isinstance(self.problem.region, Projection) else 3e-10 * arcs
        new, count, blown = run.together(
            iteration.advance, seconds, lean, draws, self.form, goal.tol, self._division(state)
        )
        blocks = [block or old for block, old in zip(new.blocks, state.blocks, strict=True)]
        standing = replace(
            standing, state=replace(new, blocks=blocks, good=state.good), iterations=done + count
        )
        if blown:
            return self._fall_back(run, standing) if state.good else replace(standing, halt="diverged")
        if standing.iterations < state.due and new.residual > goal.tol:
            return standing
        return self._steer(run, *self._certify(run, standing, goal.tol), goal.tol)

    def _draw(self, iteration: int, bounds: list[int]) -> list[int]:
        """The generator is keyed by the iteration, so its state is the count itself."""
        count = len(bounds) - 1
        if not self.options.batch:
            return list(range(count))
        chances = np.add.reduceat(self.problem.weights, bounds[:-1])
        random = np.random.default_rng([self.seed, iteration])
        return sorted(random.choice(count, self.options.batch, replace=False, p=chances).tolist())

    def finish(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        if standing.state.checked == standing.iterations and standing.answer.objective < np.inf:
            return standing
        return replace(self._certify(run, standing, np.inf)[0], state=standing.state)

    def residual(self, standing: Standing) -> float | None:
        if self.options.stop == "gap":
            return None
        return float(standing.state.residual) if standing.state else np.inf

    def error(self, standing: Standing) -> float | None:
        if self.options.stop == "gap":
            return super().error(standing)
        feasible = standing.state is not None and standing.answer.objective < np.inf
        return standing.state.residual if feasible else None

    def _certify(self, run: Executor, standing: Standing, tol: float) -> tuple[Standing, Reading]:
        """Bound the optimum by the current iterate."""
        problem, state = self.problem, standing.state
        p, rule = state.centre(problem), state.rule(problem, self.form)
        parts, (drift, square, paid, dual_marks) = survey.duals(
            run, state.blocks, self._division(state), p, rule
        )
        lower, paid = proven(problem, np.concatenate(parts), drift, square**0.5, p), paid - dot(drift, p)
        del drift
        pooled, energy, cost, primal_marks = run.fold(survey.plans, state.blocks)[1]
        total = (1 / problem.sizes).sum()
        distance = max(energy - dot(pooled, pooled) / total, 0.0) ** 0.5
        pooled /= total
        standing = standing.improved(lower=lower, norm=square**0.5)
        if not problem.caps:
            answer = self._rounded(run, state, pooled, parts)
        elif self._worth_solving(standing, cost - paid, tol):
            answer, bound = self._solved(
                run, state, p, rule, 3 if tol == standing.answer.objective == np.inf else 1
            )
            standing = replace(standing, state=replace(state, solved=standing.iterations)).improved(
                lower=bound
            )
        else:
            answer = None
        if answer and self.options.start == "zero" and not (self.options.boost or problem.region):
            standing = replace(
                standing, answer=answer
            )  # Whoever asks for the paper's iterates wants the last.
        notes = {"dist_B": distance, "rho": state.rho, "W_hat": cost}
        notes |= {"boost": state.boost} if self.options.boost else {}
        notes |= {"residual": state.residual} if self.options.stop != "gap" else {}
        standing = replace(standing.improved(answer), notes=notes)
        objective = (answer or standing.answer).objective
        return standing, Reading(objective, cost - paid, lower, np.array([primal_marks, dual_marks]))

    def _rounded(self, run: Executor, state: State, pooled: np.ndarray, f: list[np.ndarray]) -> Answer | None:
        problem, found = self.problem, []
        if state.pinned is not None:
            pooled = replace(state, average=pooled).centre(problem)
        masses = problem.region.feasible(pooled) if problem.region else pooled
        if problem.gamma is not None:
            found.append(penalized.answer(run, state.bounds, state.blocks, _positive_entries))
        if masses is not None and masses.max() > 0 and problem.equal_masses:
            used, p = answers.carried(masses, thin=problem.region is None)
            found.append(survey.rounded(run, state.blocks, self._division(state), f, used, p))
        return min(found, key=lambda answer: answer.objective, default=None)

    def _worth_solving(self, standing: Standing, estimate: float, tol: float) -> bool:
        """When that might close the gap, and otherwise ever more seldom."""
        hopeful = abs(estimate - (standing.lower_bound or 0.0)) <= tol * abs(estimate)
        due = (1.4 if hopeful else 4) * standing.state.solved + (0 if self.small else 500)
        return tol == np.inf or standing.iterations >= due

    def _solved(
        self, run: Executor, state: State, p: np.ndarray, rule: Rule, tries: int
    ) -> tuple[Answer | None, float | None]:
        """Capacities may leave no plans at all for a p that is nearly right, so an LP chooses p too.

        Its multipliers give a second bound.
        """
        for attempt in range(tries):
            extra = self.size if self.small else 2 * 3**attempt
            arcs = linear.Arcs.joined(run.map(survey.candidate_arcs, state.blocks, p, rule, extra))
            if not run.has_room(linear.ARC_BYTES * len(arcs.row)):
                break
            if found := linear.solve(self.problem, self.size, arcs):
                f = run.map(capped.transform, [(span, found.v[slice(*span)]) for span in spans(state.bounds)])
                bound = proven(self.problem, np.concatenate(f), found.v.sum(axis=0))
                return linear.answer(run, state.bounds, self.problem.rows, arcs, found), bound
        return None, None

    def _steer(self, run: Executor, standing: Standing, reading: Reading, tol: float) -> Standing:
        """Retune ρ, set the next check, and see whether the run still gets anywhere."""
        problem, state, iterations = self.problem, standing.state, standing.iterations
        bounded = reading.lower is not None
        gap = reading.objective - (reading.lower or 0.0)
        progress, rapid = gap < (0.98 if bounded else 0.9999) * state.mark, gap < 0.7 * state.mark
        if problem.caps:  # The objective is seldom renewed, so the lower bound is watched alone.
            gap = -(reading.lower or 0.0)
            progress = rapid = gap < state.mark - 1e-12 * abs(gap)
        circling = state.swing[2] > 0.4 * (iterations - state.checked) and not rapid
        if state.good and (circling or (not progress and iterations > 2 * state.progressed + 200)):
            return self._fall_back(run, standing)
        rho = state.rho
        if self.options.rho is None and state.marks is not None and reading.lower is not None:
            errors = abs(reading.objective - reading.estimate), abs(reading.estimate - reading.lower)
            moves = ((reading.marks - state.marks) ** 2).sum(axis=1)
            rho = retuned(rho, moves[0], moves[1], *(errors if errors[0] < np.inf else (0.0, 0.0)))
        is_close = self.options.stop == "gap" and tol < (standing.gap(problem) or 0.0) < CLOSE * tol
        due = self._next_check(iterations, CLOSE_CHECKS if is_close else CHECKS)
        state = replace(state, due=due, checked=iterations, marks=reading.marks, swing=(0, 0, 0))
        state = iteration.retuned(run, state, rho, state.boost)
        state = state if iterations < PINNED * self.epoch else replace(state, pinned=None)
        if progress:
            state = replace(state, mark=gap, progressed=iterations)
            state = replace(state, good=replace(state, good=None)) if state.good else state
        stalled = iterations > 4 * state.progressed + (20_000 if bounded else 2 * PINNED) * self.epoch
        # No plans cost more than the dearest arcs, so a bound above that proves that there are none.
        hopeless = problem.caps and (standing.lower_bound or 0.0) > problem.cost.ceiling(problem)
        return replace(standing, state=state, halt="stalled" if stalled or hopeless else None)

    def _next_check(self, iterations: int, checks: int = CHECKS) -> int:
        return iterations + int(np.clip(iterations // checks, FIRST_CHECK * self.epoch, 2000 * self.epoch))

    def _fall_back(self, run: Executor, standing: Standing) -> Standing:
        """MAM-H is diverging or circling: halve λ, and go on from the last good state."""
        good, iterations = standing.state.good, standing.iterations
        state = iteration.retuned(run, good, good.rho, max(1.0, good.boost / 2))
        state = replace(
            state,
            due=self._next_check(iterations),
            progressed=iterations,
            checked=iterations,
            swing=(0, 0, 0),
            marks=None,
            solved=standing.state.solved,
        )
        state = replace(state, good=state if state.boost != 1 else None)
        return replace(standing, state=state, notes={"boost": state.boost or 1.0})

    def theta(self, standing: Standing, m: int, first: int, stop: int) -> Theta:
        index, own = locate(self.problem, standing.state.bounds, m)
        block: Columns = standing.state.blocks[index]
        first, stop = own.start + first, own.start + stop
        row, column, value = block.entries(slice(first, stop))
        d, e = block.shifts(self.size)
        return Theta(row, column, value, d[m - block.span[0]], e[first:stop] if len(e) else None)


@dataclass(frozen=True)
class Reading:
    """The current iterate's own bounds, the Lagrangian between them, and sketches of π̂ and v."""

    objective: float
    estimate: float
    lower: float | None
    marks: np.ndarray


def _positive_entries(block: Columns) -> answers.Entries:
    row, atom, mass = block.entries()
    return row[mass > 0], atom[mass > 0], mass[mass > 0]
