"""The answer with γ: any plans with the right column sums are feasible, and pay γ·dist_B."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from streambary.engine.executor import Context, Executor, Sums
from streambary.engine.solver import Answer, Standing
from streambary.kernels.sums import dot
from streambary.methods.rounding.answers import Entries, places
from streambary.problem import precision
from streambary.problem.block import Block
from streambary.problem.problem import Problem
from streambary.store.refs import Ref

Reader = Callable[[Any], Entries]


def answer(run: Executor, bounds: list[int], blocks: Sequence[Any], read: Reader) -> Answer:
    """read(block) gives the entries of π̂ over the whole support. The barycenter is Σ a_m p^(m)."""
    problem = run.problem
    p = run.fold(_pool, blocks, read)[1][0] / (1 / problem.sizes).sum()
    used = np.flatnonzero(p)
    plans, (cost, square) = run.fold(_keep, blocks, read, p)
    objective = precision.rounded_up(problem, cost + (problem.gamma or 0) * square**0.5)
    return Answer(problem.rows.take(used), p[used], objective, used, bounds, plans, square**0.5)


def _plans(context: Context, item: Any, read: Reader) -> tuple[Block, Entries, np.ndarray]:
    """With exact column sums, and their row sums. An atom lost to rounding goes to its nearest row."""
    block, rows, (row, atom, mass) = Block(context.problem, item.span), context.problem.rows, read(item)
    held = np.bincount(atom, mass, len(block.masses))
    lost = np.flatnonzero(held == 0)
    mass = np.concatenate([mass * (block.masses[atom] / held[atom]), block.masses[lost]])
    row = np.concatenate([row, rows.nearest(block.atoms[lost]) if len(lost) else lost])
    atom = np.concatenate([atom, lost])
    sums = np.bincount(block.owner[atom] * rows.size + row, mass, block.count * rows.size)
    return block, (row, atom, mass), sums.reshape(block.count, -1)


def _pool(context: Context, item: Any, read: Reader) -> tuple[None, Sums]:
    block, _, sums = _plans(context, item, read)
    return None, ((sums / block.sizes[:, None]).sum(axis=0),)


def _keep(context: Context, item: Any, read: Reader, p: np.ndarray) -> tuple[Ref, Sums]:
    block, (row, atom, mass), sums = _plans(context, item, read)
    plan = context.put(row=places(np.flatnonzero(p), len(p))[row], atom=atom.astype(np.int32), mass=mass)
    cost = dot(mass, block.costs(context.problem.rows).paid(row, atom))
    return plan, (cost, dot(sums - p, (sums - p) / block.sizes[:, None]))


def gamma_limit(problem: Problem, standing: Standing | None = None) -> float | None:
    """A γ above which the answer is the balanced one. Unequal masses have none.

    ‖c‖ always serves (Proposition 1). Converged potentials that leave some of γ unused give a far lower one.
    """
    if problem.gamma is None or not problem.equal_masses:
        return None
    if standing and (standing.answer.distance == 0 or standing.dual_norm <= 0.9 * problem.gamma):
        return standing.dual_norm
    return problem.cost.length(problem)
