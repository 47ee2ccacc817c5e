"""Where the atoms that a row serves lie, on average. Free rows move there, and potentials slope that way."""

from __future__ import annotations

import numpy as np

from streambary.engine.executor import Context, Sums
from streambary.kernels.arcs import Columns, pulls
from streambary.methods.mam.blocks import Sparse, columns_of, cut_out
from streambary.problem.block import Block
from streambary.problem.division import Span
from streambary.problem.precision import STRAY
from streambary.problem.problem import Problem
from streambary.problem.support import Support


def displacements(
    problem: Problem, sparse: Sparse, rows: Support, kept: np.ndarray, span: Span | None = None
) -> np.ndarray:
    """For each measure, or each in `span`, the way from each row in `kept` to the mean of its atoms."""
    return _displacements(problem, sparse, rows, kept, span or sparse.span)[0]


def _displacements(
    problem: Problem, sparse: Sparse, rows: Support, kept: np.ndarray, span: Span
) -> tuple[np.ndarray, np.ndarray]:
    """Also the mass of those atoms. An unbalanced plan has no way from a row that it has no arcs to."""
    whole, arcs = cut_out(problem, sparse, sparse.arcs.load(), span)
    held, pull = np.zeros((whole.count, rows.size)), np.zeros((whole.count, *rows.points.shape))
    add_pulls(whole, columns_of(arcs), rows.points, held, pull)
    held, pull = held.take(kept, axis=1), pull.take(kept, axis=1)
    if not problem.unbalanced and len(bare := np.flatnonzero((held == 0).any(axis=0))):
        alone = Support(rows.points[kept[bare]])
        ways = whole.atoms[whole.costs(alone).best_atoms(arcs["f"])[1][:, :, 0]] - alone.points
        pull[:, bare] = np.where(held[:, bare, None] == 0, ways, pull[:, bare])
    pull /= np.where(held > 0, held, 1)[:, :, None]
    return pull, held


def add_pulls(block: Block, columns: Columns, points: np.ndarray, held: np.ndarray, pull: np.ndarray) -> None:
    """An empty arc counts as rounding error would, so that a row which a plan leaves empty has a mean too."""
    trace = float(STRAY * block.problem.total / block.problem.sizes.max())
    pulls(columns, trace, block.owner, block.atoms, points, held, pull)


def radii(block: Block, columns: Columns, radius: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's mass, and that times its atoms' mean `radius` along each axis."""
    held, sums = np.zeros((1, size)), np.zeros((1, size, radius.shape[1]))
    plan = columns.plan * np.repeat(block.weights[block.owner], np.diff(columns.ptr))
    # The measures count as one, whose atoms lie at their radii from rows at the origin.
    pulls(
        columns._replace(plan=plan),
        0.0,
        np.zeros_like(block.owner),
        radius,
        np.zeros(sums.shape[1:]),
        held,
        sums,
    )
    return held[0], sums[0]


def mean_displacements(
    context: Context, sparse: Sparse, rows: Support, kept: np.ndarray
) -> tuple[None, Sums]:
    problem, (ways, held) = context.problem, _displacements(context.problem, sparse, rows, kept, sparse.span)
    v = sparse.v.load()["v"][:, kept] if problem.unbalanced else None
    return None, weighted(Block(problem, sparse.span), v, ways, held)


def weighted(
    block: Block, v: np.ndarray | None, ways: np.ndarray, held: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sums of the `ways` by the measures' weights, and of those weights. Only unbalanced plans need v."""
    weights, marginals = np.broadcast_to(block.weights[:, None], held.shape), block.problem.marginals
    if block.problem.unbalanced:
        # Below its ceiling a plan is to carry all of the row's mass, whatever it holds so far.
        most = held.max(axis=0)
        share = np.where(v < weights * marginals.ceiling, held > 0, held / np.where(most > 0, most, 1))
        weights = weights * share * marginals.slope(v, weights)
    return np.einsum("mr,mrd->rd", weights, ways), weights.sum(axis=0)
