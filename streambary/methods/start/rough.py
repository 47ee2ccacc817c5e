"""A rough barycenter with feasible plans to it, from which the exact methods start."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streambary.engine.executor import Context, Executor, Sums
from streambary.engine.solver import Answer, offer
from streambary.kernels import flow
from streambary.kernels.nearest import clusters
from streambary.kernels.sums import dot
from streambary.methods.pricing.listed import total_price
from streambary.methods.rounding import answers
from streambary.methods.transport.exact import (
    DENSE,
    exact_plan,
    is_tabulated,
    sampled,
    squared_distances,
    transport,
)
from streambary.methods.transport.network_simplex import Transport, transport_matrix
from streambary.problem.atoms import unit
from streambary.problem.block import Block, Costs
from streambary.problem.costs import Matrices
from streambary.problem.division import Span, spans
from streambary.problem.problem import Problem
from streambary.problem.regions import Sparsity
from streambary.problem.support import Support
from streambary.problem.tables import SLAB_ENTRIES
from streambary.store.refs import Ref

PASSES = 3
# The simplex is slow between few rows and more atoms than this. Under any cost, those can go in groups.
GROUPED_FROM = 2000
# Each grouping is by the potentials of the one before.
GROUPINGS = 3
# Runs of atoms in a cluster, enough to keep it compact, and the least length at which runs save much time.
RUNS_EACH, LEAST_RUN = 16, 4
Guess = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Rough:
    """`plans` hold each block's compressed columns: ptr, row, plan. `masses` add up to 1."""

    rows: Support
    masses: np.ndarray
    plans: list[Ref]
    f: np.ndarray

    def answer(self, run: Executor, bounds: list[int]) -> Answer | None:
        problem = run.problem
        if (
            problem.caps
            or problem.unbalanced
            or (problem.region and not isinstance(problem.region, Sparsity))
        ):
            return None
        plans, sums = run.fold(
            _keep, list(zip(spans(bounds), self.plans, strict=True)), self.rows, self.masses
        )
        answer = answers.assemble(problem, self.rows, self.masses, bounds, plans, sums)
        offer(answer)
        return answer


def _keep(context: Context, item: tuple[Span, Ref], rows: Support, p: np.ndarray) -> tuple[Ref, Sums]:
    costs, plan = Block(context.problem, item[0]).costs(rows), item[1].load()
    return answers.plan_task(context, costs, (plan["row"], answers.atoms_of(plan["ptr"]), plan["plan"]), p)


def _coarse_size(problem: Problem) -> int | None:
    """The clusters that stand for a large measure. Only the squared cost can use their means."""
    return _cluster_count(problem) if problem.squared and problem.dimension > 1 else None


def _cluster_count(problem: Problem) -> int:
    return int(np.clip((DENSE / problem.count) ** 0.5, 64, 300))


def rough_size(problem: Problem) -> int:
    """Few enough points that a dense cost matrix to the largest measure is small."""
    largest = int(problem.sizes.max())
    size = int(np.clip(DENSE // 8 // largest, min(8, largest), largest))
    size = min(largest, coarse) if (coarse := _coarse_size(problem)) else size
    return min(size, problem.region.k) if isinstance(problem.region, Sparsity) else size


def rough_bytes(problem: Problem) -> int:
    tables = (
        0
        if problem.squared and not problem.caps
        else 56 * max(SLAB_ENTRIES, problem.support.size if problem.support else 0)
    )
    largest = int(problem.sizes.max())
    return (
        70 * min(DENSE, rough_size(problem) * min(largest, _coarse_size(problem) or largest))
        + 300 * largest
        + tables
    )


def rough_barycenter(run: Executor, bounds: list[int], guess: Guess | None = None) -> Rough:
    """Take one measure's atoms, and move each to the mean of where exact transport sends it.

    A `guess` of points and masses is taken as it is.
    """
    run = run.viewing(Problem.softened)
    problem = run.problem
    points, masses = guess or first_guess(problem)
    # A user's matrices may have nothing to do with the coordinates.
    placed, few = not isinstance(problem.cost, Matrices), isinstance(problem.region, Sparsity)
    for _ in range((PASSES - 1) * (8 if few else 1) if placed and not guess else 0):
        (pull,) = run.fold(_couple, spans(bounds), Support(points), masses, False)[1]
        points = points + pull / masses[:, None]
    rows = Support(points)
    if problem.support is not None:
        chosen, masses = (problem.support.nearest(points), masses) if placed or guess else _cheapest(problem)
        numbers, same = np.unique(chosen, return_inverse=True)
        rows, masses = problem.support.subset(numbers), np.bincount(same, masses)
    return priced(run, bounds, rows, masses, run.fold(_couple, spans(bounds), rows, masses, True)[0])


def priced(
    run: Executor, bounds: list[int], rows: Support, masses: np.ndarray, kept: list[tuple[Ref, np.ndarray]]
) -> Rough:
    """From each block's plans, and the potentials of its own transports."""
    problem = run.problem
    f = np.concatenate([f for _, f in kept])
    # Potentials are fixed up to a constant: take the one that makes Φ vanish on average.
    level = dot(masses, total_price(run, bounds, f, rows))
    return Rough(rows, masses, [plan for plan, _ in kept], f + problem.weights[problem.owner] * level)


def _clusters(problem: Problem, m: int, count: int) -> np.ndarray:
    """Labels for measure m's atoms. Where there are very many, runs of neighbours are clustered whole."""
    own = problem.span(m)
    points, length = problem.atoms[own], int(problem.sizes[m]) // (RUNS_EACH * count)
    if length < LEAST_RUN or problem.dimension > 3:
        return clusters(points, count)
    run = np.empty(len(points), np.int64)
    run[problem.atom_order[own] - own.start] = np.arange(len(points)) // length
    return clusters(merged(points, np.ones(len(points)), run)[0], count)[run]


def _model(problem: Problem) -> int:
    """The measure with the most atoms and weight."""
    return int(np.argmax(problem.sizes * problem.weights))


def first_guess(problem: Problem, size: int | None = None) -> Guess:
    """One measure, in clusters if it is large."""
    own, size = problem.span(_model(problem)), size or rough_size(problem)
    points, masses = problem.atoms[own], problem.masses[own] / problem.totals[_model(problem)]
    return (
        merged(points, masses, _clusters(problem, _model(problem), size))
        if len(points) > size
        else (points, masses)
    )


def merged(points: np.ndarray, masses: np.ndarray, cluster: np.ndarray) -> Guess:
    held = np.bincount(cluster, masses)
    return np.stack([np.bincount(cluster, masses / held[cluster] * x) for x in points.T], axis=1), held


def _cheapest(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The cheapest rows of one measure's atoms, and their masses. Of many, a sample stands for all."""
    block = Block(problem, (_model(problem), _model(problem) + 1))
    rows = block.costs(problem.rows).best_rows(np.zeros((1, problem.rows.size)))[1][:, 0]
    if len(rows) > GROUPED_FROM:
        picked, masses = sampled(block.masses, rough_size(problem))
        return rows[picked], masses
    heavy = np.argsort(-block.masses, kind="stable")[: rough_size(problem)]
    return rows[heavy], unit(block.masses[heavy])


def _rough_plan(problem: Problem, m: int, rows: Support, masses: np.ndarray, priced: bool) -> Transport:
    """Exact transport to a large measure's clusters, whose atoms then share their cluster's plan.

    Its potentials are of use only if it is `priced`.
    """
    size, block = _coarse_size(problem), Block(problem, (m, m + 1))
    if not problem.squared and len(block.masses) > GROUPED_FROM:
        if is_tabulated(problem, rows):
            return _grouped_plan(block, rows, masses)
        size = _cluster_count(problem)
    if size is None or len(block.masses) <= size:
        return exact_plan(problem, m, rows, masses)
    shares, cluster = block.masses / block.totals[0], _clusters(problem, m, size)
    means, held = merged(block.atoms, shares, cluster)
    coarse = transport(rows.points, masses, means, held)
    if not priced:
        return _shared(coarse, cluster, shares, coarse.potential[cluster])
    v = block.weights[0] * (squared_distances(rows.points, means) - coarse.potential).min(axis=1)
    f = Costs(block, rows).best_rows(v[None])[0][:, 0] / block.weights[0]
    return _shared(coarse, cluster, shares, f)


def _grouped_plan(block: Block, rows: Support, masses: np.ndarray) -> Transport:
    """Without geometry, atoms are alike if they have the same two cheapest rows."""
    shares = block.masses / block.totals[0]
    table = np.concatenate([table for _, table in block.costs(rows).tables()])
    v = np.einsum("s,sr->r", shares, table)
    for _ in range(GROUPINGS):
        best = np.argpartition(table - v, min(1, rows.size - 1), axis=1)[:, :2]
        group = np.unique(best[:, 0] * rows.size + best[:, -1], return_inverse=True)[1]
        costs, held = merged(table, shares, group)
        coarse = transport_matrix(np.ascontiguousarray(costs.T), masses, held)
        v = (costs - coarse.potential[:, None]).min(axis=0)
    return _shared(coarse, group, shares, (table - v).min(axis=1))


def _shared(coarse: Transport, cluster: np.ndarray, shares: np.ndarray, f: np.ndarray) -> Transport:
    """A plan to clusters, as one to their atoms."""
    held = np.bincount(cluster, shares)
    starts, members = flow.group(cluster.astype(np.int32), len(held))
    counts = np.diff(starts)[coarse.column]
    entry = np.repeat(np.arange(len(counts)), counts)
    atom = members[np.arange(len(entry)) + (starts[coarse.column] + counts - np.cumsum(counts))[entry]]
    return Transport(
        coarse.row[entry], atom, (coarse.mass / held[coarse.column])[entry] * shares[atom], np.nan, f
    )


def _couple(context: Context, span: Span, rows: Support, masses: np.ndarray, keep: bool) -> tuple[Any, Sums]:
    block, points = Block(context.problem, span), rows.points
    pull, entries, f = np.zeros_like(points), [], []
    for m, (weight, first) in enumerate(zip(block.weights, block.starts, strict=False)):
        context.check()
        plan = _rough_plan(context.problem, span[0] + m, rows, masses, keep)
        steps = block.atoms[first + plan.column] - points[plan.row]
        np.add.at(pull, plan.row, weight * plan.mass[:, None] * steps)
        entries.append((plan.row, plan.column + first, plan.mass * block.totals[m]))
        f.append(weight * plan.potential)
    if not keep:
        return None, (pull,)
    row, atom, mass = map(np.concatenate, zip(*entries, strict=True))
    ptr, order = flow.group(atom.astype(np.int32), len(block.masses))
    return (context.put(ptr=ptr, row=row[order].astype(np.uint32), plan=mass[order]), np.concatenate(f)), (
        pull,
    )
