"""Where the atoms that a row serves lie, on average. Free rows move there, and potentials slope that way."""

from __future__ import annotations

import numpy as np

from streambary.engine.executor import Context, Sums
from streambary.kernels.arcs import pulls
from streambary.methods.mam.blocks import Divided, Sparse, columns_of, pieces
from streambary.problem.block import Block
from streambary.problem.division import Span
from streambary.problem.precision import STRAY
from streambary.problem.problem import Problem
from streambary.problem.support import Support


def displacements(
    problem: Problem, sparse: Sparse | Divided, rows: Support, kept: np.ndarray, span: Span | None = None
) -> np.ndarray:
    """For each measure, or each in `span`, the way from each row in `kept` to the mean of its atoms."""
    whole = Block(problem, span or sparse.span)
    held, pull = np.zeros((whole.count, rows.size)), np.zeros((whole.count, *rows.points.shape))
    f = np.empty(len(whole.masses))
    # An empty arc counts as rounding error would, so that a row which this plan leaves empty has a mean too.
    trace = float(STRAY / whole.sizes.max())
    for part, arcs in pieces(problem, sparse, whole.span):
        pulls(columns_of(arcs), trace, part.owner, part.atoms, rows.points, held, pull)
        f[part.within] = arcs["f"]
    held, pull = held.take(kept, axis=1), pull.take(kept, axis=1)
    if len(bare := np.flatnonzero((held == 0).any(axis=0))):
        alone = Support(rows.points[kept[bare]])
        ways = whole.atoms[whole.costs(alone).best_atoms(f)[1][:, :, 0]] - alone.points
        pull[:, bare] = np.where(held[:, bare, None] == 0, ways, pull[:, bare])
        held[held == 0] = 1
    pull /= held[:, :, None]
    return pull


def mean_displacements(
    context: Context, sparse: Sparse | Divided, rows: Support, kept: np.ndarray
) -> tuple[None, Sums]:
    """Sum: the way from each row in `kept` to the weighted mean of its atoms."""
    weights = context.problem.weights[slice(*sparse.span)]
    return None, (np.einsum("m,mrd->rd", weights, displacements(context.problem, sparse, rows, kept)),)
