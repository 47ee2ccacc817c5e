"""A rough barycenter with exact plans to it, from which the exact methods start."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streambary.kernels import flow
from streambary.methods import rounding
from streambary.methods.base import Answer, dot
from streambary.methods.duals import total_price
from streambary.methods.transport import DENSE, transport
from streambary.problem.block import Block, Span, spans
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.runtime.executor import Executor, Site, Sums
from streambary.runtime.refs import Ref

PASSES = 3


@dataclass(frozen=True)
class Rough:
    """`plans` hold each block's compressed columns: ptr, row, plan.
    `rows` numbers the points in a listed support."""

    points: np.ndarray
    masses: np.ndarray
    rows: np.ndarray | None
    plans: list[Ref]
    f: np.ndarray

    def answer(self, run: Executor, bounds: list[int]) -> Answer:
        rows = Support(self.points)
        plans, sums = run.fold(_keep, list(zip(spans(bounds), self.plans, strict=True)), rows)
        return rounding.assemble(rows, self.rows, self.masses, bounds, plans, sums)


def _keep(site: Site, item: tuple[Span, Ref], rows: Support) -> tuple[Ref, Sums]:
    costs, plan = Block(site.problem, item[0]).costs(rows), item[1].load()
    return rounding.plan_task(site, costs, (plan["row"], rounding.atoms_of(plan["ptr"]), plan["plan"]))


def rough_size(problem: Problem) -> int:
    """Few enough points that a dense cost matrix to the largest measure is small."""
    largest = int(problem.sizes.max())
    return int(np.clip(DENSE // 8 // largest, min(8, largest), largest))


def rough_bytes(problem: Problem) -> int:
    return 70 * min(DENSE, rough_size(problem) * int(problem.sizes.max()))


def rough_barycenter(run: Executor, bounds: list[int]) -> Rough:
    """Take one measure's atoms, and move each to the mean of where exact transport sends it."""
    problem = run.problem
    points, masses = _first_guess(problem)
    for _ in range(PASSES - 1):
        (pull,) = run.fold(_couple, spans(bounds), points, masses, False)[1]
        points = points + pull / masses[:, None]
    rows = None
    if problem.support is not None:
        rows, merged = np.unique(problem.support.nearest(points), return_inverse=True)
        points, masses = problem.support.take(rows), np.bincount(merged, masses)
    kept = run.fold(_couple, spans(bounds), points, masses, True)[0]
    f = np.concatenate([f for _, f in kept])
    # Potentials are fixed up to a constant: take the one that makes Φ vanish on average.
    level = dot(masses, total_price(run, bounds, f, Support(points)))
    return Rough(points, masses, rows, [plan for plan, _ in kept], f + problem.weights[problem.owner] * level)


def _first_guess(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The measure with the most atoms and weight, with runs of neighbours merged if it is large."""
    chosen = problem.atom_order[problem.span(int(np.argmax(problem.sizes * problem.weights)))]
    points, masses = problem.atoms[chosen], problem.masses[chosen]
    if len(points) <= rough_size(problem):
        return points, masses
    run = np.arange(len(points)) * rough_size(problem) // len(points)
    merged = np.bincount(run, masses)
    return np.stack([np.bincount(run, masses * x) / merged for x in points.T], axis=1), merged


def _couple(site: Site, span: Span, points: np.ndarray, masses: np.ndarray, keep: bool) -> tuple[Any, Sums]:
    block, pull, entries, f = Block(site.problem, span), np.zeros_like(points), [], []
    for weight, first, stop in zip(block.weights, block.starts[:-1], block.starts[1:], strict=True):
        site.check()
        atoms = block.atoms[first:stop]
        plan = transport(points, masses, atoms, block.masses[first:stop])
        np.add.at(pull, plan.row, weight * plan.mass[:, None] * (atoms[plan.column] - points[plan.row]))
        entries.append((plan.row, plan.column + first, plan.mass))
        f.append(weight * plan.potential)
    if not keep:
        return None, (pull,)
    row, atom, mass = map(np.concatenate, zip(*entries, strict=True))
    ptr, order = flow.group(atom.astype(np.int32), len(block.masses))
    return (site.put(ptr=ptr, row=row[order].astype(np.uint32), plan=mass[order]), np.concatenate(f)), (pull,)
