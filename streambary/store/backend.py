"""The backend that a store's address calls for."""

from __future__ import annotations

import os
import re
from typing import TYPE_CHECKING, TypeAlias
from urllib.parse import urlsplit

from streambary.errors import StoreError
from streambary.store.local import LocalBackend

if TYPE_CHECKING:
    from streambary.store.s3 import S3Backend

Backend: TypeAlias = "LocalBackend | S3Backend"
Url = str | os.PathLike[str]


def open_backend(url: Url) -> Backend:
    """The backend for a path, a file:// URL or an s3:// URL. Nothing is read or made."""
    text = os.fspath(url)
    if text.lower().startswith("s3://"):
        from streambary.store.s3 import S3Backend

        return S3Backend(text)
    if text.lower().startswith("s3:/"):
        raise StoreError(
            f"{text} is an S3 address that lost a slash, as in a pathlib.Path. "
            "Give s3://bucket/prefix as a string."
        )
    if re.match(r"[A-Za-z][A-Za-z0-9+.:-]+://", text):
        parts = urlsplit(text)
        if parts.scheme != "file" or parts.netloc not in ("", "localhost"):
            raise StoreError(
                f"Cannot keep a store at {text}: only local paths, file:/// and s3:// URLs are supported, "
                f"not this {text.partition('://')[0]}:// URL. Give a folder or s3://bucket/prefix."
            )
        from urllib.request import url2pathname

        text = url2pathname(parts.path)
    if not text:
        raise StoreError("The store's path is empty. Give a folder, such as run.zarr.")
    return LocalBackend(os.path.abspath(os.path.expanduser(text)))
