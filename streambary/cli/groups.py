"""Groups of flags that several commands share.

A group is a dataclass whose fields are flags or other groups. A command takes it as one parameter.
"""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any, get_args

from typer.core import TyperCommand


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """The command as typer wants it, with one parameter for each flag."""

    @functools.wraps(command)
    def run(**values: Any) -> None:
        gather(command, values)

    flags = list(_flags(command))
    run.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
    run.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return run


def gather(target: Callable[..., Any], values: Mapping[str, Any]) -> Any:
    """Call a command, or build a group, from the values of single flags."""
    arguments = {}
    for name, parameter in inspect.signature(target).parameters.items():
        arguments[name] = gather(parameter.annotation, values) if _is_group(parameter) else values[name]
    return target(**arguments)


def _is_group(parameter: inspect.Parameter) -> bool:
    return isinstance(parameter.annotation, type) and dataclasses.is_dataclass(parameter.annotation)


def _flags(target: Callable[..., Any]) -> Iterator[inspect.Parameter]:
    for parameter in inspect.signature(target).parameters.values():
        if _is_group(parameter):
            yield from _flags(parameter.annotation)
            continue
        annotation = parameter.annotation
        if panel := getattr(target, "PANEL", None):
            kind, declared = get_args(annotation)
            declared = copy.copy(declared)
            declared.rich_help_panel = panel
            annotation = Annotated[kind, declared]
        yield parameter.replace(kind=parameter.KEYWORD_ONLY, annotation=annotation)


class PanelCommand(TyperCommand):
    """Shows panels in plain-text help. Typer itself only does so through rich."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        panels: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                title = getattr(parameter, "rich_help_panel", None) or "Options"
                title = "Arguments" if parameter.param_type_name == "argument" else title
                panels.setdefault(title, []).append(record)
        for title, records in panels.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)
