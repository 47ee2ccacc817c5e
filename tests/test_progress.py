import io
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import streambary as sb
from streambary.run.progress import COMPILING, Display, describe
from streambary.run.report import Report

REPORT = Report(1200, 65.0, 96.0, 95.0, 0.0104, "solving", 3.0)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_log_gets_few_plain_lines_and_the_last_report(capsys):
    now = 0
    with Display(1e-4, clock=lambda: now) as display:
        for now in range(8):
            display.update(replace(REPORT, iterations=now))
    out, err = capsys.readouterr()
    assert out == ""
    assert err.splitlines() == [
        f"1m05s  solving  gap 1.0e-02 (target 0.0001)  iteration {n}  saved 3.0s ago  bounds [95, 96]"
        for n in (0, 5, 7)
    ]


def test_a_new_phase_shows_at_once_even_without_bounds(capsys):
    with Display(1e-4, clock=lambda: 0) as display:
        display.update(Report(0, 0.0, None, None, None, "compiling", None))
        display.update(REPORT)
        lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 2
    assert lines[0] == "0.0s  compiling  gap unknown (target 0.0001)  iteration 0"


def test_a_terminal_gets_a_live_line_and_its_cursor_back(monkeypatch):
    terminal = Terminal()
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    with Display(1e-4) as display:
        display.update(replace(REPORT, phase="[/bold]"))
    assert "[/bold]" in terminal.getvalue()
    assert "\x1b[?25h" in terminal.getvalue()


def test_a_broken_pipe_does_not_end_the_run(monkeypatch):
    attempts = []

    class Broken(io.StringIO):
        def write(self, text):
            attempts.append(text)
            raise BrokenPipeError

    monkeypatch.setattr(sys, "stderr", Broken())
    with Display(1e-4) as display:
        display.update(REPORT)
    assert len(attempts) == 1


@pytest.mark.parametrize(
    ("method", "inexact"),
    [("mam", False), ("ibp", True), (sb.IBP(proximal=True), False), (sb.FullMAM(stop="theta"), True)],
)
def test_the_target_stands_beside_what_it_bounds(method, inexact):
    reports, stack = [], np.random.default_rng(0).random((3, 4, 5))
    sb.barycenter(stack, support="input", method=method, max_iter=20, callback=reports.append)
    last = reports[-1]
    shown = f"residual {last.residual:.1e}" if inexact else f"gap {last.gap:.1e}"
    assert f"{shown} (target 0.0001)" in describe(last, 1e-4)


def test_only_a_real_compile_is_announced(tmp_path):
    (tmp_path / "toy.py").write_text(
        "import numba, sys\nfrom streambary.run.progress import Display\n"
        "sys.modules['streambary.toy'] = sys.modules[__name__]\n"
        "def one(): return 1\n"
        "def two(): return 2\n"
        "one.__module__ = two.__module__ = 'streambary.toy'\n"
        "with Display(0.1): numba.njit(cache=True)(one)(), numba.njit(cache=True)(two)()\n"
        "numba.njit(one)()\n"
    )
    command, env = [sys.executable, "toy.py"], os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    runs = [subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, check=True) for _ in "12"]
    assert [run.stderr.decode().splitlines() for run in runs] == [[COMPILING], []]
