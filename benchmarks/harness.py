"""What all cases share: their registry, their inputs, and measuring in a process of its own."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parent.parent


class Failure(Exception):
    """A case has no figure worth reporting."""


@dataclass(frozen=True)
class Measured:
    """One process: its time from start to exit, peak resident bytes, function's value and output."""

    seconds: float
    peak: int
    value: Any
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, peak {self.peak / 1e6:.0f} MB"


@dataclass(frozen=True)
class Bench:
    """A case's surroundings. `scratch` is deleted when the case ends."""

    scratch: Path
    data: Path | None
    prototype: Path | None
    plot: Path | None = None
    yardstick: Path | None = None
    revision: str = "HEAD"

    def stack(self, name: str, generate: Callable[[], np.ndarray]) -> Path:
        """The real .npy file of this name if there is a data folder, and otherwise a generated one."""
        if self.data is None:
            np.save(self.scratch / name, generate())
            return self.scratch / name
        if not (self.data / name).is_file():
            raise Failure(f"{self.data} holds no {name}")
        return self.data / name

    def measure(
        self, function: Callable[..., Any], *arguments: Any, warm_up: bool = True, package: Path = ROOT
    ) -> Measured:
        """Call a module's function in a new process. Its arguments and value travel as JSON.

        The warm-up is the same call in an earlier process, so it caches exactly the kernels needed.
        `package` is the folder from which streambary is imported.
        """
        if warm_up:
            self.measure(function, *arguments, warm_up=False, package=package)
        report = self.scratch / "report.json"
        call = [function.__module__, function.__name__, json.dumps(arguments, default=str)]
        command = [sys.executable, "-P", "-m", "benchmarks.child", report, *call]
        paths = os.pathsep.join(filter(None, [str(package), str(ROOT), os.environ.get("PYTHONPATH")]))
        began = time.perf_counter()
        done = subprocess.run(
            command, cwd=ROOT, env=os.environ | {"PYTHONPATH": paths}, capture_output=True, text=True
        )
        seconds = time.perf_counter() - began
        if done.returncode:
            raise Failure(f"{function.__name__} ended with status {done.returncode}\n{done.stderr}")
        return Measured(seconds, output=done.stdout, **json.loads(report.read_text()))


Case = Callable[[Bench], None]
CASES: dict[str, Case] = {}
PEERS: list[str] = []


def case(name: str, peer: bool = False) -> Callable[[Case], Case]:
    """Register a case. Its one-line docstring is its description. `peer` adds it to the group "peers"."""

    def register(function: Case) -> Case:
        CASES[name] = function
        if peer:
            PEERS.append(name)
        return function

    return register


def show(label: str, figure: object) -> None:
    print(f"  {label:34}{figure}", flush=True)
