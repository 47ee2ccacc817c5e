"""The `streambary` command. NumPy and the solver load inside the commands, so that --help is instant."""

import gc
import io
import sys
from collections.abc import Callable
from typing import Annotated

import typer

import streambary
from streambary.cli import comparing, compiling, drawing, inspecting, solving, submitting
from streambary.cli.groups import PanelCommand, flattened
from streambary.cli.jobs import JobCommand
from streambary.terminal import guarded

app = typer.Typer(
    name="streambary",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    # Plain text: messages quote users' paths, whose brackets must never be read as markup.
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

_COMMANDS: tuple[Callable[..., None], ...] = (
    solving.solve,
    solving.resume,
    inspecting.status,
    inspecting.verify,
    inspecting.export,
    drawing.plot,
    drawing.interpolate,
    inspecting.estimate,
    inspecting.evaluate,
    comparing.compare,
    solving.demo,
    compiling.compile,
)
for command in _COMMANDS:
    kind = JobCommand if "job" in command.__annotations__ else PanelCommand
    app.command(cls=kind)(flattened(guarded(command)))
app.command(cls=JobCommand, context_settings=submitting.PASS_THROUGH)(guarded(submitting.submit))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"streambary {streambary.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Exact Wasserstein barycenters, with a proven gap.

    \b
    Examples:
      streambary demo
      streambary solve images.npy -o barycenter.png

    Exit status: 0 converged or done; 3 stopped early, and can go on; 2 bad input or usage;
    1 anything else.
    """


def main() -> None:
    # A path that the terminal cannot encode must not cost the user a finished result.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Numba's many objects make each collection slow, and a small run would spend a third of its time on them.
    gc.set_threshold(200_000)
    try:
        app(prog_name="streambary")
    finally:
        gc.freeze()
