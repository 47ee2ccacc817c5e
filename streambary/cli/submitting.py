"""The submit command: solve as a chain of batch jobs."""

import glob
import hashlib
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from streambary.cli import options, parsing, places
from streambary.cli.groups import gather
from streambary.cli.printing import print_json
from streambary.cli.problem import ProblemFlags, Tuning, paths
from streambary.errors import InputError
from streambary.terminal import RUNS, note
from streambary.units import parse_bytes, parse_seconds

# Whatever submit does not know is solve's.
PASS_THROUGH = {"allow_extra_args": True, "ignore_unknown_options": True}

System = Annotated[str, Option("--system", metavar="NAME", help="slurm, pbs, sge or lsf.")]
Walltime = Annotated[str, Option("--walltime", metavar="TIME", help="Each job's limit: 4h, 04:00:00.")]
Cores = Annotated[int, Option("--cores", metavar="N", min=1, help="Cores for each job.")]
Memory = Annotated[str, Option("--memory", metavar="SIZE", help="Memory for each job.")]
Queue = Annotated[str | None, Option("--queue", metavar="NAME", help="The queue or partition.")]
Account = Annotated[str | None, Option("--account", metavar="NAME", help="The account or project to bill.")]
Name = Annotated[str, Option("--name", metavar="NAME", help="The job's name in the queue.")]
Jobs = Annotated[int, Option("--jobs", metavar="N", min=0, help="Extra jobs that run Dask workers.")]
Interface = Annotated[
    str | None, Option("--interface", metavar="NAME", help="The network that --jobs talk over, like ib0.")
]
MaxResubmits = Annotated[
    int, Option("--max-resubmits", metavar="N", min=0, help="How often the job may queue itself again.")
]
DryRun = Annotated[bool, Option("--dry-run", help="Print the script, and submit nothing.")]


def submit(
    context: typer.Context,
    job: options.Job = None,
    system: System = "slurm",
    walltime: Walltime = "1h",
    cores: Cores = 4,
    memory: Memory = "8GB",
    queue: Queue = None,
    account: Account = None,
    name: Name = "streambary",
    jobs: Jobs = 0,
    interface: Interface = None,
    max_resubmits: MaxResubmits = 20,
    dry_run: DryRun = False,
    as_json: options.Json = False,
) -> None:
    """Solve in a batch job that requeues until it is done.

    The job checkpoints before its time limit. All other arguments go to solve.
    A --job file is read now, so later edits do not reach the queue.

    \b
    Examples:
      streambary submit images.npy -o barycenter.csv --walltime 4h --cores 16 --memory 32GB
      streambary submit images.npy --system pbs --queue long --jobs 8 --dry-run
    """
    from streambary.batch.script import Plan, render
    from streambary.batch.systems import Allocation, parse_walltime

    seconds = parsing.flag("--walltime", walltime, parse_walltime)
    size = parsing.flag("--memory", memory, parse_bytes)
    assert seconds is not None and size is not None
    allocation = Allocation(system, seconds, cores, size, name, queue, account, interface)
    given = _solve_parameters(context)
    if jobs and given.get("scheduler"):
        raise InputError("--jobs starts a scheduler of its own. Leave out --jobs or --scheduler.")
    if jobs and given.get("workers"):
        raise InputError("With --jobs, --cores sets each worker's threads. Leave out --workers.")
    max_time = parsing.flag("--max-time", given.get("max_time"), parse_seconds)
    script = render(Plan(allocation, jobs, max_resubmits, max_time), context.args, os.getcwd())
    if dry_run:
        if as_json:
            print_json({"job": None, "system": system, "text": script})
        else:
            sys.stdout.buffer.write(os.fsencode(script))
        return
    _check_files(given)
    path = _save(script)
    queued = allocation.submit(script)
    if as_json:
        print_json({"job": queued, "system": system, "script": str(path)})
    else:
        print(queued)
    note(f"Submitted job {queued}. Its script is {path}")


def _solve_parameters(context: typer.Context) -> dict[str, Any]:
    """Parse the other arguments as solve will, so that a slip shows now and not after hours in the queue."""
    root: Any = context.find_root()
    solve = root.command.get_command(root, "solve")
    given = solve.make_context("solve", list(context.args), parent=root).params
    parsing.flag("--checkpoint-every", given.get("checkpoint_every"), parse_seconds)
    parsing.flag("--spacing", given.get("spacing"), parsing.numbers)
    return given


def _check_files(given: dict[str, Any]) -> None:
    """Only what is cheap: a login node is no place to read the data."""
    inputs = [*gather(ProblemFlags, given).paths(), *paths(gather(Tuning, given))]
    for source in inputs:
        local = os.path.expanduser(source)
        if not os.path.exists(local) and not glob.glob(local):
            raise InputError(f"There is no input {source!r}. Check the path, then submit again.")
    places.check_output(given.get("output"), store=given.get("store"), reads=inputs, plain=given["plain"])


def _save(script: str) -> Path:
    data = os.fsencode(script)
    path = Path(RUNS, f"job-{hashlib.sha256(data).hexdigest()[:10]}.sh")
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(data)
    return path
