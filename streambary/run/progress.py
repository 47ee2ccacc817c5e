"""The progress display. It writes only to standard error, which leaves standard output to results."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Self

from numba.core import event
from rich.console import Console
from rich.live import Live
from rich.spinner import Spinner
from rich.text import Text

from streambary.run.report import Report
from streambary.units import format_seconds

LOG_INTERVAL = 5.0
NOTEBOOK_INTERVAL = 0.2
COMPILING = "Compiling kernels for this machine. This can take a minute; later runs reuse them."


def describe(report: Report, tol: float) -> str:
    """One line, with what matters most first, since a narrow terminal cuts its end."""
    parts = [format_seconds(report.seconds), report.phase]
    name, error = ("gap", report.gap) if report.residual is None else ("residual", report.residual)
    known = error is not None and math.isfinite(error)
    parts.append(f"{name} {format(error, '.1e') if known else 'unknown'} (target {tol:g})")
    parts.append(f"iteration {report.iterations:,}")
    if report.checkpoint_age is not None:
        parts.append(f"saved {format_seconds(report.checkpoint_age)} ago")
    if report.residual is not None and report.gap is not None:
        parts.append(f"gap {report.gap:.1e}")
    if report.objective is not None and report.lower_bound is not None:
        parts.append(f"bounds [{report.lower_bound:.7g}, {report.objective:.7g}]")
    elif report.objective is not None:
        parts.append(f"objective {report.objective:.7g}")
    return "  ".join(parts)


class _Compiles(event.Listener):
    """Numba sends this event only once its cache has failed it."""

    def __init__(self, say: Callable[[str], None] | None) -> None:
        self._say = say

    def on_start(self, started: event.Event) -> None:
        if self._say and (started.data["dispatcher"].py_func.__module__ or "").startswith("streambary."):
            say, self._say = self._say, None
            say(COMPILING)

    def on_end(self, ended: event.Event) -> None:
        pass


@contextmanager
def compile_notice(say: Callable[[str], None] | None) -> Iterator[None]:
    """Tell `say`, once, if a kernel of ours has to be compiled meanwhile."""
    with event.install_listener("numba:compile", _Compiles(say)):
        yield


class Display:
    """Shows a run's reports: one live line in a terminal or a notebook, and occasional lines in a log."""

    def __init__(self, tol: float, *, clock: Callable[[], float] = time.monotonic) -> None:
        self._tol = tol
        self._clock = clock
        self._console = Console(stderr=True)
        self._notebook = self._console.is_jupyter
        self._spinner = Spinner("line")
        self._live: Live | None = None
        self._phases: set[str] = set()
        self._shown_at = 0.0
        self._unshown: Report | None = None
        self._width = 0
        self._listening = ExitStack()

    def __enter__(self) -> Self:
        # rich takes FORCE_COLOR for a terminal, which would fill a log with cursor movements.
        terminal = sys.stderr is not None and sys.stderr.isatty() and self._console.is_interactive
        if terminal and not self._notebook:
            self._live = Live(self._spinner, console=self._console, transient=True, redirect_stdout=False)
            self._live.start()
        self._listening.enter_context(compile_notice(self._remark))
        return self

    def update(self, report: Report) -> None:
        self._unshown = report
        if self._live is not None:
            self._spinner.update(text=Text(describe(report, self._tol), no_wrap=True, overflow="ellipsis"))
            return
        interval = NOTEBOOK_INTERVAL if self._notebook else LOG_INTERVAL
        if report.phase not in self._phases or self._clock() - self._shown_at >= interval:
            self._show(report)

    def __exit__(self, *exception: object) -> None:
        self._listening.close()
        if self._live is not None:
            with suppress(OSError):
                self._live.stop()
            self._live = None
        if self._unshown is not None:
            self._show(self._unshown)
        if self._width:
            _write("\n")

    def _remark(self, text: str) -> None:
        # While the live line is on, rich stands in for standard error and prints above it.
        _write(("\r" + text.ljust(self._width) if self._width else text) + "\n")

    def _show(self, report: Report) -> None:
        self._phases.add(report.phase)
        self._shown_at, self._unshown = self._clock(), None
        line = describe(report, self._tol)
        if self._notebook:
            # rich needs ipywidgets to redraw in a notebook; a carriage return works in all of them.
            self._width = max(self._width, len(line))
            _write("\r" + line.ljust(self._width))
        else:
            _write(line + "\n")


def _write(text: str) -> None:
    # A closed pipe or a lost terminal must not end a long run.
    with suppress(OSError, ValueError):
        if sys.stderr is not None:
            sys.stderr.write(text)
            sys.stderr.flush()
