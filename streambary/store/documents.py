"""Documents: JSON trees with blocks as leaves, kept with a checksum in the attributes of a group."""

from __future__ import annotations

import json
import math
import struct
from collections.abc import Iterator
from typing import Any

import google_crc32c
import numpy as np

from streambary.errors import InputError
from streambary.store.arrays import Damage, Field
from streambary.store.backend import Backend
from streambary.store.blocks import Stored
from streambary.store.layout import metadata_key
from streambary.store.metadata import to_json

Document = Any

_HEAD = b'{"zarr_format":3,"node_type":"group","attributes":{"crc32c":"%08x","document":'
_TAIL = b"}}"


def blocks_in(document: Document) -> Iterator[Stored]:
    """Every block that the document names, in order, with repeats."""
    if isinstance(document, Stored):
        yield document
    elif isinstance(document, dict | list | tuple):
        for child in document.values() if isinstance(document, dict) else document:
            yield from blocks_in(child)


def seal(document: Document) -> bytes:
    """The metadata of a zarr group that carries the document."""
    return _wrap(to_json(_encode(document)))


def read_document(backend: Backend, group: str) -> Document:
    key = metadata_key(group)
    data = backend.get(key)
    if data is None:
        raise Damage(f"{key} is missing")
    body = data[len(_HEAD % 0) : -len(_TAIL)]
    if data != _wrap(body):
        raise Damage(f"{key} fails its checksum")
    return _decode(json.loads(body))


def _wrap(body: bytes) -> bytes:
    return _HEAD % google_crc32c.value(body) + body + _TAIL


def _encode(node: Document) -> Any:
    if isinstance(node, np.generic):
        node = node.item()
    if isinstance(node, float):
        return node if math.isfinite(node) else {"$float": struct.pack(">d", node).hex()}
    if node is None or isinstance(node, int | str):
        return node
    if isinstance(node, list | tuple):
        return [_encode(child) for child in node]
    if isinstance(node, dict) and all(isinstance(key, str) for key in node):
        # Doubling the sign keeps a document's own keys apart from the tags.
        return {f"${key}" if key.startswith("$") else key: _encode(child) for key, child in node.items()}
    if isinstance(node, Stored):
        arrays = [
            {"name": f.name, "dtype": f.dtype, "shape": f.shape, "chunks": f.chunks, "crc32c": f.crc32c}
            for f in node.fields
        ]
        return {"$block": node.name, "arrays": arrays}
    raise InputError(
        f"Cannot keep this {type(node).__name__} in a store's document. Use dicts with str keys, lists, "
        "str, int, float, bool and None, and write arrays as blocks."
    )


def _decode(node: Any) -> Document:
    if isinstance(node, list):
        return [_decode(child) for child in node]
    if not isinstance(node, dict):
        return node
    if "$float" in node:
        return struct.unpack(">d", bytes.fromhex(node["$float"]))[0]
    if "$block" in node:
        # A block's name becomes a path that is deleted one day, so it must stay inside the store.
        if not node["$block"].isalnum():
            raise Damage(f"{node['$block']!r} is not the name of a block")
        fields = (
            Field(f["name"], f["dtype"], tuple(f["shape"]), tuple(f["chunks"]), f["crc32c"])
            for f in node["arrays"]
        )
        return Stored(node["$block"], tuple(fields))
    return {key.removeprefix("$"): _decode(child) for key, child in node.items()}
