"""Sums between blocks in lockstep, however the blocks are shared among processes."""

from functools import partial

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streambary.engine.exchanges import Joining, Overlap


@given(st.integers(0, 10**6), st.integers(1, 9), st.integers(1, 3))
def test_overlaps_add_up_in_order_and_only_open_terms_travel(seed, count, lines):
    random = np.random.default_rng(seed)
    sees = random.random((count, 30)) < 0.3
    sees[:, 0] = True
    slots = [random.permutation(np.flatnonzero(own)) for own in sees]
    edges = np.unique([0, *random.integers(count, size=3), count]).tolist()
    processes, found = [Joining() for _ in edges[1:]], {}

    def exchanged(parts, rank, report=None):
        """Each process reports to the one before it."""
        first, stop = edges[rank : rank + 2]
        if report:
            assert len(report.values) == lines * sees[stop:, sees[:stop].any(axis=0)].sum()
        above = partial(exchanged, parts, rank - 1) if rank else None
        values = processes[rank](parts[first:stop], [report] if report else [], above)
        found.update(zip(range(first, stop), values, strict=False))
        return values[-1]

    for _ in range(2):
        terms = (random.normal(size=(count, lines, 30)) * sees[:, None]).astype(np.float32)
        parts = [
            Overlap(line[:, own].ravel(), np.array([own, sees.sum(axis=0)[own]]))
            for line, own in zip(terms, slots, strict=True)
        ]
        exchanged(parts, len(processes) - 1)
        for block, own in enumerate(slots):
            np.testing.assert_array_equal(found[block], sum(terms)[:, own].ravel())
