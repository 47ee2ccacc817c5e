"""Prolongation under a `Metric`, with neighbouring sites in place of coordinates."""

from __future__ import annotations

from typing import Any

import numpy as np

from streambary.engine.executor import Context, Executor, Sums
from streambary.kernels import flow
from streambary.kernels.arcs import column_sums
from streambary.methods.mam.blocks import Sparse, measures
from streambary.methods.mam.models import model_of
from streambary.methods.mam.multilevel.prolongation import finer, inherited, repriced, with_sources
from streambary.methods.mam.rows import loaded
from streambary.methods.mam.state import State
from streambary.methods.rounding.answers import joined
from streambary.problem.block import Block
from streambary.problem.division import Span
from streambary.problem.levels import at_depth, levels
from streambary.problem.regions import shares_of
from streambary.problem.sites import sites_of
from streambary.problem.support import Support

# If more than this many arcs an atom are inherited, half as many are drawn from them.
MOST_SHARED_ARCS = 12


def prolonged(run: Executor, state: State, bounds: list[int], least: float) -> State:
    """The state one level finer. Each arc's mass is shared among the children of both its ends."""
    coarse, fine = levels(run.problem)[state.depth], levels(run.problem)[state.depth - 1]
    above, sites, model = sites_of(coarse.problem), sites_of(fine.problem), model_of(fine.problem)
    place, kept = np.full(above.size, -1), np.flatnonzero(loaded(state.masses) | model.keeps_all_rows)
    place[above.of_rows(state.support)[kept]] = kept
    parent, region = place[sites.rows >> sites.depth - above.depth], fine.problem.region
    # Children share as the measures do there, so that empty space gets little.
    near = np.bincount(sites.atoms, fine.problem.masses, sites.size)[sites.rows]
    shares = shares_of(region) if region else near + fine.problem.totals.sum() / len(near)
    numbers = np.flatnonzero((parent >= 0) & (shares > 0))
    rows, parent = fine.problem.rows.subset(numbers), parent[numbers]
    shares = shares[numbers] / np.bincount(parent, shares[numbers])[parent]
    children = *flow.group(parent.astype(np.int32), len(state.points)), shares
    blocks, (masses,) = run.fold(_split, with_sources(state, bounds), state.depth, rows, children, least)
    masses = model.feasible(state.masses[parent] * shares if fine.problem.unbalanced else masses, numbers)
    parameters = finer(state, coarse, fine)
    return State(bounds, blocks, rows.points, numbers, masses, parameters, state.depth - 1, state.lifted)


def _split(
    context: Context,
    item: tuple[Span, list[Any]],
    depth: int,
    rows: Support,
    children: tuple[np.ndarray, ...],
    least: float,
) -> tuple[Sparse, Sums]:
    """Sum: Σ α p^(m)."""
    (span, sources), coarse, fine = item, at_depth(depth, context.problem), levels(context.problem)[depth - 1]
    block, above, sites = Block(fine.problem, span), sites_of(coarse), sites_of(fine.problem)
    starts, members, shares = children
    order, v, parts = np.argsort(sites.of_rows(rows)), np.empty((block.count, rows.size)), []
    queries = sites.coordinates[sites.of_rows(rows)[order]]
    every = (own for source in sources for own in measures(coarse, source))
    for one, old in (pair for pair in every if span[0] <= pair[0].span[0] < span[1]):
        m, columns = one.span[0], fine.problem.span(one.span[0])
        v[m - span[0], order] = above.cheapest(
            above.atoms[one.columns], old["f"], queries, one.weights[0], 1
        )[0][:, 0]
        entry, atom = _ranges(old["ptr"], fine.parent[columns] - one.columns.start)
        mass, row = old["plan"][entry], old["row"][entry].astype(np.int64)
        mass[starts[row] == starts[row + 1]] = 0
        heaviest = np.zeros(columns.stop - columns.start)
        np.maximum.at(heaviest, atom, mass)
        kept = np.flatnonzero((mass > 0) & (mass >= least * heaviest[atom]))
        child, arc = _ranges(starts, row[kept])
        atom, mass = atom[kept][arc], mass[kept][arc] * shares[members[child]]
        mass /= np.bincount(atom, mass)[atom]
        if len(mass) > MOST_SHARED_ARCS * len(heaviest):
            mass = _drawn(mass, atom)
            child, atom, mass = child[mass > 0], atom[mass > 0], mass[mass > 0]
        sums = column_sums(old["ptr"], old["plan"])[fine.parent[columns] - one.columns.start]
        mass *= inherited(coarse, fine, columns, sums)[atom]
        parts.append((members[child], atom + columns.start - block.columns.start, mass))
    v = repriced(v, coarse, fine.problem, block.weights[:, None])
    f, best = (a[:, 0].copy() for a in block.costs(rows).near_rows(v, 1))
    f = fine.problem.marginals.capped(f, block.weights[block.owner])
    row, atom, mass = joined(*parts)
    if not coarse.unbalanced:
        lost = np.flatnonzero(np.bincount(atom, minlength=len(f)) == 0)
        row, atom, mass = joined((row, atom, mass), (best[lost], lost, block.masses[lost]))
    ptr, order = flow.group(atom, len(f))
    new = context.put(ptr=ptr, row=row[order].astype(np.uint32), plan=mass[order], v=v, f=f)
    return Sparse(span, new), (np.bincount(row, block.weights[block.owner[atom]] * mass, rows.size),)


def _drawn(shares: np.ndarray, atom: np.ndarray) -> np.ndarray:
    """Each atom's shares as a few equal draws at even steps. The golden ratio spreads their offsets."""
    count, offset = MOST_SHARED_ARCS // 2, (atom * 5**0.5 / 2) % 1
    ends = np.cumsum(shares)
    ends -= (ends - shares)[np.searchsorted(atom, atom)]
    drawn = (np.floor(count * ends + offset) - np.floor(count * (ends - shares) + offset)).clip(0)
    return drawn / np.bincount(atom, drawn)[atom]


def _ranges(ptr: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All from ptr[c] up to ptr[c + 1] for each chosen c, and which of those each belongs to."""
    counts = np.diff(ptr)[chosen]
    owner = np.repeat(np.arange(len(chosen)), counts)
    return np.arange(len(owner)) + (ptr[chosen] + counts - np.cumsum(counts))[owner], owner
