"""The loop: step, record, checkpoint, and decide when to stop."""

from __future__ import annotations

import contextlib
import math
import sys
import time
from collections.abc import Callable
from concurrent.futures import wait
from dataclasses import dataclass, replace
from typing import Any

from streambary.attempt import Attempt
from streambary.engine.executor import Executor
from streambary.engine.solver import Answer, Goal, Solver, Standing
from streambary.engine.threads import Threads, exit_between_compilations
from streambary.errors import ResourceError, StoreError
from streambary.run.budget import Budget
from streambary.run.checkpoint import Checkpoint
from streambary.run.report import Report
from streambary.run.signals import Request
from streambary.run.workspace import Workspace
from streambary.store.refs import BlocksLost, refs_in

POLL = 0.1
# How long an abandoned step may take to notice, before the checkpoint is written regardless.
GRACE = 3.0
# How long certifying may take after a signal, if the work is safe in a store. Slurm kills 30 s after its own.
LAST_LOOK = 8.0

Action = Callable[[Executor, Standing, Goal], Standing]


@dataclass(frozen=True)
class Stopping:
    """`max_iter` counts from the run's start, and `max_time` from `began`, this call's start."""

    began: float
    max_iter: int | None
    max_time: float | None
    callback: Callable[[Report], Any] | None


class Loop:
    """Steps run on a thread of their own, so that this one can always show progress and stop.

    `advanced` says whether this call has completed the start or a step. `lacking` is what stopped a step.
    """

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
        self.now, self.earlier = replace(first, status="running", shown=None), first.seconds
        self.saved_at = time.monotonic() if first.standing.state is not None else None
        # Certifying one state twice could move the bounds, and the same call must give the same result.
        # A stop for time may have had none left to certify.
        self.certified = first.status in ("iteration_limit", "resource_limit")
        self.advanced = self.stepped = self.is_ending = False
        self.lacking: ResourceError | None = None
        self.budget = Budget(stopping.began, math.inf if stopping.max_time is None else stopping.max_time)
        self.budget.closing = workspace.closing_seconds(first, solver.problem)
        self.trial: Standing | None = first.shown
        workspace.spare = first.shown
        self.offers: list[tuple[Answer | None, float | None]] = []
        self.thread, self.attempt = Threads(), Attempt()
        self.abandoned: Attempt | None = None
        self._mark_safe()

    def run(self) -> Checkpoint:
        self.thread.grow(1)
        try:
            status = self._iterate()
            self.is_ending = status in ("interrupted", "time_limit")
            while not self._secure():
                status = self._iterate() if status != "interrupted" else status
            if status == "interrupted":
                self._show_latest()
        except BaseException as error:
            self._abandon()
            self.is_ending = True
            if not isinstance(error, StoreError):  # Otherwise the last checkpoint is the one to trust.
                with contextlib.suppress(StoreError):
                    self._secure()
                    self.workspace.commit(replace(self.now, status="interrupted"))
            raise
        finally:
            self.thread.stop()
            self.workspace.spare = self.workspace.safe = None
            if self.abandoned and not self.abandoned.ended(0):
                exit_between_compilations()
        seconds = self._seconds() if status == "time_limit" else self.now.seconds
        self.now = replace(self.now, status=status, seconds=seconds)
        self.show(self._report(status.replace("_", " ")))
        return self.now

    def _iterate(self) -> str:
        since = self.stopping.began
        while not (status := self._verdict()):
            if cut := self._step():
                status = cut
                break
            if self.stopping.callback and self.stopping.callback(self._report("solving")) is True:
                self.request.stop = True
            if time.monotonic() - since >= self.now.every and not self._verdict() and self._secure():
                since = time.monotonic()
                if self.workspace.commit(self.now):
                    self.saved_at = time.monotonic()
            elif self.executor.wrote:
                self.workspace.sweep(self.now)
            if self.budget.wants_trial(time.monotonic()) and not self._verdict() and (cut := self._trial()):
                status = cut
                break
        if status.endswith("_limit") and not self.certified and self.now.standing.state is not None:
            before = self.now.standing.iterations
            status = self._certify() or status
            if status == "iteration_limit" and self.now.standing.iterations < before:
                self._roll_back()
                return self._iterate()
        if status in ("time_limit", "resource_limit") and (self.trial or self.offers):
            self._adopt(self._salvaged())
        return "converged" if status != "interrupted" and self._converged() else status

    def _show_latest(self) -> None:
        """Certify the latest iterate for an interrupted run's result. A second signal cuts that short."""
        standing, end = self.now.standing, self.budget.end
        self.request.stop, self.workspace.spare = False, (self.trial, self.offers)
        free = not self.executor.lost and (not self.abandoned or self.abandoned.ended(0))
        if free and standing.state is not None and not self.certified and not self._tried():
            if self.request.signalled and self.workspace.commit(replace(self.now, status="interrupted")):
                end = min(end, time.monotonic() + LAST_LOOK)
            if not isinstance(after := self._finished(end), str):
                self._keep(after)
        shown = self._salvaged()
        if shown.answer is not standing.answer or shown.lower_bound != standing.lower_bound:
            self.now = replace(self.now, shown=replace(shown, state=None))
            self._secure()

    def _secure(self) -> bool:
        """Bring the standing's blocks to the store. False if some were lost, and the run has gone back."""
        try:
            self.executor.secure(refs_in(self.now), self._is_hurried)
        except BlocksLost:
            self._roll_back()
            return False
        self._mark_safe()
        return True

    def _is_hurried(self) -> bool:
        return self.is_ending or self.request.stop or self.budget.spent(time.monotonic())

    def _mark_safe(self) -> None:
        self.workspace.safe = self.now if self.executor.holds_elsewhere else None

    def _roll_back(self) -> None:
        """Steps depend on nothing but the state, so taking them again gives the same answer."""
        self.now, self.trial, self.offers, self.certified = self.workspace.safe, None, [], False
        self.workspace.spare = None

    def _converged(self) -> bool:
        error = self.solver.error(self.now.standing)
        return self.now.standing.state is not None and error is not None and error <= self.now.tol

    def _verdict(self) -> str | None:
        """Each call tries a step, however short its time, so that repeated calls get somewhere."""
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
        return "time_limit" if self.stepped and self.budget.spent(time.monotonic()) else None

    def _step(self) -> str | None:
        """The start or a step. Returns a status if it could not be completed."""
        standing, budget, began = self.now.standing, self.budget, time.monotonic()
        starting = standing.state is None
        # A call's first work has all the time. So has a step after which there would be nothing to certify.
        keeps_back = self.advanced and not self._tried() and budget.limited
        end = budget.steps_end(answered=bool(standing.answer.plans)) if keeps_back else budget.end
        try:
            if starting:
                after = self._attempt(self.solver.start, "starting", end)
            else:
                after = self._attempt(self.solver.step, "solving", end)
        except BlocksLost:
            self._roll_back()
            return None
        except ResourceError as error:
            if starting:
                raise
            self.lacking = error
            return "resource_limit"
        if isinstance(after, str):
            return after
        self._adopt(after)
        self.trial = self.trial and replace(self.trial, state=None)  # Only its bounds are still of use.
        self.advanced, self.stepped, self.certified = True, not starting, False
        budget.step = 0.0 if starting else time.monotonic() - began
        return None

    def _trial(self) -> str | None:
        """Time a certification, and keep it in reserve. No step sees it, so the clock changes no step."""
        began, source = time.monotonic(), self.now.standing
        after = self._finished(self.budget.end)
        if after == "resource_limit":  # The steps may still fit, and they certify too.
            self.budget.certification, self.lacking = 0.0, None
            return None
        if isinstance(after, str):
            return after
        self._keep(after)
        seconds = time.monotonic() - began
        # A standing that its own step has certified says nothing about the time that this takes.
        if after.answer is not source.answer or seconds > POLL:
            self.budget.certification = seconds
        return None

    def _keep(self, trial: Standing) -> None:
        """In reserve, with what was better in an earlier one."""
        if not self.solver.keeps_best:
            self.offers = []
        elif self.trial:
            trial = trial.improved(self.trial.answer, self.trial.lower_bound, self.trial.dual_norm)
        self.trial, self.workspace.spare = trial, trial.answer

    def _tried(self) -> bool:
        """Whether the trial is of the present standing."""
        return self.trial is not None and self.trial.state is not None

    def _certify(self) -> str | None:
        """Bring the bounds up to date. Returns a status if that was cut short."""
        after = self.trial if self.trial and self._tried() else self._finished(self.budget.end)
        if isinstance(after, str):
            return after
        self._adopt(after)
        self.trial = None
        return None

    def _salvaged(self) -> Standing:
        """With what is better, or later, in a trial that nothing has replaced and in abandoned work."""
        standing = replace(self.now.standing, notes={})
        found = [(self.trial.answer, self.trial.lower_bound, self.trial.dual_norm)] if self.trial else []
        for answer, lower, norm in found + [(*offer, 0.0) for offer in self.offers]:
            if answer and not self.solver.keeps_best:
                standing = replace(standing, answer=answer)
            standing = standing.improved(answer, lower, norm)
        return standing

    def _finished(self, end: float) -> Standing | str:
        try:
            return self._attempt(self.solver.finish, "certifying", end)
        except BlocksLost:
            self._roll_back()
            return self._finished(end) if self.now.standing.state is not None else self.now.standing
        except ResourceError as error:
            self.lacking = self.lacking or error
            return "resource_limit"

    def _adopt(self, standing: Standing) -> None:
        if not self.solver.keeps_best and standing.answer is not self.now.standing.answer:
            self.trial, self.offers = None, []  # They are of earlier iterates.
        self.now = self.now.after(standing, self._seconds())
        if self.budget.limited:
            self.budget.closing = self.workspace.closing_seconds(self.now, self.solver.problem)

    def _attempt(self, action: Action, phase: str, end: float) -> Standing | str:
        """The status if a signal or the moment `end` came first. The work is then abandoned."""
        if self.abandoned and (status := self._recover(self.abandoned, phase, end)):
            return status
        if time.monotonic() >= end:
            return "time_limit"
        standing, limit = replace(self.now.standing, notes={}), self.stopping.max_iter
        goal = Goal(self.now.tol, sys.maxsize if limit is None else limit - standing.iterations)
        self.attempt = Attempt()
        future = self.thread.submit(action, self.executor, standing, goal, attempt=self.attempt)
        if status := self._wait(lambda seconds: bool(wait([future], seconds).done), phase, end):
            self._abandon()
            self.offers += self.attempt.offers
            if status == "interrupted":
                self.attempt.ended(min(GRACE, self.budget.end - time.monotonic()))
            return status
        if future.exception():
            self._abandon()  # Its other tasks may still be running.
            if self.request.stop:  # The same signal may have ended the workers.
                return "interrupted"
        self.attempt.offers.clear()
        return future.result()

    def _wait(self, done: Callable[[float], bool], phase: str, end: float) -> str | None:
        while True:
            self.show(self._report(phase))
            if done(min(POLL, max(end - time.monotonic(), 0.0))):
                return None
            if self.request.stop:
                return "interrupted"
            if time.monotonic() >= end:
                return "time_limit"

    def _abandon(self) -> None:
        self.executor.cancelled.set()
        self.attempt.abandon()
        self.abandoned, self.workspace.strays = self.attempt, True

    def _recover(self, abandoned: Attempt, phase: str, end: float) -> str | None:
        """The executor, and the memory, are free again only when abandoned work has ended."""
        if status := self._wait(abandoned.ended, phase, end):
            return status
        self.abandoned = None
        self.executor.cancelled.clear()
        return None

    def _seconds(self) -> float:
        return self.earlier + time.monotonic() - self.stopping.began

    def _report(self, phase: str) -> Report:
        standing = self.now.standing
        age = None if self.saved_at is None else time.monotonic() - self.saved_at
        gap = standing.gap(self.solver.problem)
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
