"""The default method's states in store formats 1 and 2. A run goes on from their plans and potentials."""

from __future__ import annotations

from dataclasses import dataclass, make_dataclass, replace
from typing import Any

import numpy as np

from streambary.engine.executor import Context, Executor
from streambary.engine.records import record
from streambary.engine.solver import Standing
from streambary.kernels import flow
from streambary.kernels.arcs import Columns
from streambary.kernels.lanes import LANES
from streambary.kernels.pattern import PADDING
from streambary.methods.mam.blocks import Sparse, Undivided, columns_of, flattened, with_parts
from streambary.methods.mam.parameters import Parameters
from streambary.methods.mam.state import State
from streambary.methods.mam.weights import typical_weight
from streambary.methods.reductions.base import Inner
from streambary.problem.division import Division, Portion, Span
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
class FirstBlock(Undivided):
    """One in the middle of a round, in format 1."""

    span: Span
    arcs: Ref
    origin: Ref
    iterate: Ref

    @property
    def v(self) -> Ref:
        return self.origin

    f = v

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
    def division(self) -> Division:
        return Division(self.bounds, [len(block.parts) for block in self.blocks])

    def rho(self, problem: Problem) -> float:
        """For the present weights of the arcs."""
        return float(self.steering.rho)

    def upgraded(self, run: Executor) -> State | None:
        """None on a coarse level, since those are made otherwise now, and quick to solve again."""
        if self.depth:
            return None
        blocks = with_parts(self.blocks, run.map(_sparse, flattened(self.blocks)))
        masses = self.average[: len(self.points)].clip(0).astype(np.float64)
        parameters = replace(self.parameters, rho=self.rho(run.problem))
        return State(self.bounds, blocks, self.points, self.rows, masses, parameters, entering=self.entering)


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


def upgraded(run: Executor, standing: Standing) -> Standing:
    """Its state is None if the run must start again, which loses neither bound."""
    if is_spared(standing.state):
        return replace(standing, state=None)
    if isinstance(standing.state, Earlier):
        standing = replace(standing, state=standing.state.upgraded(run))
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
    return Sparse(block.span, arcs, block.portion)
