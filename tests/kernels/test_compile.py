"""After `streambary compile`, no run has to wait for a kernel."""

import json
import subprocess
import sys
from pathlib import Path

from run.long_runs import command

# In a process of its own, where no other test has loaded a kernel.
CHECK = """
import importlib, json, pkgutil
from numba.core.dispatcher import Dispatcher
from streambary import kernels
from streambary.cli import app
import streambary as sb
from work.problems import PROBLEMS

app(["compile", "--quiet", "--json"], standalone_mode=False)
names = [module.name for module in pkgutil.iter_modules(kernels.__path__)]
modules = [importlib.import_module(f"streambary.kernels.{name}") for name in names]
every = {(m.__name__, name): k for m in modules for name, k in vars(m).items() if isinstance(k, Dispatcher)}
# A kernel that another calls is part of that one's machine code.
def called(function):
    names = function.__code__.co_names
    near = [function.__globals__.get(name) for name in names]
    return near + [getattr(module, name, None) for module in modules if any(module is n for n in near)
                   for name in names]
inner = {id(callee) for k in every.values() for callee in called(k.py_func)}
known = {key: set(k.signatures) for key, k in every.items()}
for make in PROBLEMS.values():
    measures, options = make(0)
    sb.barycenter(measures, max_iter=120, **options)
print(json.dumps({
    "count": len(every),
    "unused": [key for key, k in every.items() if not known[key] and id(k) not in inner],
    "late": [key for key, k in every.items() if set(k.signatures) != known[key]],
}))
"""


def test_the_command_reaches_every_kernel_with_the_types_that_runs_use():
    lines = subprocess.check_output([sys.executable, "-c", CHECK], cwd=Path(__file__).parents[1], text=True)
    printed, found = map(json.loads, lines.splitlines())
    assert list(Path(printed["cache"]).glob("pattern.step*.nbc"))
    assert found["count"] > 50 and (found["unused"], found["late"]) == ([], [])


def test_a_cache_that_cannot_be_written_is_an_error(monkeypatch, tmp_path):
    monkeypatch.setattr("streambary.compilation.cache_folder", lambda: str(tmp_path / "absent"))
    done = command("compile")
    assert done.exit_code == 1 and "NUMBA_CACHE_DIR" in done.stderr and "Traceback" not in done.stderr
