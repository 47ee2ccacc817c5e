"""What a run gives back."""

from __future__ import annotations

import html
import operator
import os
import textwrap
from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from streambary import paged
from streambary.errors import InputError, StoreError
from streambary.formats.write.barycenter import write_result
from streambary.formats.write.labelled import as_dataset
from streambary.methods.derivatives import Gradients, barycentric_map, gradients
from streambary.methods.picture import has_patches, patch_density
from streambary.methods.rounding.penalized import gamma_limit
from streambary.methods.weightless import weightless_plan
from streambary.problem.axes import axis_names
from streambary.problem.outcome import Outcome, Variables
from streambary.problem.unbalanced import KL, TV
from streambary.run.checkpoint import Checkpoint
from streambary.run.job import Job
from streambary.store import DamagedBlock
from streambary.units import format_seconds

if TYPE_CHECKING:
    import scipy.sparse
    import xarray
    from matplotlib.figure import Figure

# Plans this small are read at once, so that they outlive their checkpoint.
HELD_BYTES = 20_000_000
THETA_CHUNK = 4_000_000
PLAN_CHUNK = 1_000_000
ENTROPIC = ("ibp", "debiased", "fast-ibp", "smoothed-dual", "network")


class Result:
    """A barycenter with its proof: lower_bound ≤ optimum ≤ objective.

    `objective` is the cost of feasible plans for exactly `points` and `masses`. On a listed support
    those are every point in the order given; on free support, the atoms with mass.
    While a constrained run has found no feasible answer, `objective` is infinite.
    """

    def __init__(self, job: Job, checkpoint: Checkpoint, store: str | None, keep: object = None) -> None:
        checkpoint = checkpoint.as_shown()
        self._solver, self._checkpoint, self._keep = job.solver, checkpoint, keep
        self._problem, self._standing = job.solver.problem, checkpoint.standing
        problem, standing = self._problem, self._standing
        self.measures, self.weights, self.grid = problem.inputs, problem.given_weights, problem.grid
        self.method, self.store, self.tol = job.method.name, store, checkpoint.tol
        self.status, self.seconds, self.iterations = (
            checkpoint.status,
            checkpoint.seconds,
            standing.iterations,
        )
        self.objective = float(standing.answer.objective)
        self.lower_bound = None if standing.lower_bound is None else float(standing.lower_bound)
        gap = standing.gap(problem)
        self.gap = None if gap is None else float(gap)
        if sum(plan.nbytes for plan in standing.answer.plans) <= HELD_BYTES:
            for plan in standing.answer.plans:
                plan.arrays = plan.load()

    @cached_property
    def points(self) -> np.ndarray:
        if self._problem.free:
            return paged.computed(np.array, self._standing.answer.points)
        rows, d = self._problem.rows, self._problem.dimension
        each = (rows.take(np.arange(own.start, own.stop)) for own in paged.runs(rows.size, d))
        return paged.joined(each, (rows.size, d), float)

    @cached_property
    def masses(self) -> np.ndarray:
        answer = self._standing.answer
        if self._problem.free:
            return paged.computed(np.array, answer.masses)
        masses = paged.zeros((self._problem.rows.size,), float)
        for own in paged.runs(len(answer.masses)):
            np.add.at(masses, self._rows(np.arange(own.start, own.stop)), answer.masses[own])
        return masses

    @cached_property
    def gamma_limit(self) -> float | None:
        """With a `gamma` and equal masses, a γ above which the answer is the balanced one."""
        return gamma_limit(self._problem, self._standing if self.status == "converged" else None)

    @property
    def unbalanced(self) -> TV | KL | None:
        """The model under which mass may be left out, if there is one."""
        return self._problem.unbalanced

    @property
    def route(self) -> str:
        """What gave the answer: the method's "iterations", or a direct solution or an LP in their place."""
        return self._solver.route(self._standing)

    @property
    def consensus(self) -> float | None:
        """For "network", the largest 1-norm distance from an agent's estimate to their weighted mean."""
        return self._solver.figures(self._standing).get("consensus")

    @property
    def agents(self) -> np.ndarray:
        """For "network", each agent's estimate of `masses`: measures by `points`. Read on first use."""
        if "agents" not in self._outputs:
            raise InputError('This run has no estimates of agents. They come from iterations of "network".')
        return self._outputs["agents"][1]

    @cached_property
    def _outputs(self) -> Variables:
        return self._read(self._solver.outputs, self._standing)

    @property
    def on_grid(self) -> bool:
        """Whether `points` are exactly the cells of the inputs' grid, in C order."""
        grid = None if self._problem.free else self._problem.rows.grid
        return bool(grid and self.grid and grid.same(self.grid))

    @property
    def smooth(self) -> bool:
        """Whether the answer is an entropic one, whose masses sample a density."""
        return self.method in ENTROPIC and not getattr(self._solver, "proximal", False)

    @property
    def history(self) -> xarray.Dataset:
        """Time, both bounds and the method's own figures, against the iteration."""
        import xarray

        table = dict(zip(self._checkpoint.columns, self._checkpoint.history, strict=True))
        iterations = table.pop("iteration").astype(np.int64)
        return xarray.Dataset(
            {name: ("iteration", row) for name, row in table.items()}, {"iteration": iterations}
        )

    def plan(self, m: int) -> scipy.sparse.csr_array:
        """The feasible plan to measure m: `points` by its atoms, in the order given."""
        return self._plan(m, slice(None))

    def plan_chunks(self, m: int) -> Iterator[scipy.sparse.csr_array]:
        """`plan(m)` a million columns at a time, for a plan that is too large to hold."""
        m, place = self._locate(m)
        size = len(self.measures[m].masses)
        width = size if place is None else PLAN_CHUNK
        return (self._plan(m, slice(first, first + width)) for first in range(0, size, width))

    def _plan(self, m: int, columns: slice) -> scipy.sparse.csr_array:
        import scipy.sparse

        m, place = self._locate(m)
        measure, answer = self.measures[m], self._standing.answer
        used, before = (
            np.flatnonzero(measure.masses[columns]),
            np.count_nonzero(measure.masses[: columns.start or 0]),
        )
        if place is None:  # With no weight it took no part, so any optimal plan will do.
            found = self._read(weightless_plan, self._problem, m, answer)
            row, atom, mass = found.row, found.column, found.mass
            mass = mass if self._problem.gamma is None else mass * measure.masses.sum()
        else:
            row, atom, mass = self._read(answer.plan, self._problem, place, slice(before, before + len(used)))
        return scipy.sparse.csr_array(
            (mass, (self._rows(row), used[atom - before])), (len(self.masses), len(measure.masses[columns]))
        )

    def map(self, m: int) -> np.ndarray:
        """For each atom of measure m, the mean of where the plan sends it: (S, d). NaN if nowhere."""
        return barycentric_map(self._problem, self.points, self.plan(m))

    def gradients(self) -> Gradients:
        """The derivatives of the optimum by `masses[m]`, `points[m]` and `weights`, as they were given.

        They are as accurate as the run. A listed support stays where it is.
        """
        if not self.method.startswith("mam"):
            raise InputError(
                f'The method "{self.method}" does not seek the optimum. For its gradients, use "mam".'
            )
        return self._read(gradients, self._solver, self._standing, self.tol)

    def theta(self, m: int) -> xarray.DataArray:
        """MAM's θ^(m), lazy and chunked, with the rows' coordinates along "point".

        Atoms without mass have columns of zeros. So have, for "mam", the arcs outside its pattern.
        """
        import dask.array
        import xarray

        m, place = self._locate(m)
        if place is None or self._standing.state is None:
            cause = f"Measure {m} has weight zero" if place is None else "The run has not started"
            raise InputError(f"{cause}, so there is no θ. Use plan({m}).")
        points, masses = self._solver.theta_points(self._standing), self.measures[m].masses
        before = np.concatenate([[0], np.cumsum(masses > 0)])

        def columns(block_info: dict[Any, Any]) -> np.ndarray:
            first, stop = block_info[None]["array-location"][1]
            values, used = np.zeros((len(points), stop - first)), np.flatnonzero(masses[first:stop])
            if len(used):
                part = self._read(self._solver.theta, self._standing, place, before[first], before[stop])
                values[part.row, used[part.column]] = part.value
                if part.shift is not None:
                    values[:, used] -= part.shift[:, None]
                if part.level is not None:
                    values[:, used] -= part.level
            return values

        chunks = dask.array.core.normalize_chunks(
            (-1, max(1, THETA_CHUNK // len(points))), (len(points), len(masses))
        )
        name = f"theta-{os.urandom(8).hex()}"
        array = dask.array.map_blocks(columns, chunks=chunks, meta=np.empty((0, 0)), name=name, token=None)
        coords = {f"x{k}": ("point", axis) for k, axis in enumerate(points.T)}
        return xarray.DataArray(array, dims=("point", "atom"), coords=coords, name="theta")

    def to_grid(self) -> np.ndarray:
        """The masses on the inputs' grid. An atom between cells is shared linearly among them."""
        return self.outcome.to_grid()

    def density(self) -> np.ndarray:
        """The barycenter on the inputs' grid, with each input cell taken as a patch of even density.

        It is as smooth and as sharp as the inputs are. It has the mass of `to_grid()`, and no bound.
        """
        return self.outcome.density()

    def variables(self) -> Variables:
        return self.outcome.variables()

    @property
    def outcome(self) -> Outcome:
        """What pictures and files are made from."""
        more = partial(getattr, self, "_outputs")
        grainy = not self.smooth and self.method != "moving-atoms" and has_patches(self._problem)
        picture = partial(patch_density, limits=getattr(self._keep, "limits", None))
        patches = partial(self._read, picture, self._problem, self._standing.answer)
        return Outcome(
            self.points,
            self.masses,
            self.measures,
            self.summary(),
            self.grid,
            self.on_grid,
            self.smooth,
            more,
            self.weights,
            patches if grainy else None,
            self._problem.keeps_mass,
        )

    def to_xarray(self) -> xarray.Dataset:
        """`points` and `masses`, and with a grid `barycenter` on it, under the inputs' names and units."""
        return as_dataset(self.outcome)

    def summary(self) -> dict[str, Any]:
        figures = {
            name: getattr(self, name) for name in ("status", "objective", "lower_bound", "gap", "iterations")
        }
        figures["objective"] = self.objective if self.objective < np.inf else None
        figures |= self._own_figures()
        return figures | {name: getattr(self, name) for name in ("seconds", "method", "route", "store")}

    def _own_figures(self) -> dict[str, Any]:
        limit = {} if self._problem.gamma is None else {"gamma_limit": self.gamma_limit}
        atoms = paged.count_nonzero(self._standing.answer.masses)
        return limit | self._solver.figures(self._standing) | {"atoms": atoms}

    def save(self, path: str | os.PathLike[str], plain: bool = False) -> None:
        """Write the barycenter in the format that the extension names.

        With `plain`, only the pixels of `density()`, at the inputs' size, polarity and brightness.
        """
        write_result(self.outcome, path, plain=plain)

    def plot(self) -> Figure:
        """The inputs beside the barycenter, and the bounds and the gap against time."""
        from streambary.plot.overview import draw_overview

        return draw_overview(self.outcome, self.weights, self.history, self.tol)

    def __repr__(self) -> str:
        gap = "no bound" if self.gap is None else f"gap {self.gap:.1e}"
        cost = f"objective {self.objective:.9g}, {gap}" if self.objective < np.inf else "no feasible answer"
        return (
            f"<Result of {self.method}: {self.status}, {cost}, {self.summary()['atoms']:,} atoms, "
            f"{self.iterations:,} iterations, {format_seconds(self.seconds)}>"
        )

    def _repr_html_(self) -> str:
        rows = {
            "status": self.status.replace("_", " "),
            "objective": f"{self.objective:.10g}" if self.objective < np.inf else "no feasible answer",
            "lower bound": "none" if self.lower_bound is None else f"{self.lower_bound:.10g}",
            "gap": "none" if self.gap is None else f"{self.gap:.2e}",
            "measures": f"{len(self.measures):,} in {self.measures[0].dimension}-D",
            "coordinates": textwrap.shorten(", ".join(axis_names(self.measures, self.grid)), 120),
            "atoms": f"{self.summary()['atoms']:,}",
            "iterations": f"{self.iterations:,}",
            "time": format_seconds(self.seconds),
            "method": self.method,
            "route": self.route,
            "store": self.store or "none",
        }
        # Notebooks typeset what stands between dollars, except in <code>.
        cells = "".join(
            f"<tr><th>{name}</th><td><code>{html.escape(text)}</code></td></tr>"
            for name, text in rows.items()
        )
        return f"<table><caption>Wasserstein barycenter</caption>{cells}</table>"

    def _rows(self, places: np.ndarray) -> np.ndarray:
        rows = self._standing.answer.rows
        return places if self._problem.free or rows is None else rows[places]

    def _locate(self, m: int) -> tuple[int, int | None]:
        """A measure's number from 0, and its place among those with weight."""
        count = len(self.measures)
        if not isinstance(m, int | np.integer) or not -count <= m < count:
            raise InputError(f"There is no measure {m!r}. They are numbered from 0 to {count - 1}.")
        m = operator.index(m) % count
        return m, int(np.searchsorted(self._problem.kept, m)) if self.weights[m] else None

    def _read(self, reader: Any, *arguments: Any) -> Any:
        try:
            return reader(*arguments)
        except DamagedBlock as error:
            raise StoreError(f"{error} If the run has gone on since, call open_run again.") from None
