"""Every argument and flag, declared once. A command takes one by naming its type."""

from typing import Annotated

from typer import Argument, Option

Inputs = Annotated[
    list[str],
    Argument(
        metavar="INPUT",
        help="One .npy or .npz stack, a .csv table, or several files or a folder with one measure each.",
    ),
]
Run = Annotated[str, Argument(metavar="STORE", help="The store of a run.")]
Destination = Annotated[str, Argument(metavar="OUT", help="A .csv, .npz, .zarr or .png to write.")]
Candidate = Annotated[str, Argument(metavar="BARYCENTER", help="A .csv, .npz or .zarr, or a .npy grid.")]

# The problem
Support = Annotated[
    str,
    Option(
        "--support",
        metavar="free|input|FILE",
        help="Where the barycenter may lie: anywhere, on the inputs' grid or atoms, or on a file's points.",
    ),
]
Weights = Annotated[
    str | None, Option("--weights", metavar="1,2,1", help="One for each measure. Default: equal.")
]
Spacing = Annotated[
    str | None,
    Option("--spacing", metavar="H", help="The distance between grid cells, or one an axis. Default: 1."),
]

# The method
Method = Annotated[
    str, Option("--method", metavar="NAME", help="mam, or mam-full for the paper's Algorithm 1.")
]
Rho = Annotated[
    float | None, Option("--rho", metavar="RHO", help="mam-full's step parameter. Default: from the data.")
]
Start = Annotated[
    str | None, Option("--start", metavar="auto|zero", help="mam-full's first iterate. Default: auto.")
]
Seed = Annotated[int, Option("--seed", metavar="N", help="The seed of every random choice.")]

# Stopping
Tol = Annotated[float, Option("--tol", metavar="T", help="Stop at this certified relative gap.")]
NewTol = Annotated[
    float | None, Option("--tol", metavar="T", help="Stop at this certified gap. Default: the run's own.")
]
MaxIter = Annotated[
    int | None, Option("--max-iter", metavar="N", help="Stop at this iteration, counted from the start.")
]
MaxTime = Annotated[
    str | None, Option("--max-time", metavar="TIME", help="Stop after this long: 90s, 2h, 1h30m.")
]

# Resources
Store = Annotated[
    str | None,
    Option("--store", metavar="PATH", help="Where checkpoints go. Default: streambary-runs/NAME-HASH.zarr."),
]
CheckpointEvery = Annotated[
    str | None, Option("--checkpoint-every", metavar="TIME", help="Time between checkpoints. Default: 60s.")
]
Memory = Annotated[
    str | None,
    Option("--memory", metavar="SIZE", help="A cap on peak memory, like 2GB. Default: half of what is free."),
]
Workers = Annotated[int | None, Option("--workers", metavar="N", help="Threads to use. Default: all cores.")]
Scheduler = Annotated[
    str | None, Option("--scheduler", metavar="ADDRESS|FILE", help="Run on this Dask scheduler's workers.")
]
BlockSize = Annotated[
    int | None, Option("--block-size", metavar="N", help="At most this many atoms in a block of work.")
]

# Output
Output = Annotated[
    str | None,
    Option("--output", "-o", metavar="OUT", help="Save the barycenter as .csv, .npz, .zarr or .png."),
]
Theta = Annotated[
    bool, Option("--theta", help="Write MAM's iterate instead: one plain zarr array for each measure.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON object, and nothing else, on standard output.")]
Progress = Annotated[bool, Option("--progress/--quiet", " /-q", help="Show progress on standard error.")]
