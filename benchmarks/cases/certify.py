"""The default method, timed as a user meets it: from the command's start to its exit."""

import json
import re
import shutil
import tempfile

from benchmarks.child import program
from benchmarks.harness import Bench, Failure, Measured, case, show

TOL = 1e-4


@case("mam")
def ellipses(bench: Bench) -> None:
    """Certify a gap of 1e-4 on the ellipses, with free support."""
    from streambary.datasets import nested_ellipses

    path = bench.stack("ellipses.npy", nested_ellipses)
    sides = {
        "mam, 1 worker": bench.measure(solve, path, "--workers", "1"),
        "mam, all cores": bench.measure(solve, path, warm_up=False),
    }
    for label, side in sides.items():
        found = json.loads(side.output)
        bounds = f"[{found['lower_bound']:.6f}, {found['objective']:.6f}]"
        show(label, f"{side}, gap {found['gap']:.1e}, {bounds}")
    if bench.prototype is None:
        return
    # Numba writes its cache beside the script.
    script = shutil.copyfile(bench.prototype, bench.scratch / "prototype.py")
    rival = bench.measure(program, script, path, "--tol", str(TOL))
    show("prototype", f"{rival}, gap {reached(rival):.1e}")
    for label, side in sides.items():
        show(f"prototype / {label}", f"{rival.seconds / side.seconds:.2f}×")


def solve(path: str, *flags: str) -> None:
    """With a new store each time, so that nothing resumes."""
    with tempfile.TemporaryDirectory() as folder:
        store = f"{folder}/run.zarr"
        program("streambary", "solve", path, "--tol", str(TOL), "--store", store, "--json", *flags)


def reached(rival: Measured) -> float:
    """The last gap that the prototype printed. Its time counts only if that meets the tolerance."""
    gaps = re.findall(r"gap (\d\S*)", rival.output)
    if not gaps or float(gaps[-1]) > TOL:
        raise Failure(f"the prototype printed no gap of {TOL} or less")
    return float(gaps[-1])
