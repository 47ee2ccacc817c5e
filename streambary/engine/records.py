"""Turn trees of records into the store's documents and back. Only registered records are ever built."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from streambary.errors import StoreError
from streambary.store import BlockStore, Stored
from streambary.store.refs import Arrays, Ref

Record = TypeVar("Record", bound=type)

_CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}


def record(name: str) -> Callable[[Record], Record]:
    """Let a dataclass be stored. The name and the fields are part of the store's format."""

    def register(cls: Record) -> Record:
        _CLASSES[name], _NAMES[cls] = cls, name
        return cls

    return register


def later(default: Any) -> Any:
    """A field that older stores lack. At its default it leaves a job's digest as it was."""
    return dataclasses.field(default=default, metadata={"later": True})


def decisive_fields(node: Any) -> list[Any]:
    unset = {
        f.name
        for f in dataclasses.fields(node)
        if "later" in f.metadata and getattr(node, f.name) is f.default
    }
    return [value for name, value in stored_fields(node).items() if name not in unset]


def stored_as(name: str, default: Any) -> Any:
    """A field that has another name in a store."""
    return dataclasses.field(default=default, metadata={"name": name})


def stored_names(kind: Any) -> dict[str, str]:
    """From each field's name in a store to its own."""
    return {
        f.metadata.get("name", f.name): f.name
        for f in dataclasses.fields(kind)
        if f.metadata.get("stored", True)
    }


def stored_fields(node: Any) -> dict[str, Any]:
    """Fields marked `stored: False` hold what only the caller has, such as a function."""
    return {stored: getattr(node, name) for stored, name in stored_names(node).items()}


def encode(tree: Any, home: BlockStore) -> dict[str, Any]:
    """Saves each `Ref` that is not yet stored, and all loose arrays as one block."""
    loose: Arrays = {}

    def walk(node: Any, path: str) -> Any:
        if isinstance(node, Ref):
            return node.save(home)
        if isinstance(node, np.ndarray):
            loose[path] = node
            return {"array": path}
        if type(node) in _NAMES:
            fields = {key: walk(value, f"{path}.{key}") for key, value in stored_fields(node).items()}
            return {"record": _NAMES[type(node)], "fields": fields}
        if isinstance(node, dict):
            return {"fields": {key: walk(value, f"{path}.{key}") for key, value in node.items()}}
        if isinstance(node, list | tuple):
            return [walk(value, f"{path}.{i}") for i, value in enumerate(node)]
        return node.item() if isinstance(node, np.generic) else node

    fields = {key: walk(value, key) for key, value in tree.items()}
    return {"fields": fields, "arrays": home.write(loose)}


def decode(
    document: dict[str, Any], home: BlockStore, empty: Callable[..., np.ndarray] = np.empty
) -> dict[str, Any]:
    """empty(shape, dtype) makes room for the loose arrays."""
    loose = home.read(document["arrays"], empty)

    def walk(node: Any) -> Any:
        if isinstance(node, Stored):
            return Ref(None, node, home)
        if isinstance(node, list):
            return [walk(value) for value in node]
        if not isinstance(node, dict):
            return node
        if "array" in node:
            return loose[node["array"]]
        fields = {key: walk(value) for key, value in node["fields"].items()}
        if "record" not in node:
            return fields
        known = _CLASSES.get(node["record"])
        if known is None or not fields.keys() <= (names := stored_names(known)).keys():
            raise StoreError(
                f"The store holds a {node['record']!r} from a newer release. Upgrade streambary."
            )
        return known(**{names[stored]: value for stored, value in fields.items()})

    return walk(document)
