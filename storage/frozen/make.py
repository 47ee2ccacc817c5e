"""Freeze a half-finished store of each kind that is new in today's format: python storage/frozen/make.py

Later versions must go on resuming these, so a store that exists is never made again.
"""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np

import streambary as sb
from streambary.methods.mam import sizing
from streambary.problem import division
from streambary.store import FORMAT_VERSION


def main() -> None:
    folder = Path(__file__).parent / f"v{FORMAT_VERSION}"
    random = np.random.default_rng(1)
    measures = [sb.Measure(random.random((size, 2)), random.random(size) + 0.1) for size in (7, 8, 6)]
    listed = {"support": random.random((20, 2))}
    images = {"measures": 0.1 + sb.datasets.textures(3, 6), "support": "input"}
    clouds = sb.datasets.point_clouds(3, 20)
    # A level's first round has 50 steps, so that limit stops a run between two.
    runs = {
        "mam": {"measures": measures},
        "mam-full": {"measures": measures, "method": "mam-full"} | listed,
        "tv": {"measures": measures, "unbalanced": sb.TV(0.1)},
        "kl": {"measures": measures, "unbalanced": sb.KL(0.1)} | listed,
        "tiles": images | {"block_size": 30, "constraint": sb.Bounds(upper=0.035)},
        "free-tiles": {"measures": clouds, "block_size": 15, "max_iter": 50},
        "coarse-cloud": {"measures": clouds, "max_iter": 5},
    }
    folder.mkdir(exist_ok=True)
    for name, options in runs.items():
        archive = folder / f"{name}.zip"
        if archive.exists():
            print(f"{archive} is frozen already")
            continue
        # Tiles and coarse states are for large measures, so their thresholds are lowered.
        division.LEAST_PART, sizing.START_ATOMS = 10, 0 if name == "coarse-cloud" else 1000
        with tempfile.TemporaryDirectory() as scratch:
            store = Path(scratch) / f"{name}.zarr"
            usual = {"weights": [1, 2, 3], "tol": 1e-8, "max_iter": 25}
            result = sb.barycenter(store=store, **usual | options)
            record = result.summary() | {"store": store.name, "masses": result.masses.tolist()}
            shutil.make_archive(str(folder / name), "zip", store)
        archive.with_suffix(".json").write_text(json.dumps(record, indent=1) + "\n")
        print(archive, result)


if __name__ == "__main__":
    main()
