"""The store of one run: its problem, its checkpoints and its result."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from streambary.errors import StoreError
from streambary.store import layout, marker
from streambary.store.arrays import Damage, group_keys
from streambary.store.backend import Backend, Url, open_backend
from streambary.store.blocks import BlockStore, DamagedBlock, Stored, block_key, check_block
from streambary.store.documents import Document, blocks_in, read_document, seal
from streambary.store.generations import Generations
from streambary.store.layout import BLOCKS, CHECKPOINTS, PROBLEM, WRITER, metadata_key
from streambary.store.metadata import EMPTY_GROUP, METADATA
from streambary.store.published import Variables, publish
from streambary.store.verification import verify

# How often a reader starts again when the writer cleans up under it.
_ATTEMPTS = 100


class RunStore:
    """Open one with `RunStore.reader(url)` or `with RunStore.writer(url)`."""

    def __init__(self, backend: Backend) -> None:
        self.url = backend.url
        self.blocks = BlockStore(backend)
        self._backend = backend
        self._generations = Generations(backend)
        self._writable = False
        self._damaged: set[str] = set()
        self._protected: set[str] | None = None

    @classmethod
    def reader(cls, url: Url) -> RunStore:
        """A read-only view, which may be used while a run writes."""
        backend = open_backend(url)
        layout.require_store(backend)
        return cls(backend)

    @classmethod
    @contextmanager
    def writer(cls, url: Url, *, create: bool = True) -> Iterator[RunStore]:
        """Be the store's only writer. With `create`, a missing or half-created store is started afresh."""
        backend = open_backend(url)
        if not create:
            layout.require_store(backend)
        elif not marker.is_marked(backend):
            layout.mark(backend)
        backend.make_folder(WRITER)
        with backend.claim(metadata_key(WRITER), EMPTY_GROUP):
            store = cls(backend)
            store._writable = True
            try:
                layout.ensure_group(backend, BLOCKS)
                backend.make_folder(CHECKPOINTS)
                if not layout.is_created(backend):
                    store._start_afresh()
                yield store
            finally:
                store._writable = False

    @property
    def problem(self) -> Document | None:
        """The document given to `create`; None until then."""
        if not layout.is_created(self._backend):
            return None
        try:
            return read_document(self._backend, PROBLEM)
        except Damage as damage:
            raise Damage(
                f"The problem in the store at {self.url} is damaged: {damage}. "
                "Restore the store from a copy, or start again in a new folder."
            ) from None

    def create(self, document: Document) -> None:
        """Record the problem, once, atomically and durably."""
        self._require_claim()
        if layout.is_created(self._backend):
            raise StoreError(f"The store at {self.url} already has a problem. Resume it, or choose another.")
        data = seal(document)
        self._sync_blocks(document)
        self._protected = None
        with self._backend.removed_on_failure(PROBLEM):
            self._backend.make_folder(PROBLEM)
            self._backend.sync([""])
            self._backend.put_atomic(metadata_key(PROBLEM), data)

    def commit(self, document: Document) -> None:
        """Make the document the newest generation, keep the one before, and delete the rest."""
        self._require_claim()
        if not layout.is_created(self._backend):
            raise StoreError(f"The store at {self.url} has no problem yet. Call create before commit.")
        generations = self._generations
        old = {name: generations.block_names(name) for name in generations.kept()[0]}
        before = [name for name in old if old[name] is not None and name not in self._damaged][:1]
        self._sync_blocks(document)
        self._protected = None
        generations.add(document, before)
        unneeded: set[str] = set()
        for name in old.keys() - before:
            generations.remove(name)
            unneeded |= old[name] or set()
        for name in unneeded - self._protected_names():
            self._backend.remove(block_key(name))

    def latest(self, check: bool = True) -> Document | None:
        """The newest intact generation; None before the first commit. `check` also reads all its blocks."""
        intact: set[Stored] = set()
        for _ in range(_ATTEMPTS):
            names, damage = self._generations.kept()
            faults = [str(damage)] if damage else []
            for name in names:
                if name in self._damaged:
                    faults.append(f"generation {name} failed an earlier check")
                    continue
                try:
                    document = self._generations.read(name)
                    for stored in blocks_in(document) if check else ():
                        if stored not in intact:
                            check_block(self._backend, stored)
                            intact.add(stored)
                except Damage as fault:
                    if name not in self._generations.kept()[0]:
                        break  # The writer has cleaned it up.
                    if self._writable:
                        self._damaged.add(name)
                    faults.append(str(fault))
                    continue
                if faults:
                    warnings.warn(
                        f"The store at {self.url} is damaged: {'; '.join(faults)}. "
                        f"Falling back to the newest intact checkpoint, generation {name}.",
                        stacklevel=2,
                    )
                return document
            else:
                if not faults:
                    return None
                raise Damage(
                    f"The store at {self.url} is damaged and has no intact checkpoint: {'; '.join(faults)}. "
                    "Restore it from a copy, or start again in a new folder."
                )
        raise StoreError(
            f"The run at {self.url} replaces its checkpoints faster than they can be read. "
            "Try again when it has ended, or let it checkpoint less often."
        )

    def discard(self, stored: Stored) -> None:
        """Delete a block, unless the problem or a kept generation names it."""
        self._require_claim()
        if stored.name not in self._protected_names():
            self.blocks.delete(stored)

    def sweep(self, live: Iterable[Stored] = ()) -> None:
        """Delete partial output and all that nothing kept or `live` names. No task may be writing."""
        self._require_claim()
        backend = self._backend
        needed = self._protected_names() | {stored.name for stored in live} | {METADATA}
        for name in set(self._generations.present()) - set(self._generations.kept()[0]):
            self._generations.remove(name)
        for name in set(backend.children(BLOCKS)) - needed:
            backend.remove(block_key(name))
        for folder in ("", f"{PROBLEM}/", f"{CHECKPOINTS}/"):
            for name in backend.children(folder):
                if name.endswith(".partial"):
                    backend.remove(folder + name)

    def publish(self, arrays: Variables, attrs: Mapping[str, Any]) -> None:
        """Replace the `result` group with these `name: (dims, array)` variables."""
        self._require_claim()
        publish(self._backend, arrays, attrs)

    def writer_active(self) -> bool:
        return self._writable or self._backend.is_claimed(metadata_key(WRITER))

    def verify(self) -> list[str]:
        """Read all that the store keeps, and describe each piece of damage. A dead run's litter is none."""
        return verify(self._backend)

    def _start_afresh(self) -> None:
        # The pointer exists before the problem does, so that a missing pointer always means damage.
        self._generations.point_to([])
        self._backend.remove(PROBLEM)
        self.sweep()

    def _protected_names(self) -> set[str]:
        """The blocks of the problem and of the kept generations, which are also the ones known as synced."""
        if self._protected is None:
            names = {stored.name for stored in blocks_in(self.problem)}
            for generation in self._generations.kept()[0]:
                names |= self._generations.block_names(generation) or set()
            self._protected = names
        return self._protected

    def _sync_blocks(self, document: Document) -> None:
        keys: list[str] = []
        for stored in set(blocks_in(document)):
            if stored.name in self._protected_names():
                continue
            if not self._backend.exists(block_key(stored.name)):
                raise DamagedBlock(
                    f"Block {stored.name} is not in the store at {self.url}: it was deleted, or written "
                    "elsewhere. Check that all workers see this folder, then run again."
                )
            keys += group_keys(block_key(stored.name), stored.fields)
        if keys:
            self._backend.sync([*keys, BLOCKS])

    def _require_claim(self) -> None:
        if not self._writable:
            raise StoreError(f"The store at {self.url} is open read-only. Change it inside RunStore.writer.")
