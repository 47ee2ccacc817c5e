"""The executor that sends each fold to the workers as one graph, and watches them meanwhile."""

from __future__ import annotations

import contextlib
import itertools
import threading
import time
import uuid
import warnings
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, wait
from functools import partial
from typing import Any, NoReturn

import dask
import distributed
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task, TaskRef

from streambary import attempt
from streambary.engine import memory
from streambary.engine.cluster import keeper, tasks
from streambary.engine.cluster.image import Image
from streambary.engine.cluster.parcels import Handle, Held, Parcel
from streambary.engine.cluster.roster import GONE, LOOK, Member, Roster
from streambary.engine.exchanges import Pool
from streambary.engine.executor import Cancelled, Executor, Kept
from streambary.engine.folds import Share, Sums
from streambary.engine.lockstep import Stepper
from streambary.engine.threads import in_background
from streambary.errors import InputError, ResourceError, StoreError
from streambary.problem.problem import Problem
from streambary.store import BlockStore, Stored
from streambary.store.refs import Arrays, BlocksLost, Ref
from streambary.units import format_bytes, parse_seconds

# A round trip to the workers takes about this many seconds, so shorter folds gain nothing from spreading.
SHORT_FOLD = 0.03
# Larger arguments reach the workers through the store, and not through the scheduler. The second
# limit is for the items of a fold together, and keeps a graph under the 10 MB at which Dask warns.
LARGE_ARGUMENT, LARGE_ITEMS = 1_000_000, 4_000_000
# A step over fewer bytes than this takes a worker under 3 ms, about as long as an exchange of sums.
SPREAD_BYTES = 12_000_000
# Dask pauses a worker at this share of its memory limit.
PAUSE_SHARE = 0.8
# A task adds up the sums of so many others. Fewer would make more tasks, and more would crowd one worker.
BRANCHES = 4
# Seconds after which a wait looks at the workers again. The second is for results, which end it at once.
POLL, RESULT_POLL = 0.05, 0.2
# A run that has to stop gives up on a worker after so many seconds of silence, which is several heartbeats.
HURRIED_PATIENCE = 3.0
GROUPS = ("streambary-block", "streambary-sum")


class _MemberLost(Exception):
    """A worker has left a graph whose blocks are all still to be had."""


class _Graph:
    """Tasks, each for one member of the `team`. The results of the tasks `wanted` go to the driver."""

    def __init__(self, number: int, team: list[Member]) -> None:
        self.number, self.team, self._name = number, team, uuid.uuid4().hex
        self.tasks: dict[Any, Task] = {}
        self.places: dict[Any, Member] = {}
        self.wanted: list[Any] = []

    def add(self, member: Member, group: str, function: Callable[..., Any], *needed: Any) -> Any:
        key = group, self._name, len(self.tasks)
        self.tasks[key], self.places[key] = Task(key, function, *map(TaskRef, needed)), member
        return key

    def cuts(self, count: int) -> list[tuple[Member, int, int]]:
        """Each worker's run of `count` blocks, in proportion to its threads, and the same each time."""
        team = self.team[:count]
        threads = np.cumsum([0, *(member.threads for member in team)])
        edges = (np.arange(len(threads)) + (count - len(team)) * threads // threads[-1]).tolist()
        return list(zip(team, edges, edges[1:], strict=False))

    def layers(self) -> HighLevelGraph:
        workers = {key: [member.worker] for key, member in self.places.items()}
        layer = MaterializedLayer(self.tasks, annotations={"workers": workers.get})
        return HighLevelGraph({"streambary": layer}, {"streambary": set()})


class _Remote(Held):
    """The driver reads a worker's block through the store."""

    def __init__(self, handle: Handle, cluster: Cluster) -> None:
        super().__init__(handle, cluster.home())
        self._cluster = weakref.ref(cluster)

    def load(self, empty: Callable[..., np.ndarray] = np.empty) -> Arrays:
        assert self.home
        self.save(self.home)
        return super().load(empty)

    def save(self, home: BlockStore) -> Stored:
        if not self.stored and (cluster := self._cluster()):
            cluster.secure([self], cluster.cancelled.is_set)
        if not self.stored:
            raise BlocksLost
        return self.stored


class Cluster(Executor):
    """Blocks stay on the workers that make them, or else go to the store. Only sums and handles come back.

    Once a worker has gone with some, all later ones go to the store, so that a cluster which keeps losing
    workers still gets on.
    """

    def __init__(
        self,
        problem: Problem,
        home: BlockStore,
        cap: int | None,
        client: distributed.Client,
        interrupt: Callable[[], None],
    ) -> None:
        super().__init__(problem, lambda: home, cap or memory.memory_cap(None), 1)
        self.client, self.interrupt, self.wrote = client, interrupt, True
        self.patience = parse_seconds(dask.config.get("streambary.worker-timeout", "30s"))
        self._roster, self._given_cap = Roster(client, home), cap
        self._image: Image | None = None
        self._needs = memory.Needs(0, 0, 0)
        self._holds = self._workers_meet = True
        self._graphs = itertools.count()
        self._has_begun = self._is_preparing = False
        # By keeper, one handle for each block, so that the driver knows which ones it has let go.
        self._handles: dict[str, weakref.WeakValueDictionary[keeper.Key, Held]] = defaultdict(
            weakref.WeakValueDictionary
        )
        self._handling = threading.Lock()
        # The scheduler keeps a record of every group of tasks it has seen, so ours are kept alive and reused.
        # They also make an adaptive cluster start its first worker.
        self._anchors = [client.submit(int, key=(group, uuid.uuid4().hex)) for group in GROUPS]

    @property
    def holds_elsewhere(self) -> bool:
        return True

    @property
    def machines(self) -> int:
        return max(len(self._roster.members), 1)

    def expect(self, needs: memory.Needs) -> None:
        super().expect(needs)
        self._needs = needs

    def put(self, **arrays: np.ndarray) -> Ref:
        ref = Ref(arrays)
        if ref.nbytes > LARGE_ARGUMENT:
            ref.evict(self.home())
        return ref

    def hold(self, refs: Sequence[Ref], spare: int = 2) -> None:
        """The driver has no use for the blocks."""

    def secure(self, refs: Iterable[Ref], is_hurried: Callable[[], bool]) -> None:
        unsaved: dict[str, dict[keeper.Key, Held]] = {}
        for ref in refs:
            if isinstance(ref, Held) and not ref.stored:
                unsaved.setdefault(ref.keeper, {})[ref.key] = ref

        def keepers() -> dict[str, Member]:
            patience = min(self.patience, HURRIED_PATIENCE) if (hurried := is_hurried()) else self.patience
            found = {m.keeper.name: m for m in self._roster.responsive(patience, hurried) if m.has_keeper}
            return found if unsaved.keys() <= found.keys() else self._lost()

        members = keepers()
        writes = {
            name: self._roster.call(members[name], keeper.write, name, list(own))
            for name, own in unsaved.items()
        }
        while wait(writes.values(), POLL).not_done:
            keepers()
        try:
            for name, written in writes.items():
                for ref, stored in zip(unsaved[name].values(), written.result(), strict=True):
                    ref.stored = stored
        except (*GONE, BlocksLost):
            self._lost()

    def apart(self, task: Callable[..., Kept], items: Sequence[Any]) -> list[Kept]:
        """What the tasks keep is for the driver, so it goes straight to the store."""
        self._is_preparing = True
        try:
            return self.map(task, items)
        finally:
            self._is_preparing = False

    def _fold(
        self, task: Callable[..., Any], items: Sequence[Any], shared: tuple[Any, ...], has_sums: bool
    ) -> tuple[list[Any], Sums]:
        parcels = [common := Parcel.of((task, shared, has_sums), self.home(), LARGE_ARGUMENT)]

        def build(graph: _Graph) -> None:
            for member, first, stop in (cuts := graph.cuts(len(items))):
                share = Share(list(items[first:stop]), first, len(items))
                parcels.append(own := Parcel.of(share, self.home(), LARGE_ITEMS / len(cuts)))
                order = self._order(graph, member, common.keepers | own.keepers)
                graph.wanted.append(graph.add(member, GROUPS[0], partial(tasks.fold, order, common, own)))
            while has_sums and len(level := graph.wanted) > 1:
                groups = [level[i : i + BRANCHES] for i in range(0, len(level), BRANCHES)]
                merge = partial(tasks.merge, len(items))
                graph.wanted = [graph.add(graph.places[keys[0]], GROUPS[1], merge, *keys) for keys in groups]

        outcomes = self._computed(build)
        self.release([parcel.buffers for parcel in parcels if parcel.buffers])
        kept = [item for outcome in outcomes for parcel in outcome.kept for item in parcel.open(self._held)]
        return kept, outcomes[0].sums[0, len(items)].sums if has_sums else ()

    def lockstep(
        self,
        start: Callable[..., Stepper],
        items: Sequence[Any],
        value: Any,
        pool: Pool | None,
        steps: range,
        loads: Sequence[int],
    ) -> tuple[list[Any], Any]:
        if sum(loads) <= SPREAD_BYTES or len(items) == 1:
            return self.together(Executor.lockstep, 0.0, start, items, value, pool, steps, loads)
        common = Parcel.of((start, value, pool, steps), self.home(), LARGE_ARGUMENT)

        def build(graph: _Graph) -> None:
            cuts = graph.cuts(len(items))
            if not self._workers_meet:
                return
            # In a binomial tree, a worker reports to the one whose rank lacks its own lowest bit.
            parents = [rank & (rank - 1) for rank in range(1, len(cuts))]
            for rank, (member, first, stop) in enumerate(cuts):
                parent = cuts[parents[rank - 1]][0].keeper.name if rank else None
                place = tasks.Place(rank, parent, parents.count(rank))
                own = Parcel.of((Share(list(items[first:stop]), first, len(items)), loads[first:stop]))
                order = self._order(graph, member, own.keepers | {parent}, for_steps=True)
                work = partial(tasks.lockstep, order, place, common, own)
                graph.wanted.append(graph.add(member, GROUPS[0], work))

        found = []
        with contextlib.suppress(tasks.NoRoom):  # Each step then passes through the store.
            found = [parcel.open(self._held) for parcel in self._computed(build)]
        self.release([common.buffers] if common.buffers else [])
        if not found:
            return self._stepwise(start, items, value, pool, steps)
        return [item for own, _ in found for item in own], found[0][1]

    def together(self, task: Callable[..., Kept], seconds: float, *arguments: Any) -> Kept:
        if seconds > SHORT_FOLD:
            return task(self, *arguments)
        call = Parcel.of((task, arguments))

        def build(graph: _Graph) -> None:
            work = partial(tasks.together, self._order(graph, graph.team[0], call.keepers), call)
            graph.wanted.append(graph.add(graph.team[0], GROUPS[0], work))

        return self._computed(build)[0].open(self._held)

    def close(self) -> None:
        super().close()
        self._anchors.clear()
        self._roster.close()
        with contextlib.suppress(StoreError):  # A later sweep takes what stays.
            self.release(self.pinned())

    def pinned(self) -> list[Ref]:
        return [Ref(None, self._image.stored, self.home())] if self._image else []

    def _held(self, handle: Handle) -> Held:
        with self._handling:
            return self._handles[handle.keeper].setdefault(handle.key, _Remote(handle, self))

    def _live(self, name: str) -> list[Held]:
        """A keeper's blocks that the driver still has a use for."""
        with self._handling:
            return list(self._handles[name].values())

    def _allowed(self, member: Member) -> int:
        """The run's cap, or the share of its own limit at which Dask would pause this worker."""
        return min(self._given_cap or 1 << 62, int(PAUSE_SHARE * member.memory_limit) or 1 << 62)

    def _order(
        self, graph: _Graph, member: Member, others: frozenset[Any], for_steps: bool = False
    ) -> tasks.Order:
        name, allowed = member.keeper.name, self._allowed(member)
        return tasks.Order(
            graph=graph.number,
            keeper=name,
            threads=member.threads
            if for_steps
            else memory.threads_within(self._needs, allowed, member.threads),
            allowed=allowed,
            needs=self._needs,
            image=self._image,
            holds=self._holds and not self._is_preparing,
            live=frozenset(handle.key for handle in self._live(name)),
            others=[other.keeper for other in graph.team if other.keeper.name in others],
        )

    def _computed(self, build: Callable[[_Graph], None]) -> list[Any]:
        """The results of a graph, which is built again for the workers that are left if one goes."""
        while True:
            graph = _Graph(next(self._graphs), self._team())
            build(graph)
            with contextlib.suppress(_MemberLost):
                return self._results(graph) if graph.wanted else []

    def _results(self, graph: _Graph) -> list[Any]:
        futures = self.client.get(graph.layers(), graph.wanted, sync=False)
        try:
            return self._awaited(graph, in_background(self.client.gather, futures))
        except BaseException:
            for member in graph.team:
                self._roster.call(member, keeper.cancel, member.keeper.name, graph.number)
            raise
        finally:
            for future in futures:
                future.release()

    def _awaited(self, graph: _Graph, results: Future[list[Any]]) -> list[Any]:
        """Dask would wait for ever for a worker that is lost, frozen or paused."""
        while wait([results], RESULT_POLL).not_done:
            self._require(graph.team)
        try:
            return results.result()
        except distributed.KilledWorker:
            self._give_up("One task was running on several workers when they died; they may lack memory.")
        except (BlocksLost, Cancelled, *GONE) as error:
            # A task may notice a loss before the scheduler does.
            for _ in range(int(4 * LOOK / POLL)):
                self._require(graph.team)
                time.sleep(POLL)
            if not isinstance(error, BlocksLost):
                raise
            self._workers_meet = False
            self._lost()

    def _require(self, team: list[Member]) -> None:
        if not set(team) <= set(self._ready()):
            raise _MemberLost

    def _ready(self) -> list[Member]:
        """Raises if the step is no longer wanted, or a block is only on a worker that is not among these."""
        self.check()
        if self.client.status != "running":
            self._give_up("The Dask scheduler was lost.")
        ready = [m for m in self._roster.responsive(self.patience) if m.has_keeper and m.is_running]
        names = {member.keeper.name for member in ready}
        gone = [name for name in list(self._handles) if name not in names] if self._holds else []
        if any(not ref.stored for name in gone for ref in self._live(name)):
            self._lost()
        return ready

    def _team(self) -> list[Member]:
        """Wait for a worker, though for as long as it takes if other people's tasks keep all busy."""
        if not (self._image or self._is_preparing):
            with attempt.writing():
                self._image = Image.of(self.problem, self.home())
        self._roster.open()
        since = began = time.monotonic()
        while True:
            members, ready = self._roster.responsive(self.patience), self._ready()
            # Workers enlist side by side, and the first graph should not all go to the quickest.
            is_early = not self._has_begun and len(ready) < len(members) and time.monotonic() < began + LOOK
            if ready and not is_early and not any(member.is_probing for member in members):
                self._has_begun = True
                return self._large_enough(ready)
            if any(member.is_running for member in members):
                since = time.monotonic()
            elif time.monotonic() - since > self.patience:
                self._no_workers()
            time.sleep(POLL)

    def _large_enough(self, team: list[Member]) -> list[Member]:
        needed = memory.LIBRARIES + memory.MARGIN + self._needs.task
        for member in team:
            if 0 < (limit := int(PAUSE_SHARE * member.memory_limit)) < needed:
                raise ResourceError(
                    f"A task needs {format_bytes(needed)} of memory, and Dask pauses the worker "
                    f"{member.worker} at {format_bytes(limit)}. Start workers with a higher --memory-limit."
                )
        return team

    def _no_workers(self) -> NoReturn:
        if not self._has_begun:
            raise InputError(
                f"The Dask cluster has had no worker for {self.patience:g} s. Start some first, or raise "
                "DASK_STREAMBARY__WORKER_TIMEOUT."
            )
        self._give_up(
            f"No Dask worker has been ready for {self.patience:g} s; any that are left are silent, or have "
            "paused for memory."
        )

    def _lost(self) -> NoReturn:
        self._holds = False
        raise BlocksLost

    def _give_up(self, cause: str) -> NoReturn:
        warnings.warn(f"{cause} The run stops at its last complete step, and can be resumed.", stacklevel=1)
        self.lost = True
        self.interrupt()
        raise Cancelled
