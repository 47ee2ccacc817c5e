"""The measured process: call one function, then write down its value and the peak memory."""

import importlib
import json
import runpy
import sys
from pathlib import Path


def program(target: str, *arguments: str) -> None:
    """Run a script, or a module, as `python` would."""
    sys.argv = [target, *arguments]
    try:
        (runpy.run_path if target.endswith(".py") else runpy.run_module)(target, run_name="__main__")
    except SystemExit as stop:
        if stop.code:
            raise


def peak_bytes() -> int:
    """VmHWM starts afresh with each program, whereas `ru_maxrss` inherits the parent's peak."""
    fields = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return 1024 * int(fields["VmHWM"].split()[0])


if __name__ == "__main__":
    report, module, name, arguments = sys.argv[1:]
    value = getattr(importlib.import_module(module), name)(*json.loads(arguments))
    Path(report).write_text(json.dumps({"value": value, "peak": peak_bytes()}))
