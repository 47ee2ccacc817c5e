"""Freeze a half-finished store of each method in today's format: python storage/frozen/make.py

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
    for method, support in (("mam", "free"), ("mam-full", random.random((20, 2)))):
        store = folder / f"{method}.zarr"
        if store.exists():
            print(f"{store} is frozen already")
            continue
        result = sb.barycenter(
            measures, weights=[1, 2, 3], support=support, method=method, tol=1e-8, max_iter=25, store=store
        )
        record = result.summary() | {"store": store.name, "masses": result.masses.tolist()}
        store.with_suffix(".json").write_text(json.dumps(record, indent=1) + "\n")
        print(store, result)


if __name__ == "__main__":
    main()
