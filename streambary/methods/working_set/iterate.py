"""The potentials and θ of a state, read where they are needed and without its plans."""

from __future__ import annotations

import numpy as np

from streambary.engine.executor import Executor
from streambary.engine.solver import Theta
from streambary.methods.certify.answers import atoms_of
from streambary.methods.working_set import pattern, stepping
from streambary.methods.working_set.blocks import Moving, flattened, joined_f
from streambary.methods.working_set.legacy import OldState
from streambary.methods.working_set.state import State
from streambary.problem.division import locate
from streambary.problem.problem import Problem


def potentials(problem: Problem, state: State | OldState) -> np.ndarray:
    """f, in this process."""
    every = flattened(state.blocks)
    return joined_f(problem, every, (part.f.load()["f"] for part in every))


def gathered_potentials(run: Executor, state: State) -> np.ndarray:
    """f, by tasks, so that no plan comes to the driver with it. Divided measures come one at a time."""
    every = flattened(state.blocks)
    groups = [every] if len(every) == len(state.blocks) else [block.parts for block in state.blocks]
    return joined_f(run.problem, every, (f for own in groups for f in run.map(pattern.atom_potentials, own)))


def theta(problem: Problem, state: State | OldState, m: int, first: int, stop: int) -> Theta:
    (index, columns), found = locate(problem, state.bounds, m), []
    v = state.blocks[index].v.load()["v"][m - state.bounds[index]] / state.steering.rho
    for part in state.blocks[index].parts:
        block = part.block(problem)
        atoms = block.places(np.arange(len(block.masses))) - columns.start - first
        if not (wanted := (atoms >= 0) & (atoms < stop - first)).any():
            continue
        arcs = stepping.iterate_columns(block, part) if isinstance(part, Moving) else part.columns()
        atom = atoms_of(arcs["ptr"])
        row, atom, plan = (a[wanted[atom]] for a in (arcs["row"], atom, arcs["plan"]))
        weight = pattern.column_weights(block)[atom] if isinstance(state, State) else 1.0
        found.append((row, atoms[atom], plan - weight * v[row]))
    row, atom, value = map(np.concatenate, zip(*found, strict=True))
    return Theta(row if state.rows is None or problem.support is None else state.rows[row], atom, value)
