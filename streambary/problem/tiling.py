"""The boxes of the tiles: the leaves of a k-d tree, in an order that keeps neighbours together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streambary import paged
from streambary.problem.measure import Grid
from streambary.problem.support import Support


@dataclass(frozen=True)
class Tiling:
    """Tile t has the points x with low[t] < x ≤ high[t].

    Nodes are in preorder. Node i is cut at cuts[i] along axes[i], and its second child is second[i]. At a
    leaf that is the complement of its tile's number.
    """

    low: np.ndarray
    high: np.ndarray
    second: np.ndarray
    axes: np.ndarray
    cuts: np.ndarray

    @classmethod
    def of(cls, least: np.ndarray, most: np.ndarray, count: int, grid: Grid | None) -> Tiling:
        """Up to `count` tiles, a power of two, with equal shares of some samples.

        A sample is the box from `least` to `most`, and each tile holds a whole one. No cut passes through a
        cell of the `grid`.
        """
        nodes: list[list[float]] = []
        boxes: list[np.ndarray] = []

        def divide(box: np.ndarray, own: np.ndarray, count: int) -> None:
            cut = _median_cut(least[own], most[own], grid) if count > 1 and len(own) else None
            nodes.append(node := [~len(boxes), *(cut or (0, 0))])
            if cut is None:
                boxes.append(box)
                return
            (axis, at), lower, upper = cut, box.copy(), box.copy()
            lower[1, axis] = upper[0, axis] = at
            divide(lower, own[most[own, axis] <= at], count // 2)
            node[0] = len(nodes)
            divide(upper, own[least[own, axis] > at], count // 2)

        divide(np.outer([-np.inf, np.inf], np.ones(least.shape[1])), np.arange(len(least)), count)
        (second, axes, cuts), (low, high) = np.array(nodes, float).T, np.moveaxis(np.array(boxes), 1, 0)
        return cls(low.copy(), high.copy(), second.astype(np.int32), axes.astype(np.int32), cuts.copy())

    def locate(self, points: np.ndarray) -> np.ndarray:
        """The tile of each point."""
        node = np.zeros(len(points), np.int32)
        while len(going := np.flatnonzero(self.second[node] >= 0)):
            at = node[going]
            node[going] = np.where(points[going, self.axes[at]] <= self.cuts[at], at + 1, self.second[at])
        return np.asarray(~self.second[node])

    def only(self, index: int) -> Tiling:
        leaf = np.zeros(1, np.int32)
        return Tiling(self.low[[index]], self.high[[index]], ~leaf, leaf, np.zeros(1))

    def territory(self, index: int, support: Support) -> Support:
        """The listed rows in a tile's box, in their order."""
        low, high = self.low[index], self.high[index]
        if not (grid := support.grid):
            found = []
            for own in paged.runs(support.size, len(low)):
                inside = np.ones(own.stop - own.start, bool)
                for x, least, most in zip(support.points[own].T, low, high, strict=True):
                    inside &= (least < x) & (x <= most)
                found.append(own.start + np.flatnonzero(inside))
            return support.subset(np.concatenate(found))
        lines = [np.flatnonzero((a < x) & (x <= b)) for x, a, b in zip(grid.axes, low, high, strict=True)]
        numbers = np.ravel_multi_index(np.ix_(*lines), grid.shape).ravel()
        return Support(Grid.of([axis[own] for axis, own in zip(grid.axes, lines, strict=True)]), numbers)


def _median_cut(least: np.ndarray, most: np.ndarray, grid: Grid | None) -> tuple[int, float] | None:
    """Along the widest axis on which one leaves a sample on each side."""
    for axis in np.argsort(least.min(axis=0) - most.max(axis=0), kind="stable").tolist():
        marks = np.unique(grid.axes[axis] if grid else np.append(least[:, axis], most[:, axis]))
        cuts = marks[:-1] + np.diff(marks) / 2
        below = np.searchsorted(np.sort(most[:, axis]), cuts, "right")
        above = len(least) - np.searchsorted(np.sort(least[:, axis]), cuts, "right")
        if (lesser := np.minimum(below, above)).any():
            best = np.flatnonzero(lesser == lesser.max())
            return axis, float(cuts[best[len(best) // 2]])
    return None
