"""The tasks that run on workers. A graph has one for each worker, which uses all the threads that fit."""

from __future__ import annotations

import functools
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import InvalidStateError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

import distributed
import numpy as np

from streambary import paged, source, version
from streambary.engine import memory, paging, pairwise
from streambary.engine.cluster.image import Image
from streambary.engine.cluster.keeper import Address, Key, Shelf
from streambary.engine.cluster.parcels import Handle, Held, Parcel
from streambary.engine.exchanges import Joining, Pooling, exchange_for
from streambary.engine.executor import CHANGING_SHARE, Context, Executor, leaf
from streambary.engine.folds import Folded, Share, in_threads
from streambary.engine.lockstep import in_lockstep
from streambary.engine.pairwise import Subtree
from streambary.engine.threads import Threads
from streambary.errors import InputError
from streambary.problem.problem import Problem
from streambary.store.refs import Arrays, Ref, mapped_refs, refs_in

# Beside the blocks that it holds, a worker leaves room for one in this many of a state's, for steps.
ROOM_PARTS = 8


class NoRoom(Exception):
    """A worker can keep its blocks open neither in memory nor in its temporary folder."""


@dataclass(frozen=True)
class Order:
    """What a worker is told with each task of the graph with this number.

    It may use `threads` and the memory `allowed`. Of the blocks that its `keeper` has, it is to keep the
    `live` ones, and new ones if it `holds`. `others` are the keepers that it may have to ask.
    There is no `image` of the problem while that is being prepared.
    """

    graph: int
    keeper: str
    threads: int
    allowed: int
    needs: memory.Needs
    image: Image | None
    holds: bool
    live: frozenset[Key]
    others: list[Address]


class Outcome(NamedTuple):
    """What some neighbouring workers have kept, and their sums as far as those can be added up."""

    kept: list[Parcel]
    sums: dict[Subtree, Folded]


class Place(NamedTuple):
    """In the tree up which the sums of a step go: a worker's rank, and the keeper that it reports to."""

    rank: int
    parent: str | None
    children: int


class OnWorker(Context):
    def __init__(self, order: Order) -> None:
        self.order, self.shelf = order, Shelf.named(order.keeper)
        self.check()
        self.shelf.keep(order.graph, order.live)
        self.shelf.meet(order.others)

    @property
    def problem(self) -> Problem:  # type: ignore[override]
        assert self.order.image
        return self.shelf.problem(self.order.image)

    def put(self, **arrays: np.ndarray) -> Ref:
        """In this worker's memory while that leaves room for its tasks."""
        order, shelf = self.order, self.shelf
        self.check()
        room = order.threads * order.needs.task + order.needs.state // ROOM_PARTS
        if not order.holds or self.is_short(room):
            return Ref(None, shelf.home.write(arrays), shelf.home)
        size = sum(array.nbytes for array in arrays.values())
        return self.held(Handle(shelf.name, shelf.hold(order.graph, arrays), size, None))

    def is_short(self, room: int) -> bool:
        """Of so many more bytes."""
        if memory.resident() + memory.MARGIN + room > self.order.allowed:
            paged.release()
        return memory.resident() + memory.MARGIN + room > self.order.allowed

    def check(self) -> None:
        self.shelf.check(self.order.graph)

    def held(self, handle: Handle) -> Held:
        return _Shelved(handle, self)


class _Shelved(Held):
    def __init__(self, handle: Handle, context: OnWorker) -> None:
        super().__init__(handle, context.shelf.home)
        self._shelf, self._graph = context.shelf, context.order.graph

    def load(self, empty: Callable[..., np.ndarray] = np.empty) -> Arrays:
        is_here = self.keeper == self._shelf.name and self.key in self._shelf.blocks
        return super().load(empty) if self.stored and not is_here else dict(self.ask(dict))

    def ask(self, question: Callable[..., Any], *arguments: Any) -> Any:
        shelf = self._shelf
        if self.keeper == shelf.name and (arrays := shelf.blocks.get(self.key)) is not None:
            return question(arrays, *arguments)
        if self.arrays is not None or self.stored:
            return question(super().load(), *arguments)
        return shelf.ask(self._graph, self.keeper, "answer", self.key, pickle.dumps((question, arguments), 5))

    def evict(self, home: Any, litter: Any = None) -> None:
        """Its keeper still has it."""
        self.arrays = None


@contextmanager
def _threads() -> Iterator[Threads]:
    threads = Threads()
    try:
        yield threads
    finally:
        threads.stop()


def fold(order: Order, common: Parcel, own: Parcel) -> Outcome:
    context = OnWorker(order)
    task, shared, has_sums = common.open(context.held)
    share: Share = own.open(context.held)
    each = functools.partial(memory.within, order.allowed, order.needs.task, leaf, context, task, shared)
    with _threads() as threads:
        found = in_threads(threads, order.threads, each, share, has_sums)
    kept = Parcel.of([item for folded in found.values() for item in folded.kept])
    return Outcome(
        [kept], {subtree: Folded([], folded.sums) for subtree, folded in found.items() if has_sums}
    )


def merge(total: int, *outcomes: Outcome) -> Outcome:
    sums = {subtree: folded for outcome in outcomes for subtree, folded in outcome.sums.items()}
    return Outcome([parcel for outcome in outcomes for parcel in outcome.kept], pairwise.joined(sums, total))


def together(order: Order, call: Parcel) -> Parcel:
    """Many short folds in one task, with the blocks between them in memory as far as they fit."""
    context = OnWorker(order)
    task, arguments = call.open(context.held)

    def handed_over(ref: Ref) -> Ref:
        return ref if ref.stored or isinstance(ref, Held) else context.put(**ref.load())

    local = Executor(context.problem, lambda: context.shelf.home, order.allowed, 1)
    local.check = context.check  # type: ignore[method-assign]
    try:
        local.reserve(order.needs)
        local.hold(list(refs_in(arguments)))
        return Parcel.of(mapped_refs(task(local, *arguments), functools.cache(handed_over)))
    finally:
        local.close()


def lockstep(order: Order, place: Place, common: Parcel, own: Parcel) -> Parcel:
    """One worker's blocks after the steps, and from the first worker the last value."""
    # It will wait for the other workers, whose tasks may be queued behind those of another run.
    distributed.secede()
    context = OnWorker(order)
    start, value, pool, steps = common.open(context.held)
    share, loads = own.open(context.held)
    count, opened = min(order.threads, len(loads)), None
    stored = sum(ref.nbytes for ref in refs_in(share.items) if ref.stored)
    if context.is_short(stored + int(CHANGING_SHARE * sum(loads))):
        is_short = functools.partial(context.is_short, paging.OPEN_ROOM * count * max(loads))
        opened = paging.opener(context, context.shelf.home, start, share.items, is_short)
        if opened is None:
            raise NoRoom
    opened = opened or functools.partial(start, context)
    exchange = functools.partial(_exchanged, context, place, exchange_for(pool, share.first, share.total))
    try:
        with _threads() as threads:
            items, value = in_lockstep(
                threads, count, opened, share.items, value, exchange, steps, loads, context.check, not pool
            )
    finally:
        context.shelf.forget_mail(order.graph)
    return Parcel.of((items, None if place.rank else value))


def _exchanged(
    context: OnWorker, place: Place, exchange: Pooling | Joining, summands: Sequence[Any]
) -> list[Any]:
    """The next step's values. Sums go up the tree of workers, and values come down as the replies."""
    shelf, graph = context.shelf, context.order.graph

    def above(sums: Any) -> Any:
        assert place.parent
        return shelf.ask(graph, place.parent, "report", graph, place.rank, pickle.dumps(sums, protocol=5))

    reports = sorted((shelf.receive(graph) for _ in range(place.children)), key=attrgetter("rank"))
    values = exchange(summands, [pickle.loads(own.sums) for own in reports], above if place.parent else None)
    for report, value in zip(reports, values[len(summands) :], strict=True):
        with suppress(InvalidStateError):  # The graph has just been cancelled.
            report.reply.set_result(pickle.dumps(value, protocol=5))
    return values[: len(summands)]


def require_code(release: str, code: str) -> None:
    if version.__version__ != release:
        raise InputError(f"A worker has streambary {version.__version__}, and the driver {release}.")
    if code != source.PACKAGE:
        raise InputError(
            f"A worker runs other code than the driver, though both call it streambary {release}."
        )


def copied(ref: Ref) -> Ref:
    assert ref.home
    return Ref(None, ref.home.write(ref.load()), ref.home)
