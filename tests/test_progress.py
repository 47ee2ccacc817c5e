import io
import sys
from dataclasses import replace

from streambary.progress import Display
from streambary.runtime.report import Report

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
    assert lines[0] == "0.0s  compiling  iteration 0"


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
