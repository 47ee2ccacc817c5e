"""The commands that make pictures: plot and interpolate."""

from typing import Annotated

from typer import Argument, Option

import streambary as sb
from streambary.cli import options, parsing, places
from streambary.cli.printing import describe_measures, print_json
from streambary.cli.problem import Reading, paths
from streambary.terminal import note

Chart = Annotated[str, Argument(metavar="OUT", help="A .png, .svg or .pdf to write.")]
Morph = Annotated[
    str,
    Option("--output", "-o", metavar="OUT", help="A .gif, or a folder for a .png and a .csv of each frame."),
]
Frames = Annotated[
    int | None,
    Option("--frames", metavar="N", help="Frames in all, the inputs among them. Default: 20 a pair, plus 1."),
]
FrameTol = Annotated[float, Option("--tol", metavar="T", help="Each frame's gap, where it is not exact.")]


def plot(store: options.Run, output: Chart, as_json: options.Json = False) -> None:
    """Draw a run's inputs, barycenter and bounds, also while it goes on.

    \b
    Examples:
      streambary plot run.zarr run.png
      streambary plot run.zarr run.pdf
    """
    from streambary.formats.write.figures import check_figure, write_figure

    places.check_outside_store(output, store)
    check_figure(output)
    result = sb.open_run(store)
    write_figure(result.plot(), output)
    if as_json:
        print_json(result.summary())
    note(f"Saved {output}")


def interpolate(
    reading: Reading,
    output: Morph = "morph.gif",
    frames: Frames = None,
    support: options.Support = "free",
    cost: options.NamedCost = None,
    edges: options.Edges = None,
    unbalanced: options.Unbalanced = None,
    tol: FrameTol = 1e-4,
    as_json: options.Json = False,
    progress: options.Progress = True,
) -> None:
    """Morph through two or more measures in turn.

    \b
    Examples:
      streambary interpolate first.png second.png -o morph.gif
      streambary interpolate clouds.csv -o frames --frames 60
    """
    from streambary.formats.write.frames import check_frames_output, write_frames
    from streambary.run.progress import compile_notice

    places.check_not_read(
        output, [*paths(reading), *([support] if places.is_path("support", support) else [])], morph=True
    )
    check_frames_output(output)
    model = parsing.flag("--unbalanced", unbalanced, parsing.unbalanced)
    rows, measures = parsing.support(support, reading.step()), reading.measures()
    terms = {"support": rows, "cost": parsing.named_cost(cost, measures, edges), "unbalanced": model}
    if progress:
        note(f"Read {describe_measures(measures)}.")
    with compile_notice(note if progress else None):
        morph = sb.interpolate(measures, frames, **terms, tol=tol, progress=None if progress else False)
    write_frames(morph, output)
    if as_json:
        print_json({"frames": len(morph), "output": output})
    if progress:
        note(f"Saved {len(morph):,} frames to {output}")
