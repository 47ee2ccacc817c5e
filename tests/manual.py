"""The manual's pages and notebooks, taken apart for tests/docs."""

import json
import os
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
FENCE = re.compile(r"^(<!-- not run: .+ -->\n+)?( *)```(\w*)\n((?s:.*?))^\2```$", re.MULTILINE)

# Cells run under `python -c`, so a cluster's workers find no main file to run again.
RUNNER = """
import json, sys
space = {"__name__": "__main__"}
for name, source in json.load(sys.stdin):
    exec(compile(source, name, "exec"), space)
"""


@dataclass(frozen=True)
class Block:
    """`source` is padded, so that a traceback's line numbers are the page's."""

    source: str
    runs: bool


def label(path):
    return path.relative_to(ROOT).as_posix()


def read(path):
    return path.read_text(encoding="utf-8")


def blocks(path, language):
    text = read(path)
    return [
        Block(
            "\n" * text.count("\n", 0, found.start(4)) + re.sub(f"(?m)^{found[2]}", "", found[4]),
            not found[1],
        )
        for found in FENCE.finditer(text)
        if found[3] == language
    ]


def cells(path, kind):
    return ["".join(cell["source"]) for cell in json.loads(read(path))["cells"] if cell["cell_type"] == kind]


def prose(path):
    return "\n".join(cells(path, "markdown")) if path.suffix == ".ipynb" else FENCE.sub("", read(path))


def run_apart(sources, folder):
    """Run (name, source) pairs in one new process, and fail with its traceback."""
    ended = subprocess.run(
        [sys.executable, "-c", RUNNER],
        input=json.dumps(sources),
        cwd=folder,
        env=os.environ | {"MPLBACKEND": "agg", "PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
        timeout=280,
    )
    assert ended.returncode == 0, ended.stderr
