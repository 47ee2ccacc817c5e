"""The store's fixed groups, and how to tell a store of ours from anything else."""

from __future__ import annotations

from streambary.errors import StoreError
from streambary.store.backend import PARTIAL, Backend
from streambary.store.metadata import EMPTY_GROUP, METADATA, from_json, group_metadata, to_json

FORMAT_VERSION = 2

BLOCKS = "blocks"
CHECKPOINTS = "checkpoints"
PROBLEM = "problem"
RESULT = "result"
WRITER = "writer"


def metadata_key(group: str) -> str:
    return f"{group}/{METADATA}"


def is_marked(backend: Backend) -> bool:
    """True for a store of ours, False where one may be started; StoreError for anything else."""
    # Listed first: a writer that is starting now adds its marker before any other entry.
    entries = [name for name in backend.children("") if not name.endswith(PARTIAL)]
    if not entries and not backend.is_file(""):
        return False
    try:
        version = from_json(backend.get(METADATA))["attributes"]["streambary"]["format"]
    except (KeyError, TypeError):
        version = None
    if type(version) is not int or version < 1:
        raise StoreError(
            f"{backend.url} is not a streambary store, or its {METADATA} is damaged; it was left untouched. "
            "Give the folder of a store, or a new or empty folder to start one."
        )
    if version > FORMAT_VERSION:
        raise StoreError(
            f"The store at {backend.url} has format {version}, and this streambary reads formats up to "
            f"{FORMAT_VERSION}. Upgrade streambary."
        )
    return True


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
