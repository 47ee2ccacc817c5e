"""The default method's states in earlier releases. A run goes on from their plans and potentials."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streambary.engine.executor import Context, Executor
from streambary.engine.records import record
from streambary.engine.solver import Standing
from streambary.methods.working_set.blocks import Settled, Undivided
from streambary.methods.working_set.state import State
from streambary.methods.working_set.steering import Steering
from streambary.methods.working_set.stepping import Pooling
from streambary.problem.division import Span
from streambary.store.refs import Arrays, Ref


@record("steering")
@dataclass(frozen=True)
class OldSteering:
    rho: float
    excess: float
    rounds: int = 0
    repaired: int = 0
    mark: float = np.inf
    quiet: int = 0
    hoped: float = np.inf
    slack: float = 0.0
    trial: list[float] | None = None


@record("pattern-block")
@dataclass(frozen=True)
class OldMoving(Undivided):
    span: Span
    arcs: Ref
    origin: Ref
    iterate: Ref

    @property
    def v(self) -> Ref:
        return self.origin

    f = v

    def columns(self, values: str = "theta") -> Arrays:
        """ptr, row and the potentials, with the arcs' "anchor" or "theta" as the plan."""
        arcs, origin = self.arcs.load(), self.origin.load()
        plan = arcs["anchor"] if values == "anchor" else self.iterate.load()["theta"]
        return {"ptr": arcs["ptr"], "row": arcs["row"], "plan": plan, "v": origin["v"], "f": origin["f"]}


@record("working-set")
@dataclass(frozen=True)
class OldState:
    bounds: list[int]
    blocks: list[Any]
    points: np.ndarray
    rows: np.ndarray | None
    average: np.ndarray
    steering: OldSteering
    pooling: Pooling | None = None
    entering: np.ndarray | None = None
    arcs: int = 0
    done: int = 0
    length: int = 0

    depth = 0

    def upgraded(self, run: Executor, iterations: int) -> State:
        """Between rounds, on the finest level. ρ is rescaled for columns that now have weights."""
        problem, blocks = run.problem, run.map(_settled, self.blocks)
        rho = self.steering.rho * problem.count * problem.total / problem.sizes.mean()
        steering = Steering(rho, rounds=1, steps=iterations, slack=self.steering.slack)
        average = self.average.clip(0).astype(np.float64)
        return State(self.bounds, blocks, self.points, self.rows, average, steering, entering=self.entering)


def upgraded(run: Executor, standing: Standing) -> Standing:
    if isinstance(standing.state, OldState):
        standing = replace(standing, state=standing.state.upgraded(run, standing.iterations))
    if run.problem.support is None and run.problem.dimension > 3 and standing.state.rows is not None:
        # Earlier releases listed the means of all tuples where free space is now searched.
        answer = replace(standing.answer, rows=None)
        standing = replace(standing, answer=answer, state=_unlisted(standing.state))
    return standing


def _unlisted(state: Any) -> Any:
    """A `State` or a vertex's, without the numbers of its rows."""
    if isinstance(state, State):
        return replace(state, rows=None, entering=None)
    return replace(state, rows=None, inner=_unlisted(state.inner))


def _settled(context: Context, block: OldMoving | Settled) -> Settled:
    return (
        block if isinstance(block, Settled) else Settled(block.span, context.put(**block.columns("anchor")))
    )
