"""How the default method divides a problem into blocks, and the memory that those take."""

import numpy as np

from streambary import paged
from streambary.engine.memory import Needs
from streambary.methods.mam.models import model_of
from streambary.methods.rounding import paths
from streambary.methods.start.rough import rough_bytes
from streambary.problem.division import cut_blocks, part_count
from streambary.problem.levels import has_levels, levels
from streambary.problem.problem import Problem
from streambary.problem.sites import has_sites

# The largest block keeps a task near 50 MB. Below the least, Python's overhead is a third of a step.
BLOCK_ARCS, LEAST_BLOCK_ARCS = 400_000, 40_000
# A small problem has this many blocks, so that a few threads have equal shares.
FEW_BLOCKS = 4
# With a measure of more atoms than the first, a coarse answer is lifted in tiles. With more than the
# second, the pattern is in tiles too. They take a tenth longer than whole measures, but far less room a task.
LIFTED_ATOMS, TILED_ATOMS = 150_000, 300_000
# A tile has about this many atoms, whose steps stay in cache. It has this many of each measure at least,
# since smaller ones are mostly halo.
TILE_ATOMS, TILE_ROWS = 2**18, 2**13
# A coarse level has up to this many tiles, so that a few workers have equal shares, but none below this.
FEW_TILES, LEAST_TILE_ATOMS = 8, 2**16
# The start solves the levels with up to this many atoms in one task.
START_ATOMS = 20_000
# Shortest paths repair the plans of measures with up to this many atoms quickly.
PATH_ATOMS = 1_000
# The gap of a lifted answer, in spacings of its level.
FIRST_GAP = 0.4
# Free rows at a gap of 1e-4, for each atom of the largest measure, when there are many measures.
FREE_ROWS = 60
# Enough to guess an optimum within a few per cent.
QUANTILES = 200
# What a tile's task takes for each of its atoms and cells.
TILE_BYTES = 170
# Under a metric, for each row: the factors of the sites' Laplacian, and a repair's entries.
DRAINED_BYTES = 1000
# Slacks, gains and a repair that keeps two plans make an unbalanced block this many times as large.
UNBALANCED_ROOM = 1.3


def expected_rows(problem: Problem) -> int:
    """A vertex has fewer rows than there are atoms; the pattern settles at one to three times that.

    On a list, a barycenter of images covers about the share of it that they do of their grid.
    """
    atoms, largest = len(problem.masses), int(problem.sizes.max())
    if problem.support is None:
        return min(2 * atoms if largest < PATH_ATOMS else atoms, FREE_ROWS * largest)
    fill = min(1.0, 2 * problem.sizes.mean() / problem.grid.size) if problem.grid else 1.0
    listed = problem.support.size
    return listed if model_of(problem).keeps_all_rows else min(2 * atoms, int(np.ceil(fill * listed)))


def first_rows(problem: Problem) -> int:
    """Those of the first answer."""
    rows = expected_rows(problem)
    return min(rows, 2 * int(problem.sizes.max())) if has_levels(problem) else rows


def last_depth(problem: Problem, tol: float) -> int:
    """The coarsest level whose lifted answer is likely to meet `tol`.

    The optimum is at least that of the measures' shadows on the axes, which matching quantiles gives.
    """
    hierarchy, marks = levels(problem), (np.arange(QUANTILES) + 0.5) / QUANTILES
    small = next((one.problem for one in hierarchy if one.problem.sizes.max() <= START_ATOMS), problem)
    places = np.array(
        [
            np.quantile(small.atoms[own], marks, axis=0, weights=small.masses[own], method="inverted_cdf")
            for own in map(small.span, range(small.count))
        ]
    )
    apart = places - np.average(places, axis=0, weights=problem.weights)
    optimum = np.average((apart**2).sum(axis=2).mean(axis=1), weights=problem.weights)
    met = [depth for depth, level in enumerate(hierarchy) if FIRST_GAP * level.spacing <= tol * optimum]
    return max(met, default=0)


def block_bounds(problem: Problem, rows: int, block_size: int | None) -> list[int]:
    """Of blocks of whole measures, for a pattern with these rows."""
    listed = problem.support.size if problem.support else 0
    work = np.maximum(1.5 * rows + 3 * problem.sizes, listed / 2)
    target = np.clip(1.01 * work.sum() / FEW_BLOCKS, LEAST_BLOCK_ARCS, BLOCK_ARCS)
    return cut_blocks(work, float(target), problem.sizes, block_size)


def suits_tiles(problem: Problem, block_size: int | None) -> bool:
    """Whether a tile would be smaller than the largest measure, or that is over `block_size`."""
    largest, asked = int(problem.sizes.max()), block_size or np.inf
    return largest > max(TILED_ATOMS, TILE_ROWS * problem.count) or part_count(largest, asked) > 1


def tile_count(level: Problem, block_size: int | None) -> int:
    """A power of two. Each measure counts as the largest, since it has a cell on each row."""
    largest, count = int(level.sizes.max()), 1
    rows = max(TILE_ATOMS / level.count, TILE_ROWS)
    while largest > count * rows or (
        count < FEW_TILES and largest >= 2 * count * max(LEAST_TILE_ATOMS / level.count, TILE_ROWS)
    ):
        count *= 2
    return max(count, part_count(largest, (block_size or np.inf) / level.count))


def tile_needs(level: Problem, count: int, rows: int, stepping: bool = True) -> Needs:
    """As `needs`, for so many tiles."""
    atoms, cells = len(level.masses), level.count * rows
    room = UNBALANCED_ROOM if level.unbalanced else 1
    task = _tile_bytes(level, cells, count)
    return Needs(0, int(room * task), int(room * _state_bytes(atoms, cells, stepping)))


def lift_needs(problem: Problem, count: int) -> Needs:
    """For lifting a coarse answer in so many tiles: its plans, and both sides' potentials."""
    atoms, cells = len(problem.masses), problem.count * first_rows(problem)
    return Needs(0, _tile_bytes(problem, cells, count), 36 * atoms)


def _tile_bytes(level: Problem, cells: int, count: int) -> int:
    """A task's own, and what it pages in of the level's atoms. On a grid, a tile touches whole lines."""
    atoms = len(level.masses)
    read = int(8 * atoms / count ** (1 / level.dimension)) if level.grid else 2 * paged.WINDOW_BYTES
    read *= atoms > paged.RUN
    return TILE_BYTES * (atoms + cells) // count + read


def _state_bytes(atoms: int, cells: int, stepping: bool) -> int:
    """A round has about an arc for each cell, and three to five more for each atom."""
    return 70 * cells + 170 * atoms if stepping else 35 * (cells + atoms)


def needs(problem: Problem, bounds: list[int], rows: int, stepping: bool = True) -> Needs:
    """For a pattern with these rows. Without `stepping` it is only certified. The factors are measured."""
    d, atoms = problem.dimension, len(problem.masses)
    listed = problem.support.size if problem.support else 0
    whole = np.diff(bounds) * rows + np.diff(problem.starts[bounds])
    members, priced = int(whole.max()), int((8 * np.diff(bounds).max() + 60) * listed)
    task = max((110 if stepping else 90) * members, priced)
    if not listed:
        task = max(task, (60 if has_levels(problem) else 200) * atoms)
    if not has_levels(problem) or problem.sizes.mean() <= PATH_ATOMS:
        task += paths.CELL_BYTES * min(members, max(paths.CELLS, rows + int(problem.sizes.max())))
    if has_levels(problem) and has_sites(problem):
        task += DRAINED_BYTES * (listed + members // 4)
    if not has_levels(problem):
        task = max(task, rough_bytes(problem))
    driver = (40 + 8 * d) * atoms + (100 + 40 * d) * rows + (24 + 8 * d) * listed
    room = UNBALANCED_ROOM if problem.unbalanced else 1
    return Needs(driver, int(room * task), int(room * _state_bytes(atoms, problem.count * rows, stepping)))
