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
from streambary.kernels.slacks import Rowwise
from streambary.kernels.slices import Atoms, CellSums, Rows
from streambary.methods.mam import slacks
from streambary.methods.mam.blocks import Packed, Sparse, prefixed
from streambary.methods.mam.lattice import Chart, Lattices
from streambary.methods.mam.weights import typical_weight
from streambary.methods.rounding.answers import atoms_of
from streambary.problem.block import Block
from streambary.problem.problem import Problem
from streambary.problem.support import Support
from streambary.store.refs import Arrays, Ref

# An arc whose row lies over this many spacings, squared, from its column's heaviest one spans a tear.
# Its cost changes that much faster from atom to atom, so its mass must answer that much more slowly.
TEAR = 4.0
# Atoms whose arcs are priced at once, so that their temporaries take little room.
PRICED_ATOMS = 100_000


@dataclass(frozen=True)
class Packing:
    """What all blocks of a round share.

    The pattern has `count` rows, of which a tile sees only some.
    `masses` is p as the round begins, and `spacing` the squared distance between atoms within the `chart`.
    `surplus` is the Σ_m ψ(v^m) to be taken out of the potentials, if they must cancel. If p is constrained,
    `bias` is that sum over ρ, in the order of the cells. With γ, the round pays dist_B²/2μ for μ = `penalty`.
    """

    rows: Support
    count: int
    masses: np.ndarray
    chart: Chart
    spacing: float
    lattices: Lattices
    surplus: np.ndarray | None
    bias: np.ndarray | None
    rho: float
    margin: float
    step_size: float
    penalty: float


class Laid(NamedTuple):
    """A block's columns with exact sums and their potentials f, its slices, and its cells' figures."""

    origin: Arrays
    arcs: Arrays
    sums: CellSums
    slacks: Rowwise


def pack(context: Context, sparse: Sparse, packing: Packing) -> tuple[Packed, Sums]:
    """Sum: the cells' shares."""
    block, lattices = sparse.block(context.problem), packing.lattices
    v, loose = centred(block, sparse.v.load()["v"], packing.surplus, packing.margin)
    origin, arcs, sums, rowwise = laid_out(block, sparse.columns(), (v, loose), packing)
    unit, paid = typical_weight(block.problem), packing.penalty * block.sizes[:, None]
    sums.mass[:, lattices.place] -= packing.masses - paid * v if packing.penalty else packing.masses
    leak, offset = packing.rho * paid / unit, sums.mass / unit
    share = 1 / (lattices.diagonal(sums) + leak)
    bias = None if packing.bias is None else (np.ones(lattices.rows), packing.bias * (sparse.span[0] == 0))
    cells = prefixed(slacks.anchored(rowwise, offset, -offset)) | cell_arrays(share, offset, leak, bias)
    iterate = at_rest(context, arcs, share.shape, rowwise, packing.step_size)
    cells |= lattices.transfers._asdict()
    refs = context.put(**origin, v=v), context.put(**arcs), context.put(**cells, place=lattices.place)
    return Packed(sparse.span, *refs, iterate), (cells["share"].sum(axis=0, dtype=np.float64),)


def centred(
    block: Block, v: np.ndarray, surplus: np.ndarray | None, margin: float
) -> tuple[np.ndarray, np.ndarray | None]:
    """Also the cells whose slacks are loose."""
    loose, marginals = slacks.loose_cells(block, v, margin), block.problem.marginals
    if surplus is not None:
        v = marginals.capped(
            v + marginals.levelled(v, block.weights[:, None], surplus), block.weights[:, None]
        )
    return v, loose


def laid_out(
    block: Block,
    columns: Columns,
    cells: tuple[np.ndarray, np.ndarray | None],
    packing: Packing,
) -> Laid:
    """`cells` are as from `centred`."""
    lattices = packing.lattices
    problem, model = block.problem, slacks.slacks_of(block, packing.rho, packing.margin)
    columns, (v, loose), unit = columns._replace(plan=columns.plan.copy()), cells, typical_weight(problem)
    priced = _priced(block, columns, np.ascontiguousarray(v), packing)
    weights, terms, columnar, grounding = model.scaled(columns, priced)
    reach = TEAR * packing.spacing * np.maximum(block.local_spacing, 1)
    atoms = Atoms(block.owner, weights, reach, grounding)
    rows = Rows(lattices.place, packing.chart.points, packing.chart.wraps[None].astype(float))
    shape = block.count, lattices.cells
    sums = CellSums._make([*np.zeros((3, *shape)), np.zeros((0, 0) if loose is None else shape)])
    found, rowwise = slices.pack(columns, terms, atoms, rows, unit, sums), slacks.NO_ROWWISE
    found.groups[-1, 0] = block.count  # In a tile, the last measures may have no atoms.
    if loose is not None:
        row = np.argsort(lattices.place)
        rowwise = model.row_slacks(v[:, row], loose[:, row], sums)
    arcs = found._asdict() | prefixed(slacks.by_lane(columnar, found.column, unit))
    return Laid(columns._asdict() | {"f": priced.f}, arcs, sums, rowwise)


def _priced(block: Block, columns: Columns, v: np.ndarray, packing: Packing) -> slacks.Priced:
    costs, reduced = block.costs(packing.rows), np.empty(len(columns.row), np.float32)
    f = block.problem.marginals.ceiling * block.weights[block.owner]
    for first in range(0, len(f), PRICED_ATOMS):
        own, ptr = slice(first, first + PRICED_ATOMS), columns.ptr[first : first + PRICED_ATOMS + 1]
        arcs = slice(ptr[0], ptr[-1])
        price = costs.at(columns.row[arcs].view(np.int32), atoms_of(ptr) + np.int32(first))
        slices.reduce(columns._replace(ptr=ptr), price, v, block.owner[own], f[own])
        reduced[arcs] = np.minimum(price / packing.rho, slices.RANGE, out=price)
    return slacks.Priced(v, f, reduced, packing.count)


def scaled_limits(problem: Problem, limits: np.ndarray) -> np.ndarray:
    """How far p may move, in the units of a step."""
    return (limits / typical_weight(problem)).clip(-slices.RANGE, slices.RANGE).astype(np.float32, order="C")


def cell_arrays(
    share: np.ndarray, offset: np.ndarray, leak: np.ndarray | float, bias: tuple[np.ndarray, ...] | None
) -> Arrays:
    fields = share, offset, np.ravel(leak), *(bias or np.zeros((2, 0)))
    return Cells(*(field.astype(np.float32) for field in fields))._asdict()


def at_rest(
    context: Context, arcs: Arrays, shape: tuple[int, ...], rowwise: Rowwise, step_size: float
) -> Ref:
    """The iterate with which a round begins."""
    return context.put(
        plan=np.zeros_like(arcs["anchor"]),
        potential=np.zeros(shape, np.float32),
        sums=np.zeros(shape[0] * shape[1] + LANES, np.float32),
        levels=np.zeros(len(arcs["column"]), np.float32),
        control=np.array([step_size, 0.0, 0.0, 0.0]),
        left=np.zeros_like(arcs["columnar_weight"]),
        short=np.zeros_like(rowwise.weight),
    )
