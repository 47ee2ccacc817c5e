"""The text of a job script."""

from __future__ import annotations

import json
import os
import re
import shlex
import sys
from dataclasses import asdict, dataclass

from streambary.batch.systems import Allocation
from streambary.errors import InputError

# Seconds before a job that met a passing fault queues the next: the term of a dead writer's lease.
FAULT_PAUSE = 60
_COUNTER = re.compile(r"^resubmitted=\d+$", re.MULTILINE)


@dataclass(frozen=True)
class Plan:
    """What the supervisor needs besides solve's arguments. `max_time` is the user's limit for each job."""

    allocation: Allocation
    jobs: int
    max_resubmits: int
    max_time: float | None

    @classmethod
    def from_json(cls, text: str) -> Plan:
        fields = json.loads(text)
        return cls(**fields | {"allocation": Allocation(**fields["allocation"])})


def quote(text: str) -> str:
    """One bash word on one line: batch systems find their directives by line, even inside quotes."""
    if text.isprintable():
        return shlex.quote(text)
    plain = {byte for byte in range(32, 127) if byte not in b"'\\"}
    return "$'" + "".join(chr(b) if b in plain else f"\\x{b:02x}" for b in os.fsencode(text)) + "'"


def render(plan: Plan, arguments: list[str], folder: str) -> str:
    job = plan.allocation.job()
    lines = [
        job.shebang,
        job.job_header,
        "",
        "# To go on, the job submits a copy of this script with this count raised.",
        "resubmitted=0",
        'script=$(readlink -f -- "$0")',
        *(plan.allocation.setting("job-script-prologue") or []),
        f"cd {quote(folder)} || exit 1",
        f'exec {quote(sys.executable)} -P -m streambary.batch.supervisor "$script" "$resubmitted" \\',
        f"  {quote(json.dumps(asdict(plan)))} \\",
        f"  {' '.join(map(quote, arguments))}",
    ]
    return "\n".join(lines) + "\n"


def recounted(script: str, count: int) -> str:
    """The next job's script. It keeps whatever the user has edited."""
    text, found = _COUNTER.subn(f"resubmitted={count}", script, count=1)
    if not found:
        raise InputError("The job script has lost its line resubmitted=N. Run streambary submit again.")
    return text
