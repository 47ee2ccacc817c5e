"""Job files: a command's flags in TOML. They become words of the command line, so both are judged alike."""

import difflib
import glob
import inspect
import os
import re
import tomllib
from pathlib import Path
from typing import Any, get_args

from streambary.cli import places
from streambary.cli.groups import PanelCommand
from streambary.cli.projections import projection_file
from streambary.errors import InputError
from streambary.terminal import guarded, note

LARGEST = 16_000_000
# Flags that are text on the command line, for which TOML's own numbers will do too.
_LISTS = {"weights", "spacing", "mean"}
_PLACES = {"columns", "measure_column", "mass_column", "sheet"}
_NUMBERS = _LISTS | {"lower", "upper", "plan_capacity", "memory", "max_time", "checkpoint_every"}


class JobCommand(PanelCommand):
    """A command that takes --job."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words = list(args)
        guarded(self._add_job)(ctx, words)
        return super().parse_args(ctx, words)

    def _add_job(self, ctx: Any, words: list[str]) -> None:
        typed, rest, _ = self.make_parser(ctx).parse_args(list(words))
        path = typed.get("job")
        if not isinstance(path, str) or typed.get("help") is True:
            return
        root = ctx.find_root()
        commands = root.command.commands
        usable = _keys(self)
        if ctx.ignore_unknown_options:  # submit hands these to solve
            solve = commands["solve"]
            typed |= solve.make_parser(solve.context_class(solve, parent=root)).parse_args(rest)[0]
            usable = _keys(solve) | usable
        given = {name for name, value in typed.items() if isinstance(value, str | bool | list) or value}
        if not isinstance(typed.get("inputs"), list | tuple) or not typed["inputs"]:
            given.discard("inputs")
        known = {k: p for c in commands.values() if isinstance(c, JobCommand) for k, p in _keys(c).items()}
        known |= usable
        flags: list[str] = []
        inputs: list[str] = []
        unused, seen = [], set()
        for written, value in read_job(path).items():
            key = written.replace("_", "-")
            if key not in known:
                close = difflib.get_close_matches(key.lower(), known, 1)
                mend = f"Did you mean {close[0]!r}?" if close else "Keys are the flags' names, in no table."
                raise InputError(f"{path}: there is no key {written!r}. {mend}")
            parameter, kind = known[key]
            if parameter.name in seen:
                raise InputError(f"{path}: {written} repeats an earlier key. Remove one of them.")
            seen.add(parameter.name)
            found = _words(key, parameter, kind, value, path)
            if key not in usable:
                unused.append(key)
            elif parameter.name not in given:
                (inputs if key == "inputs" else flags).extend(found)
        if unused:
            note(f"{self.name} has no use for these keys of {path}: {', '.join(unused)}.")
        words[:] = [*flags, *words, *inputs]


def read_job(path: str) -> dict[str, Any]:
    from streambary.formats.read.tables.text import marked_encoding

    try:
        with Path(os.path.expanduser(path)).open("rb") as stream:
            data = stream.read(LARGEST + 1)
        if len(data) > LARGEST:
            raise InputError(f"{path} is too large for a job file. Give data as INPUT, and TOML to --job.")
        text = data.decode(marked_encoding(data[:4096]) or "utf-8").lstrip("\ufeff").rstrip("\x1a")
        return tomllib.loads(re.sub(r"\r+\n?", "\n", text))
    except OSError as error:
        raise InputError(f"Cannot read the job file {path}: {error.strerror}. Check the path.") from None
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8 or UTF-16 text. Save it as UTF-8.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        mend = "Put text in quotes, and a path with backslashes in single ones."
        if set(text) & set("“”‘’−\u00a0"):
            mend = "Type straight quotes, plain spaces and - for minus, not a word processor's."
        raise InputError(f"{path} is not valid TOML: {error}. {mend}") from None


def _keys(command: Any) -> dict[str, tuple[Any, Any]]:
    """Each key's parameter, and the type that it is declared with."""
    keys: dict[str, tuple[Any, Any]] = {}
    declared = inspect.signature(command.callback).parameters
    for parameter in command.params:
        if parameter.name != "job":
            names = [name[2:] for name in [*parameter.opts, *parameter.secondary_opts] if name[:2] == "--"]
            kind = get_args(declared[parameter.name].annotation)[0]
            keys |= dict.fromkeys(names or [parameter.name], (parameter, kind))
    return keys


def _words(key: str, parameter: Any, kind: Any, value: Any, path: str) -> list[str]:
    def wrong(wanted: str) -> InputError:
        return InputError(f"{path}: {key} must be {wanted}, not {value!r:.60}.")

    name, flag = parameter.name, f"--{key}"
    if kind in (bool, bool | None):
        if not isinstance(value, bool):
            raise wrong("true or false")
        opposite = parameter.secondary_opts if flag in parameter.opts else parameter.opts
        return [flag] if value else opposite[:1]
    if name == "columns" and isinstance(value, list):
        if not value or any(type(item) not in (str, int) or "," in str(item) for item in value):
            raise wrong("a list of names without commas, or of places")
        return [f"{flag}={','.join(map(str, value))}"]
    if name in _LISTS and isinstance(value, list):
        if not value or any(type(item) not in (int, float) for item in value):
            raise wrong("a list of numbers")
        return [f"{flag}={','.join(map(str, value))}"]
    kinds: tuple[type, ...]
    if kind in (int, int | None):
        kinds, wanted = (int,), "a whole number, without quotes"
    elif kind in (float, float | None):
        kinds, wanted = (int, float), "a number, without quotes"
    elif name in _PLACES:
        kinds, wanted = (int, str), "a name in quotes, or a place from 1"
    elif name in _NUMBERS:
        kinds, wanted = (int, float, str), "a number, or text in quotes"
    else:
        kinds, wanted = (str,), "text in quotes"
    several = kind in (list[str], list[str] | None)
    items = value if several and isinstance(value, list) else [value]
    if not items or any(type(item) not in kinds or item == "" or "\0" in str(item) for item in items):
        raise wrong(wanted + (", or a list of these" if several else ""))
    texts = [_rebased(name, str(item), os.path.dirname(os.path.expanduser(path))) for item in items]
    return texts if key == "inputs" else [f"{flag}={text}" for text in texts]


def _rebased(name: str, text: str, folder: str) -> str:
    """A value as seen from the working folder. A path never comes out looking like a flag."""
    folder = os.path.join(os.curdir, folder) if folder[:1] in ("", "-") else folder
    if name == "projection":
        file = projection_file(text, folder)
        return text if file is None else f"{file}:{text.rpartition(':')[2]}"
    if not places.is_path(name, text):
        return text
    text = os.path.expanduser(text)
    if name == "inputs" and set(text) & set("*?[") and not os.path.exists(os.path.join(folder, text)):
        folder = glob.escape(folder)
    return os.path.join(folder, text)
