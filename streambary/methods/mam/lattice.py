"""The multilevel metric: nested lattices over the rows, on each of which the plans must agree too.

A step carries news across one arc. So the row sums are also restricted to the nodes of ever coarser lattices,
and each node takes MAM's own average, scaled by the diagonal of the pattern's Laplacian there. This is
multilevel diagonal scaling, a form of BPX (Bramble, Pasciak and Xu, 1990). The lattices are as
fine as the rows are dense, and need only a chart of them.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streambary.kernels import transfers
from streambary.kernels.lanes import LANES
from streambary.kernels.nearest import bounding_box, morton_keys
from streambary.kernels.slices import CellSums
from streambary.kernels.transfers import Transfers

# Lattices are halved this often at most, so that a node's depth and three coordinates fit one integer.
BITS, DEPTH_BITS = 19, 5
# The finest boxes are up to this many atoms wide. Shorter waves are the rows' own work.
BOX_ATOMS = 5.5
# The lattices' potentials take this share of a full step, since neighbouring levels overlap.
COARSE_SHARE = 0.25


class Chart(NamedTuple):
    """Points in the unit cube, whose edge is `length` long. An axis that `wraps` has the period 1."""

    points: np.ndarray
    wraps: np.ndarray
    length: float

    @classmethod
    def of(cls, points: np.ndarray, periods: np.ndarray | None = None) -> Chart:
        """`periods` are infinite along axes that have none."""
        periods = np.full(points.shape[1], np.inf) if periods is None else periods
        wraps, (low, high) = periods < np.inf, bounding_box(points)
        length = float(np.where(wraps, periods, high - low).max()) or 1.0
        return cls((points - low) / np.where(wraps, periods, length), wraps, length)

    @classmethod
    def blank(cls, size: int) -> Chart:
        """For rows whose geometry says nothing about their costs."""
        return cls(np.zeros((size, 0)), np.zeros(0, bool), 1.0)


@dataclass(frozen=True)
class Lattices:
    """A measure's *cells* are its rows, where row r is at place[r], and then the nodes.

    Box i has the rows within ranges[i], and the nodes corners[i]. For each node: the squared `width` of its
    boxes, the `crowd` of rows in them, and whether it is `hanging` on the side of a larger leaf.
    Its entry in `keys` is the same in all lattices over one chart.
    """

    place: np.ndarray
    transfers: Transfers
    ranges: np.ndarray
    corners: np.ndarray
    width: np.ndarray
    crowd: np.ndarray
    hanging: np.ndarray
    keys: np.ndarray

    @property
    def rows(self) -> int:
        return int(self.transfers.starts[-1])

    @property
    def cells(self) -> int:
        return self.rows + len(self.width)

    def diagonal(self, sums: CellSums) -> np.ndarray:
        """What each cell's lack of mass is divided by. It is linear in the `sums`, which it overwrites.

        A row has the weight of its arcs. A node has about the energy of its hat function, and one row's
        weight more, so that lattices far coarser than a cluster do not all move it.
        """
        weight, stiffness, nodes = sums.weight, sums.stiffness, np.s_[:, self.rows :]
        if len(self.width):
            for values in (weight, stiffness, sums.grounded):
                transfers.around_nodes(values, self.ranges, self.corners)
            energy = stiffness[nodes] / (self.corners.shape[1] * self.width)
            if sums.grounded.size:  # In full, since all levels beyond the slacks' reach move the same rows.
                energy += sums.grounded[nodes]
            weight[nodes] = np.where(self.hanging, np.inf, energy + weight[nodes] / self.crowd) / COARSE_SHARE
        return weight

    def free_around(self, limits: np.ndarray) -> np.ndarray:
        """For each cell, how many of its rows can move within their `limits`. Without any, its p stays."""
        free = np.zeros((1, self.cells))
        free[0, : self.rows] = limits[0] < limits[1]
        if len(self.width):
            transfers.around_nodes(free, self.ranges, self.corners)
        return np.asarray(free[0])


def box_rows(rows: int, atoms: float, dimension: int) -> int:
    """The most rows in a leaf, or 0 for no lattices. Free rows may be far denser than a measure's `atoms`."""
    most = int(BOX_ATOMS**dimension * max(1.0, rows / atoms))
    return most if dimension and rows > most else 0


def lattices_over(chart: Chart, atoms: float) -> Lattices:
    """For measures with so many `atoms` each."""
    size, d = chart.points.shape
    if not (most := box_rows(size, atoms, d)):
        return rows_alone(size)
    rows = _in_z_order(chart)
    boxes = transfers.boxes(rows.keys, d, BITS, most)
    return _assembled(chart, rows, boxes[:, :3].T, np.flatnonzero(boxes[:, 3]))


def leaf_depths(chart: Chart, most: int, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """For each row, how often the cube is halved until its box has only `most` rows.

    The chart has only the rows between `low` and `high`, so a box that reaches beyond counts as equally
    dense there. Otherwise a sliver of a large box would be a leaf, and rob the rows beside it of finer nodes.
    """
    cells, keys, order = _in_z_order(chart)
    low, high = np.minimum(low, chart.points.min(axis=0)), np.maximum(high, chart.points.max(axis=0))
    found = np.full(len(order), BITS, np.uint8)
    for depth in range(BITS):
        first = np.flatnonzero(np.diff(keys >> len(low) * (BITS - depth), prepend=-1))
        counts, origin = np.diff(first, append=len(keys)), cells[order[first]] >> BITS - depth
        known = (high * 2**depth - origin).clip(0, 1) - (low * 2**depth - origin).clip(0, 1)
        is_done = np.repeat(counts <= most * known.prod(axis=1), counts)
        found[order[is_done]] = depth
        keys, order = keys[~is_done], order[~is_done]
        if not len(order):
            break
    return found


def lattices_at(chart: Chart, depths: np.ndarray) -> Lattices:
    """With each row in a leaf of the given depth. One leaf may then lie within another."""
    cells, d = _cells(chart), chart.points.shape[1]
    morton = morton_keys(cells)
    lower_bits = d * (BITS - depths.astype(np.int64))
    keys = (morton >> lower_bits << lower_bits + DEPTH_BITS) + depths
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys := keys[order], prepend=-1))
    origins, depths, ends = (
        keys[starts] >> DEPTH_BITS,
        depths[order[starts]],
        np.append(starts[1:], len(keys)),
    )
    boxes, leaves, count = [], np.empty(len(starts), np.int64), 0
    for depth in range(int(depths.max()) + 1):
        own = np.flatnonzero(depths >= depth)
        is_first = np.diff(origins[own] >> d * (BITS - depth), prepend=-1) > 0
        firsts, lasts = own[is_first], own[np.roll(is_first, -1)]
        leaves[own] = np.where(depths[own] == depth, count + np.cumsum(is_first) - 1, -1)
        boxes.append([starts[firsts], ends[lasts], np.full(len(firsts), depth)])
        count += len(firsts)
    return _assembled(chart, _Ordered(cells, morton[order], order), np.hstack(boxes), leaves)


def _cells(chart: Chart) -> np.ndarray:
    return (chart.points * 2**BITS).astype(np.int64).clip(max=2**BITS - 1)


class _Ordered(NamedTuple):
    """The rows' cells, their Morton keys in some order, and that order."""

    cells: np.ndarray
    keys: np.ndarray
    order: np.ndarray


def _in_z_order(chart: Chart) -> _Ordered:
    keys = morton_keys(cells := _cells(chart))
    order = np.argsort(keys, kind="stable")
    return _Ordered(cells, keys[order], order)


def _assembled(chart: Chart, rows: _Ordered, boxes: np.ndarray, leaves: np.ndarray) -> Lattices:
    """Box i has the rows order[first[i]:stop[i]]. The `leaves` among them are in order."""
    cells, keys, order = rows
    first, stop, depth = boxes
    size, d = chart.points.shape
    origin = cells[order[first]] >> (BITS - depth)[:, None]
    nodes = _Nodes(depth[:, None], origin[:, None] + _corner_steps(d), chart.wraps)
    corners, starts = (size + nodes.numbers).astype(np.uint32), np.append(first[leaves], size)
    within = chart.points[order] * np.repeat(2.0 ** depth[leaves], np.diff(starts))[:, None]
    within -= np.repeat(origin[leaves], np.diff(starts), axis=0)
    own = Transfers(
        starts,
        np.tile(corners[leaves], 2 if d == 1 else 1),
        _padded(np.pad(within, ((0, 0), (0, d == 1))).T),
        (size + nodes.parents()).astype(np.uint32),
    )
    place = np.empty(size, np.uint32)
    place[order] = np.arange(size)
    crowd = np.bincount(nodes.numbers.ravel(), np.repeat(stop - first, 2**d))
    hanging = nodes.hanging(keys, np.repeat(depth[leaves], np.diff(starts)))
    figures = 0.25**nodes.depth, crowd, hanging, nodes.keys
    return Lattices(place, own, np.column_stack([first, stop]), corners, *figures)


def rows_alone(size: int) -> Lattices:
    nothing, boxes = np.zeros(0), np.zeros((0, 4), np.uint32)
    own = Transfers(np.array([0, size]), boxes, np.zeros((2, 0), np.float32), np.zeros((0, 2), np.uint32))
    place = np.arange(size, dtype=np.uint32)
    return Lattices(
        place, own, np.zeros((0, 2), np.int64), boxes, nothing, nothing, nothing > 0, nothing.astype(np.int64)
    )


def _padded(within: np.ndarray) -> np.ndarray:
    found = np.zeros((len(within), within.shape[1] + LANES), np.float32)
    found[:, :-LANES] = within
    return found


def _corner_steps(dimension: int) -> np.ndarray:
    """From a box's origin to its corners, with the first axis changing fastest."""
    return np.array(list(itertools.product((0, 1), repeat=dimension)))[:, ::-1]


class _Nodes:
    """The distinct ones among some points of the lattices, from the coarsest lattice to the finest."""

    def __init__(self, depth: np.ndarray, points: np.ndarray, wraps: np.ndarray) -> None:
        self._wraps = wraps
        keys = self._key(depth, points)
        self.keys, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
        self.numbers = numbers.reshape(keys.shape)
        self.depth = np.broadcast_to(depth, keys.shape).ravel()[first]
        self._points = points.reshape(-1, len(wraps))[first]

    def _wrapped(self, depth: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.where(self._wraps, points & ((1 << depth) - 1)[..., None], points)

    def _key(self, depth: np.ndarray, points: np.ndarray) -> np.ndarray:
        along = np.moveaxis(self._wrapped(depth, points), -1, 0)
        return (1 << len(along) * (depth + 1)) + sum(x << k * (depth + 1) for k, x in enumerate(along))

    def parents(self) -> np.ndarray:
        """The ends of the coarser edge or diagonal that each halves, as in Freudenthal's triangulation."""
        depth, points = self.depth[self.depth > 0], self._points[self.depth > 0]
        ends = (self._key(depth - 1, (points + up) >> 1) for up in (0, 1))
        return np.column_stack([np.searchsorted(self.keys, end) for end in ends])

    def hanging(self, keys: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """Whether each has a row of a larger leaf in its boxes, given the rows' Morton keys and depths.

        That row does not get its hat, which so has a jump whose energy the diagonal does not know.
        """
        d, found = len(self._wraps), np.zeros(len(self.depth), bool)
        for depth in range(int(depths.min()) + 1, int(depths.max()) + 1):
            own = slice(*np.searchsorted(self.depth, [depth, depth + 1]))
            around = self._wrapped(np.array(depth), self._points[own, None] - _corner_steps(d))
            inside = ((around >= 0) & (around < 1 << depth)).all(axis=2)
            boxes = morton_keys(around.clip(0).reshape(-1, d)).reshape(inside.shape)
            found[own] = (inside & np.isin(boxes, keys[depths < depth] >> d * (BITS - depth))).any(axis=1)
        return found
