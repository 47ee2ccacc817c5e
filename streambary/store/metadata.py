"""The JSON of zarr's groups."""

import json
from typing import Any

METADATA = "zarr.json"


def group_metadata(attributes: dict[str, Any] | None = None) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes or {}}


def to_json(tree: Any) -> bytes:
    return json.dumps(tree, separators=(",", ":")).encode()


def from_json(data: bytes | None) -> Any:
    """The tree in `data`; None if there is no data or it is not JSON."""
    try:
        return None if data is None else json.loads(data)
    except ValueError:
        return None


EMPTY_GROUP = to_json(group_metadata())
