"""Map a function over blocks, then reduce, as a Dask graph."""

from __future__ import annotations

import contextlib
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np

from streambary import attempt
from streambary.engine import memory, paging
from streambary.engine.context import Cancelled as Cancelled
from streambary.engine.context import Context as Context
from streambary.engine.exchanges import Joining, Pool, exchange_for
from streambary.engine.folds import Folded, Share, in_threads
from streambary.engine.folds import Sums as Sums
from streambary.engine.lockstep import Stepper, in_lockstep
from streambary.engine.pairwise import summed
from streambary.engine.threads import Threads
from streambary.problem.problem import Problem
from streambary.store import BlockStore, Stored
from streambary.store.refs import Arrays, Ref, refs_in

Kept = TypeVar("Kept")
View = Callable[[Problem], Problem]

# A step that reads less than this is over before a second thread has woken.
THREAD_BYTES = 1_500_000
# After tasks this large, the allocator's free pages are worth the faults of handing them back.
TRIM_BYTES = 100_000_000
# What an open block copies, as a share of what a step reads.
CHANGING_SHARE = 0.45


class Executor(Context):
    """Runs tasks in this process's threads. Blocks stay in memory while the cap allows."""

    def __init__(self, problem: Problem, home: Callable[[], BlockStore], cap: int, workers: int) -> None:
        self.problem, self.home, self.cap, self.workers = problem, home, cap, workers
        self.cancelled = threading.Event()
        self.wrote = self.lost = False
        self.require_disk: Callable[[memory.Needs], None] = lambda needs: None
        self._task = self._driver = 0
        self._threads = workers
        self._resident: weakref.WeakSet[Ref] = weakref.WeakSet()
        self._litter: list[Stored] = []
        self._seen = 0.0, 0
        self._pool = Threads()
        self._lock = threading.Lock()

    def expect(self, needs: memory.Needs) -> None:
        """Say what the coming tasks need, so that room is made for them."""
        memory.require_memory(memory.LIBRARIES + memory.MARGIN + needs.driver + needs.task, self.cap)
        self.require_disk(needs)
        self.reserve(needs)

    def reserve(self, needs: memory.Needs) -> None:
        self._task, self._driver = needs.task, needs.driver
        self._threads = memory.threads_within(needs, self.cap, self.workers)
        self._make_room()

    def has_room(self, size: int) -> bool:
        """Whether the driver may take this many more bytes, between folds."""
        return memory.resident() + memory.MARGIN + size <= self.cap

    def hold(self, refs: Sequence[Ref], spare: int = 2) -> None:
        """Keep stored blocks in memory, as far as there is room for `spare` times each."""
        for ref in refs:
            if ref.arrays is None and self._shortfall() + spare * ref.nbytes < 0:
                ref.arrays = ref.load()
                with self._lock:
                    self._resident.add(ref)

    def put(self, **arrays: np.ndarray) -> Ref:
        self.check()
        ref = Ref(arrays)
        if self._shortfall() > 0:
            self._evict(ref)
        else:
            with self._lock:
                self._resident.add(ref)
        return ref

    def check(self) -> None:
        if self.cancelled.is_set():
            raise Cancelled

    def map(self, task: Callable[..., Kept], items: Sequence[Any], *shared: Any) -> list[Kept]:
        """[task(context, item, *shared) for item in items]."""
        return self._fold(_keep_all, items, (task, *shared), has_sums=False)[0]

    def apart(self, task: Callable[..., Kept], items: Sequence[Any]) -> list[Kept]:
        """As `map`, for tasks that never read the problem, and so may help to prepare it."""
        return self.map(task, items)

    def fold(
        self, task: Callable[..., tuple[Kept, Sums]], items: Sequence[Any], *shared: Any, fan: int = 2
    ) -> tuple[list[Kept], Sums]:
        """Each task returns something to keep and a tuple of summands. Returns the list and the sums.

        The sums go up a binary tree in a fixed order, so they are the same on any executor. `fan` is there
        for programs that still pass it.
        """
        return self._fold(task, items, shared, has_sums=True)

    def _fold(
        self, task: Callable[..., Any], items: Sequence[Any], shared: tuple[Any, ...], has_sums: bool
    ) -> tuple[list[Any], Sums]:
        self.check()
        each = partial(leaf, self, task, shared)
        if len(items) == 1:
            found = [each(items[0])]
        else:
            self._make_room()
            if self.wrote:
                each = partial(memory.within, self.cap, self._driver + self._task, each)
            found = list(
                in_threads(self._pool, self._threads, each, Share(items, 0, len(items)), has_sums).values()
            )
            if self._task > TRIM_BYTES:
                memory.trim()
        return [item for folded in found for item in folded.kept], found[0].sums

    def lockstep(
        self,
        start: Callable[..., Stepper],
        items: Sequence[Any],
        value: Any,
        pool: Pool | None,
        steps: range,
        loads: Sequence[int],
    ) -> tuple[list[Any], Any]:
        """Steps that each need a sum over all items: value = pool(Σ start(context, item).step(value, k)).

        `loads` are the bytes that a step of each item reads. The items stay open from step to step, in memory
        or paged, and the threads meet at a barrier. The sums are those of a fold.

        Without a `pool`, each summand is an `Overlap`, and an item's next value is the totals of its own.
        """
        self.check()
        refs, needs = list(refs_in(items)), (self._task, self._driver)
        count = min(self._threads, len(items), 1 + sum(loads) // THREAD_BYTES)
        # Steps need only their own copies of what changes, and not the room of other tasks.
        self._task, self._driver = 0, int(CHANGING_SHARE * sum(loads))
        try:
            self._make_room(unread := sum(ref.nbytes for ref in refs if ref.arrays is None), refs)
            opened: Callable[[Any], Stepper] | None = partial(start, self)
            if len(items) == 1 or self._shortfall() + unread <= 0:
                self.hold(refs, 1)
            else:
                self._task, self._driver = paging.OPEN_ROOM * max(loads), 0
                self._make_room()
                opened, self.wrote = (
                    paging.opener(self, self.home(), start, items, lambda: self._excess() > 0),
                    True,
                )
            if opened:
                exchange = exchange_for(pool, 0, len(items))
                return in_lockstep(
                    self._pool, count, opened, items, value, exchange, steps, loads, self.check, not pool
                )
        finally:
            self._task, self._driver = needs
        return self._stepwise(start, items, value, pool, steps)

    def _stepwise(
        self, start: Callable[..., Stepper], items: Sequence[Any], value: Any, pool: Pool | None, steps: range
    ) -> tuple[list[Any], Any]:
        given, joining, values = items, Joining(), [value] * len(items)
        for k in steps:
            before = items
            if pool:
                items, (total,) = self.fold(_pooled_step, items, start, value, k)
                value = pool(total)
            else:
                found = self.map(_one_step, list(zip(items, values, strict=True)), start, k)
                items, values = [own for own, _ in found], joining([overlap for _, overlap in found])
            # A worker sends back copies of the handles, so blocks are told apart by their place in the store.
            needed = {ref.stored for ref in refs_in([given, items])}
            self.release([ref for ref in refs_in(before) if ref.stored not in needed])
        if not pool:
            return self.map(_closed, list(zip(items, values, strict=True)), start), None
        return list(items), value

    def viewing(self, view: View) -> Executor:
        """The same executor for the problem view(problem), such as a coarse level of it."""
        return cast(Executor, _Viewing(self, view))

    def together(self, task: Callable[..., Kept], seconds: float, *arguments: Any) -> Kept:
        """task(executor, *arguments), where each of its folds is about `seconds` of work in all.

        A cluster runs it on one worker if the folds are too short to spread.
        """
        return task(self, *arguments)

    def release(self, refs: Sequence[Ref]) -> None:
        """Delete blocks that were made and replaced within one step, which no checkpoint can name."""
        for ref in refs:
            if ref.stored and ref.home:
                ref.home.delete(ref.stored)

    @property
    def holds_elsewhere(self) -> bool:
        """Whether blocks may be in other processes' memory, and so be lost."""
        return False

    @property
    def machines(self) -> int:
        """How many processes share the work of a fold."""
        return 1

    def secure(self, refs: Iterable[Ref], is_hurried: Callable[[], bool]) -> None:
        """Bring blocks from other processes' memory to the store. Raises `BlocksLost`.

        In a hurry, a process that does not answer counts as lost much sooner.
        """

    def pinned(self) -> list[Ref]:
        """Its own blocks in the store, which a sweep must leave."""
        return []

    def close(self) -> None:
        self.cancelled.set()
        self._pool.stop()

    def _excess(self, resident: int | None = None) -> int:
        """The bytes by which the coming tasks would pass the cap. Negative if there is room."""
        return (
            (resident or memory.resident())
            + memory.MARGIN
            + self._driver
            + self._threads * self._task
            - self.cap
        )

    def _shortfall(self) -> int:
        """The same, after handing back free pages once only half a task's room is left.

        Running tasks have part of their room already, and sooner would only make them fault it in again.
        """
        # Asking the system costs more than a small step, and memory cannot grow by 100 MB in 5 ms.
        if self._excess(self._seen[1]) > -100_000_000 or time.monotonic() > self._seen[0] + 0.005:
            if self._excess() > (self._threads - 0.5) * self._task:
                memory.trim()
            self._seen = time.monotonic(), memory.resident()
        return self._excess(self._seen[1])

    def _evict(self, ref: Ref) -> None:
        """Blocks that are of no more use go first, so that the disk and its cache have only live ones."""
        with attempt.writing(), contextlib.suppress(IndexError):
            while True:
                self.home().delete(self._litter.pop())
        ref.evict(self.home(), self._litter)
        self.wrote = True

    def let_go(self) -> None:
        """After a run that did not fit: its blocks leave memory, so that there is room to use its result."""
        for ref in list(self._resident) if self.wrote else ():
            if ref.arrays is not None:
                ref.evict(self.home())
        memory.trim()

    def _make_room(self, more: int = 0, wanted: Sequence[Ref] = ()) -> None:
        """For the coming tasks and `more` bytes, at the expense of any blocks but those `wanted`."""
        if self._shortfall() + more > 0:
            memory.trim()
            self._seen = 0.0, 0
        short = self._shortfall() + more
        if short > 0:
            with self._lock:
                oldest = sorted(set(self._resident) - set(wanted), key=lambda ref: ref.used)
            for ref in oldest:
                if short > 0 and ref.arrays is not None:
                    self._evict(ref)
                    short -= ref.nbytes
            memory.trim()


class InTask(Executor):
    """For a small problem within a task: one thread, and all in memory."""

    def __init__(self, context: Context, problem: Problem) -> None:
        self._context, self.problem = context, problem

    def put(self, **arrays: np.ndarray) -> Ref:
        return Ref(arrays)

    def check(self) -> None:
        self._context.check()

    def _fold(
        self, task: Callable[..., Any], items: Sequence[Any], shared: tuple[Any, ...], has_sums: bool
    ) -> Any:
        found = summed(lambda i: leaf(self, task, shared, items[i]), (0, len(items)))
        return found.kept, found.sums

    def lockstep(
        self,
        start: Callable[..., Stepper],
        items: Sequence[Any],
        value: Any,
        pool: Pool | None,
        steps: range,
        loads: Sequence[int],
    ) -> Any:
        own, exchange = partial(start, self), exchange_for(pool, 0, len(items))
        return in_lockstep(Threads(), 1, own, items, value, exchange, steps, loads, self.check, not pool)

    def expect(self, needs: memory.Needs) -> None:
        """Room was made for the task as a whole."""


class _Viewed(Context):
    def __init__(self, context: Context, view: View) -> None:
        self._context, self._view, self.problem = context, view, view(context.problem)

    def put(self, **arrays: np.ndarray) -> Ref:
        return self._context.put(**arrays)

    def check(self) -> None:
        self._context.check()

    def load(self, ref: Ref) -> Arrays:
        return self._context.load(ref)

    def copy(self, ref: Ref) -> Arrays:
        return self._context.copy(ref)

    def zeros(self, length: int, dtype: type) -> np.ndarray:
        return self._context.zeros(length, dtype)


class _Viewing(_Viewed):
    """Tasks get a context that shows the viewed problem."""

    _context: Executor
    map, fold, viewing = Executor.map, Executor.fold, Executor.viewing

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def _fold(
        self, task: Callable[..., Any], items: Sequence[Any], shared: tuple[Any, ...], has_sums: bool
    ) -> Any:
        return self._context._fold(partial(_viewed, self._view, task), items, shared, has_sums)

    def lockstep(self, start: Callable[..., Stepper], *rest: Any) -> Any:
        return self._context.lockstep(partial(_viewed, self._view, start), *rest)

    def together(self, task: Callable[..., Kept], seconds: float, *arguments: Any) -> Kept:
        return self._context.together(partial(_viewed_run, self._view, task), seconds, *arguments)


def _viewed_run(view: View, task: Callable[..., Kept], run: Executor, *arguments: Any) -> Kept:
    return task(run.viewing(view), *arguments)


def _viewed(view: View, task: Callable[..., Kept], context: Context, *arguments: Any) -> Kept:
    return task(_Viewed(context, view), *arguments)


def _one_step(
    context: Context, item: tuple[Any, Any], start: Callable[..., Stepper], k: int
) -> tuple[Any, Any]:
    """Of a block with its value. Returns the block and its summand."""
    stepper = start(context, item[0])
    summand = stepper.step(item[1], k)
    return stepper.close(), summand


def _pooled_step(
    context: Context, block: Any, start: Callable[..., Stepper], value: Any, k: int
) -> tuple[Any, Sums]:
    block, summand = _one_step(context, (block, value), start, k)
    return block, (summand,)


def _closed(context: Context, item: tuple[Any, Any], start: Callable[..., Stepper]) -> Any:
    return start(context, item[0]).close(item[1])


def _keep_all(context: Context, item: Any, task: Callable[..., Any], *shared: Any) -> tuple[Any, Sums]:
    return task(context, item, *shared), ()


def leaf(
    context: Context, task: Callable[..., tuple[Any, Sums]], shared: tuple[Any, ...], item: Any
) -> Folded:
    context.check()
    kept, sums = task(context, item, *shared)
    return Folded([kept], tuple(sums))
