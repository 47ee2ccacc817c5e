"""How tiles name each other's rows and atoms, read them, and write to each other.

An *id* is a tile's number and a place in it. A tile numbers the rows that it sees with its own first. The
others are its *ghosts*. In a tile's arrays, the last axis runs over the rows or atoms, but for `points`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from streambary.engine.executor import Context
from streambary.kernels import flow
from streambary.store.refs import Arrays, Ref

PLACE_BITS = 32
NO_GHOSTS = np.zeros(0, np.int64)
# A letter of up to this many bytes passes through the driver, which is quicker than asking for it.
SHORT_LETTER = 100_000

Outbox = dict[int, Ref]


def ids_of(tile: int | np.ndarray, places: int | np.ndarray) -> np.ndarray:
    return (np.asarray(tile, np.int64) << PLACE_BITS) + places


def tiles_of(ids: np.ndarray) -> np.ndarray:
    return (ids >> PLACE_BITS).astype(np.int32)


def places_of(ids: np.ndarray) -> np.ndarray:
    return (ids & (1 << PLACE_BITS) - 1).astype(np.int32)


def seen_ids(index: int, size: int, ghosts: np.ndarray) -> np.ndarray:
    """Of all the rows that a tile with `size` of its own sees."""
    return np.concatenate([ids_of(index, np.arange(size)), ghosts])


def numbered(index: int, size: int, ghosts: np.ndarray, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ghosts, with those among `ids` that are new at the end, and the tile's number for each id."""
    found, foreign = places_of(ids), np.flatnonzero(tiles_of(ids) != index)
    ghosts = np.concatenate([ghosts, np.setdiff1d(ids[foreign], ghosts)])
    order = np.argsort(ghosts)
    found[foreign] = size + order[np.searchsorted(ghosts, ids[foreign], sorter=order)]
    return ghosts, found


def groups(tiles: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each tile that occurs, and where."""
    starts, order = flow.group(tiles, int(tiles.max(initial=0)) + 1)
    for tile in np.flatnonzero(np.diff(starts)).tolist():
        yield tile, order[starts[tile] : starts[tile + 1]]


def taken(arrays: Arrays, places: np.ndarray, names: Sequence[str] | None = None) -> Arrays:
    """From those of the named arrays that there are, or from all."""
    return {name: arrays[name].take(places, _axis(name)) for name in names or arrays if name in arrays}


def joined(parts: Sequence[Arrays]) -> Arrays:
    return {name: np.concatenate([part[name] for part in parts], _axis(name)) for name in parts[0]}


def _axis(name: str) -> int:
    return 0 if name == "points" else -1


def with_ghosts(blocks: Sequence[Ref], index: int, ghosts: np.ndarray, *names: str) -> Arrays:
    """The named arrays over all the rows that a tile sees, from each tile's block."""
    own = {name: array for name, array in blocks[index].only(*names).load().items() if name in names}
    if not len(ghosts):
        return own
    asked = list(groups(tiles_of(ghosts)))
    replies = joined(
        [blocks[tile].only(*names).ask(taken, places_of(ghosts[at]), names) for tile, at in asked]
    )
    return joined([own, taken(replies, np.argsort(np.concatenate([at for _, at in asked])))])


def letter(context: Context, arrays: Arrays) -> Ref:
    ref = Ref(arrays)
    return ref if ref.nbytes <= SHORT_LETTER else context.put(**arrays)


def posted(context: Context, to: np.ndarray, **arrays: np.ndarray) -> Outbox:
    """Entry i of the arrays goes to the id to[i]. A letter also has the `place` there."""
    arrays["place"] = places_of(to)
    return {tile: letter(context, taken(arrays, own)) for tile, own in groups(tiles_of(to))}


def delivered(outboxes: Sequence[Outbox], count: int | None = None) -> list[list[Ref]]:
    """Each tile's letters, in the order of their senders."""
    inboxes: list[list[Ref]] = [[] for _ in range(count or len(outboxes))]
    for outbox in outboxes:
        for tile, ref in outbox.items():
            inboxes[tile].append(ref)
    return inboxes


def shares_posted(context: Context, index: int, ghosts: np.ndarray, **sums: np.ndarray) -> Outbox:
    """A tile's shares of sums over all the rows that it sees, each for the row's owner."""
    size = next(iter(sums.values())).shape[-1] - len(ghosts)
    own = context.put(**{name: array[..., :size] for name, array in sums.items()})
    return {index: own} | posted(context, ghosts, **{name: array[..., size:] for name, array in sums.items()})


def shares_added(letters: Sequence[Ref]) -> Arrays:
    """The whole sums over a tile's own rows."""
    shares = [ref.load() for ref in letters]
    sums = {name: array.copy() for name, array in next(own for own in shares if "place" not in own).items()}
    for share in shares:
        for name in sums if "place" in share else ():
            sums[name][..., share["place"]] += share[name]
    return sums
