"""Turn Ctrl-C and a scheduler's warnings into a request to stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class Request:
    """`signalled` says whether a signal asked for the stop."""

    stop: bool = False
    signalled: bool = False

    def on_signal(self, *_: object) -> None:
        self.stop = self.signalled = True


@contextmanager
def stop_requests(saving: bool) -> Iterator[Request]:
    """Only the main thread can catch signals. A run with nothing to save leaves SIGTERM alone."""
    request, before = Request(), {}
    names = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGBREAK") if saving else ("SIGINT",)
    if threading.current_thread() is threading.main_thread():
        for number in (getattr(signal, name) for name in names if hasattr(signal, name)):
            before[number] = signal.signal(number, request.on_signal)
    try:
        yield request
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
