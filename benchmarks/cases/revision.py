"""This checkout beside another git revision, on the same problems in one run."""

import io
import subprocess
import tarfile
import time
import warnings
from pathlib import Path
from typing import Any

from benchmarks.cases.beyond_ram import digits
from benchmarks.cases.scale import GRID, gaussians, many_digits, photos, saved
from benchmarks.harness import ROOT, Bench, Failure, case, show

# The sides take turns, and each one's best time counts. The first turn also compiles its kernels.
TURNS = 3
# A run that takes longer than this is cut off, and its ratio is only a bound.
MOST_SECONDS = 40
# This checkout fails if it takes this many times as long, and so many seconds more.
SLOWER, NOTICED_SECONDS = 1.2, 0.02

Problem = tuple[Path | list[int], int | None, dict[str, Any]]


def problems(bench: Bench) -> dict[str, Problem]:
    """Each is a file or the shape of generated clouds, how many of its measures count, and the options."""
    from streambary.datasets import nested_ellipses, textures

    ellipses, threes = bench.stack("ellipses.npy", nested_ellipses), bench.stack("mnist-threes.npy", digits)
    small, loose = photos(bench, 32), {"tol": 1e-3}
    return {
        "5 clouds of 20": ([5, 20, 2], None, {}),
        "ellipses": (ellipses, None, {}),
        "ellipses, vertex": (ellipses, None, {"vertex": True}),
        "10 digits on their grid, 1e-6": (threes, 10, GRID | {"tol": 1e-6}),
        "100 digits on their grid": (threes, 100, GRID),
        "30 digits, free, 1e-3": (threes, 30, loose),
        "500 digits, free, 1e-2": (many_digits(bench), 500, {"tol": 1e-2}),
        "512² on their grid": (photos(bench), None, GRID),
        "128², free": (photos(bench, 128), None, {}),
        "two of 128², free": (photos(bench, 128), 2, {}),
        "3 Gaussians, free": (saved(bench, "gaussians", gaussians()), None, {}),
        "4 volumes of 32³, 1e-3": (saved(bench, "volumes", textures(4, 32, 3)), None, GRID | loose),
        "5 clouds of 10,000, 1e-3": ([5, 10_000, 2], None, loose),
        "4 clouds of 5,000 in 3-D, 1e-3": ([4, 5_000, 3], None, loose),
        "5 clouds of 40 in 30-D": ([5, 40, 30], None, {}),
        "100 clouds of 1,000 in 1-D": ([100, 1000, 1], None, {}),
        "32² on the sphere, 1e-3": (small, None, GRID | loose | {"cost": "sphere"}),
        "32², euclidean, 1e-2": (small, None, GRID | {"cost": "euclidean", "tol": 1e-2}),
        "10 digits, mam-full, 1e-3": (threes, 10, GRID | loose | {"method": "mam-full"}),
        "128², ibp": (photos(bench, 128), None, GRID | {"method": "ibp"}),
    }


@case("revision")
def revision(bench: Bench) -> None:
    """This checkout beside --revision. It fails if a problem takes over a fifth longer."""
    given, folder = problems(bench), unpacked(bench.revision, bench.scratch / "revision")
    theirs, ours = [], []
    for _ in range(TURNS):
        for turns, package in ((theirs, folder), (ours, ROOT)):
            found = bench.measure(timings, given, warm_up=False, package=package).value
            if not Path(found["package"]).is_relative_to(package):
                raise Failure(f"streambary came from {found['package']}, and not from {package}")
            turns.append(found["runs"])
    show("", f"{bench.revision[:12]:>12}    checkout   ratio")
    slower = []
    for name in given:
        (before, was), (now, status) = (min(runs[name] for runs in turns) for turns in (theirs, ours))
        ends = "" if was == status == "converged" else f"  {was} → {status}"
        show(name, f"{before:10.3f} s{now:10.3f} s{now / before:8.2f}{ends}")
        if now > SLOWER * before + NOTICED_SECONDS or was == "converged" != status:
            slower.append(name)
    if slower:
        raise Failure(f"slower than {bench.revision}: {'; '.join(slower)}")


def unpacked(name: str, folder: Path) -> Path:
    done = subprocess.run(
        ["git", "archive", "--end-of-options", name, "streambary"], cwd=ROOT, capture_output=True
    )
    if done.returncode:
        raise Failure(f"git has no revision {name!r} of the package: {done.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return folder


def timings(given: dict[str, Problem]) -> dict[str, Any]:
    """It uses only what every release has. A short run of each problem loads its kernels first."""
    import streambary as sb

    warnings.simplefilter("ignore")
    runs = {}
    for name, (source, first, options) in given.items():
        generated = isinstance(source, list)
        measures = sb.datasets.point_clouds(*source) if generated else sb.read_measures(source, first=first)
        try:
            sb.barycenter(measures, **options | {"tol": 0.1, "vertex": False, "max_iter": 100})
            began = time.perf_counter()
            result = sb.barycenter(measures, max_time=MOST_SECONDS, **options)
            runs[name] = time.perf_counter() - began, result.status
        except sb.InputError:
            runs[name] = float("inf"), "refused"
    return {"package": sb.__file__, "runs": runs}
