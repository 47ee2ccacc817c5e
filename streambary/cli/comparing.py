"""The compare command."""

from typing import Annotated, Any

from typer import Option

import streambary as sb
from streambary.cli import options, parsing, places
from streambary.cli.printing import describe_measures, print_json
from streambary.cli.problem import ProblemFlags, Tuning, paths
from streambary.errors import InputError
from streambary.terminal import note
from streambary.units import parse_bytes, parse_seconds

Methods = Annotated[str, Option("--methods", metavar="NAME,NAME", help="The methods to run, one by one.")]
Each = Annotated[str, Option("--max-time", metavar="TIME", help="The time that each method gets.")]
Chart = Annotated[str, Option("--output", "-o", metavar="OUT", help="The plot: .png, .svg or .pdf.")]


def compare(
    problem: ProblemFlags,
    tuning: Tuning,
    methods: Methods = "mam,mam-full,ibp",
    max_time: Each = "10s",
    output: Chart = "comparison.png",
    tol: options.Tol = 1e-9,
    seed: options.Seed = 0,
    memory: options.Memory = None,
    workers: options.Workers = None,
    as_json: options.Json = False,
    progress: options.Progress = True,
) -> None:
    """Run several methods for the same time, and plot their errors against it.

    A method's flag, such as --reg, goes to each method that takes it.

    \b
    Example:
      streambary compare images.npy --support input --methods mam,ibp,debiased --max-time 5s
    """
    from streambary.formats.write.figures import check_figure, write_figure

    places.check_not_read(output, [*problem.paths(), *paths(tuning)])
    check_figure(output)
    chosen = _configured(methods.replace(",", " ").split(), tuning)
    measures = problem.reading.measures()
    arguments = problem.arguments(measures)
    if progress:
        note(f"Read {describe_measures(measures)}.")
    found = sb.compare(
        measures,
        chosen,
        max_time=parsing.flag("--max-time", max_time, parse_seconds) or 0.0,
        tol=tol,
        seed=seed,
        memory=parsing.flag("--memory", memory, parse_bytes),
        workers=workers,
        progress=progress,
        **arguments,
    )
    if as_json:
        print_json({"lower_bound": found.lower_bound, "methods": found.table()})
    else:
        print(found)
    write_figure(found.plot(), output)
    if progress:
        note(f"Saved {output}")


def _configured(names: list[str], tuning: Tuning) -> dict[str, Any]:
    import inspect
    from dataclasses import asdict

    from streambary.methods import METHODS, as_method

    for name in names:
        as_method(name)
    given = {key: value for key, value in asdict(tuning).items() if value is not None}
    takes = {name: given.keys() & inspect.signature(METHODS[name]).parameters for name in names}
    for key in given.keys() - set().union(*takes.values()):
        raise InputError(f"None of these methods takes --{key.replace('_', '-')}. Leave it out.")
    return {name: Tuning(**{key: given[key] for key in takes[name]}).method(name) for name in names}
