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
    return _displacements(problem, sparse, rows, kept, span or sparse.span)[0]


def _displacements(
    problem: Problem, sparse: Sparse | Divided, rows: Support, kept: np.ndarray, span: Span
) -> tuple[np.ndarray, np.ndarray]:
    """Also the mass of those atoms. An unbalanced plan has no way from a row that it has no arcs to."""
    whole = Block(problem, span)
    held, pull = np.zeros((whole.count, rows.size)), np.zeros((whole.count, *rows.points.shape))
    f = np.empty(len(whole.masses))
    # An empty arc counts as rounding error would, so that a row which this plan leaves empty has a mean too.
    trace = float(STRAY * problem.total / whole.sizes.max())
    for part, arcs in pieces(problem, sparse, whole.span):
        pulls(columns_of(arcs), trace, part.owner, part.atoms, rows.points, held, pull)
        f[part.within] = arcs["f"]
    held, pull = held.take(kept, axis=1), pull.take(kept, axis=1)
    if not problem.unbalanced and len(bare := np.flatnonzero((held == 0).any(axis=0))):
        alone = Support(rows.points[kept[bare]])
        ways = whole.atoms[whole.costs(alone).best_atoms(f)[1][:, :, 0]] - alone.points
        pull[:, bare] = np.where(held[:, bare, None] == 0, ways, pull[:, bare])
    pull /= np.where(held > 0, held, 1)[:, :, None]
    return pull, held


def mean_displacements(
    context: Context, sparse: Sparse | Divided, rows: Support, kept: np.ndarray
) -> tuple[None, Sums]:
    """Sums: the way from each row in `kept` to its atoms, by their weights, and the sum of those weights."""
    problem, (ways, held) = context.problem, _displacements(context.problem, sparse, rows, kept, sparse.span)
    weights = np.broadcast_to(problem.weights[slice(*sparse.span), None], held.shape)
    if problem.unbalanced:
        # Below its ceiling a plan is to carry all of the row's mass, whatever it holds so far.
        v, marginals, most = sparse.v.load()["v"][:, kept], problem.marginals, held.max(axis=0)
        share = np.where(v < weights * marginals.ceiling, held > 0, held / np.where(most > 0, most, 1))
        weights = weights * share * marginals.slope(v, weights)
    return None, (np.einsum("mr,mrd->rd", weights, ways), weights.sum(axis=0))
