"""Feasible plans in n log n time, by moving mass across the cuts of a k-d tree of the rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streambary import work
from streambary.engine.executor import Context
from streambary.kernels import recut
from streambary.kernels.arcs import Columns
from streambary.kernels.trees import midpoint_tree
from streambary.methods.rounding.answers import Entries, joined, places
from streambary.methods.rounding.target import Rounding
from streambary.problem.block import Block
from streambary.problem.support import Support


@dataclass(frozen=True)
class Cuts:
    """A k-d tree of the rows, and its sums of p. `order` takes its leaves, at `points`, to the rows."""

    order: np.ndarray
    points: np.ndarray
    tree: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

    @classmethod
    def of(cls, points: np.ndarray, p: np.ndarray) -> Cuts:
        order, second, axes, cuts = midpoint_tree(np.array(points.T, order="C"))
        return cls(order, points[order], (second, axes, cuts, recut.subtree_sums(second, p[order])))


class ByCuts(Rounding):
    """For a `Power` in up to three dimensions."""

    def __init__(self, every: Support, used: np.ndarray, p: np.ndarray) -> None:
        super().__init__(every, used, p)
        self.cuts = Cuts.of(self.rows.points, p)

    def plans(
        self, context: Context, block: Block, columns: Columns, v: np.ndarray, f: np.ndarray
    ) -> Entries:
        cuts, leaves = self.cuts, self.used[self.cuts.order]
        place, parts = places(leaves, self.every.size), []
        form = block.problem.cost.form
        for m, (one, own) in enumerate(block.parts(1)):
            context.check()
            potentials, ptr = v[m, leaves] / one.weights[0], columns.ptr[own.start : own.stop + 1]
            entries = recut.exact_columns(
                ptr, columns.row, columns.plan, place, one.masses, cuts.points, one.atoms, potentials, form,
                *cuts.tree[:3], self.every.points,
            )  # fmt: skip
            row, atom, mass = recut.recut(*cuts.tree, cuts.points, potentials, form, one.atoms, *entries)
            work.add(work.REPAIR, ptr[-1] - ptr[0] + len(row))
            atom += own.start
            parts.append((cuts.order.take(row, out=row), atom, mass))
        return parts[0] if len(parts) == 1 else joined(*parts)
