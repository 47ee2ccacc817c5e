"""The potentials and θ of a state, read where they are needed and without its plans."""

from __future__ import annotations

import numpy as np

from streambary.engine.executor import Context, Executor
from streambary.engine.solver import Theta
from streambary.methods.mam import pattern, restart
from streambary.methods.mam.blocks import Packed, flattened, joined_f
from streambary.methods.mam.legacy import Earlier, FirstState
from streambary.methods.mam.state import State
from streambary.methods.mam.step import Operands, Stepping
from streambary.methods.mam.weights import column_weights
from streambary.methods.rounding.answers import atoms_of
from streambary.problem.division import locate
from streambary.problem.problem import Problem


def potentials(problem: Problem, state: State | Earlier) -> np.ndarray:
    """f, in this process."""
    every = flattened(state.blocks)
    return joined_f(problem, every, (part.f.load()["f"] for part in every))


def gathered_potentials(run: Executor, state: State) -> np.ndarray:
    """f, by tasks, so that no plan comes to the driver with it. Divided measures come one at a time."""
    every = flattened(state.blocks)
    groups = [every] if len(every) == len(state.blocks) else [block.parts for block in state.blocks]
    return joined_f(run.problem, every, (f for own in groups for f in run.map(pattern.atom_potentials, own)))


def theta(problem: Problem, state: State | Earlier, m: int, first: int, stop: int) -> Theta:
    """The plan less w·v/ρ, for each column's weight w."""
    (index, columns), found = locate(problem, state.bounds, m), []
    rho = state.parameters.rho
    for part in state.blocks[index].parts:
        block, v = part.block(problem), state.blocks[index].v.load()["v"]
        atoms = block.places(np.arange(len(block.masses))) - columns.start - first
        if not (wanted := (atoms >= 0) & (atoms < stop - first)).any():
            continue
        if isinstance(part, Packed):
            now = restart.reading(block, part.origin.load(), Stepping(Context(), Operands.of(part)), rho, np.inf)
            arcs, v = now.columns, v.copy()
            v[:, part.cells.load().get("rows", slice(None))] += now.move
        else:
            arcs = part.columns()
        atom = atoms_of(arcs.ptr)
        row, atom, plan = (a[wanted[atom]] for a in (arcs.row, atom, arcs.plan))
        weight = 1.0 if isinstance(state, FirstState) else column_weights(block, len(state.points))[atom]
        found.append((row, atoms[atom], plan - weight * v[m - state.bounds[index], row] / rho))
    row, atom, value = map(np.concatenate, zip(*found, strict=True))
    return Theta(row if state.rows is None or problem.support is None else state.rows[row], atom, value)
