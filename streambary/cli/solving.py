"""The commands that run the solver: solve, resume and demo."""

import math
import shlex
import subprocess
import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import typer

import streambary as sb
from streambary.cli import options, parsing, places
from streambary.cli.printing import describe_measures, print_summary
from streambary.cli.problem import MethodFlags, ProblemFlags, paths
from streambary.cli.projections import projection_digest
from streambary.terminal import FAILED, STOPPED_EARLY, note
from streambary.units import parse_bytes, parse_seconds

if TYPE_CHECKING:
    from streambary.result import Result


@dataclass(frozen=True)
class Limits:
    PANEL: ClassVar[str] = "Limits and resources"

    max_iter: options.MaxIter = None
    max_time: options.MaxTime = None
    checkpoint_every: options.CheckpointEvery = None
    memory: options.Memory = None
    workers: options.Workers = None
    scheduler: options.Scheduler = None

    def arguments(self) -> dict[str, Any]:
        """The limits that were given. The others are left out, so that their defaults stay in the API."""
        limits = {
            "max_iter": self.max_iter,
            "max_time": parsing.flag("--max-time", self.max_time, parse_seconds),
            "checkpoint_every": parsing.flag("--checkpoint-every", self.checkpoint_every, parse_seconds),
            "memory": parsing.flag("--memory", self.memory, parse_bytes),
            "workers": self.workers,
            "client": self.scheduler,
        }
        return {name: value for name, value in limits.items() if value is not None}


def solve(
    problem: ProblemFlags,
    solver: MethodFlags,
    limits: Limits,
    job: options.Job = None,
    output: options.Output = None,
    plain: options.Plain = False,
    store: options.Store = None,
    tol: options.Tol = 1e-4,
    block_size: options.BlockSize = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
    progress: options.Progress = True,
) -> None:
    """Compute a barycenter. The same command again resumes.

    \b
    Examples:
      streambary solve images.npy -o barycenter.png
      streambary solve clouds.csv --weights 1,2,1 -o barycenter.csv
      streambary solve images.npy --support input --memory 2GB --max-time 2h
      streambary solve generated:digits --support input --cost cityblock --upper 0.01
      streambary solve --job job.toml
    """
    resources, inputs = limits.arguments(), problem.reading.inputs
    reads = [*problem.paths(), *paths(solver.tuning), *paths(limits), *([job] if job else [])]
    places.check_output(output, store=store, reads=reads, plain=plain)
    method = solver.arguments()
    measures, projection = problem.reading.measures(), problem.constraints.projection
    arguments: dict[str, Any] = problem.arguments(measures) | method | {"seed": seed}
    sb.formats.check_fits(output, lambda: measures, plain)
    if progress:
        note(f"Read {describe_measures(measures)}.")
    if store is None:
        from streambary.api import fingerprint

        code = None if projection is None else projection_digest(projection)
        store = places.default_store(inputs, fingerprint(measures, **arguments), code)
        if progress:
            note(f"Checkpoints go to {store}")
    result = sb.barycenter(
        measures, store=store, tol=tol, block_size=block_size, progress=progress, **arguments, **resources
    )
    # A store holds no code, so `resume` cannot bring a projection back.
    again = (
        "the same command, with higher limits"
        if projection
        else _resume_command(store, output, plain, limits)
    )
    _finish(result, output, again, plain=plain, as_json=as_json, progress=progress)


def resume(
    store: options.Run,
    limits: Limits,
    output: options.Output = None,
    plain: options.Plain = False,
    tol: options.NewTol = None,
    as_json: options.Json = False,
    progress: options.Progress = True,
) -> None:
    """Go on with a run, from its store alone.

    \b
    Example:
      streambary resume run.zarr --tol 1e-5 -o barycenter.csv
    """
    resources = limits.arguments()
    places.check_output(output, store=store, reads=paths(limits), plain=plain)
    sb.formats.check_fits(output, lambda: sb.open_run(store).measures, plain)
    result = sb.resume(store, tol=tol, progress=progress, **resources)
    _finish(
        result,
        output,
        _resume_command(store, output, plain, limits),
        plain=plain,
        as_json=as_json,
        progress=progress,
    )


def demo(
    output: options.Output = "barycenter.png",
    tol: options.Tol = 1e-4,
    max_time: options.MaxTime = None,
    memory: options.Memory = None,
    workers: options.Workers = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
    progress: options.Progress = True,
) -> None:
    """Solve generated nested ellipses, and draw the answer.

    \b
    Example:
      streambary demo -o ellipses.png
    """
    from streambary.datasets import nested_ellipses

    limits = Limits(max_time=max_time, memory=memory, workers=workers).arguments()
    places.check_output(output, store=None)
    measures = [sb.Measure.from_grid(image) for image in nested_ellipses(seed=seed)]
    if progress:
        note(f"Generated nested ellipses: {describe_measures(measures)}.")
    result = sb.barycenter(measures, tol=tol, progress=progress, **limits)
    _finish(result, output, None, as_json=as_json, progress=progress)


def _resume_command(store: str, output: str | None, plain: bool, limits: Limits) -> str:
    """The same output and resources, without the limits that stopped the run."""
    words = ["streambary", "resume", f"./{store}" if store.startswith("-") else store, *["--plain"] * plain]
    flags = {
        "-o": output,
        "--checkpoint-every": limits.checkpoint_every,
        "--memory": limits.memory,
        "--workers": limits.workers,
        "--scheduler": limits.scheduler,
    }
    for name, value in flags.items():
        if value is not None:
            words += [name, str(value)]
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)


def _finish(
    result: "Result",
    output: str | None,
    again: str | None,
    *,
    plain: bool = False,
    as_json: bool,
    progress: bool,
) -> None:
    usable = result.status != "diverged"
    feasible = math.isfinite(result.objective)
    try:
        if output is not None and usable and feasible:
            result.save(output, plain)
    finally:
        # Even if saving fails, the bounds and the store's name are worth having.
        print_summary(result.summary(), as_json=as_json)
    if not usable:
        note("Error: The iteration diverged, so nothing was saved. Leave --rho out, or try another value.")
        raise typer.Exit(FAILED)
    if not feasible:
        note("No answer meets the constraints yet, so no barycenter was saved.")
        if result.status in ("converged", "stalled"):
            note("Error: The run ended without one. Check that the constraints can all hold together.")
            raise typer.Exit(FAILED)
    elif output is not None and progress:
        note(f"Saved {output}")
    if result.status == "converged":
        return
    if result.status == "stalled":
        note("The gap stopped shrinking above --tol. The result is usable, and its bounds hold.")
    elif result.status == "resource_limit" and again is not None:
        note(f"Stopped early (resource limit). To go on, raise --memory or make room on disk for:\n  {again}")
    elif again is not None:
        note(f"Stopped early ({result.status.replace('_', ' ')}). To go on, run:\n  {again}")
    raise typer.Exit(STOPPED_EARLY)
