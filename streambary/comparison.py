"""Several methods on one problem for the same time, measured against the best bound that any proves."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from streambary import api
from streambary.engine.solver import Method
from streambary.errors import InputError
from streambary.formats.read.colours import coloured_inputs, refuse_split
from streambary.methods import as_method
from streambary.units import parse_seconds

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A run is stopped at these shares of its time, since an approximate method's cost is known only at a stop.
STOPS = (0.125, 0.25, 0.5, 1.0)
PROBLEM = ("weights", "support", "cost", "gamma", "unbalanced", "constraint")


@dataclass(frozen=True, eq=False)
class Comparison:
    """Each method's last summary, and its objective against time, (2, n)."""

    summaries: dict[str, dict[str, Any]]
    curves: dict[str, np.ndarray]

    @property
    def lower_bound(self) -> float:
        return float(max(summary["lower_bound"] or 0.0 for summary in self.summaries.values()))

    def error(self, objective: float | None) -> float | None:
        """A proven limit on the relative distance from the optimum."""
        if objective is None or objective == math.inf:
            return None
        return max(objective - self.lower_bound, 0.0) / objective if objective else 0.0

    def table(self) -> list[dict[str, Any]]:
        keys = ("status", "seconds", "iterations", "atoms", "objective", "lower_bound")
        return [
            {"method": label, **{key: found[key] for key in keys}, "error": self.error(found["objective"])}
            for label, found in self.summaries.items()
        ]

    def plot(self) -> Figure:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7, 4.4), layout="constrained")
        axes = figure.add_subplot(yscale="log", xlabel="seconds", ylabel="relative error, at most")
        for label, (seconds, objectives) in self.curves.items():
            errors = np.array([self.error(value) for value in objectives], float)
            axes.plot(seconds, np.maximum(errors, 1e-15), ".-", label=label.replace("$", r"\$"))
        axes.set_xlim(left=0)
        axes.grid(alpha=0.3)
        axes.legend(frameon=False)
        return figure

    def __str__(self) -> str:
        styles = {"seconds": ".2f", "iterations": ",", "atoms": ",", "error": ".1e"}
        styles |= {"objective": ".9g", "lower_bound": ".9g"}
        table = self.table()
        lines = [[key.replace("_", " ") for key in table[0]]] + [
            ["none" if value is None else format(value, styles.get(key, "")) for key, value in row.items()]
            for row in table
        ]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)

    __repr__ = __str__


def compare(
    measures: Any,
    methods: Sequence[str | Method] | Mapping[str, str | Method],
    *,
    max_time: float | str = 10.0,
    tol: float = 1e-9,
    seed: int = 0,
    memory: int | str | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **problem: Any,
) -> Comparison:
    """Run each method for `max_time`, or until it meets `tol`, after one iteration that is not timed.

    methods: names or configured methods, or a mapping from labels to them.
    problem: `weights`, `support`, `cost`, `gamma`, `unbalanced` and `constraint`, as for `barycenter`.
    """
    if unknown := problem.keys() - set(PROBLEM):
        raise InputError(f"compare takes no {', '.join(sorted(unknown))}. It takes {', '.join(PROBLEM)}.")
    if isinstance(methods, str) or not methods:
        raise InputError(f'methods must be a list, such as ["mam", "ibp"], not {methods!r}.')
    pairs = methods.items() if isinstance(methods, Mapping) else ((str(method), method) for method in methods)
    chosen = {label: as_method(method) for label, method in pairs}
    (inputs, split), budget = coloured_inputs(measures, None), parse_seconds(max_time)
    refuse_split(split, "compare")
    options: dict[str, Any] = problem | {"memory": memory, "workers": workers}
    for method in chosen.values():  # Refuse before any work.
        api.estimate(inputs, method=method, **options)
    summaries, curves = {}, {}
    for label, method in chosen.items():
        own: dict[str, Any] = options | {"method": method, "tol": tol, "seed": seed if method.random else 0}
        result = api.barycenter(inputs, max_iter=1, progress=False, **own)
        with tempfile.TemporaryDirectory(prefix="streambary-") as store:
            spent = 0.0
            for share in STOPS:
                if result.status != "interrupted" and (not spent or spent < share * budget):
                    left = share * budget - spent
                    result = api.barycenter(inputs, store=store, max_time=left, progress=progress, **own)
                    spent = result.seconds if result.status == "time_limit" else math.inf
        if result.status == "interrupted":
            raise KeyboardInterrupt
        summaries[label] = result.summary() | {"store": None}
        curves[label] = np.array([result.history["time"], result.history["objective"]])
    return Comparison(summaries, curves)
