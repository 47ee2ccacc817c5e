"""From what a user gives as `client` to a running one whose scheduler can read our tasks."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import distributed

from streambary import version
from streambary.errors import InputError


@contextlib.contextmanager
def connect(client: Any) -> Iterator[distributed.Client]:
    """A client as it is, or one for a scheduler's address or file, which is closed afterwards."""
    if isinstance(client, distributed.Client):
        if client.status != "running" or client.asynchronous:
            raise InputError("The Dask client is closed or asynchronous. Pass a running, blocking one.")
        yield _checked(client)
        return
    if not isinstance(client, str | os.PathLike):
        raise InputError(
            f"client must be a distributed.Client, or a scheduler's address or file, not {client!r}."
        )
    where = os.fspath(client)
    if not os.path.isfile(where) and ":" not in where:
        raise InputError(f"There is no scheduler file {where!r}. Give one, or an address: tcp://HOST:8786.")
    try:
        named = {"scheduler_file" if os.path.isfile(where) else "address": where}
        opened = distributed.Client(**named, timeout=10, set_as_default=False)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"No Dask scheduler answers at {where} ({error}). Start it, or check the address."
        ) from None
    try:
        yield _checked(opened)
    finally:
        with contextlib.suppress(Exception):
            opened.close(timeout=2)


def _checked(client: distributed.Client) -> distributed.Client:
    """The scheduler unpickles every graph."""

    def installed() -> bool:  # Nested, so that it travels by value.
        from importlib.util import find_spec

        return find_spec("streambary") is not None

    if not client.run_on_scheduler(installed):
        raise InputError(
            f"The Dask scheduler at {client.scheduler.address} lacks streambary, which it needs to "
            f"read the tasks. Install streambary {version.__version__} there too."
        )
    return client
