"""A tally of the solver's work. Unlike time, it is the same from run to run, so a test can hold it."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

# The arcs that are visited in steps, in searches for the cheapest ones, and in making plans feasible.
STEPS, PRICING, REPAIR = "steps", "pricing", "repair"
# The linear programs that a library solves, transport problems among them, and the arcs that they have.
LPS, LP_ARCS = "lps", "lp_arcs"

_tallies: dict[int, Counter[str]] = {}
_lock = threading.Lock()


def add(kind: str, amount: float) -> None:
    if _tallies:
        with _lock:
            for tally in _tallies.values():
                tally[kind] += int(amount)


def add_lp(arcs: int) -> None:
    add(LPS, 1)
    add(LP_ARCS, arcs)


@contextmanager
def counted() -> Iterator[Counter[str]]:
    """The work of all this process's threads within the block."""
    tally: Counter[str] = Counter()
    with _lock:
        _tallies[id(tally)] = tally
    try:
        yield tally
    finally:
        with _lock:
            del _tallies[id(tally)]
