"""The default method beside POT, HiGHS and the prototype."""

import re
import shutil
from pathlib import Path

import numpy as np

from benchmarks import sides
from benchmarks.cases.beyond_ram import digits
from benchmarks.cases.certify import solve
from benchmarks.child import program
from benchmarks.harness import Bench, Failure, Measured, case, show

POT_SECONDS, POT_ATOMS = 25, 1000


def run(bench: Bench, path: Path | list[int], first: int | None = None, **options: object) -> Measured:
    found = bench.measure(sides.ours, path, first, options, warm_up=False)
    if found.value["status"] != "converged" and "max_time" not in options:
        raise Failure(f"mam ended as {found.value['status']}")
    return found


def tell(label: str, side: Measured, optimum: float | None = None, peer: Measured | None = None) -> None:
    found = side.value
    parts = [
        f"{found['took']:.2f} s",
        f"peak {side.peak / 1e6:.0f} MB",
        f"objective {found['objective']:.7f}",
    ]
    parts += [f"gap {found['gap']:.1e}"] if "gap" in found else []
    parts += [f"error {found['objective'] / optimum - 1:.1e}"] if optimum else []
    parts += [f"{found['atoms']:,} atoms"] if "atoms" in found else []
    parts += [f"peer / this {peer.value['took'] / found['took']:.1f}×"] if peer else []
    show(label, ", ".join(parts))


@case("ellipses", peer=True)
def ellipses(bench: Bench) -> None:
    """Free support on the ellipses against POT. True errors are against the certified vertex."""
    from streambary.datasets import nested_ellipses

    path = bench.stack("ellipses.npy", nested_ellipses)
    run(bench, path)  # Caches the kernels.
    vertex, rival = run(bench, path, vertex=True), bench.measure(sides.pot, path, None, None, warm_up=False)
    optimum = vertex.value["objective"]
    tell("POT", rival, optimum)
    for tol in (1e-4, 1e-6):
        tell(f"mam, {tol:g}", run(bench, path, tol=tol), optimum, rival)
    tell("mam, vertex", vertex)
    if bench.plot:
        draw(bench.plot, optimum, vertex.value["curve"], rival.value["curve"])


def draw(path: Path, optimum: float, ours: list[list[float]], rival: list[list[float]]) -> None:
    from matplotlib.figure import Figure

    figure, (seconds, upper, lower) = Figure(figsize=(6.4, 3.8), layout="constrained"), np.array(ours)
    axes = figure.add_subplot(yscale="log", xlabel="seconds", ylabel="relative error", ylim=(5e-11, 1e-1))
    axes.plot(seconds, (1 - lower / upper).clip(1e-10), ".-", label="mam: certified gap")
    axes.plot(seconds, (upper / optimum - 1).clip(1e-10), ".-", label="mam: true error")
    axes.plot(rival[0], np.array(rival[1]) / optimum - 1, ".-", label="POT's free support: true error")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=100)


def against_highs(bench: Bench, path: Path, first: int | None, support: object, tol: float) -> None:
    rival = bench.measure(sides.highs, path, first, support, warm_up=False)
    tell("HiGHS, interior point", rival)
    tell(f"mam, {tol:g}", run(bench, path, first, support=support, tol=tol), rival.value["objective"], rival)


@case("digits-grid", peer=True)
def digits_grid(bench: Bench) -> None:
    """10 digits on their grid, against HiGHS."""
    against_highs(bench, bench.stack("mnist-threes.npy", digits), 10, "input", 1e-6)


@case("colours", peer=True)
def colours(bench: Bench) -> None:
    """1,000 small measures in 3-D on 60 points, against HiGHS."""
    folder = bench.data or bench.scratch
    if bench.data is None:
        random = np.random.default_rng(0)
        table = np.column_stack([np.arange(5500) % 1000, 100 * random.random((5500, 3)), random.random(5500)])
        np.savetxt(folder / "colours.csv", table, "%.6g", ",", header="measure,x,y,z,mass", comments="")
        np.savetxt(folder / "colours-support.csv", table[:60, 1:4], "%.6g", ",", header="x,y,z", comments="")
    against_highs(bench, folder / "colours.csv", None, folder / "colours-support.csv", 1e-4)


@case("digits-30", peer=True)
def digits_free(bench: Bench) -> None:
    """30 digits with free support: mam to 1e-3, against the prototype to 1e-2."""
    path = bench.stack("mnist-threes.npy", digits)
    found = run(bench, path, 30, tol=1e-3)
    tell("mam, 0.001", found)
    if bench.prototype:
        script = shutil.copyfile(bench.prototype, bench.scratch / "prototype.py")
        bench.measure(program, script, path, "--first", "3", "--tol", "0.1", warm_up=False)
        rival = bench.measure(
            program, script, path, "--first", "30", "--tol", "0.01", "--seconds", "240", warm_up=False
        )
        gap = re.findall(r"gap (\d\S*)", rival.output)[-1]
        show("prototype", f"{rival}, gap {gap}, peer / this {rival.seconds / found.seconds:.1f}×")


@case("digits-100", peer=True)
def all_digits(bench: Bench) -> None:
    """100 digits with free support, to 1e-2 within 2 GB. No peer can certify it."""
    tell("mam, 0.01", run(bench, bench.stack("mnist-threes.npy", digits), tol=1e-2, memory="2GB"))


@case("large", peer=True)
def large(bench: Bench) -> None:
    """10 images of 256×256 and 5 volumes of 32³, of 5,000 atoms each, for the same time as POT."""
    from streambary.datasets import shells

    for name, stack in (("images", shells(10, 256, 2)), ("volumes", shells(5, 32, 3))):
        np.save(path := bench.scratch / f"{name}.npy", stack)
        rival = bench.measure(sides.pot, path, POT_ATOMS, POT_SECONDS, warm_up=False)
        tell(f"{name}: POT", rival)
        tell(f"{name}: mam", run(bench, path, max_time=rival.value["took"]), peer=rival)


@case("small", peer=True)
def small(bench: Bench) -> None:
    """The whole command on 5 clouds of 20 points, and the share of a run that its store takes."""
    from streambary.datasets import nested_ellipses

    show("streambary solve", bench.measure(solve, "generated:point_clouds,count=5,atoms=20"))
    cases = {"mam, ellipses": (nested_ellipses(), {}), "mam, 30 digits": (digits()[:30], {"tol": 1e-3})}
    for label, (stack, options) in cases.items():
        np.save(path := bench.scratch / "input.npy", stack)
        saving, whole = bench.measure(time_store, path, bench.scratch / label, options, warm_up=False).value
        show(label, f"{saving:.3f} s of {whole:.2f} s in the store, {saving / whole:.1%}")


def time_store(path: str, store: str, options: dict[str, float]) -> tuple[float, float]:
    """Creating, committing and publishing, at the default interval."""
    import time

    from streambary import barycenter
    from streambary.run.job import Job
    from streambary.run.workspace import Workspace
    from streambary.store import RunStore

    spent = []

    def timed(function):
        def call(*arguments):
            began = time.perf_counter()
            try:
                return function(*arguments)
            finally:
                spent.append(time.perf_counter() - began)

        return call

    Job.save, Workspace.commit, RunStore.publish = map(timed, (Job.save, Workspace.commit, RunStore.publish))
    began = time.perf_counter()
    barycenter(np.load(path), store=store, **options)
    return sum(spent), time.perf_counter() - began
