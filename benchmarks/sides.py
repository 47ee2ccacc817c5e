"""The sides of a race, each called in a process of its own. Times leave out imports and reading."""

import time
from typing import Any

import numpy as np


def ours(path: str | list[int], first: int | None, options: dict[str, Any]) -> dict[str, Any]:
    """`path` may be the count, atoms and dimension of generated clouds."""
    import streambary as sb

    measures = (
        sb.datasets.point_clouds(*path) if isinstance(path, list) else sb.read_measures(path, first=first)
    )
    if str(options.get("support")).endswith((".csv", ".npy")):
        options["support"] = sb.formats.read_support(options["support"])
    for support in ("free", "input"):
        sb.barycenter(sb.datasets.nested_ellipses(3, 30), support=support, block_size=100, max_iter=100)
    began = time.perf_counter()
    result = sb.barycenter(measures, **options)
    took, history = time.perf_counter() - began, result.history
    return result.summary() | {"took": took, "curve": [history[k].values.tolist() for k in history][:3]}


def highs(path: str, first: int | None, support: str) -> dict[str, float]:
    """The whole LP by the interior point method. Building it is not timed."""
    from scipy.optimize import linprog

    import streambary as sb
    from tests.references import fixed_lp, squared

    measures = sb.read_measures(path, first=first)
    points = measures[0].grid.points() if support == "input" else sb.formats.read_support(support)
    objective, equalities, right = fixed_lp(measures, None, [squared(points, m.points) for m in measures])
    began = time.perf_counter()
    found = linprog(objective, A_eq=equalities, b_eq=right, method="highs-ipm")
    return {"took": time.perf_counter() - began, "objective": found.fun}


def pot(path: str, atoms: int | None, seconds: float | None) -> dict[str, Any]:
    """POT's free support with uniform masses, until it stops by its own rule or `seconds` have passed.

    It starts from atoms drawn from the inputs, by default as many as a vertex may have.
    """
    import ot

    import streambary as sb

    measures = sb.read_measures(path)
    clouds, masses = [np.array(m.points) for m in measures], [m.masses / m.masses.sum() for m in measures]
    pool, random = np.concatenate(clouds), np.random.default_rng(0)
    points = pool[random.choice(len(pool), atoms or len(pool) - len(clouds) + 1, replace=False)]
    points += 0.01 * random.normal(size=points.shape)
    began, path_taken, moved = time.perf_counter(), [], np.inf
    while moved > 1e-7 and len(path_taken) < 100 and time.perf_counter() - began < (seconds or np.inf):
        points, before = ot.lp.free_support_barycenter(clouds, masses, points, numItermax=1), points
        moved = ((points - before) ** 2).sum()
        path_taken.append((time.perf_counter() - began, points))
    marks = path_taken[-1:] if seconds else [*path_taken[:2], *path_taken[3:-1:8], path_taken[-1]]
    curve = [[took for took, _ in marks], [sb.evaluate(sb.Measure(x), measures) for _, x in marks]]
    return {"took": curve[0][-1], "objective": curve[1][-1], "curve": curve, "atoms": len(points)}
