"""Exact c-transforms across tiles.

Each tile publishes its rows or atoms with their potentials, and a tree of patches over them. All tiles know
the top of each tree, its *crown*. A tile first searches its own side. It then asks others only for the
patches that may beat what it has found.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streambary.engine.executor import Context
from streambary.kernels import flow, patches, powers
from streambary.kernels.planes import Ranks
from streambary.methods.mam.tiles import ghosts
from streambary.problem.measure import Grid
from streambary.problem.places import Places, are_separable, form_of, rank
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.store.refs import Arrays, Ref

# A patch has up to about this many points. Larger ones make a wider halo, and smaller ones larger trees.
PATCH = 64
# A crown has this many leaves. With fewer, tiles would ask many others in vain.
CROWN = 16
# Once this share of a tile's points have had to ask another, their patches are bounded afresh.
STALE_SHARE = 0.25


class Side:
    """A tile's rows, which all measures share, or its atoms, which have `starts`.

    An array over the rows has a line for each measure.
    """

    def __init__(self, problem: Problem, arrays: Arrays) -> None:
        self.problem, self.starts = problem, arrays.get("starts")
        self.grid: Grid | None = None
        if "cells" in arrays:
            self.grid = problem.rows.grid if self.starts is None else problem.grid
        self.every = Places(arrays["cells" if self.grid else "points"], self.grid, arrays.get("order"))
        self.size = self.every.size

    @classmethod
    def of_rows(cls, problem: Problem, rows: Support) -> Side:
        if are_separable(problem):
            assert rows.numbers is not None and problem.rows.grid
            side = cls(problem, {"cells": rows.numbers.astype(problem.rows.grid.index_type, copy=False)})
            side.every.points = rows.points
            return side
        return cls(problem, {"points": rows.points, "order": rows.order})

    def span(self, m: int) -> slice:
        return slice(0, self.size) if self.starts is None else slice(*self.starts[m : m + 2].tolist())

    def part(self, values: np.ndarray, m: int) -> np.ndarray:
        return np.asarray(values[m] if self.starts is None else values[self.span(m)])

    def empty(self, k: int, dtype: type) -> np.ndarray:
        return np.empty((self.problem.count, self.size, k) if self.starts is None else (self.size, k), dtype)

    def places(self, m: int) -> Places:
        if self.starts is None:
            return self.every
        found = self.every.take(own := self.span(m))
        if "order" in vars(self.every):
            found.order = self.every.order[own] - np.int32(own.start)
        return found

    @functools.cached_property
    def patched(self) -> tuple[np.ndarray, np.ndarray]:
        """An order of all points, and for each measure where its patches start in that."""
        starts = np.array([0, self.size]) if self.starts is None else self.starts
        sizes, points = np.diff(starts), self.every.points
        count = max(CROWN, 1 << int(sizes.max() / PATCH * 0.75).bit_length())
        if "order" in vars(self.every):
            order, edges = (
                self.every.order,
                starts[:-1, None] + np.outer(sizes, np.arange(count + 1)) // count,
            )
        else:
            patch = np.empty(self.size, np.int32)
            for m in np.flatnonzero(sizes).tolist():
                own = slice(starts[m], starts[m + 1])
                patch[own] = patches.binned(points[own], count.bit_length() - 1) + m * count
            edges, order = flow.group(patch, len(sizes) * count)
            edges = edges[count * np.arange(len(sizes))[:, None] + np.arange(count + 1)]
        return order, np.broadcast_to(edges, (self.problem.count, count + 1)).copy()

    def tree(self, values: np.ndarray, m: int) -> np.ndarray:
        (order, edges), own = self.patched, np.ascontiguousarray(values[m] if self.starts is None else values)
        return patches.tree(self.every.points, own, self.problem.weights[m], order, edges[m])


class Publication(NamedTuple):
    block: Ref
    crown: np.ndarray
    size: int


@dataclass(frozen=True)
class Published:
    """One side of all tiles. crowns[m, t] is that of tile t for measure m."""

    blocks: list[Ref]
    crowns: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, found: Sequence[Publication]) -> Published:
        blocks, crowns, sizes = zip(*found, strict=True)
        return cls(list(blocks), np.stack(crowns, axis=1), np.array(sizes))


def publish(context: Context, side: Side, potential: np.ndarray, **more: np.ndarray) -> Publication:
    """With `more` arrays over the points. Those who find one also learn its `scale`, if there is one."""
    problem, (order, edges) = side.problem, side.patched
    nodes = np.array([side.tree(potential, m) for m in range(problem.count)])
    if form := form_of(problem):
        powers.aim(nodes.reshape(-1, nodes.shape[2]), form)
    arrays = {"cells" if side.grid else "points": side.every.values, "potential": potential, "nodes": nodes}
    arrays |= {"order" if "order" in vars(side.every) else "binned": order, "edges": edges}
    arrays |= {} if side.starts is None else {"starts": side.starts}
    return Publication(context.put(**arrays, **more), nodes[:, : 2 * CROWN].copy(), side.size)


class Halo(NamedTuple):
    """The points of another tile that some patches of measure m, the `finding` ones, may have as partners."""

    m: int
    finding: np.ndarray
    ids: np.ndarray
    places: Places
    potential: np.ndarray
    scale: np.ndarray


def halos(problem: Problem, index: int, trees: list[np.ndarray], others: Published) -> Iterator[Halo]:
    """For a tile's `trees` of the values to beat, which may fall meanwhile. The likeliest come first."""
    form, count = form_of(problem), len(trees[0]) // 2
    hopes = np.array(
        [
            patches.prospects(tree[: 2 * CROWN], own, form)
            for tree, own in zip(trees, others.crowns, strict=True)
        ]
    )
    hopes[:, index] = np.inf
    near = np.flatnonzero((hopes < np.inf).any(axis=0))
    for tile in near[np.argsort(hopes[:, near].min(axis=0), kind="stable")].tolist():
        yield from asked(
            problem,
            others,
            tile,
            {m: trees[m][count:] for m in np.flatnonzero(hopes[:, tile] < np.inf).tolist()},
        )


def asked(problem: Problem, others: Published, tile: int, leaves: dict[int, np.ndarray]) -> Iterator[Halo]:
    """One tile's halos for the patches of some measures."""
    form = form_of(problem)
    asking = {
        m: np.flatnonzero(patches.meetings(own, others.crowns[m, tile], form)[0]) for m, own in leaves.items()
    }
    if question := {m: leaves[m][own] for m, own in asking.items() if len(own)}:
        for m, (finding, places, arrays, *figures) in others.blocks[tile].ask(_reply, question, form).items():
            yield Halo(
                m, asking[m][finding], ghosts.ids_of(tile, places), Side(problem, arrays).every, *figures
            )


def _reply(
    arrays: Arrays, asked: dict[int, np.ndarray], form: powers.Form | None
) -> dict[int, tuple[Any, ...]]:
    found, kind = {}, {"starts": np.zeros(0)} if "starts" in arrays else {}
    for m, asking in asked.items():
        finding, leaves = patches.meetings(asking, arrays["nodes"][m], form)
        if finding.any():
            places = _members(
                arrays["order" if "order" in arrays else "binned"], arrays["edges"][m], np.flatnonzero(leaves)
            )
            potential = arrays["potential"] if "starts" in arrays else arrays["potential"][m]
            scale = arrays["scale"][places] if "scale" in arrays else np.ones(len(places), np.float32)
            found[m] = (
                finding,
                places,
                kind | ghosts.taken(arrays, places, ("cells", "points")),
                potential[places],
                scale,
            )
    return found


def _members(order: np.ndarray, edges: np.ndarray, leaves: np.ndarray) -> np.ndarray:
    sizes = edges[leaves + 1] - edges[leaves]
    return np.asarray(order[np.repeat(edges[leaves + 1] - np.cumsum(sizes), sizes) + np.arange(sizes.sum())])


class Found(NamedTuple):
    """The k least values and their partners. Those beyond the tile's `size` count among the `foreign` ids."""

    values: np.ndarray
    partners: np.ndarray
    size: int
    foreign: np.ndarray
    scales: np.ndarray

    def ids(self, index: int, partners: np.ndarray) -> np.ndarray:
        return np.asarray(ghosts.seen_ids(index, self.size, self.foreign)[partners])


def cheapest(
    index: int, asking: Side, others: Published, k: int = 1, margins: np.ndarray | float = 0.0
) -> Found:
    """The least cost − potential over all tiles, and runners-up within the `margins`.

    Where that is above the ceiling, all that is known is that the least is too.
    """
    problem, own = asking.problem, others.blocks[index].load()
    among, values, partners = Side(problem, own), asking.empty(k, float), asking.empty(k, np.int32)
    if k > 1 or not are_separable(problem):
        among.every.points, asking.every.points  # noqa: B018
    for m in range(problem.count):
        ranks = Ranks(asking.part(values, m), asking.part(partners, m))
        rank(
            problem,
            asking.places(m),
            among.places(m),
            among.part(own["potential"], m),
            problem.weights[m],
            ranks,
        )
        if first := among.span(m).start:
            np.add(ranks.partners, first, out=ranks.partners, where=ranks.partners >= 0)

    def tree(m: int) -> np.ndarray:
        least = asking.part(values, m)[:, 0]
        asking.part(bounds, m)[:] = np.minimum(
            least, problem.weights[m] * problem.marginals.ceiling
        ) + asking.part(margin, m)
        return asking.tree(bounds, m)

    bounds = np.empty(values.shape[:-1])
    margin, foreign, scales, size = (
        np.broadcast_to(margins, bounds.shape),
        [ghosts.NO_GHOSTS],
        [np.zeros(0)],
        among.size,
    )
    trees = [tree(m) for m in range(problem.count)]
    for halo in halos(problem, index, trees, others):
        at, new = ranked_in(asking, halo, k)
        held = Ranks(*(array[halo.m] if asking.starts is None else array for array in (values, partners)))
        used = _merge(held, at, new, size)
        foreign.append(halo.ids[used])
        scales.append(halo.scale[used])
        size += len(used)
        if len(at) > STALE_SHARE * len(asking.part(bounds, halo.m)):
            trees[halo.m] = tree(halo.m)
    return Found(values, partners, among.size, np.concatenate(foreign), np.concatenate(scales))


def ranked_in(asking: Side, halo: Halo, k: int) -> tuple[np.ndarray, Ranks]:
    """The points that may find a partner in a halo, and their cheapest there."""
    problem, (order, edges) = asking.problem, asking.patched
    at = _members(order, edges[halo.m], halo.finding)
    found = Ranks(np.empty((len(at), k)), np.empty((len(at), k), np.int32))
    rank(problem, asking.every.take(at), halo.places, halo.potential, problem.weights[halo.m], found)
    return at, found


def _merge(held: Ranks, at: np.ndarray, new: Ranks, first: int) -> np.ndarray:
    """Sort the `new` partners of the points `at` into theirs, numbered from `first`. Returns those used."""
    better = np.flatnonzero(new.values[:, 0] < held.values[at, -1])
    at, (used, number) = at[better], np.unique(new.partners[better], return_inverse=True)
    values = np.hstack([held.values[at], new.values[better]])
    partners = np.hstack([held.partners[at], np.where(new.partners[better] < 0, -1, first + number)])
    best = np.argsort(values, axis=1, kind="stable")[:, : held.values.shape[1]]
    held.values[at], held.partners[at] = (
        np.take_along_axis(values, best, 1),
        np.take_along_axis(partners, best, 1),
    )
    return np.asarray(used)
