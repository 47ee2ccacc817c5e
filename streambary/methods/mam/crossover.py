"""The LP on the pattern's arcs, solved by HiGHS, for when repairs cannot reach the optimum.

Where dear arcs bar the way, masses p that are nearly right may have no cheap plans at all. The LP
chooses p too.
"""

from __future__ import annotations

import numpy as np

from streambary.engine.executor import Context, Executor
from streambary.engine.solver import Answer
from streambary.methods.lp import linear
from streambary.methods.lp.linear import Arcs
from streambary.methods.mam import repair
from streambary.methods.mam.blocks import Sparse
from streambary.methods.mam.state import State
from streambary.methods.rounding.answers import atoms_of
from streambary.methods.rounding.target import ByPaths
from streambary.problem.support import Support

# HiGHS takes a few seconds for a pattern of this many arcs. Between calls, iterations grow by this factor.
CROSSOVER_ARCS, CROSSOVER_SPACING = 100_000, 1.5


def due(run: Executor, state: State, iterations: int) -> bool:
    problem = run.problem
    fits = state.arcs <= CROSSOVER_ARCS and run.has_room(linear.ARC_BYTES * state.arcs)
    plain = problem.gamma is None and problem.region is None
    return plain and fits and iterations >= CROSSOVER_SPACING * state.parameters.crossed


def solved(run: Executor, state: State, objective: float) -> tuple[Answer, np.ndarray] | None:
    """The best plans on the pattern, and their potentials f. None if it holds no feasible ones."""
    rows, state = state.support, repair.made_feasible(run, state, ByPaths)
    arcs = Arcs.joined(run.map(_arcs, state.blocks, rows))
    found = linear.solve(run.problem, rows.size, arcs, objective)
    return (linear.answer(run, state.bounds, rows, arcs, found), found.f) if found else None


def _arcs(context: Context, sparse: Sparse, rows: Support) -> Arcs:
    block, pattern = sparse.block(context.problem), sparse.arcs.load()
    row, atom = pattern["row"].astype(np.int64), atoms_of(pattern["ptr"])
    cost = block.costs(rows).paid(row, atom)
    allowed = cost < np.inf
    return Arcs(
        row[allowed], atom[allowed] + block.columns.start, cost[allowed], np.full(allowed.sum(), np.inf)
    )
