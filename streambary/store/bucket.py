"""Requests to an S3 bucket through obstore: settings from the environment, and failures as StoreErrors."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import lru_cache
from typing import Any

from streambary.errors import StoreError, StoreWriteError

_KEYS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")
_ROLES = (
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_METADATA_ENDPOINT",
)
_ENDPOINTS = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
_ENDPOINT = re.compile(r"https?://([\w.-]+|\[[0-9a-fA-F:]+\])(:(?P<port>\d{1,5}))?(/[\w./-]*)?", re.ASCII)
_HEADERS = (*_KEYS, "AWS_SESSION_TOKEN", "AWS_REGION", "AWS_DEFAULT_REGION")


@dataclass(frozen=True)
class Version:
    """An object as it was at one moment. `written` is in the server's time."""

    data: memoryview
    tag: str
    written: float


@dataclass(frozen=True)
class Bucket:
    """The objects under one prefix. It holds no keys, so none travel when it is sent to a worker."""

    name: str
    prefix: str

    @classmethod
    def at(cls, url: str) -> Bucket:
        name, _, prefix = url.partition("://")[2].rstrip("/").partition("/")
        odd = prefix and (not prefix.isprintable() or {"", ".", ".."} & set(prefix.split("/")))
        if odd or not re.fullmatch(r"\w[\w.-]*", name, re.ASCII):
            # Not echoed: what stands before the bucket may be a secret.
            raise StoreError(
                "The store's S3 address is malformed. Write s3://bucket/prefix, with no keys or port, "
                "and no empty, '.' or '..' part."
            )
        return cls(name, prefix)

    @property
    def url(self) -> str:
        return f"s3://{self.name}/{self.prefix}".rstrip("/")

    def get(self, key: str) -> Version | None:
        with self._request(key, "read") as client:
            try:
                reply = client.get(self._path(key))
            except FileNotFoundError as error:
                # A lost bucket must not pass for a damaged checkpoint.
                if "NoSuchBucket" in str(error):
                    raise
                return None
            meta = reply.meta
            return Version(memoryview(reply.bytes()), meta["e_tag"], meta["last_modified"].timestamp())

    def has(self, key: str) -> bool:
        with self._request(key, "read") as client, suppress(FileNotFoundError):
            client.head(self._path(key))
            return True
        return False

    def children(self, key: str) -> list[str]:
        folder = self._path(key)
        with self._request(key, "read") as client:
            listing = client.list_with_delimiter(folder or None)
        paths = {*listing["common_prefixes"], *(entry["path"] for entry in listing["objects"])}
        # A console's "create folder" leaves an empty object that is listed as the folder itself.
        return sorted(path.rpartition("/")[2] for path in paths - {folder})

    def below(self, key: str) -> list[str]:
        """The keys at any depth under `key`."""
        with self._request(key, "read") as client:
            entries = client.list(self._path(key)).collect()
        return [key + entry["path"].removeprefix(self._path(key)) for entry in entries]

    def put(self, key: str, data: bytes) -> None:
        with self._request(key, "write") as client:
            client.put(self._path(key), data, use_multipart=False)

    def swap(self, key: str, data: bytes, tag: str | None) -> str | None:
        """Write only over the version `tag`, or over nothing if it is None. The new tag; None if refused."""
        with self._request(key, "write") as client:
            from obstore.exceptions import AlreadyExistsError, PreconditionError

            with suppress(AlreadyExistsError, PreconditionError):
                mode = "create" if tag is None else {"e_tag": tag}
                return client.put(self._path(key), data, mode=mode, use_multipart=False)["e_tag"]
        # A request that was repeated because its reply got lost is refused by its own first try.
        found = self.get(key)
        return found.tag if found and found.data == data else None

    def copy(self, source: str, key: str) -> None:
        with self._request(key, "write") as client:
            client.copy(self._path(source), self._path(key))

    def delete(self, keys: list[str]) -> None:
        if keys:
            with self._request(keys[0], "write") as client:
                client.delete([self._path(key) for key in keys])

    def _path(self, key: str) -> str:
        return f"{self.prefix}/{key}".strip("/")

    @contextmanager
    def _request(self, key: str, verb: str) -> Iterator[Any]:
        try:
            from obstore.exceptions import BaseError
        except ImportError:
            raise StoreError(
                f"The store at {self.url} needs the obstore package. Run: pip install 'streambary[s3]'"
            ) from None
        settings = tuple((name, os.environ[name]) for name in os.environ if name.startswith("AWS_"))
        try:
            yield _client(self.name, settings, os.getpid())
        except (BaseError, OSError) as error:
            text = f"Cannot {verb} s3://{self.name}/{self._path(key)}: {self._explain(error)}"
            if verb == "write":
                raise StoreWriteError(f"{text} Checkpoints already made are intact.") from error
            raise StoreError(text) from error

    def _explain(self, error: Exception) -> str:
        text, server = str(error), _endpoint() or "Amazon S3"
        found = re.search(r"<Code>(\w+)</Code>", text) or re.search(r"status code: (\d+[\w ]*)", text)
        code = found[1] if found else ""
        if code == "NoSuchBucket":
            return f"there is no bucket {self.name!r} at {server}. Create it, or check its name."
        if code in ("PermanentRedirect", "AuthorizationHeaderMalformed") or "redirect without" in text:
            return "the bucket is in another region. Set AWS_REGION to the bucket's."
        if re.search(r"status code: 40[13]", text) or code in ("ExpiredToken", "InvalidToken"):
            return (
                f"{server} refused access ({code}). Check AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and "
                "AWS_SESSION_TOKEN, and that they may list, get, put and delete under this prefix."
            )
        if code:
            return f"{server} answered {code}. Check that it is an S3 service with conditional writes."
        if "HTTP error" in text:
            return f"cannot reach {server}. Check AWS_ENDPOINT_URL, its certificate and the network."
        return f"{text.splitlines()[0].rstrip('.')}. Check the AWS_* variables and the prefix."


def _endpoint() -> str | None:
    return next(filter(None, map(os.environ.get, _ENDPOINTS)), None)


@lru_cache(maxsize=16)
def _client(bucket: str, settings: tuple[tuple[str, str], ...], pid: int) -> Any:
    """One pool of connections for each bucket, environment and process."""
    from obstore.store import S3Store

    given, endpoint = dict(settings), _endpoint()
    # Left alone, obstore would ask for a metadata service that most machines do not have.
    if not all(map(given.get, _KEYS)) and not any(map(given.get, _ROLES)):
        raise StoreError(f"There are no keys for s3://{bucket}. Set {' and '.join(_KEYS)}.")
    # obstore panics on text that does not fit in a request.
    for name in _HEADERS:
        if not re.fullmatch(r"[!-~]*", given.get(name, "")):
            raise StoreError(f"{name} holds a space, a line break or a non-ASCII character. Set it again.")
    if endpoint and not ((found := _ENDPOINT.fullmatch(endpoint)) and int(found["port"] or 0) < 2**16):
        raise StoreError("The S3 endpoint is malformed. Set AWS_ENDPOINT_URL to http(s)://host[:port].")
    config: Any = {"endpoint": endpoint} if endpoint else {}
    return S3Store(
        bucket,
        config=config,
        client_options={
            "allow_http": bool(endpoint and endpoint.startswith("http://")),
            "connect_timeout": "5s",
            "timeout": given.get("AWS_TIMEOUT") or "30s",
        },
        retry_config={"max_retries": 5, "retry_timeout": timedelta(seconds=40)},
    )
