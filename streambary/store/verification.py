"""Checking a whole store, also while a run writes to it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

from streambary.store.arrays import Damage
from streambary.store.backend import Backend
from streambary.store.blocks import Stored, block_key, check_block
from streambary.store.documents import Document, blocks_in, read_document
from streambary.store.generations import Generations
from streambary.store.layout import BLOCKS, PROBLEM, is_created, metadata_key
from streambary.store.metadata import from_json, group_metadata
from streambary.store.published import check_published


def verify(backend: Backend) -> list[str]:
    @cache
    def block_faults(stored: Stored) -> list[str]:
        return _faults(_check_group, backend, block_key(stored.name)) + _faults(check_block, backend, stored)

    def document_faults(read: Callable[[], Document]) -> list[str]:
        try:
            return [fault for stored in dict.fromkeys(blocks_in(read())) for fault in block_faults(stored)]
        except Damage as damage:
            return [str(damage)]

    findings = _faults(_check_group, backend, BLOCKS)
    if is_created(backend):
        findings += [f"problem: {text}" for text in document_faults(partial(read_document, backend, PROBLEM))]
    generations = Generations(backend)
    names, damage = generations.kept()
    if damage:
        findings.append(f"pointer: {damage}")
    for name in names:
        faults = document_faults(partial(generations.read, name))
        # What the writer has cleaned up meanwhile is not damage.
        if faults and name in generations.kept()[0]:
            findings += [f"generation {name}: {text}" for text in faults]
    # A second look, in case the result was being replaced during the first.
    if _faults(check_published, backend):
        findings += [f"result (a derived copy): {text}" for text in _faults(check_published, backend)]
    return findings


def _check_group(backend: Backend, group: str) -> None:
    if from_json(backend.get(metadata_key(group))) != group_metadata():
        raise Damage(f"{metadata_key(group)} is missing or altered")


def _faults(check: Callable[..., None], *arguments: object) -> list[str]:
    try:
        check(*arguments)
    except Damage as damage:
        return [str(damage)]
    return []
