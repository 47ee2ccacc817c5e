"""Clouds merged into ever fewer clusters.

A tree cuts each measure at its means. A level has the nodes of most inertia cut, so that far clusters and
outliers stay apart to the last. The fine levels of large clouds are made in chunks, a task for each.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from streambary import paged
from streambary.kernels.trees import mean_tree, neighbour_squares
from streambary.problem.merging import families
from streambary.problem.tiling import Tiling
from streambary.store.refs import Arrays, Ref

# A level with under this many atoms for each measure is no better than the coarsest, which has one.
SMALLEST = 1.5
# Up to the first number of atoms are clustered at once, in under 100 MB. A chunk has about the second.
WHOLE_ATOMS, CHUNK_ATOMS = 2**19, 2**17
# One atom in so many says where a large measure is cut, and one node how far each chunk is merged.
STRIDE = 64


class Cloud(NamedTuple):
    """Measure m has the atoms from starts[m] on."""

    points: np.ndarray
    masses: np.ndarray
    starts: np.ndarray


class Merge(NamedTuple):
    """Each atom's `parent` in the `coarse` cloud, and the mean of its `squares` of ways to its neighbours.

    `radius` is each parent's mean distance from its children, axis by axis.
    """

    parent: np.ndarray
    squares: np.ndarray
    coarse: Cloud
    radius: np.ndarray


class Tasks(Protocol):
    """What this needs of an executor."""

    def put(self, **arrays: np.ndarray) -> Ref: ...

    def apart(self, task: Callable[..., Any], items: Sequence[Any]) -> list[Any]: ...


class InTurn:
    """Tasks on this thread, with their blocks in memory."""

    def put(self, **arrays: np.ndarray) -> Ref:
        return Ref(arrays)

    def apart(self, task: Callable[..., Any], items: Sequence[Any]) -> list[Any]:
        return [task(self, item) for item in items]


def merges(cloud: Cloud, run: Tasks) -> list[Merge]:
    """Down to one atom a measure."""
    sizes, measures = [len(cloud.masses)], len(cloud.starts) - 1
    while sizes[-1] > max(WHOLE_ATOMS, (SMALLEST + 1) * measures * 2 ** cloud.points.shape[1]):
        sizes.append(sizes[-1] >> cloud.points.shape[1])
    found = _in_chunks(cloud, sizes[1:], run) if sizes[1:] else []
    cloud = found[-1].coarse if found else cloud
    sizes = [len(cloud.masses)]
    while sizes[-1] > measures:
        size = sizes[-1] >> cloud.points.shape[1]
        sizes.append(size if size > SMALLEST * measures else measures)
    order, ranking, _ = _tree(cloud)
    return found + _merged(cloud, order, ranking, sizes[1:])


def _tree(cloud: Cloud) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The atoms' order in it, the places before which it is cut by falling inertia, and those inertias."""
    order, inertia = mean_tree(np.array(np.vstack([cloud.points.T, cloud.masses]), order="C"), cloud.starts)
    ranking = np.argsort(-inertia, kind="stable").astype(np.int32)
    return order, ranking, inertia[ranking]


def _merged(cloud: Cloud, order: np.ndarray, ranking: np.ndarray, sizes: Sequence[int]) -> list[Merge]:
    """Into so many clusters, one number after another."""
    points, masses, starts = cloud.points.take(order, axis=0), cloud.masses.take(order), cloud.starts
    rank, place, found = _inverse(ranking), _inverse(order), []
    for size in sizes:
        first, parent = np.flatnonzero(rank < size), np.cumsum(rank < size) - 1
        squares = neighbour_squares(points, starts, 2 << points.shape[1])
        held = np.bincount(parent, masses)
        share, heads = masses / held[parent].clip(np.finfo(float).tiny), points.take(first, axis=0)
        # From one of its own points, so that a cluster of one is that point exactly.
        means = heads + _sums(parent, share, points - heads.take(parent, axis=0))
        radius = _sums(parent, share, np.abs(points - means.take(parent, axis=0)))
        points, masses, starts = coarse = Cloud(means, held, np.searchsorted(first, starts))
        found.append(Merge(parent[place].astype(np.int32), squares[place], coarse, radius))
        rank, place = rank[first], np.arange(len(first))
    return found


def _inverse(order: np.ndarray) -> np.ndarray:
    place = np.empty(len(order), np.intp)
    place[order] = np.arange(len(order))
    return place


def _sums(parent: np.ndarray, share: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.stack([np.bincount(parent, share * column) for column in values.T], axis=1)


def _in_chunks(cloud: Cloud, sizes: list[int], run: Tasks) -> list[Merge]:
    """Into about so many clusters. A chunk has a piece of a large measure, or several small ones."""
    edges, order = _pieces(cloud)
    firsts = np.unique(edges[:-1] // CHUNK_ATOMS, return_index=True)[1]
    # A piece that would fill much of a chunk begins its own.
    firsts = np.union1d(firsts, np.flatnonzero(np.diff(edges) > CHUNK_ATOMS / 3))
    starts = [edges[a : b + 1] for a, b in itertools.pairwise([*firsts, len(edges) - 1])]
    numbers = [order[own[0] : own[-1]] for own in starts]
    chunks = [
        run.put(points=paged.take(cloud.points, at), masses=paged.take(cloud.masses, at), starts=own - own[0])
        for at, own in zip(numbers, starts, strict=True)
    ]
    trees, samples = zip(*run.apart(_chunk_tree, chunks), strict=True)
    del chunks
    owner = np.repeat(np.arange(len(samples)), list(map(len, samples)))
    owner = owner[np.argsort(-np.concatenate(samples), kind="stable")]
    counts = np.array(
        [STRIDE * np.bincount(owner[: size // STRIDE], minlength=len(samples)) for size in sizes]
    )
    counts = counts.clip([len(own) - 1 for own in starts], list(map(len, numbers)))
    blocks = run.apart(_chunk_merged, list(zip(trees, counts.T.tolist(), strict=True)))
    del trees
    found, measures = [], np.searchsorted(edges, cloud.starts)
    for depth, own in enumerate(zip(*blocks, strict=True)):
        found.append(_joined(own, counts[depth], cloud, None if depth else numbers, measures))
        cloud = found[-1].coarse
    return found


def _pieces(cloud: Cloud) -> tuple[np.ndarray, np.ndarray]:
    """The atoms by pieces, which are boxes of a measure: where each starts, and their numbers."""
    piece, count = paged.empty(cloud.masses.shape, np.int32), 0
    for first, stop in itertools.pairwise(cloud.starts.tolist()):
        points, own = cloud.points[first:stop], piece[first:stop]
        if len(own) <= CHUNK_ATOMS:
            own[:], count = count, count + 1
            continue
        sample = paged.take(points, np.arange(0, len(own), STRIDE))
        tiling = Tiling.of(sample, sample, 1 << ((len(own) - 1) // CHUNK_ATOMS).bit_length(), None)
        for some in paged.runs(len(own), STRIDE):
            own[some] = count + tiling.locate(points[some])
        count += len(tiling.low)
    edges, order = families(piece, count)
    return edges.astype(np.int64), order


def _chunk_tree(context: Tasks, chunk: Ref) -> tuple[Ref, np.ndarray]:
    """Keeps the chunk with its tree. Also a sample of the inertias."""
    order, ranking, inertia = _tree(Cloud(**(arrays := chunk.load())))
    return context.put(**arrays, order=order, ranking=ranking), inertia[::STRIDE].copy()


def _chunk_merged(context: Tasks, item: tuple[Ref, list[int]]) -> list[Ref]:
    own = item[0].load()
    found = _merged(Cloud(own["points"], own["masses"], own["starts"]), own["order"], own["ranking"], item[1])
    return [
        context.put(parent=parent, squares=squares, radius=radius, **coarse._asdict())
        for parent, squares, coarse, radius in found
    ]


def _joined(
    blocks: Sequence[Ref],
    counts: np.ndarray,
    fine: Cloud,
    numbers: list[np.ndarray] | None,
    measures: np.ndarray,
) -> Merge:
    """The chunks' merges into so many clusters. Their atoms have these `numbers`, or lie in a row.

    `measures` are the pieces with which those begin.
    """
    size, shape = len(fine.masses), (int(counts.sum()), fine.points.shape[1])
    parent, squares = paged.empty((size,), np.int32), paged.empty((size,), float)
    coarse: Arrays = {"points": paged.empty(shape, float), "radius": paged.empty(shape, float)}
    coarse["masses"], first, before, edges = paged.empty(shape[:1], float), 0, 0, [np.zeros(1, int)]
    for index, own in enumerate(block.load() for block in blocks):
        at = numbers[index] if numbers else np.arange(before, before + len(own["parent"]))
        paged.put(parent, at, own["parent"] + np.int32(first))
        paged.put(squares, at, own["squares"])
        for name, array in coarse.items():
            array[first : first + counts[index]] = own[name]
        edges.append(first + own["starts"][1:])
        first, before = first + counts[index], before + len(at)
        paged.release()
    starts = np.concatenate(edges)[measures]
    return Merge(parent, squares, Cloud(coarse["points"], coarse["masses"], starts), coarse["radius"])
