"""Refinement and repair under a `Metric`, with neighbouring sites in place of coordinates."""

from __future__ import annotations

from typing import Any

import numpy as np

from streambary import work
from streambary.engine.executor import Context, Executor, Sums
from streambary.engine.threads import IN_SUPERLU
from streambary.kernels import flow, metric
from streambary.methods import constants as K
from streambary.methods.certify.answers import Entries, atoms_of, joined
from streambary.methods.certify.paths import completed
from streambary.methods.working_set.blocks import Settled, measures
from streambary.methods.working_set.state import State
from streambary.methods.working_set.steering import Steering
from streambary.problem.block import Block
from streambary.problem.division import Division, Span, spans
from streambary.problem.levels import at_depth, levels
from streambary.problem.problem import Problem
from streambary.problem.regions import Pinned
from streambary.problem.sites import Sites, sites_of
from streambary.problem.support import Support
from streambary.store.refs import Arrays


def refined(run: Executor, state: State, division: Division, least: float) -> State:
    """The settled state one level finer. Each arc's mass is shared among the children of both its ends."""
    coarse, fine = levels(run.problem)[state.depth], levels(run.problem)[state.depth - 1]
    above, sites, region = sites_of(coarse.problem), sites_of(fine.problem), fine.problem.region
    place = np.full(above.size, -1)
    place[above.of_rows(state.support)[state.average > 0]] = np.flatnonzero(state.average > 0)
    parent = place[sites.rows >> sites.depth - above.depth]
    # Children share as the measures do there, so that empty space gets little.
    near = np.bincount(sites.atoms, fine.problem.masses, sites.size)[sites.rows]
    shares = region.masses if isinstance(region, Pinned) else near + fine.problem.count / len(near)
    numbers = np.flatnonzero((parent >= 0) & (shares > 0))
    rows, parent = fine.problem.rows.subset(numbers), parent[numbers]
    shares = shares[numbers] / np.bincount(parent, shares[numbers])[parent]
    items = [
        (span, [b for b in state.blocks if b.span[0] < span[1] and span[0] < b.span[1]])
        for span in spans(division.bounds)
    ]
    children = *flow.group(parent.astype(np.int32), len(state.points)), shares
    blocks, (masses,) = run.fold(_split, items, state.depth, rows, children, max(least, K.LEAST_SHARED_ARC))
    ratio = fine.spacing / coarse.spacing if fine.spacing and coarse.spacing else 1.0
    masses = region.masses[numbers] if isinstance(region, Pinned) else masses
    steering = Steering(state.steering.rho * ratio)
    return State(
        division.bounds, blocks, rows.points, numbers, masses, steering, state.depth - 1, state.lifted
    )


def _split(
    context: Context,
    item: tuple[Span, list[Any]],
    depth: int,
    rows: Support,
    children: tuple[np.ndarray, ...],
    least: float,
) -> tuple[Settled, Sums]:
    """Sum: Σ α p^(m)."""
    (span, sources), coarse, fine = item, at_depth(depth, context.problem), levels(context.problem)[depth - 1]
    block, above, sites = Block(fine.problem, span), sites_of(coarse), sites_of(fine.problem)
    starts, members, shares = children
    order, v, parts = np.argsort(sites.of_rows(rows)), np.empty((block.count, rows.size)), []
    queries = sites.coordinates[sites.of_rows(rows)[order]]
    every = (next(own) for source in sources for own in measures(coarse, source))
    for one, old in (pair for pair in every if span[0] <= pair[0].span[0] < span[1]):
        m, columns = one.span[0], fine.problem.span(one.span[0])
        v[m - span[0], order] = above.cheapest(
            above.atoms[one.columns], old["f"], queries, one.weights[0], 1
        )[0][:, 0]
        entry, atom = _ranges(old["ptr"], fine.parent[columns] - one.columns.start)
        mass, row = old["plan"][entry].astype(float), old["row"][entry].astype(np.int64)
        mass[starts[row] == starts[row + 1]] = 0
        heaviest = np.zeros(columns.stop - columns.start)
        np.maximum.at(heaviest, atom, mass)
        kept = np.flatnonzero((mass > 0) & (mass >= least * heaviest[atom]))
        child, arc = _ranges(starts, row[kept])
        atom, mass = atom[kept][arc], mass[kept][arc] * shares[members[child]]
        mass /= np.bincount(atom, mass)[atom]
        if len(mass) > K.MOST_SHARED_ARCS * len(heaviest):
            mass = _drawn(mass, atom)
            child, atom, mass = child[mass > 0], atom[mass > 0], mass[mass > 0]
        mass *= fine.problem.masses[columns][atom]
        parts.append((members[child], atom + columns.start - block.columns.start, mass))
    f, best = (a[:, 0].copy() for a in block.costs(rows).near_rows(v, 1))
    row, atom, mass = joined(*parts)
    lost = np.flatnonzero(np.bincount(atom, minlength=len(f)) == 0)
    row, atom, mass = joined((row, atom, mass), (best[lost], lost, block.masses[lost]))
    ptr, order = flow.group(atom, len(f))
    new = context.put(
        ptr=ptr, row=row[order].astype(np.uint32), plan=mass[order].astype(np.float32), v=v, f=f
    )
    return Settled(span, new), (np.bincount(row, block.weights[block.owner[atom]] * mass, rows.size),)


def _drawn(shares: np.ndarray, atom: np.ndarray) -> np.ndarray:
    """Each atom's shares as a few equal draws at even steps. The golden ratio spreads their offsets."""
    count, offset = K.MOST_SHARED_ARCS // 2, (atom * 5**0.5 / 2) % 1
    ends = np.cumsum(shares)
    ends -= (ends - shares)[np.searchsorted(atom, atom)]
    drawn = (np.floor(count * ends + offset) - np.floor(count * (ends - shares) + offset)).clip(0)
    return drawn / np.bincount(atom, drawn)[atom]


def _ranges(ptr: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All from ptr[c] up to ptr[c + 1] for each chosen c, and which of those each belongs to."""
    counts = np.diff(ptr)[chosen]
    owner = np.repeat(np.arange(len(chosen)), counts)
    return np.arange(len(owner)) + (ptr[chosen] + counts - np.cumsum(counts))[owner], owner


class Network:
    """The level's sites, joined by edges that conduct as −∇·(p∇) does on a surface."""

    def __init__(self, problem: Problem, rows: Support, p: np.ndarray) -> None:
        from scipy.sparse import csc_array, diags_array

        self.sites = sites = sites_of(problem)
        self.leaves, (start, end) = sites.of_rows(rows), sites.edges
        self.masses = np.bincount(self.leaves, p, sites.size)
        density = self.masses + K.EMPTY_CONDUCTS / sites.size
        squares = sites.costs(start, end) ** (2 / sites.tree.cost.p)
        squares += K.SHORTEST_EDGE * (np.median(squares) if squares.any() else 1.0) or squares.mean()
        degree = np.bincount(start, minlength=sites.size)
        conductance = 4 * (density[start] + density[end]) / (degree[start] + degree[end]) / squares
        self.graph = np.append(0, np.cumsum(degree)), end, conductance
        matrix = csc_array((conductance, (start, end)), (sites.size,) * 2)
        total = np.bincount(start, conductance, sites.size)
        # One site is earthed, and so is each leaf that holds none.
        earthed = (degree == 0) | (np.arange(sites.size) == self.masses.argmax())
        laplacian = csc_array(diags_array(total + earthed * (total.max() or 1.0)) - matrix)
        # Nested dissection: a site comes after both halves of the largest node whose cut it lies on.
        height = np.zeros(sites.size, np.int64)
        np.maximum.at(height, np.minimum(start, end), np.frexp(start ^ end)[1])
        self._order = np.lexsort((height, np.arange(sites.size) | (1 << height) - 1))
        self._laplacian = laplacian[self._order][:, self._order]

    def pressures(self, held: np.ndarray) -> np.ndarray:
        """For each line of masses on the sites, the pressure that drives them to p."""
        from scipy.sparse.linalg import splu

        found = np.empty(held.shape)
        with IN_SUPERLU:
            factors = splu(self._laplacian, "NATURAL", 0, options={"SymmetricMode": True})
            for masses, pressure in zip(held, found, strict=True):
                pressure[self._order] = factors.solve((masses - self.masses)[self._order])
            del factors
        return found


def drained(
    context: Context, block: Block, pattern: Arrays, every: Support, rows: Support, p: np.ndarray
) -> Entries:
    """Feasible plans on `rows`, from a pattern on the rows `every`."""
    network, parts = Network(block.problem, rows, p), []
    sites, place = network.sites, np.zeros(network.sites.size, np.int32)
    place[network.leaves] = np.arange(rows.size)
    plans = [_on_sites(one, own, pattern, sites, every) for one, own in block.parts(1)]
    held = np.array([np.bincount(site, mass, sites.size) for site, _, mass in plans])
    for (one, own), plan, pressure in zip(block.parts(1), plans, network.pressures(held), strict=True):
        context.check()
        homes = sites.atoms[one.columns]
        site, atom, mass = metric.drain(
            sites.tree.cost.space, sites.coordinates, sites.coordinates[homes], network.graph,
            pressure, network.masses, *plan,
        )  # fmt: skip
        work.add(work.REPAIR, len(plan[0]) + len(site))
        # What rounding has left on a site that is no row counts as too much for the first row.
        nearest = np.full(rows.size, atom[mass.argmax()], np.int32)
        nearest[place[site]] = atom
        atom, row, mass = completed((atom, place[site], mass), one.masses, p, nearest)
        parts.append((row, atom + own.start, mass))
    return joined(*parts)


def _on_sites(one: Block, own: slice, pattern: Arrays, sites: Sites, every: Support) -> Entries:
    """One measure's plan from sites to atoms, with each atom's exact mass."""
    ptr = pattern["ptr"][own.start : own.stop + 1]
    arcs = slice(ptr[0], ptr[-1])
    mass = pattern["plan"][arcs].astype(float)
    site, atom, mass = (
        a[mass > 0] for a in (sites.of_rows(every)[pattern["row"][arcs]], atoms_of(ptr), mass)
    )
    held = np.bincount(atom, mass, len(one.masses))
    lost = np.flatnonzero(held == 0)
    return joined(
        (site, atom, mass / held[atom] * one.masses[atom]),
        (sites.atoms[one.columns][lost], lost, one.masses[lost]),
    )
