"""A limit on how many atoms may join one cell of the pattern at once.

A row far from the atoms that it serves, such as an outlier's, is about as dear to all of them. Once its
potential has overshot a little, it is the cheapest row for thousands. Their arcs would make that potential
so stiff that it could not come back, and the error would spread from round to round.
"""

from __future__ import annotations

import numpy as np

from streambary.kernels.arcs import Columns
from streambary.methods.rounding.answers import atoms_of

# A cell is flooded if it draws over FLOOD times the arcs that it has. It counts with SPARE_ARCS more, so
# that a new row can gain some. Where free rows are sparse, as in a tail, one rightly draws dozens, and the
# potentials of atoms that are refused run away.
FLOOD, SPARE_ARCS = 16, 3


def refused(
    first: np.ndarray, rows: np.ndarray, gains: np.ndarray, old: Columns, moved: np.ndarray
) -> np.ndarray:
    """Which of the arcs from each atom to its `rows` to leave out. Only those with positive `gains` count.

    A flooded row may be all that its atoms have, so it admits as many as would not flood it, by their gains.
    `first` is the first cell of each atom's measure. `moved` takes the `old` arcs' rows to the new, or -1.
    """
    found, (atom, rank) = np.zeros(rows.shape, bool), np.nonzero((gains > 0) & (rows >= 0))
    cell = first[atom] + rows[atom, rank]
    drawn = np.bincount(cell)
    if drawn.max(initial=0) <= FLOOD * SPARE_ARCS:
        return found
    row = moved[old.row]
    had = np.bincount((first[atoms_of(old.ptr)] + row)[row >= 0], minlength=len(drawn))
    room = FLOOD * (had[cell] + SPARE_ARCS)
    late = np.flatnonzero(drawn[cell] > room)
    late = late[np.lexsort((-gains[atom[late], rank[late]], cell[late]))]
    ahead = np.arange(len(late)) - np.searchsorted(cell[late], cell[late])
    late = late[ahead >= room[late]]
    found[atom[late], rank[late]] = True
    return found
