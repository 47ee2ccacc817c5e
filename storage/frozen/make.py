"""Freeze a half-finished store of each kind of state in today's format: python storage/frozen/make.py

Later versions must go on resuming these, so a store that exists is never made again.
"""

import json
from pathlib import Path

import numpy as np

import streambary as sb
from streambary.store import FORMAT_VERSION


def main() -> None:
    folder = Path(__file__).parent / f"v{FORMAT_VERSION}"
    random = np.random.default_rng(1)
    measures = [sb.Measure(random.random((size, 2)), random.random(size) + 0.1) for size in (7, 8, 6)]
    listed = {"support": random.random((20, 2))}
    matrices = [random.random((20, len(measure.masses))) for measure in measures]
    limits = [sb.Bounds(upper=0.2), sb.ForbiddenArcs([matrix < 0.1 for matrix in matrices])]
    runs = {
        "mam": {},
        "mam-full": listed | {"method": "mam-full"},
        "unbalanced": listed | {"gamma": 0.1},
        "constrained": listed
        | {"method": "mam-h", "cost": matrices, "constraint": limits, "max_iter": 3, "tol": 0},
        "vertex": {
            "vertex": True,
            "tol": 0,
            "max_iter": None,
            "callback": lambda report: bool(report.gap < 1e-9),
        },
        "moving-atoms": {"method": sb.MovingAtoms(4), "max_iter": 2},
        **{name: listed | {"method": name} for name in ("debiased", "fast-ibp", "smoothed-dual", "network")},
    }
    for name, options in runs.items():
        store = folder / f"{name}.zarr"
        if store.exists():
            print(f"{store} is frozen already")
            continue
        result = sb.barycenter(
            measures, weights=[1, 2, 3], store=store, **{"tol": 1e-8, "max_iter": 25} | options
        )
        record = result.summary() | {"store": store.name, "masses": result.masses.tolist()}
        store.with_suffix(".json").write_text(json.dumps(record, indent=1) + "\n")
        print(store, result)


if __name__ == "__main__":
    main()
