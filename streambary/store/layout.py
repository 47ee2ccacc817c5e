"""The store's fixed groups, and how to tell a store of ours from anything else."""

from __future__ import annotations

from streambary.errors import StoreError
from streambary.store.backend import Backend
from streambary.store.marker import FORMAT_VERSION, is_marked
from streambary.store.metadata import EMPTY_GROUP, METADATA, group_metadata, to_json

BLOCKS = "blocks"
CHECKPOINTS = "checkpoints"
PROBLEM = "problem"
RESULT = "result"
WRITER = "writer"


def metadata_key(group: str) -> str:
    return f"{group}/{METADATA}"


def mark(backend: Backend) -> None:
    backend.make_root()
    backend.put_atomic(METADATA, to_json(group_metadata({"streambary": {"format": FORMAT_VERSION}})))


def is_created(backend: Backend) -> bool:
    """Whether the creation ever finished. Checkpoints prove that it did, even if the problem is lost."""
    later = [name for name in backend.children(CHECKPOINTS) if not name.startswith(METADATA)]
    return bool(later) or backend.exists(metadata_key(PROBLEM))


def require_store(backend: Backend) -> None:
    if not is_marked(backend):
        raise StoreError(f"There is no store at {backend.url}. Check the path, or start a run there.")
    if not is_created(backend):
        raise StoreError(
            f"The store at {backend.url} is half-created and holds no problem yet. "
            "Wait if its run is just starting; otherwise repeat the call that started it."
        )


def ensure_group(backend: Backend, group: str) -> None:
    if not backend.exists(metadata_key(group)):
        backend.make_folder(group)
        backend.put_atomic(metadata_key(group), EMPTY_GROUP)
