"""The workers that a run can use now. Any call to a worker may hang, so each has a thread of its own."""

from __future__ import annotations

import contextlib
import pickle
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from dataclasses import dataclass, field
from typing import Any

import distributed
import numpy as np

from streambary import source, version
from streambary.engine.cluster import tasks
from streambary.engine.cluster.keeper import Address, Keeper
from streambary.engine.threads import in_background
from streambary.errors import InputError, StoreError
from streambary.store import BlockStore
from streambary.store.refs import Ref

# Seconds between two looks at the scheduler's list. Workers send their heartbeats no more often.
LOOK = 0.5
# What a call gives if its worker or the scheduler has gone.
GONE = (OSError, RuntimeError, CancelledError)


@dataclass(eq=False)
class Member:
    """One worker process, and what the scheduler last said of it.

    Its `heartbeat` was first seen at the moment `heard`. `enlisted` ends with the address of its keeper,
    which lives as long as the future `actor`. No sweep of the store may come while it `is_probing` that.
    """

    worker: str
    threads: int
    memory_limit: int
    is_probing: bool
    enlisted: Future[Address | None] = field(init=False)
    actor: distributed.Future | None = None
    is_running: bool = True
    heartbeat: float = 0.0
    heard: float = 0.0

    @property
    def keeper(self) -> Address:
        address = self.enlisted.result()
        assert address
        return address

    @property
    def has_keeper(self) -> bool:
        """Raises if the worker was found unfit."""
        return self.enlisted.done() and self.enlisted.result() is not None and not self.has_gone

    @property
    def has_gone(self) -> bool:
        """Another process may have taken its address."""
        if not self.enlisted.done() or self.enlisted.exception():
            return False
        return not (self.enlisted.result() and self.actor and self.actor.status == "finished")

    def dismiss(self) -> None:
        if self.actor:
            self.actor.release()


class Roster:
    def __init__(self, client: distributed.Client, home: BlockStore) -> None:
        self._client, self._home = client, home
        self._members: dict[str, Member] = {}
        self._looked = 0.0
        self._closed = threading.Event()

    @property
    def members(self) -> list[Member]:
        """In an order that stays the same, so that a worker gets the same blocks again."""
        return sorted(self._members.values(), key=lambda member: member.worker)

    def open(self) -> None:
        """From within a step. The workers that are there by now also try the store."""
        if not self._looked:
            self._look(probes_store=True)
            in_background(self._watch)

    def responsive(self, patience: float, until_now: bool = False) -> list[Member]:
        """Those that were heard within so many seconds of the last look, since the driver may pause too."""
        latest = time.monotonic() if until_now else self._looked
        connected = self._client.status == "running"
        return [member for member in self.members if connected and latest - member.heard <= patience]

    def call(self, member: Member, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """On a worker, outside its task slots."""
        return in_background(self._call, member, function, *arguments)

    def close(self) -> None:
        self._closed.set()
        for member in self.members:
            member.dismiss()

    def _call(self, member: Member, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._client.run(function, *arguments, workers=[member.worker])[member.worker]

    def _watch(self) -> None:
        while not self._closed.wait(LOOK):
            with contextlib.suppress(*GONE):
                self._look()

    def _look(self, probes_store: bool = False) -> None:
        listed, members = self._client.scheduler_info(n_workers=-1).get("workers", {}), {}
        now = time.monotonic()
        for worker, figures in listed.items():
            member = self._members.get(worker)
            if member is None or member.has_gone:
                member = Member(worker, figures["nthreads"], figures["memory_limit"] or 0, probes_store)
                member.enlisted = in_background(self._enlist, member)
            if figures["last_seen"] != member.heartbeat:
                member.heartbeat, member.heard = figures["last_seen"], now
            member.is_running = figures["status"] == "running"
            members[worker] = member
        for member in set(self._members.values()) - set(members.values()):
            member.dismiss()
        self._members, self._looked = members, now

    def _enlist(self, member: Member) -> Address | None:
        """None if the worker has gone meanwhile."""
        name = f"streambary-keeper-{uuid.uuid4().hex}"
        try:
            self._probe(member)
            member.actor = self._client.submit(
                Keeper, name, self._home, actor=True, key=name, workers=[member.worker]
            )
            if self._closed.is_set():
                member.dismiss()
            return Address(name, pickle.dumps(member.actor.result()))
        except (*GONE, distributed.KilledWorker):
            member.is_probing = False
            return None

    def _probe(self, member: Member) -> None:
        """The worker must run this very code, read a block of ours, and write one that we can read."""
        try:
            self._call(member, tasks.require_code, version.__version__, source.PACKAGE)
        except GONE:
            raise
        except Exception as error:
            raise InputError(
                f"The worker {member.worker} cannot serve this run: {error} "
                f"Install the driver's streambary {version.__version__} on every worker, and restart them."
            ) from None
        if member.is_probing:
            ours = Ref(None, self._home.write({"probe": np.arange(3)}), self._home)
            try:
                self._call(member, tasks.copied, ours).load()
            except StoreError:
                raise StoreError(
                    f"The worker {member.worker} cannot read and write the store at {self._home.url}. "
                    "Pass a `store` (--store) on a file system that all workers share, or on S3."
                ) from None
            member.is_probing = False
