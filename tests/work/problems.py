"""Small generated problems, one or more for each route, and the work that solving them takes.

After a change that is meant to alter that work, record it again: python tests/work/problems.py
"""

import json
import warnings
from pathlib import Path

import numpy as np

import streambary as sb
from streambary import work
from streambary.datasets import blobs, nested_ellipses, point_clouds, textures

RECORDS = Path(__file__).with_name("records.json")
KINDS = work.STEPS, work.PRICING, work.REPAIR, work.LPS, work.LP_ARCS
# Another processor may round its way to one more round in a run, which the sum over seeds evens out.
SEEDS = 3
# These runs vary more, and so take more seeds.
MORE_SEEDS = {"tv": 24, "periodic": 9}
GRID = {"support": "input"}


def dense(count, size, seed, dimension=2):
    images = textures(count, size, dimension, seed)
    return images + 0.2 * images.max()


def light_and_far(size, seed):
    random, measures = np.random.default_rng(seed), []
    for _ in range(3):
        points, masses = random.normal(size=(size, 2)), np.ones(size)
        points[:3] *= 10.0 ** random.uniform(2, 5, (3, 1))
        masses[:3] = 10.0 ** random.uniform(-10, -5, 3)
        measures.append(sb.Measure(points, masses))
    return measures


def far_clusters(seed):
    points = np.random.default_rng(seed).normal(size=(3, 6, 2))
    points[:, 0] += 1e4
    return list(map(sb.Measure, points))


def bells(seed, size=64):
    random, cells = np.random.default_rng(seed), np.indices((size, size)).T / size
    ways = (cells - random.uniform(0.3, 0.7, (3, 1, 1, 2))) / random.uniform(0.06, 0.12, (3, 1, 1, 2))
    return np.exp(-(ways**2).sum(axis=3) / 2)


def flat(seed):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(20, 2)))[0].T
    return [sb.Measure(m.points @ basis, m.masses) for m in point_clouds(4, 60, 2, seed)]


def banded(seed):
    steps = np.abs(np.arange(60.0)[:, None] - np.arange(60))
    cost = np.where(steps > 3, np.inf, steps)
    return np.random.default_rng(seed).random((4, 60)) + 0.6, GRID | {"cost": cost}


PROBLEMS = {
    "images": lambda seed: (dense(4, 96, seed), GRID),
    "images, free": lambda seed: (nested_ellipses(8, 40, seed), {}),
    "dense images, free": lambda seed: (dense(3, 168, seed), {"tol": 1e-2}),
    "thin tails": lambda seed: (bells(seed), {}),
    "volumes": lambda seed: (dense(3, 16, seed, 3), GRID | {"tol": 1e-3}),
    "many images": lambda seed: (blobs(40, 16, seed), GRID | {"tol": 1e-3}),
    "many images, free": lambda seed: (blobs(200, 16, seed), {"tol": 1e-2}),
    "clouds": lambda seed: (point_clouds(4, 2500, 2, seed), {"tol": 1e-3}),
    "small clouds": lambda seed: (point_clouds(5, 20, 2, seed), {}),
    "tiles": lambda seed: (dense(3, 40, seed), GRID | {"block_size": 600}),
    "periodic": lambda seed: (dense(3, 20, seed), GRID | {"cost": sb.Periodic(20), "tol": 1e-3}),
    "euclidean": lambda seed: (dense(3, 14, seed), GRID | {"cost": "euclidean", "tol": 1e-3}),
    "forbidden arcs": banded,
    "tv": lambda seed: (dense(3, 10, seed), GRID | {"unbalanced": sb.TV(4.0), "tol": 1e-3}),
    "tv with levels": lambda seed: (dense(3, 64, seed), GRID | {"unbalanced": sb.TV(16.0), "tol": 1e-3}),
    "tv, free": lambda seed: (point_clouds(3, 600, 2, seed), {"unbalanced": sb.TV(0.5), "tol": 1e-3}),
    "kl": lambda seed: (dense(3, 48, seed), GRID | {"unbalanced": sb.KL(16.0), "tol": 1e-3}),
    "power": lambda seed: (dense(3, 48, seed), GRID | {"cost": sb.Power(1.5), "tol": 1e-3}),
    "tv in 8-D": lambda seed: (point_clouds(3, 40, 8, seed), {"unbalanced": sb.TV(4.0)}),
    "capped": lambda seed: (dense(3, 14, seed), GRID | {"constraint": sb.Bounds(upper=0.007), "tol": 1e-3}),
    "gamma": lambda seed: (blobs(4, 12, seed), GRID | {"gamma": 3.0, "tol": 1e-3}),
    "mam-full": lambda seed: (blobs(4, 12, seed), GRID | {"method": "mam-full", "tol": 1e-3}),
    "line": lambda seed: ([sb.Measure([*m.points[:, 0], 1e7]) for m in point_clouds(3, 59, 1, seed)], {}),
    "pair": lambda seed: (dense(2, 48, seed), {}),
    "large pair": lambda seed: (dense(2, 96, seed), {}),
    "flat": lambda seed: (flat(seed), {}),
    "3 clouds in 8-D": lambda seed: (point_clouds(3, 58, 8, seed), {}),
    "6 clouds in 30-D": lambda seed: (point_clouds(6, 7, 30, seed), {}),
    "wide scales": lambda seed: (light_and_far(30, seed), {}),
    "the last digits": lambda seed: (far_clusters(seed), {"tol": 1e-10}),
    "vertex": lambda seed: (nested_ellipses(6, 30, seed), {"vertex": True}),
    "vertex on a grid": lambda seed: (blobs(6, 16, seed), GRID | {"vertex": True}),
}


def measured(name):
    """The work for all seeds together, and how each run ended."""
    problems = map(PROBLEMS[name], range(MORE_SEEDS.get(name, SEEDS)))
    with work.counted() as tally, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # The limit only ends a run that has gone wrong.
        results = [sb.barycenter(m, max_iter=30_000, **options) for m, options in problems]
    return {kind: tally[kind] for kind in KINDS}, results


if __name__ == "__main__":
    records = {}
    for name in PROBLEMS:
        records[name], results = measured(name)
        print(
            f"{name:18}{sum(r.seconds for r in results):5.1f} s",
            *sorted({f"{r.status}/{r.route}" for r in results}),
        )
    lines = (f" {json.dumps(name)}: {json.dumps(counts)}" for name, counts in records.items())
    RECORDS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
