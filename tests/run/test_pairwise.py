"""The order of sums is the same however the blocks are shared out."""

import itertools

from hypothesis import given
from hypothesis import strategies as st

from streambary.engine import pairwise
from streambary.engine.folds import Folded, Share, in_threads
from streambary.engine.threads import Threads


class Term(tuple):
    def __add__(self, other):
        return Term((self, other))


def by_levels(terms):
    while len(terms) > 1:
        terms = [sum(terms[i + 1 : i + 2], terms[i]) for i in range(0, len(terms), 2)]
    return terms[0]


@given(st.integers(1, 40), st.lists(st.integers(0, 40), max_size=4))
def test_any_division_among_workers_keeps_the_order_of_sums(count, inner):
    terms, stepped, folded, threads = [Term([i]) for i in range(count)], {}, {}, Threads()
    for first, stop in itertools.pairwise(sorted({0, count, *(cut % count for cut in inner)})):
        stepped = pairwise.joined(stepped | pairwise.subtree_sums(terms[first:stop], first, count), count)
        share = Share(terms[first:stop], first, count)
        folded |= in_threads(threads, 2, lambda term: Folded([term], (term,)), share)
    threads.stop()
    assert stepped == {(0, count): by_levels(terms)}
    assert pairwise.joined(folded, count) == {(0, count): Folded(terms, (by_levels(terms),))}
