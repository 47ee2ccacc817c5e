"""A folder with one store for each colour channel, and each channel's total mass in its attributes."""

from __future__ import annotations

from streambary.errors import StoreError
from streambary.store.backend import open_backend
from streambary.store.base import PARTIAL
from streambary.store.metadata import METADATA, from_json, group_metadata, to_json

_KEY = "streambary_channels"


def channel_url(url: str, channel: int) -> str:
    return f"{url.rstrip('/')}/channel_{channel}"


def stored_totals(url: str) -> list[float] | None:
    """None for a store of one run, or for none."""
    try:
        return [float(total) for total in from_json(open_backend(url).get(METADATA))["attributes"][_KEY]]
    except (KeyError, TypeError, ValueError):
        return None


def store_totals(url: str, totals: list[float]) -> None:
    backend = open_backend(url)
    if stored_totals(url) == totals:
        return
    if backend.is_file("") or any(not name.endswith(PARTIAL) for name in backend.children("")):
        raise StoreError(
            f"{backend.url} holds something other than these channels; it was left untouched. "
            "Choose another store, or go on with that run through `resume`."
        )
    backend.make_root()
    backend.put_atomic(METADATA, to_json(group_metadata({_KEY: totals})))
