"""The public functions."""

from __future__ import annotations

import hashlib
import inspect
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from streambary.channels import Channels, in_turn
from streambary.engine import memory as limits
from streambary.engine.solver import Method
from streambary.errors import InputError
from streambary.evaluation import evaluate as evaluate
from streambary.formats.read.alignment import on_first_mesh
from streambary.formats.read.colours import coloured_inputs, on_one_scale, split
from streambary.formats.read.objects import on_inputs, question_geometry
from streambary.methods import as_method, require_served
from streambary.methods.mam import MAM
from streambary.methods.mam.vertex import TOL as VERTEX_TOL
from streambary.methods.rounding.penalized import gamma_limit
from streambary.problem.checks import number, whole
from streambary.problem.costs import Power
from streambary.problem.metrics import Graph
from streambary.problem.outcome import to_first_white
from streambary.problem.problem import COST, Problem, as_weights
from streambary.result import Result
from streambary.run import session
from streambary.run.checkpoint import Checkpoint
from streambary.run.job import Job
from streambary.run.report import Report
from streambary.run.session import Settings
from streambary.store import DamagedBlock, RunStore
from streambary.store.channels import channel_url, store_totals, stored_totals

T = TypeVar("T")
Store = str | os.PathLike[str]
Callback = Callable[[Report], Any]


def barycenter(
    measures: Any,
    *,
    weights: Any = None,
    support: Any = "free",
    method: str | Method = "mam",
    cost: Any = "sqeuclidean",
    gamma: float | None = None,
    unbalanced: Any = None,
    constraint: Any = None,
    vertex: bool = False,
    channels: str | None = None,
    tol: float = session.TOL,
    max_iter: int | None = None,
    max_time: float | str | None = None,
    store: Store | None = None,
    checkpoint_every: float | str = session.EVERY,
    memory: int | str | None = None,
    workers: int | None = None,
    client: Any = None,
    block_size: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    callback: Callback | None = None,
) -> Result:
    """Minimize Σ_m α_m W₂²(μ, ν_m) over μ, and prove how close the answer is.

    measures: a sequence of `Measure`, or a NumPy, Dask, zarr or xarray stack of grids, (M, ...).
        Each is scaled to mass 1, unless there is a `gamma` or it is `unbalanced`.
    weights: α, (M,), scaled to add up to 1. A measure of weight zero plays no part.
    support: "free" for anywhere, "input" for the inputs' grid or atoms, or points (R, d).
    method: a name, or a configured method such as `FullMAM(rho=50)`.
    cost: "sqeuclidean", "euclidean", "cityblock", `Power(p)`, "sphere", `Periodic(period)`, `Graph(edges)`,
        or (R, S) matrices, shared or one for each measure.
        It is multiplied by α_m. Any but the first needs a listed support.
    gamma: keep the masses as given, and pay γ·dist_B for plans that disagree about the barycenter.
    unbalanced: keep the masses as given, and let plans leave some out: `TV(price)`, or on a listed
        support `KL(strength)`.
    constraint: `Bounds`, `Linear`, `Mean`, `Sparsity`, `Projection`, `PlanCapacity` or `ForbiddenArcs`,
        or a list of them.
    vertex: finish with HiGHS at a vertex of the LP, which has at most T − M + 1 atoms for T input atoms, and
        lower `tol` to 1e-9.
    channels: "split" for one barycenter for each colour channel, of images or of a stack (M, ..., C).
    tol: stop at this certified gap, (objective − lower_bound)/objective, or at an inexact method's own
        residual.
    max_iter, max_time: stop at this iteration of the run, or after this long in this call. The call returns
        within 2 s or a tenth past `max_time`, whichever is more.
    store: where checkpoints go, every `checkpoint_every` seconds. The same call again resumes.
    memory: a cap on peak resident memory, such as "2GB". Blocks that do not fit stream through the store.
    workers: threads; all cores by default. Neither these nor `memory` change the answer.
    client: a `distributed.Client`, or a scheduler's address or file. Its workers must see the store.
    block_size: at most this many atoms in a block. "mam" and "mam-full" divide a larger measure.
    seed: for methods that draw at random.
    progress: show a progress line on standard error; by default in a terminal or a notebook.
    callback: called with a `Report` after each step. Returning True stops the run.
    """
    options = locals() | {"tol": session.TOL if tol is None else tol}
    settings, (jobs, totals) = _with_own(Settings.checked, options), _jobs(channels, **_own(options))
    job = next(filter(None, jobs))
    _question(job.problem)
    if job.vertex:
        settings = replace(settings, tol=min(settings.tol or 0.0, VERTEX_TOL))
    if job.seed and not job.method.random:
        warnings.warn(f'seed has no effect: "{job.method.name}" draws nothing at random here.', stacklevel=2)
    if store is None and settings.every not in (None, session.EVERY):
        warnings.warn("checkpoint_every has no effect without a store. Pass store=PATH.", stacklevel=2)
    url = None if store is None else session.store_url(store)
    if totals is None:
        return session.solve(job, url, settings, Result)
    urls = [url and channel_url(url, k) for k in range(len(jobs))]
    if url:
        store_totals(url, totals)
        for own, place in zip(jobs, urls, strict=True):
            if own and place:
                session.prepare(own, place, settings)
    runs = [
        own and partial(session.solve, own, place, conclude=Result)
        for own, place in zip(jobs, urls, strict=True)
    ]
    return Channels(in_turn(runs, settings), totals, url)  # type: ignore[arg-type]


def resume(
    store: Store,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    max_time: float | str | None = None,
    checkpoint_every: float | str | None = None,
    memory: int | str | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    callback: Callback | None = None,
) -> Result:
    """Go on with a run from its store alone.

    `tol` and `checkpoint_every` default to the run's own. Limits and resources belong to one call.
    """
    settings = _with_own(Settings.checked, locals())
    url = session.store_url(store)
    if (totals := stored_totals(url)) is None:
        return session.go_on(url, settings, Result)
    runs = [
        partial(session.go_on, channel_url(url, k), conclude=Result) if t else None
        for k, t in enumerate(totals)
    ]
    return Channels(in_turn(runs, settings), totals, url)


def open_run(store: Store) -> Result:
    """The result at a store's last checkpoint, read-only. The run may be going on."""
    url = session.store_url(store)
    if (totals := stored_totals(url)) is not None:
        return Channels(
            [open_run(channel_url(url, k)) if t else None for k, t in enumerate(totals)], totals, url
        )
    reader = RunStore.reader(url)
    job = Job.load(reader)

    def read(check: bool) -> Result:
        active = reader.writer_active()
        found = Checkpoint.latest(reader, check) or session.outset(job)
        if found.status == "running" and not active:
            found = replace(found, status="interrupted")
        elif active and found.status not in ("converged", "stalled", "diverged"):
            found = replace(found, status="running")
        return Result(job, found, reader.url)

    # A block is missing if the writer has moved on. Only a full check can tell that from damage.
    for check in (False, False, False, True, True, True):
        try:
            return read(check)
        except DamagedBlock:
            continue
    return read(True)


@dataclass(frozen=True)
class Estimate:
    """Sizes, and bytes. `rows` is the listed support or exact lattice, if there is one.

    `memory` is the expected peak, and `least_memory` the smallest cap under which the run starts.
    `disk` is what a store will take. `streams` says whether blocks will pass through it. `fits` says whether
    the first answer does; a run that later needs more stops as "resource_limit".
    With a `gamma` and equal masses, any γ above `gamma_limit` gives the balanced answer.
    """

    method: str
    measures: int
    atoms: int
    dimension: int
    rows: int | None
    plain_theta_bytes: int | None
    least_memory: int
    memory: int
    allowed_memory: int
    disk: int
    streams: bool
    fits: bool
    gamma_limit: float | None = None


def estimate(
    measures: Any,
    *,
    weights: Any = None,
    support: Any = "free",
    method: str | Method = "mam",
    cost: Any = "sqeuclidean",
    gamma: float | None = None,
    unbalanced: Any = None,
    constraint: Any = None,
    vertex: bool = False,
    channels: str | None = None,
    tol: float = session.TOL,
    memory: int | str | None = None,
    workers: int | None = None,
    block_size: int | None = None,
    store: Store | None = None,
) -> Estimate:
    """What `barycenter` would need with these options, without solving."""
    jobs = list(filter(None, _jobs(channels, **_own(locals()))[0]))
    job = max(jobs, key=lambda own: len(own.problem.masses))
    _question(job.problem)
    problem, needs, first = job.problem, job.needs(number(tol, "tol", zero=True)), job.first_needs()
    cap, threads = limits.memory_cap(memory), session.thread_count(workers)
    listed, least = problem.on_exact_list(), limits.least_memory(first)
    free = session.free_disk(None if store is None else session.store_url(store))[0]
    return Estimate(
        method=job.method.name,
        measures=len(problem.inputs),
        atoms=len(problem.masses),
        dimension=problem.dimension,
        rows=listed.rows.size if listed else None,
        plain_theta_bytes=8 * listed.rows.size * len(problem.masses) if listed else None,
        least_memory=least,
        memory=max(least, min(cap, limits.unstreamed_memory(needs, cap, threads))),
        allowed_memory=cap,
        disk=needs.disk * len(jobs),
        streams=limits.streams(needs, cap, threads),
        fits=least <= cap and (free is None or first.disk <= free),
        gamma_limit=gamma_limit(job.solver.problem),
    )


def fingerprint(measures: Any, **options: Any) -> str:
    """A hash of all that the answer depends on. Takes the problem's options of `barycenter`."""
    jobs = filter(None, _jobs(options.pop("channels", None), measures, **options)[0])
    return hashlib.sha256("".join(text for job in jobs for text in job.digests.values()).encode()).hexdigest()


def _question(problem: Problem) -> None:
    if len(problem.inputs) == 1:
        warnings.warn(
            f"There is only one measure, of {len(problem.masses):,} atoms in {problem.dimension}-D, and "
            "nothing to average. If the input holds several, say how: --measure-column, --wide or --dim.",
            stacklevel=3,
        )
    if isinstance(problem.cost, Power):
        question_geometry(problem.inputs)


def _jobs(channels: str | None, measures: Any, **options: Any) -> tuple[list[Job | None], list[float] | None]:
    """One job, or one for each channel with its mean total.

    A measure that lacks a colour has no say in it. Under an unbalanced model it counts, as having none.
    """
    inputs, wanted = coloured_inputs(measures, channels)
    if isinstance(options.get("cost"), Graph):
        inputs = on_first_mesh(inputs)
    if not wanted:
        return [_job(inputs, **options)], None
    weights, jobs, totals = as_weights(options.pop("weights", None), len(inputs)), [], []
    for own in split(inputs):
        sums = np.array([m.masses.sum() if m else 0.0 for m in own]) * to_first_white(inputs)
        totals.append(float(sums @ weights))
        if options.get("unbalanced"):
            filled, says = on_one_scale(own, inputs, totals[-1]), weights
        else:
            filled, says = [m or grey for m, grey in zip(own, inputs, strict=True)], weights * (sums > 0)
        jobs.append(_job(filled, weights=says, **options) if totals[-1] else None)
    return jobs, totals


def _with_own(target: Callable[..., T], options: dict[str, Any]) -> T:
    """Call it with those of the options that it names."""
    return target(**{name: options[name] for name in options.keys() & inspect.signature(target).parameters})


def _job(
    measures: Any,
    *,
    method: str | Method = "mam",
    vertex: bool = False,
    block_size: int | None = None,
    seed: int = 0,
    **terms: Any,
) -> Job:
    """`terms` are the options of `Problem.build`."""
    chosen, problem = as_method(method), Problem.build(measures, **on_inputs(measures, terms))
    require_served(chosen, problem)
    if vertex and isinstance(chosen, MAM) and problem.features - {COST}:
        raise InputError("No method combines vertex with gamma, unbalanced or a constraint. Leave one out.")
    size = None if block_size is None else whole(block_size, "block_size")
    return Job(problem, chosen, size, whole(seed, "seed", least=0), bool(vertex))


def _own(options: dict[str, Any]) -> dict[str, Any]:
    """Those that state the job."""
    names = {*inspect.signature(_job).parameters, *inspect.signature(Problem.build).parameters}
    return {name: options[name] for name in options.keys() & names}
