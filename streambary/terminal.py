"""What commands and batch jobs share: messages on standard error, exit statuses, and their folder."""

import functools
import os
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn, ParamSpec

import typer

from streambary.errors import InputError, PassingFault, StoreError, StoreWriteError, StreambaryError

FAILED = 1
BAD_INPUT = 2
STOPPED_EARLY = 3
# Only a batch job's supervisor, which sets this variable, is told of a passing fault by a status of its own.
SUPERVISED, TRY_LATER = "STREAMBARY_SUPERVISED", 75
# The folder for the stores and job scripts that the user has not named.
RUNS = "streambary-runs"

P = ParamSpec("P")


def guarded(command: Callable[P, None]) -> Callable[P, None]:
    """Report expected failures without a traceback. Anything else is a bug, and keeps its traceback."""

    @functools.wraps(command)
    def run(*args: P.args, **kwargs: P.kwargs) -> None:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            try:
                command(*args, **kwargs)
            except PassingFault as error:
                usual = FAILED if isinstance(error, StoreWriteError) else BAD_INPUT
                _fail(str(error), TRY_LATER if SUPERVISED in os.environ else usual)
            except StoreWriteError as error:
                _fail(str(error), FAILED)
            except (InputError, StoreError) as error:
                _fail(str(error), BAD_INPUT)
            except StreambaryError as error:
                _fail(str(error), FAILED)
            except BrokenPipeError:
                raise  # typer ends quietly, as `streambary ... | head` expects
            except OSError as error:
                _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), FAILED)
            except MemoryError:
                _fail("Out of memory. Lower --memory, so that more of the work streams from disk.", FAILED)
            except KeyboardInterrupt:
                _fail("Interrupted.", FAILED)

    return run


def _fail(message: str, status: int) -> NoReturn:
    note(f"Error: {message}")
    raise typer.Exit(status)


def _show_warning(message: Warning | str, *where: object, **more: object) -> None:
    note("Warning: " + " ".join(str(message).split()))


def note(text: str) -> None:
    # A lost terminal must not keep a finished result from being saved.
    with suppress(OSError):
        print(text, file=sys.stderr, flush=True)
