"""One call's work on a job: check the resources, open the store, run the loop, and save the result."""

from __future__ import annotations

import contextlib
import math
import os
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, TypeVar

from streambary.engine import memory
from streambary.engine.executor import Executor
from streambary.engine.memory import memory_cap
from streambary.errors import InputError
from streambary.problem.checks import number, whole
from streambary.problem.outcome import Variables
from streambary.run.checkpoint import Checkpoint
from streambary.run.disk import free_disk as free_disk
from streambary.run.disk import require_growth
from streambary.run.job import Job
from streambary.run.loop import Loop, Stopping
from streambary.run.report import Report
from streambary.run.signals import Request, stop_requests
from streambary.run.workspace import Workspace
from streambary.store import RunStore
from streambary.units import parse_seconds

TOL = 1e-4
EVERY = 60.0


@dataclass(frozen=True)
class Settings:
    """What may change from one call to the next. `tol` and `every` are None for the run's own."""

    tol: float | None
    every: float | None
    stopping: Stopping
    cap: int
    workers: int
    progress: bool
    client: Any
    given_cap: int | None

    @classmethod
    def checked(
        cls,
        *,
        tol: float | None = None,
        max_iter: int | None = None,
        max_time: float | str | None = None,
        checkpoint_every: float | str | None = None,
        memory: int | str | None = None,
        workers: int | None = None,
        client: Any = None,
        progress: bool | None = None,
        callback: Callable[[Report], Any] | None = None,
    ) -> Settings:
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function of one report, not {callback!r}.")
        if client is not None and workers is not None:
            raise InputError(
                "workers counts threads in this process, and a cluster has its own. Give only one."
            )
        stopping = Stopping(
            time.monotonic(),
            None if max_iter is None else whole(max_iter, "max_iter", least=0),
            None if max_time is None else parse_seconds(max_time),
            callback,
        )
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        return cls(
            None if tol is None else number(tol, "tol", zero=True),
            None if checkpoint_every is None else parse_seconds(checkpoint_every),
            stopping,
            memory_cap(memory),
            thread_count(workers),
            watched if progress is None else bool(progress),
            client,
            None if memory is None else memory_cap(memory),
        )


def thread_count(workers: int | None) -> int:
    return memory.cores() if workers is None else whole(workers, "workers")


def store_url(store: Any) -> str:
    if not isinstance(store, str | os.PathLike) or not os.fspath(store):
        raise InputError(f"store must be a path or a URL, not {store!r}.")
    return os.fspath(store)


class Published(Protocol):
    """What a store's `result` is made from."""

    def variables(self) -> Variables: ...

    def summary(self) -> dict[str, Any]: ...


Result = TypeVar("Result", bound=Published)
# conclude(job, its last checkpoint, the store's URL, what keeps its blocks alive)
Conclude = Callable[[Job, Checkpoint, str | None, Workspace], Result]


def solve(job: Job, url: str | None, settings: Settings, conclude: Conclude[Result]) -> Result:
    """Start a job, or go on with it if the store holds it already."""
    needs = job.first_needs()
    memory.require_memory(memory.least_memory(needs), settings.cap)
    streams = memory.streams(needs, settings.cap, settings.workers)
    if (url and not os.path.exists(url)) or (not url and streams):
        memory.require_disk(needs.disk, *free_disk(url))
    with (
        stop_requests(saving=bool(url)) as request,
        RunStore.writer(url) if url else contextlib.nullcontext() as store,
    ):
        if store and store.problem:
            stored = Job.load(store)
            job.require_same(stored, store.url)
            job.share_matrices(stored)
            del stored
        elif store:
            memory.require_disk(needs.disk, *free_disk(url))
            job.save(store)
        return _run(job, store, settings, request, conclude)


def prepare(job: Job, url: str, settings: Settings) -> None:
    """Put a job into its store, so that `resume` can start it."""
    with RunStore.writer(url) as store:
        if not store.problem:
            memory.require_disk(job.first_needs().disk, *free_disk(url))
            job.save(store)
            tol, every = (
                (TOL if settings.tol is None else settings.tol),
                EVERY if settings.every is None else settings.every,
            )
            Workspace(store, job.matrices).commit(
                replace(outset(job), tol=tol, every=every, status="running")
            )


def go_on(url: str, settings: Settings, conclude: Conclude[Result]) -> Result:
    with stop_requests(saving=True) as request, RunStore.writer(url, create=False) as store:
        job = Job.load(store)
        memory.require_memory(memory.least_memory(job.first_needs()), settings.cap)
        return _run(job, store, settings, request, conclude)


def outset(job: Job) -> Checkpoint:
    return Checkpoint(job.solver.outset(), TOL, EVERY)


def _run(
    job: Job, store: RunStore | None, settings: Settings, request: Request, conclude: Conclude[Result]
) -> Result:
    solver, workspace = job.solver, Workspace(store, job.matrices)
    with contextlib.ExitStack() as stack:
        found = Checkpoint.latest(store) if store else None
        first = found or outset(job)
        first = replace(
            first,
            tol=first.tol if settings.tol is None else settings.tol,
            every=first.every if settings.every is None else settings.every,
        )
        first = replace(first, standing=solver.resumed(first.standing, first.tol))
        workspace.sweep(first)  # Before any write: a dead run's litter may be what fills the disk.
        # So that `resume` and `status` know the tolerance, however early the run is killed.
        if found is None or found.tol != first.tol:
            workspace.commit(replace(first, status="running"))
        executor = _executor(stack, job, workspace, settings, request)
        stack.callback(executor.close)
        workspace.executor = executor
        stack.callback(setattr, workspace, "executor", None)
        executor.expect(solver.first_needs())
        executor.require_disk = partial(_require_disk, job, workspace, settings)
        executor.hold(job.matrices)
        for ref in job.matrices:
            if ref.arrays is None:  # Slabs are quicker to read again than the user's own chunks.
                ref.save(workspace.home())
        loop = Loop(
            solver,
            executor,
            workspace,
            settings.stopping,
            request,
            _display(stack, settings, first.tol),
            first,
        )
        before = found and _marks(found)
        del found, first
        last = loop.run()
        if loop.advanced or before != _marks(last):
            workspace.commit(last)
        if warning := _shortcoming(loop, last):
            warnings.warn(warning, stacklevel=4)
        executor.let_go()
        workspace.limits = settings.cap, settings.workers
        result = conclude(job, last, store.url if store else None, workspace)
        if store:
            store.publish(result.variables(), result.summary() | {"store": None})
        return result


def _marks(checkpoint: Checkpoint) -> tuple[Any, ...]:
    """What a call can change without taking a step."""
    standing = checkpoint.shown or checkpoint.standing
    return standing.answer.objective, standing.lower_bound, checkpoint.status, checkpoint.tol


def _shortcoming(loop: Loop, last: Checkpoint) -> str | None:
    """What the caller should know about a result, and the mend."""
    answer = last.standing.answer
    if last.status == "resource_limit":
        kept = "and can be resumed" if loop.workspace.store else "and has no store to resume from"
        return f"The run has stopped with its best answer so far, {kept}. To go further: {loop.lacking}"
    if last.status == "time_limit" and not (loop.advanced and (answer.plans or answer.objective == math.inf)):
        outcome = (
            "before any answer but a single point was certified"
            if loop.advanced
            else "before one step was complete, so a call like this one will get no further"
        )
        return (
            f"Time ran out {outcome}. Raise `max_time` (--max-time). A first run also spends up to a minute "
            "compiling kernels, which `streambary compile` does ahead."
        )
    if last.status in ("converged", "stalled") and (remark := loop.solver.caveat(answer)):
        return remark
    if last.status == "stalled" and (remark := loop.solver.remark(last.standing)):
        return remark
    if answer.objective == math.inf and last.status != "interrupted":
        return (
            "No answer that meets the constraint has been found, so the objective is infinite. "
            "The constraint may be infeasible, or infinite costs may leave no plans."
        )
    return None


def _require_disk(job: Job, workspace: Workspace, settings: Settings, needs: memory.Needs) -> None:
    """Before a run grows."""
    needs = replace(needs, matrices=job.matrix_bytes)
    if workspace.url or memory.streams(needs, settings.cap, settings.workers):
        require_growth(needs.disk, workspace.url)


def _executor(
    stack: contextlib.ExitStack, job: Job, workspace: Workspace, settings: Settings, request: Request
) -> Executor:
    if settings.client is None:
        return Executor(job.solver.problem, workspace.home, settings.cap, settings.workers)
    from streambary.engine.cluster.connection import connect
    from streambary.engine.cluster.driver import Cluster

    client, shared = stack.enter_context(connect(settings.client)), workspace.opened()
    interrupt = partial(setattr, request, "stop", True)
    return Cluster(job.solver.problem, shared.blocks, settings.given_cap, client, interrupt)


def _display(stack: contextlib.ExitStack, settings: Settings, tol: float) -> Callable[[Report], None]:
    if not settings.progress:
        return lambda report: None
    from streambary.run.progress import Display

    return stack.enter_context(Display(tol)).update
