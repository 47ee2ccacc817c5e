"""What the commands print: results on standard output, and remarks on standard error."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from streambary.units import format_seconds

if TYPE_CHECKING:
    from streambary.problem.measure import Measure


def print_json(fields: Mapping[str, Any]) -> None:
    """Strict JSON, which has no NaN or infinity."""
    finite = {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in fields.items()}
    print(json.dumps(finite), flush=True)


def print_table(rows: Mapping[str, object]) -> None:
    """Aligned names and values. Rows whose value is None are left out."""
    width = max(map(len, rows))
    lines = [f"{name:<{width}}  {value}" for name, value in rows.items() if value is not None]
    print("\n".join(lines), flush=True)


def print_summary(summary: Mapping[str, Any], *, as_json: bool) -> None:
    if as_json:
        print_json(summary)
        return

    def shown(key: str, style: str) -> str:
        return "none" if summary[key] is None else format(summary[key], style)

    print_table(
        {
            "status": summary["status"].replace("_", " "),
            "objective": shown("objective", ".10g"),
            "lower bound": shown("lower_bound", ".10g"),
            "gap": shown("gap", ".2e"),
            "gamma limit": format_gamma_limit(summary.get("gamma_limit")),
            "consensus": shown("consensus", ".2e") if "consensus" in summary else None,
            "atoms": shown("atoms", ","),
            "iterations": shown("iterations", ","),
            "time": format_seconds(summary["seconds"]),
            "method": summary["method"],
            "route": summary["route"],
            "store": summary["store"],
        }
    )


def format_gamma_limit(limit: float | None) -> str | None:
    return None if limit is None else f"{limit:.6g} (a larger gamma changes nothing)"


def describe_measures(measures: Sequence[Measure]) -> str:
    """How the input was understood, so that one image taken for a stack of histograms is noticed."""
    shapes = {None if measure.grid is None else measure.grid.shape for measure in measures}
    shape = shapes.pop() if len(shapes) == 1 else None
    grid = f" on a grid of {'×'.join(map(str, shape))} cells" if shape else ""
    atoms = sum(len(measure.masses) for measure in measures)
    count = f"{len(measures):,} measure{'' if len(measures) == 1 else 's'}"
    how = f" ({text})" if (text := getattr(measures, "how", "")) else ""
    return f"{count} in {measures[0].dimension}-D{grid}, {atoms:,} atoms in all{how}"
