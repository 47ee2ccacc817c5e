"""The loop: step, record, checkpoint, and decide when to stop."""

from __future__ import annotations

import concurrent.futures
import contextlib
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from streambary.errors import StoreError
from streambary.methods.base import Goal, Solver, Standing
from streambary.runtime.checkpoint import Checkpoint
from streambary.runtime.executor import Executor
from streambary.runtime.report import Report
from streambary.runtime.signals import Request
from streambary.runtime.threads import Threads
from streambary.runtime.workspace import Workspace

POLL = 0.1
# How long an abandoned step may take to notice, before the checkpoint is written regardless.
GRACE = 3.0


@dataclass(frozen=True)
class Stopping:
    """`max_iter` counts from the run's start, and `max_time` from `began`, this call's start."""

    began: float
    max_iter: int | None
    max_time: float | None
    callback: Callable[[Report], Any] | None


class Loop:
    """Steps run on a thread of their own, so that this one can always show progress and stop."""

    def __init__(
        self,
        solver: Solver,
        executor: Executor,
        workspace: Workspace,
        stopping: Stopping,
        request: Request,
        show: Callable[[Report], None],
        first: Checkpoint,
    ) -> None:
        self.solver, self.executor, self.workspace = solver, executor, workspace
        self.stopping, self.request, self.show = stopping, request, show
        self.now, self.earlier = replace(first, status="running"), first.seconds
        self.saved_at = time.monotonic() if first.standing.state is not None else None
        self.certified = first.status.endswith("_limit")
        self.thread = Threads()

    def run(self) -> Checkpoint:
        self.thread.grow(1)
        try:
            status = self._iterate()
        except BaseException as error:
            self.executor.cancelled.set()
            if not isinstance(error, StoreError):  # Otherwise the last checkpoint is the one to trust.
                with contextlib.suppress(StoreError):
                    self.workspace.commit(replace(self.now, status="interrupted"))
            raise
        finally:
            self.thread.stop()
        self.now = replace(self.now, status=status)
        self.show(self._report(status.replace("_", " ")))
        return self.now

    def _iterate(self) -> str:
        stepped, since = False, self.stopping.began
        while not (status := self._verdict(stepped)):
            starting = self.now.standing.state is None
            if not self._advance(
                self.solver.start if starting else self.solver.step, "starting" if starting else "solving"
            ):
                return "interrupted"
            stepped = stepped or not starting
            if self.stopping.callback and self.stopping.callback(self._report("solving")) is True:
                self.request.stop = True
            if time.monotonic() - since >= self.now.every and not self._verdict(stepped):
                since = time.monotonic()
                if self.workspace.commit(self.now):
                    self.saved_at = time.monotonic()
            elif self.executor.wrote:
                self.workspace.sweep(self.now)
        # Certifying one state twice could move the bounds, and the same call must give the same result.
        due = status.endswith("_limit") and (stepped or not self.certified)
        if due and not self._advance(self.solver.finish, "certifying"):
            return "interrupted"
        return "converged" if self._converged() else status

    def _converged(self) -> bool:
        error = self.solver.error(self.now.standing)
        return self.now.standing.state is not None and error is not None and error <= self.now.tol

    def _verdict(self, stepped: bool) -> str | None:
        """Each call takes a step, however short its time, so that repeated calls get somewhere."""
        standing, stopping = self.now.standing, self.stopping
        if self._converged():
            return "converged"
        if standing.halt or self.request.stop:
            return standing.halt or "interrupted"
        if (
            standing.state is not None
            and stopping.max_iter is not None
            and standing.iterations >= stopping.max_iter
        ):
            return "iteration_limit"
        if (
            stepped
            and stopping.max_time is not None
            and time.monotonic() - stopping.began >= stopping.max_time
        ):
            return "time_limit"
        return None

    def _advance(self, action: Callable[[Executor, Standing, Goal], Standing], phase: str) -> bool:
        """False if a stop was asked for first. The step is then abandoned, and the state is as before."""
        standing, limit = replace(self.now.standing, notes={}), self.stopping.max_iter
        goal = Goal(self.now.tol, sys.maxsize if limit is None else limit - standing.iterations)
        future = self.thread.submit(action, self.executor, standing, goal)
        while True:
            self.show(self._report(phase))
            if concurrent.futures.wait([future], POLL).done:
                break
            if self.request.stop:
                self.executor.cancelled.set()
                concurrent.futures.wait([future], GRACE)
                return False
        if future.exception() and self.request.stop:  # The same signal may have ended the workers.
            return False
        self.now = self.now.after(future.result(), self._seconds())
        return True

    def _seconds(self) -> float:
        return self.earlier + time.monotonic() - self.stopping.began

    def _report(self, phase: str) -> Report:
        standing = self.now.standing
        age = None if self.saved_at is None else time.monotonic() - self.saved_at
        gap = standing.gap(self.solver.problem.scale)
        return Report(
            standing.iterations,
            self._seconds(),
            standing.answer.objective,
            standing.lower_bound,
            gap,
            phase,
            age,
            self.solver.residual(standing),
        )
