"""What each batch system is asked for, and how a script is handed to it."""

from __future__ import annotations

import math
import os
import re
import shlex
import signal
import subprocess
import threading
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from streambary.errors import InputError, StreambaryError
from streambary.units import parse_seconds

SYSTEMS = ("slurm", "pbs", "sge", "lsf")
# Directives have no quoting that all systems share, so a name in one is refused unless it is plain.
_PLAIN = re.compile(r"\w[\w.,@:+/=-]*", re.ASCII)
_CLOCK = re.compile(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)")


def parse_walltime(text: str) -> int:
    """Whole minutes, in seconds. "30" and "1:30" are refused, because the systems read them differently."""
    if clock := _CLOCK.fullmatch(text):
        days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
        total: float = ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    else:
        total = parse_seconds(text) if text.strip()[-1:].isalpha() else 0
    if not 60 <= total < math.inf:
        raise InputError(f"{text!r} is not a time limit. Give a minute or more, like 30m, 4h or 04:00:00.")
    return 60 * math.ceil(total / 60)


def jobqueue() -> ModuleType:
    """Import dask-jobqueue, and take back the SIGINT handler that it replaces."""
    if threading.current_thread() is not threading.main_thread():
        raise InputError("dask-jobqueue only loads on the main thread. Submit the job from there.")
    before = signal.getsignal(signal.SIGINT)
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError("Batch jobs need dask-jobqueue: pip install 'streambary[jobqueue]'") from None
    finally:
        signal.signal(signal.SIGINT, signal.SIG_DFL if before is None else before)
    return dask_jobqueue


@dataclass(frozen=True)
class Allocation:
    """One job's resources: `walltime` in seconds, `memory` in bytes."""

    system: str
    walltime: int
    cores: int
    memory: int
    name: str = "streambary"
    queue: str | None = None
    account: str | None = None
    interface: str | None = None

    def __post_init__(self) -> None:
        if self.system not in SYSTEMS:
            raise InputError(f"There is no batch system {self.system!r}. Choose from {', '.join(SYSTEMS)}.")
        for flag in ("name", "queue", "account", "interface"):
            text = getattr(self, flag)
            if text is not None and not _PLAIN.fullmatch(text):
                raise InputError(
                    f"--{flag}: {text!r} cannot go into a job's header. "
                    "Use letters, digits and _ . , @ : + / = -, and start with a letter or digit."
                )

    @property
    def margin(self) -> int:
        """How long before the time limit the solver is told to stop at once."""
        return min(300, self.walltime // 6)

    @property
    def cluster_class(self) -> Any:
        return getattr(jobqueue(), f"{self.system.upper()}Cluster")

    def job(self) -> Any:
        """The solver's own job. Building it starts nothing."""
        again = {
            # Slurm may send this up to a minute early, which would leave a short job no time.
            "slurm": ["--requeue", "--open-mode=append"]
            + ([f"--signal=B:USR1@{self.margin}"] if self.walltime >= 600 else []),
            "pbs": ["-r y"],
            "sge": ["-r y"],
            "lsf": ["-r"],
        }
        return self.cluster_class.job_cls(name=self.name, **self.keywords(self.name, again[self.system]))

    def keywords(self, name: str, directives: list[str]) -> dict[str, Any]:
        """For dask-jobqueue's classes. What is not set here comes from the site's jobqueue.yaml.

        Cores and memory are always set here, since the solver takes the flags' amounts.
        """
        hours, minutes = divmod(self.walltime // 60, 60)
        site = list(self.setting("job-extra-directives") or [])
        keywords: dict[str, Any] = {
            "job_name": name,
            "cores": self.cores,
            "processes": 1,
            "memory": self.memory,
            "queue": self.queue,
            "account" if self.system in ("slurm", "pbs") else "project": self.account,
            "walltime": f"{hours:02}:{minutes:02}" + ("" if self.system == "lsf" else ":00"),
            "shebang": "#!/usr/bin/env bash",
        }
        needed = []
        if self.system in ("pbs", "sge"):
            needed += ["-S /bin/bash", "-V"]
        if self.system == "lsf" and not self.setting("log-directory"):
            needed.append("-o lsf-%J.out")  # Otherwise LSF mails the log.
        if self.system == "sge":  # dask-jobqueue asks SGE for neither cores nor memory.
            site = [re.sub(r"^(-pe\s+\S+)\s+\S+", rf"\1 {self.cores}", line) for line in site]
            if self.cores > 1 and not any(line.startswith("-pe") for line in site):
                needed.append(f"-pe smp {self.cores}")
        return keywords | self._amounts() | {"job_extra_directives": [*needed, *directives, *site]}

    def _amounts(self) -> dict[str, Any]:
        """The keywords that ask for cores and memory. A site's other resources stay as they are."""
        megabytes, spec = math.ceil(self.memory / 2**20), self.setting("resource-spec") or ""
        if self.system == "slurm":
            return {"job_cpu": self.cores, "job_mem": f"{megabytes}M"}
        if self.system == "lsf":
            return {"ncpus": self.cores, "mem": self.memory}
        if self.system == "sge":  # It counts memory by the core.
            share = f"{math.ceil(megabytes / self.cores)}M"
            return {
                "resource_spec": _with_amount(
                    spec, "mem_free|m_mem_free|h_vmem|s_vmem|h_rss|h_data|virtual_free|mem", share, ","
                )
            }
        # Torque's "nodes=1:ppn=4,mem=8gb", or PBS Pro's "select=1:ncpus=4:mem=8gb".
        torque = spec.startswith("nodes")
        chunk, comma, rest = (spec or "select=1").partition(",")
        chunk = _with_amount(chunk, "ppn" if torque else "ncpus", str(self.cores), ":")
        if torque:
            return {"resource_spec": _with_amount(chunk + comma + rest, "mem", f"{megabytes}MB", ",")}
        return {"resource_spec": _with_amount(chunk, "mem", f"{megabytes}MB", ":") + comma + rest}

    def setting(self, key: str) -> Any:
        jobqueue()
        import dask

        return dask.config.get(f"jobqueue.{self.system}.{key}", None)

    def submit(self, script: str) -> str:
        """Queue a script and return the job's id. All four systems read one from standard input."""
        kind = self.cluster_class.job_cls
        command = shlex.split(kind.submit_command)
        try:
            done = subprocess.run(command, input=os.fsencode(script), capture_output=True, check=False)
        except FileNotFoundError:
            raise InputError(
                f"There is no {command[0]} here. Submit from a login node of the cluster, choose another "
                "--system, or print the script with --dry-run."
            ) from None
        answer, complaint = (text.decode(errors="replace").strip() for text in (done.stdout, done.stderr))
        found = re.search(kind.job_id_regexp, answer)
        if done.returncode or found is None:
            raise StreambaryError(f"{command[0]} did not take the job: {complaint or answer or 'no answer'}")
        return found["job_id"]


def _with_amount(spec: str, names: str, amount: str, separator: str) -> str:
    """Each of these resources in `spec` at `amount`, or the first of them added."""
    changed, count = re.subn(rf"(?<![^:,])({names})=[^:,]*", rf"\1={amount}", spec)
    return changed if count else separator.join(filter(None, [spec, f"{names.partition('|')[0]}={amount}"]))
