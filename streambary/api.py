"""The public functions."""

from __future__ import annotations

import hashlib
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from streambary.errors import InputError
from streambary.evaluation import evaluate as evaluate
from streambary.methods import as_method, require_served
from streambary.methods.base import Method
from streambary.methods.unbalanced import gamma_limit
from streambary.methods.working_set import MAM
from streambary.methods.working_set.vertex import TOL as VERTEX_TOL
from streambary.problem.checks import number, whole
from streambary.problem.problem import COST, Problem
from streambary.result import Result
from streambary.runtime import memory as limits
from streambary.runtime import session
from streambary.runtime.checkpoint import Checkpoint
from streambary.runtime.job import Job
from streambary.runtime.report import Report
from streambary.runtime.session import Settings
from streambary.store import DamagedBlock, RunStore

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
    constraint: Any = None,
    vertex: bool = False,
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
        Each is scaled to mass 1, unless there is a `gamma`.
    weights: α, (M,), scaled to add up to 1. A measure of weight zero plays no part.
    support: "free" for anywhere, "input" for the inputs' grid or atoms, or points (R, d).
    method: a name, or a configured method such as `FullMAM(rho=50)`.
    cost: "sqeuclidean", "euclidean", "cityblock", `Power(p)`, or (R, S) matrices, shared or one for each
        measure. It is multiplied by α_m. Any but the first needs a listed support.
    gamma: keep the masses as given, and pay γ·dist_B for plans that disagree about the barycenter.
    constraint: `Bounds`, `Linear`, `Mean`, `Sparsity`, `Projection`, `PlanCapacity` or `ForbiddenArcs`,
        or a list of them.
    vertex: finish with HiGHS at a vertex of the LP, which has at most T − M + 1 atoms for T input atoms, and
        lower `tol` to 1e-9.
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
    settings = Settings.checked(
        tol=session.TOL if tol is None else tol,
        max_iter=max_iter,
        max_time=max_time,
        checkpoint_every=checkpoint_every,
        cap=memory,
        workers=workers,
        client=client,
        progress=progress,
        callback=callback,
    )
    job = _job(
        measures,
        weights=weights,
        support=support,
        method=method,
        cost=cost,
        gamma=gamma,
        constraint=constraint,
        vertex=vertex,
        block_size=block_size,
        seed=seed,
    )
    if job.vertex:
        settings = replace(settings, tol=min(settings.tol or 0.0, VERTEX_TOL))
    if job.seed and not job.method.random:
        warnings.warn(f'seed has no effect: "{job.method.name}" draws nothing at random here.', stacklevel=2)
    if store is None and settings.every not in (None, session.EVERY):
        warnings.warn("checkpoint_every has no effect without a store. Pass store=PATH.", stacklevel=2)
    return session.solve(job, None if store is None else session.store_url(store), settings)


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
    settings = Settings.checked(
        tol=tol,
        max_iter=max_iter,
        max_time=max_time,
        checkpoint_every=checkpoint_every,
        cap=memory,
        workers=workers,
        client=client,
        progress=progress,
        callback=callback,
    )
    return session.go_on(session.store_url(store), settings)


def open_run(store: Store) -> Result:
    """The result at a store's last checkpoint, read-only. The run may be going on."""
    reader = RunStore.reader(session.store_url(store))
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
    constraint: Any = None,
    vertex: bool = False,
    tol: float = session.TOL,
    memory: int | str | None = None,
    workers: int | None = None,
    block_size: int | None = None,
    store: Store | None = None,
) -> Estimate:
    """What `barycenter` would need with these options, without solving."""
    job = _job(
        measures,
        weights=weights,
        support=support,
        method=method,
        cost=cost,
        gamma=gamma,
        constraint=constraint,
        vertex=vertex,
        block_size=block_size,
    )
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
        disk=needs.disk,
        streams=limits.streams(needs, cap, threads),
        fits=least <= cap and (free is None or first.disk <= free),
        gamma_limit=gamma_limit(job.solver.problem),
    )


def fingerprint(measures: Any, **options: Any) -> str:
    """A hash of all that the answer depends on. Takes the problem's options of `barycenter`."""
    return hashlib.sha256("".join(_job(measures, **options).digests.values()).encode()).hexdigest()


def _job(
    measures: Any,
    *,
    weights: Any = None,
    support: Any = "free",
    method: str | Method = "mam",
    cost: Any = "sqeuclidean",
    gamma: float | None = None,
    constraint: Any = None,
    vertex: bool = False,
    block_size: int | None = None,
    seed: int = 0,
) -> Job:
    chosen = as_method(method)
    problem = Problem.build(
        measures, weights=weights, support=support, cost=cost, gamma=gamma, constraint=constraint
    )
    require_served(chosen, problem)
    if vertex and not isinstance(chosen, MAM):
        raise InputError(f'The method "{chosen.name}" cannot finish at a vertex. Use one that can: mam.')
    if vertex and problem.features - {COST}:
        raise InputError("No method combines vertex with gamma or a constraint. Leave one of them out.")
    return Job(
        problem,
        chosen,
        None if block_size is None else whole(block_size, "block_size"),
        whole(seed, "seed", least=0),
        bool(vertex),
    )
