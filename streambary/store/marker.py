"""The mark that tells a store of ours, and its format, from anything else."""

from __future__ import annotations

from streambary.errors import StoreError
from streambary.store.base import PARTIAL, BaseBackend
from streambary.store.metadata import METADATA, from_json

FORMAT_VERSION = 3


def is_marked(backend: BaseBackend) -> bool:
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
