"""Agents in blocks, and what is reported of them."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from streambary.engine.executor import Executor
from streambary.engine.memory import Needs
from streambary.engine.solver import Answer, Goal, Standing
from streambary.methods.appraisal import appraisal_bytes, appraise
from streambary.methods.approximate import Approximate
from streambary.methods.network import iteration
from streambary.methods.network.graphs import relayed
from streambary.methods.network.iteration import State
from streambary.methods.transport.gibbs import gibbs_bytes
from streambary.problem.division import cut_blocks, spans
from streambary.problem.outcome import Variables
from streambary.problem.problem import Problem

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A block's work in one round, in arcs. Each of an agent's cells counts as several.
BLOCK_WORK = 16_000_000
CELL_WORK = 32
ARC_SECONDS = 1e-9
STEP_SECONDS = 0.2


class Agents(Approximate):
    def __init__(
        self, problem: Problem, block_size: int | None, graph: csr_array, reg: float, adaptive: bool
    ) -> None:
        super().__init__(problem)
        self.reg, self.adaptive = reg, adaptive
        self.graph, self.touching, self.relay = relayed(graph, problem.kept)
        work = (problem.sizes + CELL_WORK + np.diff(self.graph.indptr)) * float(problem.rows.size)
        self.bounds = cut_blocks(work, BLOCK_WORK, problem.sizes, block_size)
        self.seconds = ARC_SECONDS * work.sum()
        self.stride = int(np.clip(STEP_SECONDS / self.seconds, 4, 50))

    def needs(self) -> Needs:
        problem, most = self.problem, int(np.diff(self.bounds).max())
        size, links = problem.rows.size, int(np.diff(self.graph.indptr[self.bounds]).max())
        exchange = 8 * 14 * most * size + 40 * links + gibbs_bytes(problem, most)
        return Needs(
            driver=64 * (self.graph.nnz + size + len(problem.masses)) + 100 * len(self.bounds) ** 2,
            task=max(exchange, appraisal_bytes(problem, most)),
            # Within a step, two more rounds' blocks stand beside the state's.
            state=(2 * 32 + 16) * problem.count * size + 16 * (self.graph.nnz + len(problem.masses)),
        )

    def first(self, run: Executor) -> State:
        laplacian, items = self._laplacian(), []
        for first, stop in spans(self.bounds):
            rows = laplacian[first:stop]
            sources = np.unique(np.searchsorted(self.bounds, [first, *rows.indices], side="right") - 1)
            links = {"ptr": rows.indptr, "agent": rows.indices, "value": rows.data}
            items.append(((first, stop), links, sources.tolist()))
        return iteration.observe(run, self.bounds, run.map(iteration.begin, items, self.reg), 0)

    def _laplacian(self) -> csr_array:
        """Row m is over α_m, and all is over the largest diagonal entry: the paper's d_max.

        Its eigenvalues are then 2 at most, and a conjugate's curvature is 1/2 at most, so the step is safe.
        """
        from scipy.sparse import csr_array, diags_array

        weights, (own, other) = self.problem.weights, self.graph.nonzero()
        pull = np.minimum(weights[own], weights[other]) / weights[own]
        links = csr_array((pull, (own, other)), self.graph.shape)
        degrees = links.sum(axis=1)
        return csr_array(diags_array(degrees) - links) / max(degrees.max(), 1.0)

    def advance(self, run: Executor, iterate: State, count: int, tol: float) -> tuple[State, int, float]:
        count = min(count, max(iterate.rounds, 1))  # Short steps at first, where the history changes most.
        state = run.together(iteration.rounds, self.seconds, iterate, count, self.reg, self.adaptive)
        return state, count, state.residual

    def appraise(self, run: Executor, iterate: State) -> tuple[Answer, float | None]:
        items = list(zip(spans(iterate.bounds), iterate.groups, strict=True))
        f = np.concatenate(run.map(iteration.atom_potentials, items, self.reg))
        return appraise(run, iterate.bounds, iterate.mean, f, self.reg)

    def step(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        return self._noted(super().step(run, standing, goal))

    def finish(self, run: Executor, standing: Standing, goal: Goal) -> Standing:
        return self._noted(super().finish(run, standing, goal))

    def _noted(self, standing: Standing) -> Standing:
        state: State = standing.state.iterate
        notes = {"residual": state.residual, "consensus": state.consensus}
        return replace(standing, notes=standing.notes | notes)

    def figures(self, standing: Standing) -> dict[str, float]:
        return {"consensus": standing.state.iterate.consensus} if standing.state else {}

    def outputs(self, standing: Standing) -> Variables:
        problem = self.problem
        # On free support the result's points are those of the last appraisal.
        if standing.state is None or (problem.free and standing.state.appraised < 0):
            return {}
        state: State = standing.state.iterate
        rows = standing.answer.rows if problem.free else None
        agents = np.empty((len(problem.inputs), problem.rows.size if rows is None else len(rows)))
        for span, group in zip(spans(state.bounds), state.groups, strict=True):
            p = group.estimate.load()["p"]
            agents[problem.kept[slice(*span)]] = p if rows is None else p[:, rows]
        if len(self.relay):
            heard = self.touching @ agents[problem.kept] / np.diff(self.touching.indptr)[:, None]
            agents[problem.given_weights == 0] = heard[self.relay]
        return {"agents": (("agent", "point"), agents)}
