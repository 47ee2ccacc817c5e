"""How the default method divides a problem into blocks, and the memory that those take."""

import numpy as np

from streambary.engine.memory import Needs
from streambary.methods.mam.models import model_of
from streambary.methods.rounding import paths
from streambary.methods.start.rough import rough_bytes
from streambary.problem.division import Division, cut_blocks
from streambary.problem.levels import has_levels, levels
from streambary.problem.problem import Problem
from streambary.problem.sites import has_sites

# The largest block keeps a task near 50 MB. Below the least, Python's overhead is a third of a step.
BLOCK_ARCS, LEAST_BLOCK_ARCS = 400_000, 40_000
# A small problem has this many blocks, so that a few threads have equal shares.
FEW_BLOCKS = 4
# A measure with more atoms than this is divided. A part's task then takes about 60 MB.
PART_ATOMS = 300_000
# From this many atoms in a measure, a coarse answer is lifted in tiles of TILE_ATOMS in all, which stay in
# cache and take under 100 MB.
TILED_ATOMS, TILE_ATOMS = 150_000, 300_000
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
# What a task on a whole divided measure takes, for each of its atoms and rows.
VECTOR_BYTES = 40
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


def division(problem: Problem, rows: int, block_size: int | None) -> Division:
    """Only a problem with levels gets large enough to need parts."""
    listed = problem.support.size if problem.support else 0
    work = np.maximum(1.5 * rows + 3 * problem.sizes, listed / 2)
    target = np.clip(1.01 * work.sum() / FEW_BLOCKS, LEAST_BLOCK_ARCS, BLOCK_ARCS)
    bounds = cut_blocks(work, float(target), problem.sizes, block_size)
    most = min(PART_ATOMS, block_size or np.inf) if has_levels(problem) and not has_sites(problem) else np.inf
    return Division.of(bounds, problem.sizes, most)


TILE, LEAST_TILE, FEW_TILES = 2**18, 2**16, 8


def tile_count(problem, depth, block_size):
    if not has_levels(problem) or has_sites(problem) or problem.sizes.max() <= min(PART_ATOMS, block_size or np.inf):
        return 1
    atoms, count = len(levels(problem)[depth].problem.masses), 1
    while atoms > count * min(TILE, block_size or TILE) or (count < FEW_TILES and atoms >= 2 * count * LEAST_TILE):
        count *= 2
    return count


def tile_needs(problem, count, rows):
    atoms = len(problem.masses)
    return Needs(0, 200 * (atoms + problem.count * rows) // count, 70 * problem.count * rows + 170 * atoms)


def needs(problem: Problem, division: Division, rows: int, stepping: bool = True) -> Needs:
    """For a pattern with these rows. Without `stepping` it is only certified. The factors are measured."""
    (bounds, parts), d, atoms = division, problem.dimension, len(problem.masses)
    listed = problem.support.size if problem.support else 0
    whole = np.diff(bounds) * rows + np.diff(problem.starts[bounds])
    members, priced = int((whole // parts).max()), int(((8 * np.diff(bounds) + 60) * listed // parts).max())
    task = max((110 if stepping else 90) * members, priced)
    if max(parts) > 1:  # A part reads its measure's vectors, and some tasks hold several of those.
        task = max(task + 8 * int(whole.max()) + 16 * listed, VECTOR_BYTES * int(whole.max()))
    if not listed:
        task = max(task, (60 if has_levels(problem) else 200) * atoms)
    if not has_levels(problem) or problem.sizes.mean() <= PATH_ATOMS:
        task += paths.CELL_BYTES * min(members, max(paths.CELLS, rows + int(problem.sizes.max())))
    if has_levels(problem) and has_sites(problem):
        task += DRAINED_BYTES * (listed + members // 4)
    if not has_levels(problem):
        task = max(task, rough_bytes(problem))
    driver = (40 + 8 * d) * atoms + (100 + 40 * d) * rows + (24 + 8 * d) * listed
    if max(parts) > 1:  # Vectors over so many atoms are paged.
        driver = 4 * atoms + (90 + 30 * d) * rows + 8 * d * listed
    cells = problem.count * rows
    # A round has about an arc for each cell, and three to five more for each atom.
    state = 70 * cells + 170 * atoms if stepping else 35 * (cells + atoms)
    room = UNBALANCED_ROOM if problem.unbalanced else 1
    return Needs(driver, int(room * task), int(room * state))


def tiled_needs(problem: Problem) -> Needs:
    """For lifting a coarse answer: the levels and the answer's points, and a measure's c-transform."""
    d, atoms, largest = problem.dimension, len(problem.masses), int(problem.sizes.max())
    rows = min(first_rows(problem), largest)
    if problem.grid and problem.support and problem.support.grid:
        task = 60 * max(problem.support.size, problem.grid.size)
    else:
        task = 100 * largest + (60 * problem.support.size if problem.support else 60 * atoms)
    return Needs(10 * atoms + (32 + 8 * d) * rows, max(task, 300 * TILE_ATOMS), 36 * atoms)
