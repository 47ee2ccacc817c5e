"""The task that scales a block's arcs and lays them out for the steps of a round."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streambary.engine.executor import Context, Sums
from streambary.kernels import slices
from streambary.kernels.arcs import Columns
from streambary.kernels.lanes import LANES
from streambary.kernels.pattern import Cells
from streambary.kernels.slices import Atoms, CellSums, Rows
from streambary.methods.mam.blocks import Packed, Sparse
from streambary.methods.mam.lattice import Chart, Lattices
from streambary.methods.rounding.answers import atoms_of
from streambary.problem.block import Block
from streambary.problem.levels import has_levels, local_mass, local_spacing
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.store.refs import Arrays, Ref

# An atom is scaled as if it had at least this share of the mean mass around it, since their mass must be able
# to pass through it. By the whole measure's mean, the potentials in a thin tail would hardly move.
LIGHTEST = 0.2
# No region counts as thinner than this share of its measure, since mass may have to cross it too.
THINNEST = 0.005
# A measure counts with at least this share of the largest weight, which keeps its arcs within float32.
LEAST_WEIGHT = 1e-6
# A cloud's columns are scaled by this power of their local spacing, which is a noisy estimate, within this
# range. Heavy tails need nearly all of it.
LOCAL_POWER, LOCAL_RANGE = 0.8, (1e-2, 1e6)
# An arc whose row lies over this many spacings, squared, from its column's heaviest one spans a tear.
# Its cost changes that much faster from atom to atom, so its mass must answer that much more slowly.
TEAR = 4.0
# Atoms whose arcs are priced at once, so that their temporaries take little room.
PRICED_ATOMS = 100_000


@dataclass(frozen=True)
class Packing:
    """What all blocks of a round share.

    `masses` is p as the round begins, and `spacing` the squared distance between atoms within the `chart`.
    `surplus` is the Σ_m v^m to be taken out of the potentials, if they must cancel. With γ, the round pays
    dist_B²/2μ for μ = `penalty`. `tied` says whether p is constrained.
    """

    rows: Support
    masses: np.ndarray
    chart: Chart
    spacing: float
    lattices: Lattices
    surplus: np.ndarray | None
    rho: float
    step_size: float
    penalty: float
    tied: bool


class Laid(NamedTuple):
    """A block's columns with exact sums and their potentials f, its slices, and the sums over its cells."""

    origin: Arrays
    arcs: Arrays
    sums: CellSums


def pack(context: Context, sparse: Sparse, packing: Packing) -> tuple[Packed, Sums]:
    """Sum: the cells' shares."""
    block, lattices = sparse.block(context.problem), packing.lattices
    v = centred(block, sparse.v.load()["v"], packing.surplus)
    origin, arcs, sums = laid_out(block, sparse.columns(), v, packing, lattices)
    unit, paid = typical_weight(block.problem), packing.penalty * block.sizes[:, None]
    sums.mass[:, lattices.place] -= packing.masses - paid * v if packing.penalty else packing.masses
    leak = packing.rho * paid / unit
    share = 1 / (lattices.diagonal(sums) + leak)
    cells = cell_arrays(share, sums.mass / unit, leak, packing.tied) | lattices.transfers._asdict()
    iterate = at_rest(context, arcs, share.shape, packing.step_size)
    refs = context.put(**origin, v=v), context.put(**arcs), context.put(**cells, place=lattices.place)
    return Packed(sparse.span, *refs, iterate), (cells["share"].sum(axis=0, dtype=np.float64),)


def centred(block: Block, v: np.ndarray, surplus: np.ndarray | None) -> np.ndarray:
    return v if surplus is None else v - block.weights[:, None] * surplus


def laid_out(block: Block, columns: Columns, v: np.ndarray, packing: Packing, lattices: Lattices) -> Laid:
    problem, costs = block.problem, block.costs(packing.rows)
    columns, v = columns._replace(plan=columns.plan.copy()), np.ascontiguousarray(v)
    reach = TEAR * packing.spacing * np.maximum(local_spacing(problem, block.columns), 1)
    atoms = Atoms(block.owner, column_weights(block, packing.rows.size), reach)
    f, reduced = np.empty(len(block.masses)), np.empty(len(columns.row), np.float32)
    for first in range(0, len(f), PRICED_ATOMS):
        own, ptr = slice(first, first + PRICED_ATOMS), columns.ptr[first : first + PRICED_ATOMS + 1]
        arcs = slice(ptr[0], ptr[-1])
        price = costs.at(columns.row[arcs].view(np.int32), atoms_of(ptr) + np.int32(first))
        slices.reduce(columns._replace(ptr=ptr), price, v, block.owner[own], block.masses[own], f[own])
        reduced[arcs] = np.minimum(price / packing.rho, slices.RANGE, out=price)
    rows = Rows(lattices.place, packing.chart.points, packing.chart.wraps[None].astype(float))
    sums = CellSums(*np.zeros((3, block.count, lattices.cells)))
    found = slices.pack(columns, reduced, atoms, rows, typical_weight(problem), sums)
    return Laid(columns._asdict() | {"f": f}, found._asdict(), sums)


def cell_arrays(
    share: np.ndarray, offset: np.ndarray, leak: np.ndarray | float = 0.0, tied: bool = False
) -> Arrays:
    fields = share, offset, np.ravel(leak), np.array([tied])
    return Cells(*(field.astype(np.float32) for field in fields))._asdict()


def at_rest(context: Context, arcs: Arrays, shape: tuple[int, ...], step_size: float) -> Ref:
    """The iterate with which a round begins."""
    return context.put(
        plan=np.zeros_like(arcs["anchor"]),
        potential=np.zeros(shape, np.float32),
        sums=np.zeros(shape[0] * shape[1] + LANES, np.float32),
        levels=np.zeros(len(arcs["column"]), np.float32),
        control=np.array([step_size, 0.0, 0.0]),
    )


def typical_weight(problem: Problem) -> float:
    """That of an arc."""
    return float(problem.count * problem.total / problem.sizes.mean())


def column_weights(block: Block, rows: int) -> np.ndarray:
    """What each column's arcs weigh, among so many rows.

    It is about the lesser of the atom's mass and a mean row's, over the size of the costs that tell the
    arcs apart.
    """
    problem = block.problem
    around = (problem.totals / problem.sizes)[slice(*block.span)][block.owner]
    if has_levels(problem):
        local = local_mass(problem, Block(problem, block.span).columns)[block.within]
        around = local.clip(THINNEST * around, around)
    mass = np.maximum(block.masses, LIGHTEST * around)
    weights = np.maximum(block.weights, LEAST_WEIGHT * problem.weights.max())
    local = np.clip(local_spacing(problem, block.columns), *LOCAL_RANGE) ** LOCAL_POWER
    return np.asarray(2 / ((1 / mass + rows / problem.total) * weights[block.owner] * local))
