"""Feasible plans in near-linear time: exact transport between groups, which their members then share out."""

from __future__ import annotations

import numpy as np

from streambary.kernels import flow, tabulated
from streambary.kernels.nearest import spatial_order
from streambary.methods.transport.network_simplex import transport_matrix
from streambary.problem.block import Block
from streambary.problem.costs import Power
from streambary.problem.support import Support

# Groups on each side. The simplex takes a fifth of a second for so many.
GROUPS = 1000


def coarse_plan(block: Block, rows: Support, p: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows, atoms and masses of a plan from p to a block of one measure."""
    cost, q = block.problem.cost, block.masses
    left, right = _Groups(rows.points, p, rows.order), _Groups(block.atoms, q, spatial_order(block.atoms))
    if isinstance(cost, Power):
        table = tabulated.powers(
            np.ascontiguousarray(right.means.T), left.means, cost.p / cost.norm, cost.norm == 2
        )
    else:  # Matrices have no costs at the means, so one member stands for each group.
        lines = [lines for _, lines in block.costs(rows.subset(left.middles)).tables()]
        table = np.ascontiguousarray(np.concatenate(lines)[right.middles].T)
    between = transport_matrix(table, left.masses, right.masses)
    row, *supply = left.pieces(between.row, between.mass)
    atom, *demand = right.pieces(between.column, between.mass)
    source, target, mass = flow.staircase(supply[0], supply[1], demand[0], demand[1], 0.0)
    row, atom = row[source], atom[target]
    # What is missing is rounding error. Even an atom lighter than that gets its mass.
    held = np.bincount(atom, mass, len(q))
    lost = np.flatnonzero(held == 0)
    return (
        np.append(row, np.full(len(lost), p.argmax())),
        np.append(atom, lost),
        np.append(mass / held[atom] * q[atom], q[lost]),
    )


class _Groups:
    """Runs of neighbouring points."""

    def __init__(self, points: np.ndarray, masses: np.ndarray, order: np.ndarray) -> None:
        self.order, self.members = order, masses[order]
        self.starts = np.unique(np.linspace(0, len(order), GROUPS + 1).astype(np.int64))
        self.middles = order[(self.starts[:-1] + self.starts[1:]) // 2]
        self.masses = np.add.reduceat(self.members, self.starts[:-1])
        moments = np.add.reduceat(self.members[:, None] * points[order], self.starts[:-1])
        self.means = moments / self.masses[:, None]

    def pieces(self, group: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fill each entry of the plan from its group: the members, their masses, and where entries start."""
        firsts, entries = flow.group(group.astype(np.int32), len(self.masses))
        member, slot, share = flow.staircase(self.members, self.starts, mass[entries], firsts, 0.0)
        starts, order = flow.group(entries[slot].astype(np.int32), len(mass))
        return self.order[member[order]], share[order], starts
