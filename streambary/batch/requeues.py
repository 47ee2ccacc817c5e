"""Slurm may run a job again by itself. The chain must then not go on in two jobs."""

from __future__ import annotations

import os
import re
import subprocess
from contextlib import suppress
from pathlib import Path

from streambary.terminal import RUNS

# A controller that takes longer than this many seconds would use up a short grace time.
ASKING_SECONDS = 10


def is_preempted() -> bool:
    """A grace time moves the job's end forward, so its warning signal is the same as that of a time limit."""
    if job := _job():
        with suppress(OSError, subprocess.TimeoutExpired):
            command = ["scontrol", "show", "job", job]
            shown = subprocess.run(command, capture_output=True, timeout=ASKING_SECONDS, check=False).stdout
            return bool(re.search(rb"\bPreemptTime=\d", shown))
    return False


def note_successor(successor: str) -> None:
    """In case the controller did not answer, or the job is preempted only now."""
    if job := _job():
        with suppress(OSError):
            _mark(job).parent.mkdir(exist_ok=True)
            _mark(job).write_text(successor)


def successor() -> str | None:
    """The job that this one submitted before it was requeued."""
    if (job := _job()) and os.environ.get("SLURM_RESTART_COUNT", "0") != "0":
        with suppress(OSError):
            return _mark(job).read_text()
    return None


def _job() -> str | None:
    job = os.environ.get("SLURM_JOB_ID", "")
    return job if job.isdecimal() else None


def _mark(job: str) -> Path:
    return Path(RUNS, f"job-{job}.next")
