"""moving-atoms against POT's free_support_barycenter, which is the same algorithm with cold transports."""

import time
from typing import Any

import numpy as np

from benchmarks.cases.beyond_ram import digits
from benchmarks.harness import Bench, case, show


@case("moving-atoms")
def moving_atoms(bench: Bench) -> None:
    """CPU time to the objective of POT's free_support_barycenter, from the same start, on one thread."""
    for row in bench.measure(race, bench.stack("mnist-threes.npy", digits), warm_up=False).value:
        reached = "never" if row["reached"] is None else f"{row['reached'] / row['pot']:.2f} of that"
        ended = f"ended at {row['ours'] / row['pot']:.2f}, objective {row['excess']:+.1e} relative"
        show(row["name"], f"POT {row['pot']:.2f} s; reached in {reached}; {ended}")


def race(path: str) -> list[dict[str, Any]]:
    from streambary import datasets
    from streambary.problem.stacks import as_measures

    problems = [
        ("10 ellipses, 200 atoms", as_measures(datasets.nested_ellipses()), 200),
        ("20 digits, 100 atoms", as_measures(np.load(path)[:20]), 100),
        ("5 clouds of 500, 300 atoms", datasets.point_clouds(5, 500), 300),
        ("4 clouds of 3,000, 40 atoms", datasets.point_clouds(4, 3000), 40),
        ("5 clouds in 30-D, 200 atoms", datasets.point_clouds(5, 300, 30), 200),
    ]
    for warm_up in (2, 60):
        duel(datasets.point_clouds(2, 60), warm_up)
    return [{"name": name} | duel(measures, atoms) for name, measures, atoms in problems]


def duel(measures: Any, atoms: int) -> dict[str, Any]:
    import ot

    import streambary as sb

    clouds = [m.points[m.masses > 0] for m in measures]
    masses = [m.masses[m.masses > 0] / m.masses.sum() for m in measures]
    pool, even = np.concatenate(clouds), np.full(atoms, 1 / atoms)
    start = np.random.default_rng(0).normal(pool.mean(axis=0), pool.std(axis=0), (atoms, pool.shape[1]))
    began = time.process_time()
    theirs = ot.lp.free_support_barycenter(clouds, masses, start)
    pot = time.process_time() - began
    target = np.mean([ot.emd2(even, q, ot.dist(theirs, x)) for x, q in zip(clouds, masses, strict=True)])
    reached: list[float] = []

    def watch(report: Any) -> None:
        if report.objective <= target * (1 + 1e-9):
            reached.append(time.process_time() - began)

    method, began = sb.MovingAtoms(start, uniform=True), time.process_time()
    result = sb.barycenter(measures, method=method, tol=1e-12, max_iter=200, workers=1, callback=watch)
    ours, excess = time.process_time() - began, result.objective / target - 1
    return {"pot": pot, "ours": ours, "reached": min(reached, default=None), "excess": excess}
