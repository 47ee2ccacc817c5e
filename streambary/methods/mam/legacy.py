"""The default method's states in store formats 1 and 2. A run goes on from their plans and potentials."""

from __future__ import annotations

from dataclasses import dataclass, make_dataclass, replace
from typing import Any

import numpy as np

from streambary import paged
from streambary.engine.executor import Context, Executor
from streambary.engine.records import record
from streambary.engine.solver import Standing, Theta
from streambary.kernels import flow
from streambary.kernels.arcs import Columns
from streambary.kernels.lanes import LANES
from streambary.kernels.pattern import PADDING
from streambary.methods.mam import sizing
from streambary.methods.mam.blocks import Sparse, columns_of
from streambary.methods.mam.parameters import Parameters
from streambary.methods.mam.state import Pattern, State, TiledState
from streambary.methods.mam.tiles import retiling
from streambary.methods.mam.weights import column_weights, typical_weight
from streambary.methods.reductions.base import Inner
from streambary.methods.rounding.answers import atoms_of
from streambary.problem.block import Block
from streambary.problem.division import Portion, Span, locate
from streambary.problem.problem import Problem
from streambary.store.refs import Ref


def _plain_record(name: str, fields: str) -> None:
    """One of which at most a field or two are still read."""
    kind = make_dataclass(name.title().replace("-", ""), [(field, Any, 0.0) for field in fields.split()])
    kind.__module__, globals()[kind.__name__] = __name__, record(name)(kind)


_plain_record("pooling", "total bias")
_plain_record("readings", "estimate residual distance slackness primal_move dual_move dual_norm drift")
_plain_record("steering", "rho excess rounds repaired mark quiet hoped slack trial")
_plain_record(
    "level-steering",
    "rho gain rounds steps residual excess repaired predicted mark idle caution "
    "slack trial crossed handed_over",
)


@record("pattern-block")
@dataclass(frozen=True)
class FirstBlock:
    """One in the middle of a round, in format 1."""

    span: Span
    arcs: Ref
    origin: Ref
    iterate: Ref

    @property
    def v(self) -> Ref:
        return self.origin

    f = v

    def block(self, problem: Problem) -> Block:
        return Block(problem, self.span, getattr(self, "portion", None))

    def columns(self, anchor: bool = False) -> Columns:
        """With the iterate as the plan, or else the plan with which the round began."""
        arcs = self.arcs.load()
        return columns_of(arcs | {"plan": arcs["anchor"] if anchor else self.iterate.load()["theta"]})


@record("sliced-block")
@dataclass(frozen=True)
class SecondBlock(FirstBlock):
    """The same in format 2."""

    portion: Portion | None = None
    links: Ref | None = None
    slot: int = 0

    def columns(self, anchor: bool = False) -> Columns:
        arcs, now = self.arcs.load(), self.iterate.load()
        real = np.flatnonzero(arcs["cost"] != PADDING)
        lane = LANES * (np.searchsorted(arcs["slices"], real, "right") - 1) + real % LANES
        row = arcs["cell"][real] % np.uint32(len(now["sums"]) // arcs["groups"][-1, 0])
        plan = arcs["weight"][lane].astype(float) * (arcs["anchor"] if anchor else now["theta"])[real]
        ptr, order = flow.group(arcs["column"][lane], int(arcs["column"].max()) + 1)
        return Columns(ptr, (self.links.load()["seen"][row] if self.links else row)[order], plan[order])


@record("divided-block")
@dataclass(frozen=True)
class Divided:
    """One measure in parts, and its row potentials."""

    span: Span
    parts: list[Any]
    v: Ref


def _parts(block: Any) -> list[Any]:
    return block.parts if isinstance(block, Divided) else [block]


@dataclass(frozen=True)
class Earlier:
    bounds: list[int]
    blocks: list[Any]
    points: np.ndarray
    rows: np.ndarray | None
    average: np.ndarray
    steering: Any
    pooling: Any = None
    entering: np.ndarray | None = None
    arcs: int = 0
    done: int = 0
    length: int = 0
    depth: int = 0

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.steering.rho, rounds=1, penalty=self.steering.slack)

    @property
    def is_priced(self) -> bool:
        return self.entering is not None

    def rho(self, problem: Problem) -> float:
        """For the present weights of the arcs."""
        return float(self.steering.rho)

    def upgraded(self, run: Executor, block_size: int | None) -> Pattern | None:
        """None on a coarse level, since those are made otherwise now, and quick to solve again."""
        if self.depth:
            return None
        blocks = run.map(_sparse, [part for block in self.blocks for part in _parts(block)])
        masses = self.average[: len(self.points)].clip(0).astype(np.float64)
        parameters = replace(self.parameters, rho=self.rho(run.problem))
        state = State(self.bounds, blocks, self.points, self.rows, masses, parameters, entering=self.entering)
        if len(blocks) == len(self.blocks):
            return state
        tiles = retiling.from_blocks(run, state, [block.v for block in self.blocks])
        tiling, tiles = retiling.retiled(run, tiles, sizing.tile_count(run.problem, block_size), run.problem)
        return TiledState(tiling, run.map(retiling.ready, tiles), parameters)


class Reader:
    """What a `Layout` reads off a state, for these."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def points(self, state: Earlier) -> np.ndarray:
        return state.points

    def potentials(self, state: Earlier) -> np.ndarray:
        f = paged.empty(self.problem.masses.shape, float)
        for part in (part for block in state.blocks for part in _parts(block)):
            f[part.block(self.problem).columns] = part.f.load()["f"]
        return f

    def theta(self, state: Earlier, m: int, first: int, stop: int) -> Theta:
        (index, columns), found = locate(self.problem, state.bounds, m), []
        v = state.blocks[index].v.load()["v"][m - state.bounds[index]]
        for part in _parts(state.blocks[index]):
            block, arcs = part.block(self.problem), part.columns()
            column = block.places(atom := atoms_of(arcs.ptr)) - columns.start - first
            row, atom, plan, column = (
                a[(column >= 0) & (column < stop - first)] for a in (arcs.row, atom, arcs.plan, column)
            )
            weight = 1.0 if isinstance(state, FirstState) else column_weights(block, len(state.points))[atom]
            found.append((row, column, plan - weight * v[row] / state.parameters.rho))
        row, atom, value = map(np.concatenate, zip(*found, strict=True))
        return Theta(
            row if state.rows is None or self.problem.support is None else state.rows[row], atom, value
        )


@record("working-set")
@dataclass(frozen=True)
class FirstState(Earlier):
    def rho(self, problem: Problem) -> float:
        """Every arc weighed 1."""
        return float(self.steering.rho) * typical_weight(problem)


@record("level")
@dataclass(frozen=True)
class SecondState(Earlier):
    lifted: int = 0
    readings: Any = None


def is_spared(state: Any) -> bool:
    """Whether it is that of TV as a balanced problem with spare atoms, whose pattern is of no use."""
    return isinstance(state, Inner)


def upgraded(run: Executor, standing: Standing, block_size: int | None) -> Standing:
    """Its state is None if the run must start again, which loses neither bound."""
    if is_spared(standing.state):
        return replace(standing, state=None)
    if isinstance(standing.state, Earlier):
        standing = replace(standing, state=standing.state.upgraded(run, block_size))
    if run.problem.support is None and run.problem.dimension > 3 and standing.state.rows is not None:
        # Earlier releases listed the means of all tuples where free space is now searched.
        answer = replace(standing.answer, rows=None)
        standing = replace(standing, answer=answer, state=_unlisted(standing.state))
    return standing


def _unlisted(state: Any) -> Any:
    """A state or a vertex's, without the numbers of its rows."""
    if isinstance(state, State | Earlier):
        return replace(state, rows=None, entering=None)
    return replace(state, rows=None, inner=_unlisted(state.inner))


def _sparse(context: Context, block: FirstBlock | Sparse) -> Sparse:
    if isinstance(block, Sparse):
        return replace(block, arcs=context.put(**block.arcs.load() | block.columns()._asdict()))
    arcs = context.put(**block.origin.load(), **block.columns(anchor=True)._asdict())
    return Sparse(block.span, arcs, getattr(block, "portion", None))
