"""The commands that run the solver: solve, resume and demo."""

import shlex
from typing import TYPE_CHECKING, Any

import typer

import streambary as sb
from streambary.cli import options, parsing
from streambary.cli.failures import FAILED, STOPPED_EARLY
from streambary.cli.printing import describe_measures, note, print_summary
from streambary.units import parse_bytes, parse_seconds

if TYPE_CHECKING:
    from streambary.result import Result


def solve(
    inputs: options.Inputs,
    output: options.Output = None,
    store: options.Store = None,
    support: options.Support = "free",
    weights: options.Weights = None,
    spacing: options.Spacing = None,
    method: options.Method = "mam",
    rho: options.Rho = None,
    start: options.Start = None,
    tol: options.Tol = 1e-4,
    max_iter: options.MaxIter = None,
    max_time: options.MaxTime = None,
    checkpoint_every: options.CheckpointEvery = None,
    memory: options.Memory = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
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
    """
    limits = _limits(max_iter, max_time, checkpoint_every, memory, workers, scheduler)
    reads = inputs if support in parsing.NAMED_SUPPORTS else [*inputs, support]
    parsing.check_output(output, store=store, reads=reads)
    problem: dict[str, Any] = {
        "weights": parsing.flag("--weights", weights, parsing.numbers),
        "support": parsing.support(support),
    }
    measures = sb.read_measures(inputs, spacing=parsing.flag("--spacing", spacing, parsing.numbers))
    problem["method"] = parsing.method(method, rho=rho, start=start)
    if progress:
        note(f"Read {describe_measures(measures)}.")
    if store is None:
        from streambary.api import fingerprint

        store = parsing.default_store(inputs, fingerprint(measures, **problem))
        if progress:
            note(f"Checkpoints go to {store}")
    result = sb.barycenter(
        measures,
        store=store,
        tol=tol,
        block_size=block_size,
        seed=seed,
        progress=progress,
        **problem,
        **limits,
    )
    again = _resume_command(store, output, checkpoint_every, memory, workers, scheduler)
    _finish(result, output, again, as_json=as_json, progress=progress)


def resume(
    store: options.Run,
    output: options.Output = None,
    tol: options.NewTol = None,
    max_iter: options.MaxIter = None,
    max_time: options.MaxTime = None,
    checkpoint_every: options.CheckpointEvery = None,
    memory: options.Memory = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
    progress: options.Progress = True,
) -> None:
    """Go on with a run, from its store alone.

    \b
    Example:
      streambary resume run.zarr --tol 1e-5 -o barycenter.csv
    """
    limits = _limits(max_iter, max_time, checkpoint_every, memory, workers, scheduler)
    parsing.check_output(output, store=store)
    result = sb.resume(store, tol=tol, progress=progress, **limits)
    again = _resume_command(store, output, checkpoint_every, memory, workers, scheduler)
    _finish(result, output, again, as_json=as_json, progress=progress)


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
    """Solve generated nested ellipses, and draw the answer."""
    from streambary.datasets import nested_ellipses

    limits = _limits(None, max_time, None, memory, workers, None)
    parsing.check_output(output, store=None)
    measures = [sb.Measure.from_grid(image) for image in nested_ellipses(seed=seed)]
    if progress:
        note(f"Generated nested ellipses: {describe_measures(measures)}.")
    result = sb.barycenter(measures, tol=tol, seed=seed, progress=progress, **limits)
    _finish(result, output, None, as_json=as_json, progress=progress)


def _limits(
    max_iter: int | None,
    max_time: str | None,
    checkpoint_every: str | None,
    memory: str | None,
    workers: int | None,
    scheduler: str | None,
) -> dict[str, Any]:
    """The limits that were given. The others are left out, so that their defaults stay in the API."""
    limits = {
        "max_iter": max_iter,
        "max_time": parsing.flag("--max-time", max_time, parse_seconds),
        "checkpoint_every": parsing.flag("--checkpoint-every", checkpoint_every, parse_seconds),
        "memory": parsing.flag("--memory", memory, parse_bytes),
        "workers": workers,
        "client": scheduler,
    }
    return {name: value for name, value in limits.items() if value is not None}


def _resume_command(
    store: str,
    output: str | None,
    checkpoint_every: str | None,
    memory: str | None,
    workers: int | None,
    scheduler: str | None,
) -> str:
    """The same output and resources, without the limits that stopped the run."""
    words = ["streambary", "resume", f"./{store}" if store.startswith("-") else store]
    flags = {
        "-o": output,
        "--checkpoint-every": checkpoint_every,
        "--memory": memory,
        "--workers": workers,
        "--scheduler": scheduler,
    }
    for name, value in flags.items():
        if value is not None:
            words += [name, str(value)]
    return shlex.join(words)


def _finish(
    result: "Result", output: str | None, again: str | None, *, as_json: bool, progress: bool
) -> None:
    usable = result.status != "diverged"
    try:
        if output is not None and usable:
            result.save(output)
    finally:
        # Even if saving fails, the bounds and the store's name are worth having.
        print_summary(result.summary(), as_json=as_json)
    if not usable:
        note("Error: The iteration diverged, so nothing was saved. Leave --rho out, or try another value.")
        raise typer.Exit(FAILED)
    if output is not None and progress:
        note(f"Saved {output}")
    if result.status == "converged":
        return
    if result.status == "stalled":
        note("The gap stopped shrinking above --tol. The result is usable, and its bounds hold.")
    elif again is not None:
        note(f"Stopped early ({result.status.replace('_', ' ')}). To go on, run:\n  {again}")
    raise typer.Exit(STOPPED_EARLY)
