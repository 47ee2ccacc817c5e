"""Megapixel images, volumes, large clouds and thousands of measures."""

import re
import shutil
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases.beyond_ram import digits
from benchmarks.cases.peers import run
from benchmarks.child import program
from benchmarks.harness import Bench, Measured, case, show

GRID = {"support": "input"}
# POT's gallery uses this `reg` for its convolutional barycenter, on the unit square.
GALLERY_REG = 0.004
# Its iterations hardly depend on the size. Above this one a few are timed, and scaled to the last count.
WHOLE_RUNS, TIMED_ITERATIONS = 256, 3


def photos(bench: Bench, size: int = 512) -> Path:
    """Summed or enlarged to `size`."""
    from scipy.ndimage import zoom

    from streambary.datasets import textures

    path = bench.stack("photos.npy", lambda: 0.2 + textures(4, 512))
    if size == 512:
        return path
    stack = np.load(path).astype(np.float32)
    if 512 % size:
        return saved(bench, f"photos-{size}", zoom(stack, (1, size / 512, size / 512), order=1))
    return saved(bench, f"photos-{size}", stack.reshape(4, size, 512 // size, size, -1).sum(axis=(2, 4)))


def saved(bench: Bench, name: str, stack: np.ndarray) -> Path:
    np.save(path := bench.scratch / f"{name}.npy", stack)
    return path


def many_digits(bench: Bench) -> Path:
    from streambary.datasets import blobs

    return bench.stack("mnist.npy", lambda: blobs(5000))


def gaussians(size: int = 96) -> np.ndarray:
    down, across = np.mgrid[:size, :size] / size
    shapes = [(0.3, 0.3, 0.07, 0.1), (0.7, 0.4, 0.12, 0.06), (0.5, 0.7, 0.09, 0.09)]
    return np.stack([np.exp(-(((down - a) / s) ** 2 + ((across - b) / t) ** 2) / 2) for a, b, s, t in shapes])


@cache
def _unit(script: Path, data: Path | None) -> float:
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), data, None)
        # Numba writes its cache beside the script.
        copy = shutil.copyfile(script, bench.scratch / "yardstick.py")
        output = bench.measure(program, copy, photos(bench), warm_up=False).output
    seconds = float(re.findall(r"^(\S+) s ", output, re.MULTILINE)[-1])
    show("P, the yardstick's time", f"{seconds:.1f} s")
    return seconds


def timed(bench: Bench, seconds: float) -> str:
    """In seconds, and in multiples of P if there is a yardstick."""
    unit = bench.yardstick and _unit(bench.yardstick, bench.data)
    return f"{seconds:.2f} s" + (f" = {seconds / unit:.2f} P" if unit else "")


def solved(
    bench: Bench, label: str, path: Path | list[int], first: int | None = None, **options: Any
) -> Measured:
    found = run(bench, path, first, **options)
    value = found.value
    figures = f"peak {found.peak / 1e6:.0f} MB, [{value['lower_bound']:.7g}, {value['objective']:.7g}]"
    show(label, f"{timed(bench, value['took'])}, {figures}, gap {value['gap']:.1e}, {value['atoms']:,} atoms")
    return found


def warm_up(bench: Bench) -> None:
    """Caches the kernels that only larger problems use."""
    run(bench, photos(bench, 64), tol=1e-2)
    run(bench, [3, 2500, 2], tol=1e-3)


@case("dense")
def dense(bench: Bench) -> None:
    """Photographs, solid shapes, Gaussians and volumes."""
    from streambary.datasets import textures

    warm_up(bench)
    solved(bench, "512², on their grid", path := photos(bench), **GRID)
    flags = ["--support", "input", "--store", bench.scratch / "run.zarr", "-o", bench.scratch / "out.png"]
    whole = bench.measure(program, "streambary", "solve", path, *flags, warm_up=False)
    show("the whole command, with a picture", timed(bench, whole.seconds))
    solved(bench, "512², free", path)
    solved(bench, "1024², on their grid", path := photos(bench, 1024), **GRID)
    solved(bench, "the same under 1.5 GB", path, memory="1.5GB", **GRID)
    solved(bench, "shapes, on their grid", bench.stack("shapes.npy", lambda: textures(4, 128) > 0), **GRID)
    solved(bench, "3 Gaussians on 96², free", saved(bench, "gaussians", gaussians()))
    solved(bench, "4 volumes of 96³, 1e-3", saved(bench, "volumes", textures(4, 96, 3)), tol=1e-3, **GRID)


@case("clouds")
def large_clouds(bench: Bench) -> None:
    """Clouds with free support, to 1e-3."""
    warm_up(bench)
    for count, atoms, dimension in ((5, 10_000, 2), (5, 100_000, 2), (4, 5_000, 3), (4, 50_000, 3)):
        solved(bench, f"{count} of {atoms:,} in {dimension}-D", [count, atoms, dimension], tol=1e-3)


@case("many")
def many(bench: Bench) -> None:
    """Up to 5,000 digits."""
    warm_up(bench)
    solved(bench, "100 digits, free, 1e-4", bench.stack("mnist-threes.npy", digits))
    for count in (500, 5000):
        solved(bench, f"{count:,} on their grid, 1e-4", many_digits(bench), count, **GRID)
    for count in (500, 5000):
        solved(bench, f"{count:,} free, 1e-2", many_digits(bench), count, tol=1e-2, memory="4GB")


@case("histograms")
def histograms(bench: Bench) -> None:
    """Histograms of 1,025 bins, on their grid."""
    for count in (2, 100, 1000):
        stack = np.random.default_rng(0).random((count, 1025))
        solved(bench, f"{count:,}", saved(bench, "histograms", stack), **GRID)


@case("morph")
def morph(bench: Bench) -> None:
    """A morph of two photographs in 20 frames, and one of them evaluated against all four."""
    path = photos(bench)
    for label, words in {
        "interpolate, to a GIF": [
            "interpolate",
            path,
            "--first",
            "2",
            "--frames",
            "20",
            "-o",
            bench.scratch / "m.gif",
        ],
        "evaluate": ["evaluate", saved(bench, "one", np.load(path)[0]), path],
    }.items():
        found = bench.measure(program, "streambary", *words, warm_up=False)
        show(label, f"{timed(bench, found.seconds)}, peak {found.peak / 1e6:.0f} MB")


@case("growth")
def growth(bench: Bench) -> None:
    """Time against size on the photographs, beside POT's convolutional barycenter."""
    warm_up(bench)
    sizes, ours, theirs = (64, 128, 162, 256, 512, 1024), [], []
    for size in sizes:
        path = photos(bench, size)
        ours.append(solved(bench, f"{size}²: mam", path, **GRID).value["took"])
        limit = TIMED_ITERATIONS if size > WHOLE_RUNS else 10_000
        each, taken = bench.measure(convolutional, path, limit, warm_up=False).value
        if size <= WHOLE_RUNS:
            count = taken
        theirs.append(each * count)
        blur = (size - 1) * (GALLERY_REG / 2) ** 0.5
        show(f"{size}²: POT", f"{count} iterations of {each:.3f} s, blurred over {blur:.0f} pixels, no bound")
    if bench.plot:
        draw(bench.plot, np.array(sizes) ** 2, ours, theirs)


def convolutional(path: str, limit: int) -> tuple[float, int]:
    """The time of an iteration, and how many meet POT's own stopping rule, which is checked every tenth."""
    from ot.bregman import convolutional_barycenter2d

    stack = np.load(path).astype(float)
    began = time.perf_counter()
    stack /= stack.sum(axis=(1, 2), keepdims=True)
    log = convolutional_barycenter2d(stack, GALLERY_REG, numItermax=limit, log=True, warn=False)[1]
    return (time.perf_counter() - began) / (log["niter"] + 1), log["niter"] + 1


def draw(path: Path, pixels: np.ndarray, ours: list[float], theirs: list[float]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.add_subplot(
        xscale="log", yscale="log", xlabel="pixels in each of four images", ylabel="seconds"
    )
    axes.plot(pixels, ours, "o-", label="mam: exact, certified to 1e-4")
    axes.plot(pixels, theirs, "s-", label="POT's convolutional barycenter: blurred, no bound")
    axes.plot(pixels, ours[-1] * pixels / pixels[-1], ":", color="grey", label="linear growth")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=100)
