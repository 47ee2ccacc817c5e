"""Under a `Metric`: the support and the atoms as sites in one tree, for searches and coarse levels."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streambary import attempt, work
from streambary.kernels import metric
from streambary.problem.atoms import Atoms
from streambary.problem.metrics import Metric
from streambary.problem.regions import Pinned
from streambary.problem.support import Support

# A node's centre is the member that is nearest to this many others.
SAMPLES = 12
# Sites that each is joined to, itself among them: on a surface, those that touch it.
NEIGHBOURS = 8
# Queries between two chances to stop.
QUERIES = 20_000
# With fewer rows, tables of costs are as quick as a tree.
LEAST_ROWS = 200

building = threading.RLock()


@dataclass(frozen=True, eq=False)
class Tree:
    """The arrays of kernels/metric.py, over `points`. Each of those has its `leaf`."""

    cost: Metric
    points: np.ndarray
    leaf: np.ndarray
    centre: np.ndarray
    coordinates: np.ndarray
    radius: np.ndarray
    bridges: np.ndarray

    @classmethod
    def of(cls, cost: Metric, points: np.ndarray) -> Tree:
        embedded, size = cost.embedded(points), len(points)
        depth = max((size - 1).bit_length(), 1)
        order, centre, radius, bridges = metric.halve(cost.space, embedded, depth, SAMPLES)
        leaf = (((np.argsort(order) + 1) << depth) - 1) // size
        return cls(cost, points, leaf, centre, embedded[centre], radius, leaf[bridges])

    @property
    def depth(self) -> int:
        return len(self.centre).bit_length() - 2


@dataclass(frozen=True, eq=False)
class Sites:
    """The tree cut at `depth`. `atoms` and `rows` are the leaves of a level's atoms and listed rows."""

    tree: Tree
    depth: int
    atoms: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, problem: Atoms, cost: Metric) -> Sites:
        rows = problem.rows
        _, first, same = np.unique(
            np.concatenate([rows.points, problem.atoms]), axis=0, return_index=True, return_inverse=True
        )
        first = first[same.ravel()[rows.size :]]
        extra, place = np.unique(first[first >= rows.size], return_inverse=True)
        first[first >= rows.size] = rows.size + place
        tree = Tree.of(cost, np.concatenate([rows.points, problem.atoms[extra - rows.size]]))
        return cls(tree, tree.depth, tree.leaf[first], tree.leaf[: rows.size])

    @property
    def size(self) -> int:
        return 1 << self.depth

    @property
    def coordinates(self) -> np.ndarray:
        """Of the leaves."""
        return self.tree.coordinates[self.size : 2 * self.size]

    def points(self, leaves: np.ndarray) -> np.ndarray:
        return self.tree.points[self.tree.centre[self.size + leaves]]

    def of_rows(self, rows: Support) -> np.ndarray:
        return self.rows if rows.numbers is None else self.rows[rows.numbers]

    def costs(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return metric.costs(self.tree.cost.space, self.coordinates, a, self.coordinates, b)

    def cheapest(
        self,
        leaves: np.ndarray,
        potential: np.ndarray,
        queries: np.ndarray,
        weight: float,
        k: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The k least weight·cost − potential over `leaves`, and their places in that."""
        order = np.argsort(potential, kind="stable")  # Of several at one leaf, the cheapest is written last.
        member, levels = np.full(self.size + 1, -1, np.int32), np.full(self.size, -np.inf)
        member[leaves[order]], levels[leaves[order]] = order, potential[order]
        values, found = np.empty((len(queries), k)), np.empty((len(queries), k), np.int32)
        tree = self.tree
        for own in (slice(first, first + QUERIES) for first in range(0, len(queries), QUERIES)):
            attempt.check()
            visited = metric.cheapest(
                tree.cost.space, tree.coordinates, tree.radius, levels,
                queries[own], float(weight), values[own], found[own],
            )  # fmt: skip
            work.add(work.PRICING, visited)
        return values, member[found]

    @cached_property
    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of neighbouring leaves, both ways, which join all that hold a site."""
        shift = self.tree.depth - self.depth
        leaves = np.unique(self.tree.leaf >> shift)
        near = self.cheapest(leaves, np.zeros(len(leaves)), self.coordinates[leaves], 1.0, NEIGHBOURS)[1]
        pairs = np.column_stack([leaves[np.nonzero(near >= 0)[0]], leaves[near[near >= 0]]])
        pairs = np.concatenate([pairs, self.tree.bridges[1 : self.size] >> shift])
        pairs = pairs[pairs[:, 0] != pairs[:, 1]]
        return np.divmod(np.unique(np.append(pairs @ [self.size, 1], pairs @ [1, self.size])), self.size)


def sites_of(problem: Any) -> Sites:
    """Built once in each process."""
    with building:
        if problem.sites is None:
            problem.sites = Sites.of(problem, problem.cost)
    return problem.sites


def has_sites(problem: Any) -> bool:
    """Pinned masses are only ever solved from coarse to fine, so they have sites however few they are."""
    if not isinstance(problem.cost, Metric):
        return False
    return problem.coarse or problem.rows.size >= LEAST_ROWS or isinstance(problem.region, Pinned)
