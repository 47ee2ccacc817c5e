"""Requests to an S3 bucket through obstore: settings from the environment, and failures as StoreErrors."""

from __future__ import annotations

import os
import random
import re
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

from streambary.errors import PassingFault, PassingWriteFault, StoreError, StoreWriteError
from streambary.store.versions import Version

Reply = TypeVar("Reply")

# Seconds for which a request is repeated. A service that has never answered is more likely misnamed.
OUTAGE, FIRST_CONTACT = 330.0, 8.0
FIRST_PAUSE, LONGEST_PAUSE = 0.1, 10.0
# A busy or broken service, a request that it found too slow or that met another, or a connection that failed
# or stalled.
_PASSING = re.compile(
    r"status code: (40[89]|429|50[0234])|<Code>(RequestTimeout|SlowDown|InternalError|IncompleteBody)</Code>"
    r"|code: (SlowDown|InternalError)|HTTP error|timed out|response body"
)
_CONFLICT = "status code: 409"
_answered: set[tuple[tuple[str, str], ...]] = set()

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
        def fetch(client: Any) -> Version | None:
            try:
                reply = client.get(self._path(key))
            except FileNotFoundError as error:
                # A lost bucket must not pass for a damaged checkpoint.
                if "NoSuchBucket" in str(error):
                    raise
                return None
            meta = reply.meta
            return Version(memoryview(reply.bytes()), meta["e_tag"], meta["last_modified"].timestamp())

        return self._request(key, "read", fetch)

    def has(self, key: str) -> bool:
        def ask(client: Any) -> bool:
            with suppress(FileNotFoundError):
                return client.head(self._path(key)) is not None
            return False

        return self._request(key, "read", ask)

    def children(self, key: str) -> list[str]:
        folder = self._path(key)
        listing = self._request(key, "read", lambda client: client.list_with_delimiter(folder or None))
        paths = {*listing["common_prefixes"], *(entry["path"] for entry in listing["objects"])}
        # A console's "create folder" leaves an empty object that is listed as the folder itself.
        return sorted(path.rpartition("/")[2] for path in paths - {folder})

    def below(self, key: str) -> list[str]:
        """The keys at any depth under `key`."""
        entries = self._request(key, "read", lambda client: client.list(self._path(key)).collect())
        return [key + entry["path"].removeprefix(self._path(key)) for entry in entries]

    def put(self, key: str, data: bytes) -> None:
        self._request(key, "write", lambda client: client.put(self._path(key), data, use_multipart=False))

    def swap(self, key: str, data: bytes, tag: str | None) -> str | None:
        """Write only over the version `tag`, or over nothing if it is None. The new tag; None if refused."""

        def write(client: Any) -> str | None:
            from obstore.exceptions import AlreadyExistsError, PreconditionError

            mode = "create" if tag is None else {"e_tag": tag}
            try:
                return str(client.put(self._path(key), data, mode=mode, use_multipart=False)["e_tag"])
            except (AlreadyExistsError, PreconditionError) as error:
                # obstore reports a 409 as a refusal too, though it says nothing of the condition.
                if _CONFLICT in str(error):
                    raise
                return None

        if written := self._request(key, "write", write):
            return written
        # A request that was repeated because its reply got lost is refused by its own first try.
        found = self.get(key)
        return found.tag if found and found.data == data else None

    def copy(self, source: str, key: str) -> None:
        self._request(key, "write", lambda client: client.copy(self._path(source), self._path(key)))

    def delete(self, keys: list[str]) -> None:
        if keys:
            self._request(keys[0], "write", lambda client: client.delete([self._path(key) for key in keys]))

    def _path(self, key: str) -> str:
        return f"{self.prefix}/{key}".strip("/")

    def _request(self, key: str, verb: str, send: Callable[[Any], Reply]) -> Reply:
        """Every request here may be sent twice, so any passing fault is met by sending it again."""
        try:
            from obstore.exceptions import BaseError
        except ImportError:
            raise StoreError(
                f"The store at {self.url} needs the obstore package. Run: pip install 'streambary[s3]'"
            ) from None
        settings = tuple((name, os.environ[name]) for name in os.environ if name.startswith("AWS_"))
        began, pause = time.monotonic(), FIRST_PAUSE
        patience = OUTAGE if settings in _answered else FIRST_CONTACT
        while True:
            try:
                reply = send(_client(self.name, settings, os.getpid()))
            except (BaseError, OSError) as error:
                passing, waited = bool(_PASSING.search(str(error))), time.monotonic() - began
                if passing and waited < patience:
                    # At random, so that a cluster's workers do not all come back at once.
                    time.sleep(random.uniform(pause / 2, pause))
                    pause = min(2 * pause, LONGEST_PAUSE)
                    continue
                cause = self._explain(error)
                if passing and patience == OUTAGE:
                    _answered.discard(settings)  # So that closing the store does not wait as long again.
                    cause = f"the service has failed for {waited:.0f} s. Run again once it is back."
                text = f"Cannot {verb} s3://{self.name}/{self._path(key)}: {cause}"
                if verb == "write":
                    kind = PassingWriteFault if passing else StoreWriteError
                    raise kind(f"{text} Checkpoints already made are intact.") from error
                raise (PassingFault if passing else StoreError)(text) from error
            _answered.add(settings)
            return reply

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
        if code and _PASSING.search(text):
            return f"{server} answered {code}, which usually passes. Try again later."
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
        retry_config={"max_retries": 0},
    )
