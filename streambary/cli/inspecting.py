"""The commands that solve nothing: status, verify, export, estimate and evaluate."""

import math
import warnings
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

import streambary as sb
from streambary.cli import options, parsing, places
from streambary.cli.printing import (
    describe_measures,
    format_gamma_limit,
    print_json,
    print_summary,
    print_table,
)
from streambary.cli.problem import MethodFlags, ProblemFlags, Reading
from streambary.errors import InputError, StreambaryError
from streambary.terminal import FAILED, note
from streambary.units import format_bytes, parse_bytes

if TYPE_CHECKING:
    from streambary.store import RunStore

CostTol = Annotated[float, typer.Option("--tol", metavar="T", help="The gap on large measures; 0 for exact.")]
_OUTLOOKS = {
    "latest": "The run can resume from its latest checkpoint.",
    "earlier": "The run can resume from an earlier generation, and will repeat the work since.",
    "start": "The run has no checkpoint yet, and can resume from its start.",
    None: "The run cannot resume from this store. Restore it from a copy, or solve again.",
}


def status(store: options.Run, as_json: options.Json = False) -> None:
    """Show a run's last checkpoint, also while it goes on.

    \b
    Example:
      streambary status run.zarr --json
    """
    print_summary(sb.open_run(store).summary(), as_json=as_json)


def verify(store: options.Run, as_json: options.Json = False) -> None:
    """Check a whole store, and name each damaged object.

    Changes nothing, and may be used while a run goes on. Exit status: 0 sound, 1 damaged, 2 not a store.

    \b
    Example:
      streambary verify run.zarr
    """
    from streambary.run.session import store_url
    from streambary.store import RunStore
    from streambary.store.channels import channel_url, stored_totals

    url, damage, origins = store_url(store), [], []
    totals = stored_totals(url)
    for k, total in enumerate(totals or [1.0]):
        if total:
            reader = RunStore.reader(channel_url(url, k) if totals else url)
            found = reader.verify()
            damage += [f"channel {k}, {text}" if totals else text for text in found]
            origins.append(_resumes_from(reader, found))
    url, origin = url if totals else reader.url, max(origins, key=list(_OUTLOOKS).index)
    if as_json:
        print_json(
            {
                "store": url,
                "sound": not damage,
                "damage": damage,
                "resumable": origin is not None,
                "resumes_from": origin,
            }
        )
    else:
        verdict = f"The store at {url} is {'damaged:' if damage else 'sound.'}"
        print("\n".join([verdict, *(f"  {text}" for text in damage), _OUTLOOKS[origin]]))
    if damage:
        raise typer.Exit(FAILED)


def _resumes_from(reader: "RunStore", damage: list[str]) -> str | None:
    """Make the same choice of checkpoint as `resume` would."""
    from streambary.store.arrays import Damage

    if any(text.startswith("problem:") for text in damage) or reader.problem is None:
        return None
    try:
        with warnings.catch_warnings(record=True) as fallbacks:
            warnings.simplefilter("always")
            found = reader.latest(check=bool(damage))
    except Damage:
        return None
    if found is None:
        return "start"
    # A lost pointer also draws a warning, but costs no generation.
    skipped = fallbacks and any(text.startswith("generation") for text in damage)
    return "earlier" if skipped else "latest"


def export(
    store: options.Run,
    output: options.Destination,
    theta: options.Theta = False,
    plans: options.Plans = False,
    plain: options.Plain = False,
    as_json: options.Json = False,
) -> None:
    """Save the barycenter of a run's last checkpoint.

    \b
    Examples:
      streambary export run.zarr barycenter.csv
      streambary export run.zarr theta.zarr --theta
      streambary export run.zarr plans.npz --plans
    """
    from streambary import formats

    places.check_outside_store(output, store)
    if theta + plans + plain > 1:
        raise InputError(
            "--theta, --plans and --plain each write a file of their own. Export them one at a time."
        )
    check: Callable[..., object] = partial(formats.check_output, plain=plain)
    write: Callable[..., None] = partial(formats.write_result, plain=plain)
    if theta:
        check, write = formats.check_theta_output, formats.write_theta
    elif plans:
        check, write = formats.check_plans_output, formats.write_plans
    check(output)
    result = sb.open_run(store)
    if not theta and not math.isfinite(result.objective):
        raise StreambaryError("The run has no feasible answer yet, so nothing was saved. Resume it first.")
    write(result, output)
    if as_json:
        print_json(result.summary())
    state = "" if result.status == "converged" else f", from a run that has not converged ({result.status})"
    note(f"Saved {output}{state}")


def estimate(
    problem: ProblemFlags,
    solver: MethodFlags,
    job: options.Job = None,
    tol: options.Tol = 1e-4,
    memory: options.Memory = None,
    workers: options.Workers = None,
    block_size: options.BlockSize = None,
    as_json: options.Json = False,
) -> None:
    """Show the memory and disk that a problem needs, without solving.

    \b
    Example:
      streambary estimate images.npy --method mam-full --memory 700MB
    """
    method, measures = solver.arguments(), problem.reading.measures()
    note(f"Read {describe_measures(measures)}.")
    arguments = problem.arguments(measures) | method
    needs = sb.estimate(
        measures,
        **arguments,
        tol=tol,
        memory=parsing.flag("--memory", memory, parse_bytes),
        workers=workers,
        block_size=block_size,
    )
    if as_json:
        print_json(asdict(needs))
        return
    fits = "yes, streaming from disk" if needs.streams else "yes, in memory"
    print_table(
        {
            "method": needs.method,
            "measures": f"{needs.measures:,} in {needs.dimension}-D",
            "atoms": f"{needs.atoms:,}",
            "support": "free" if needs.rows is None else f"{needs.rows:,} points",
            "gamma limit": format_gamma_limit(needs.gamma_limit),
            "plain theta": None if needs.plain_theta_bytes is None else format_bytes(needs.plain_theta_bytes),
            "memory": format_bytes(needs.memory),
            "least memory": format_bytes(needs.least_memory),
            "allowed memory": format_bytes(needs.allowed_memory),
            "disk": format_bytes(needs.disk),
            "fits": fits if needs.fits else "no: allow more memory or disk, or choose a smaller support",
        }
    )


def evaluate(
    barycenter: options.Candidate,
    reading: Reading,
    weights: options.Weights = None,
    cost: options.NamedCost = None,
    edges: options.Edges = None,
    unbalanced: options.Unbalanced = None,
    tol: CostTol = 1e-4,
    as_json: options.Json = False,
    progress: options.Progress = True,
) -> None:
    """Compute the objective of any candidate barycenter: exactly, or for large measures within --tol.

    \b
    Example:
      streambary evaluate barycenter.csv images.npy
    """
    from streambary.evaluation import evaluated
    from streambary.formats import read_barycenter

    model, measures = parsing.flag("--unbalanced", unbalanced, parsing.unbalanced), reading.measures()
    ground = parsing.named_cost(cost, measures, edges)
    note(f"Read {describe_measures(measures)}.")
    shares = parsing.weights(weights, measures)
    candidate = read_barycenter(barycenter, spacing=reading.step())
    objective, gap = evaluated(candidate, measures, shares, ground, tol, None if progress else False, model)
    if gap:
        note(f"Exact transport is out of reach: this is at most {gap:.1e} of itself above the exact cost.")
    if as_json:
        print_json({"objective": objective} | ({"gap": gap} if gap else {}))
    else:
        print(objective)
