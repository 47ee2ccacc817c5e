"""Generations: one manifest for each checkpoint, and the pointer that says which are kept."""

from __future__ import annotations

import re
import uuid
from contextlib import suppress

from streambary.errors import StoreError
from streambary.store.arrays import Damage
from streambary.store.backend import Backend
from streambary.store.documents import Document, blocks_in, read_document, seal
from streambary.store.layout import CHECKPOINTS, metadata_key

_NAME = re.compile(r"\d{8,}-[0-9a-f]{32}")


class Generations:
    """Every list of generations here is newest first."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def present(self) -> list[str]:
        return sorted(filter(_NAME.fullmatch, self._backend.children(CHECKPOINTS)), key=_number, reverse=True)

    def kept(self) -> tuple[list[str], Damage | None]:
        """The generations that the pointer names; if it is damaged, all that are present, and the damage."""
        try:
            pointer = read_document(self._backend, CHECKPOINTS)
            if not isinstance(pointer, dict) or "generations" not in pointer:
                raise Damage(f"{metadata_key(CHECKPOINTS)} is not a pointer")
        except Damage as damage:
            # Safe, because a manifest is written only after its blocks are synced.
            return self.present(), damage
        return pointer["generations"], None

    def read(self, name: str) -> Document:
        manifest = read_document(self._backend, _key(name))
        if not isinstance(manifest, dict) or manifest.get("generation") != name:
            raise Damage(f"{metadata_key(_key(name))} is not this generation's manifest")
        return manifest["content"]

    def block_names(self, name: str) -> set[str] | None:
        """The blocks that a generation names; None if its manifest is damaged."""
        try:
            return {stored.name for stored in blocks_in(self.read(name))}
        except Damage:
            return None

    def add(self, document: Document, before: list[str]) -> None:
        """Write a manifest, then move the pointer to it and to the generations `before`."""
        number = max(map(_number, self.present() + self.kept()[0]), default=0) + 1
        name = f"{number:08d}-{uuid.uuid4().hex}"
        manifest = seal({"generation": name, "content": document})
        try:
            self._backend.make_folder(_key(name))
            self._backend.put_atomic(metadata_key(_key(name)), manifest)
            self._backend.sync([CHECKPOINTS])
            self.point_to([name, *before])
        except BaseException:
            # The failure may have come just after the pointer moved; then the manifest must stay.
            with suppress(StoreError):
                kept, damage = self.kept()
                if damage or name not in kept:
                    self.remove(name)
            raise

    def point_to(self, names: list[str]) -> None:
        self._backend.put_atomic(metadata_key(CHECKPOINTS), seal({"generations": names}))

    def remove(self, name: str) -> None:
        self._backend.remove(_key(name))


def _key(name: str) -> str:
    return f"{CHECKPOINTS}/{name}"


def _number(name: str) -> int:
    return int(name.partition("-")[0])
