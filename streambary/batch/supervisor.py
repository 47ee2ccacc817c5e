"""Inside a batch job: run the solver, stop it in time, and queue the next job if there is more to do."""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import typer

from streambary.batch import requeues
from streambary.batch.script import FAULT_PAUSE, Plan, quote, recounted
from streambary.terminal import FAILED, STOPPED_EARLY, SUPERVISED, TRY_LATER, guarded, note

POLL = 0.2
# The rest of the job's memory is for this process and the page cache, which batch systems count too.
SOLVER_SHARE = 0.85


class Watch:
    """The job's clock, and the signals that it has had."""

    def __init__(self, plan: Plan) -> None:
        self.allocation, self.began = plan.allocation, time.monotonic()
        self.signals: set[int] = set()
        self.cancelled = False
        for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._receive)

    def left(self) -> float:
        return self.allocation.walltime - (time.monotonic() - self.began)

    def must_stop(self) -> bool:
        return bool(self.signals) or self.left() <= self.allocation.margin

    def _receive(self, number: int, _frame: object) -> None:
        # Before the limit, these mean a user's cancel, or a preemption that the system requeues itself.
        if number != signal.SIGUSR1 and self.left() > self.allocation.margin:
            self.cancelled = True
        self.signals.add(number)


def supervise(script_path: str, resubmitted: int, plan: Plan, arguments: list[str]) -> None:
    if job := requeues.successor():
        note(f"This job was requeued after it had submitted job {job}, so the run goes on there.")
        return
    watch = Watch(plan)
    script = os.fsdecode(Path(script_path).read_bytes())
    with _worker_jobs(plan, watch) as flags:
        code, status = _solve(plan, watch, flags, arguments)
    # After "resource_limit", a job of the same size would only stop at the same place.
    if status not in ("time_limit", "interrupted"):
        raise typer.Exit(code)
    if watch.cancelled or requeues.is_preempted():
        note("The job was cancelled or preempted, so it does not submit itself again.")
        raise typer.Exit(STOPPED_EARLY)
    if resubmitted >= plan.max_resubmits:
        note(f"Not done, but --max-resubmits {plan.max_resubmits} is used up. Submit again to go on.")
        raise typer.Exit(STOPPED_EARLY)
    job = plan.allocation.submit(recounted(script, resubmitted + 1))
    requeues.note_successor(job)
    note(f"Going on in job {job} (resubmission {resubmitted + 1} of at most {plan.max_resubmits}).")


def _solve(plan: Plan, watch: Watch, flags: list[str], arguments: list[str]) -> tuple[int, str | None]:
    """The solver's exit status, and the run's status if it stopped early."""
    if watch.must_stop():
        return STOPPED_EARLY, "interrupted"
    allocation = plan.allocation
    # --max-time may run a tenth over, to certify. The signal, one margin later, cuts that short.
    seconds = max(0.0, watch.left() - 2 * allocation.margin)
    if plan.max_time is not None:
        seconds = min(seconds, plan.max_time)
    # Of a repeated flag the last counts, so the user's arguments override the first group only.
    defaults = ["--memory", str(int(SOLVER_SHARE * allocation.memory))]
    if not flags and not any(word.partition("=")[0] == "--scheduler" for word in arguments):
        defaults += ["--workers", str(allocation.cores)]
    fixed = [*flags, "--json", "--max-time", f"{seconds:.3f}"]
    end = arguments.index("--") if "--" in arguments else len(arguments)
    words = [*defaults, *arguments[:end], *fixed, *arguments[end:]]
    command = [sys.executable, "-P", "-m", "streambary", "solve", *words]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=os.environ | {SUPERVISED: "1"}
    ) as solver:
        told, summary = False, None
        while summary is None:
            if watch.must_stop() and not told:
                solver.send_signal(signal.SIGUSR1)
                told = True
            with suppress(subprocess.TimeoutExpired):
                summary = solver.communicate(timeout=POLL)[0]
    print(summary, end="", flush=True)
    code = solver.returncode
    if code == STOPPED_EARLY:
        return code, json.loads(summary)["status"]
    if code == TRY_LATER:
        until = time.monotonic() + FAULT_PAUSE
        while time.monotonic() < until and not watch.must_stop():
            time.sleep(POLL)
        return STOPPED_EARLY, "interrupted"
    if code < 0:
        # While it loads or saves, the solver has no handlers, and a request to stop ends it outright.
        if watch.must_stop() and -code in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
            return STOPPED_EARLY, "interrupted"
        note(f"The solver was killed by signal {-code}. If it ran out of memory, submit with more --memory.")
        return FAILED, None
    return code, None


@contextmanager
def _worker_jobs(plan: Plan, watch: Watch) -> Iterator[list[str]]:
    """Solve's flags for the Dask workers of --jobs, whose jobs are cancelled afterwards."""
    if not plan.jobs:
        yield []
        return
    allocation = plan.allocation
    private = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    site = allocation.setting("scheduler-options") or {}
    with allocation.cluster_class(
        **allocation.keywords(f"{allocation.name}-worker", []),
        python=quote(sys.executable),
        interface=allocation.interface,
        worker_extra_args=[*private, *(allocation.setting("worker-extra-args") or [])],
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0", **site},
    ) as cluster:
        from distributed import Client

        cluster.scale(jobs=plan.jobs)
        with Client(cluster, set_as_default=False) as client:
            while not (ready := client.nthreads()):
                if watch.must_stop() or watch.left() < 0.75 * allocation.walltime:
                    break
                time.sleep(POLL)
        if ready:
            note(f"Solving on the worker jobs, through {cluster.scheduler_address}")
            yield ["--scheduler", cluster.scheduler_address]
            return
    note("No worker job has started in time, so this job works alone.")
    yield []


def main() -> None:
    script, resubmitted, plan, *arguments = sys.argv[1:]
    try:
        guarded(supervise)(script, int(resubmitted), Plan.from_json(plan), arguments)
    except typer.Exit as end:
        sys.exit(end.exit_code)


if __name__ == "__main__":
    main()
