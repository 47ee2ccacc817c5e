"""The `result` group: a copy of the answer for xarray, on which nothing else in the store depends."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from streambary.errors import InputError
from streambary.store.arrays import Damage, array_metadata, check_array, group_keys, write_array
from streambary.store.backend import Backend
from streambary.store.base import partial_key
from streambary.store.blocks import Stored
from streambary.store.documents import read_document, seal
from streambary.store.layout import RESULT, metadata_key
from streambary.store.metadata import from_json, group_metadata, to_json

Variables = Mapping[str, tuple[Sequence[str], np.ndarray]]

# A group within the result, which xarray passes over, so that checksums do not clutter the attributes.
_CHECKSUMS = "_checksums"


def publish(backend: Backend, variables: Variables, attrs: Mapping[str, Any]) -> None:
    draft = partial_key(RESULT)
    with backend.removed_on_failure(draft):
        backend.make_folder(draft)
        fields, members = [], {_CHECKSUMS: group_metadata()}
        for name, (given, array) in variables.items():
            if name == _CHECKSUMS:
                raise InputError(f"The store keeps the name {name!r} for itself. Rename the variable.")
            dims = [given] if isinstance(given, str) else list(given)
            if len(dims) != np.ndim(array):
                raise InputError(f"{name!r} has shape {np.shape(array)} but dims {dims}. Name each axis.")
            fields.append(write_array(backend, draft, name, array, dims))
            members[name] = array_metadata(fields[-1], dims)
        metadata = group_metadata(_plain(dict(attrs)))
        # Only here: consolidated metadata at the root would hide every later block from zarr.
        metadata["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": members}
        data = to_json(metadata)
        backend.put(metadata_key(draft), data)
        checksums = f"{draft}/{_CHECKSUMS}"
        backend.make_folder(checksums)
        record = {"metadata": data.decode(), "arrays": Stored(RESULT, tuple(fields))}
        backend.put(metadata_key(checksums), seal(record))
        backend.sync([*group_keys(checksums, ()), *group_keys(draft, fields)])
        backend.replace_folder(draft, RESULT)


def check_published(backend: Backend) -> None:
    """Raise Damage unless the result is as written, or absent."""
    if not backend.exists(RESULT):
        return
    record = read_document(backend, f"{RESULT}/{_CHECKSUMS}")
    data = record["metadata"].encode()
    if backend.get(metadata_key(RESULT)) != data:
        raise Damage(f"{metadata_key(RESULT)} is missing or altered")
    members = from_json(data)["consolidated_metadata"]["metadata"]
    for field in record["arrays"].fields:
        check_array(backend, RESULT, field, dims=members[field.name]["dimension_names"])


def _plain(node: Any) -> Any:
    if isinstance(node, dict):
        return {key: _plain(child) for key, child in node.items()}
    if isinstance(node, list | tuple):
        return [_plain(child) for child in node]
    return node.tolist() if isinstance(node, np.generic | np.ndarray) else node
