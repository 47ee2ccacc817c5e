"""Every argument and flag, declared once. A command takes one by naming its type."""

from typing import Annotated

from typer import Argument, Option

Inputs = Annotated[
    list[str],
    Argument(
        metavar="INPUT",
        help="One stack (.npy, .npz, .mat, .zarr, .nc, .nii, .tif), a table, a folder or glob of images, "
        "meshes or arrays with one measure each, or generated:NAME[,key=value...].",
    ),
]
Run = Annotated[str, Argument(metavar="STORE", help="The store of a run.")]
Destination = Annotated[
    str, Argument(metavar="OUT", help="A .csv, .npz, .npy, .zarr, .nc, .nii, .tif or .png.")
]
Candidate = Annotated[str, Argument(metavar="BARYCENTER", help="A .csv, .npz or .zarr, or a .npy grid.")]
Job = Annotated[
    str | None,
    Option("--job", metavar="FILE", help="Read flags and inputs from TOML. The command line wins."),
]

# Reading
Invert = Annotated[bool, Option("--invert", help="Give the mass to dark cells, as for ink on white.")]
Threshold = Annotated[
    float | None,
    Option("--threshold", metavar="F", help="Drop cells below this fraction of a measure's largest."),
]
Variable = Annotated[
    str | None, Option("--variable", metavar="NAME", help="The array to read from a file of several.")
]
Dim = Annotated[
    str | None,
    Option("--dim", metavar="NAME|N|none", help="The axis that counts the measures. Default: the first."),
]
NanAsZero = Annotated[bool, Option("--nan-as-zero", help="Take NaN for a cell without mass.")]
AsPoints = Annotated[bool, Option("--points", help="Read arrays as point clouds, one point a row.")]
First = Annotated[int | None, Option("--first", metavar="N", help="Read only the first N measures.")]
Columns = Annotated[str | None, Option("--columns", metavar="X,Y", help="A table's columns of coordinates.")]
MeasureColumn = Annotated[
    str | None, Option("--measure-column", metavar="NAME", help="The column that names each row's measure.")
]
MassColumn = Annotated[str | None, Option("--mass-column", metavar="NAME", help="The column of masses.")]
Delimiter = Annotated[
    str | None,
    Option("--delimiter", metavar="CHAR", help="What separates a table's fields. Default: detected."),
]
Decimal = Annotated[
    str | None, Option("--decimal", metavar="CHAR", help="A table's decimal mark. Default: detected.")
]
Encoding = Annotated[
    str | None, Option("--encoding", metavar="NAME", help="A table's text encoding, like cp1252.")
]
Wide = Annotated[
    str | None,
    Option("--wide", metavar="rows|columns", help="Read a table whose rows, or columns, are histograms."),
]
Channels = Annotated[
    str | None, Option("--channels", metavar="split", help="One barycenter for each colour channel.")
]
Sheet = Annotated[str | None, Option("--sheet", metavar="NAME", help="The sheet of a workbook.")]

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
    str | None, Option("--weights", metavar="1,2,1|FILE", help="One for each measure. Default: equal.")
]
Spacing = Annotated[
    str | None,
    Option("--spacing", metavar="H", help="The distance between grid cells, or one an axis. Default: 1."),
]
Cost = Annotated[
    list[str] | None,
    Option(
        "--cost",
        metavar="NAME|power:P|FILE",
        help="sqeuclidean (default), euclidean, cityblock, power:P, sphere, periodic:P[,P|none...], "
        "graph[:POWER], or matrices: one file, or one a measure.",
    ),
]
NamedCost = Annotated[
    str | None,
    Option("--cost", metavar="NAME|power:P", help="As for solve, but for matrices. Default: sqeuclidean."),
]
Edges = Annotated[
    str | None, Option("--edges", metavar="FILE", help="For --cost graph. Default: the first input's mesh.")
]
Unbalanced = Annotated[
    str | None,
    Option(
        "--unbalanced", metavar="tv:PRICE|kl:STRENGTH", help="Keep masses as given, and price those left out."
    ),
]
Gamma = Annotated[
    float | None,
    Option("--gamma", metavar="G", help="Keep masses as given, and penalize imbalance by this factor."),
]

# Constraints
Lower = Annotated[
    str | None, Option("--lower", metavar="NUMBER|FILE", help="The least mass on each point of the support.")
]
Upper = Annotated[
    str | None, Option("--upper", metavar="NUMBER|FILE", help="The most mass on each point of the support.")
]
Mask = Annotated[
    str | None,
    Option("--mask", metavar="FILE", help="1 where the barycenter may have mass, and 0 elsewhere."),
]
Linear = Annotated[
    list[str] | None,
    Option("--linear", metavar="FILE", help="Equations on the masses: a .npz of matrix and values."),
]
Mean = Annotated[str | None, Option("--mean", metavar="X,Y", help="The barycenter's mean.")]
MaxAtoms = Annotated[
    int | None, Option("--max-atoms", metavar="K", help="At most this many atoms. Not convex.")
]
Projection = Annotated[
    str | None,
    Option("--projection", metavar="MODULE:FUNCTION", help="Your own projection of the masses onto a set."),
]
Convex = Annotated[bool, Option("--convex", help="Promise that the set of --projection is convex.")]
PlanCapacity = Annotated[
    list[str] | None,
    Option("--plan-capacity", metavar="NUMBER|FILE", help="The most mass on each arc. Files as for --cost."),
]
Forbid = Annotated[
    list[str] | None,
    Option("--forbid", metavar="FILE", help="1 on the arcs that carry no mass. Files as for --cost."),
]

# The method
Method = Annotated[
    str,
    Option(
        "--method",
        metavar="NAME",
        help="Exact: mam, mam-full, mam-r, mam-h. Smooth: ibp, debiased, fast-ibp, smoothed-dual, "
        "network. Few atoms: moving-atoms.",
    ),
]
Vertex = Annotated[
    bool, Option("--vertex", help="Finish mam at a sharp vertex of the LP, with a gap of 1e-9.")
]
Rho = Annotated[
    float | None, Option("--rho", metavar="RHO", help="The step parameter. Default: from the data.")
]
Start = Annotated[
    str | None,
    Option("--start", metavar="auto|zero|STORE|THETA.zarr", help="mam-full's first iterate. Default: auto."),
]
Batch = Annotated[
    int | None, Option("--batch", metavar="N", help="Randomize mam-full: update this many measures a step.")
]
Bundle = Annotated[
    int | None, Option("--bundle", metavar="N", help="With --batch, draw this many neighbours as one.")
]
Stop = Annotated[
    str | None,
    Option("--stop", metavar="gap|theta|p|dist_B", help="What mam-full holds against --tol. Default: gap."),
]
Boost = Annotated[
    float | None, Option("--boost", metavar="B", help="The paper's lambda for mam-r (1) and mam-h (40).")
]
Proximal = Annotated[
    bool | None, Option("--proximal", help="Take ibp or fast-ibp on to the unregularized optimum.")
]
Epsilon = Annotated[
    float | None, Option("--epsilon", metavar="E", help="Make fast-ibp end within E of the optimal cost.")
]
Reg = Annotated[
    float | None,
    Option("--reg", metavar="R", help="Entropy's weight, in the cost's units. Default: from the data."),
]
Graph = Annotated[
    str | None,
    Option(
        "--graph",
        metavar="NAME|FILE",
        help="The network: exponential (default), star, cycle, complete, erdos-renyi, or a file of edges.",
    ),
]
Probability = Annotated[
    float | None, Option("--probability", metavar="P", help="Of each edge of --graph erdos-renyi.")
]
Printed = Annotated[bool | None, Option("--printed", help="Take fast-ibp's steps as its paper prints them.")]
Adaptive = Annotated[
    bool | None, Option("--adaptive", help="Lengthen the network's step where the masses are small.")
]
Atoms = Annotated[
    int | None, Option("--atoms", metavar="K", help="How many atoms moving-atoms has. Default: up to 100.")
]
Uniform = Annotated[bool | None, Option("--uniform", help="Give the barycenter's points equal masses.")]
Entropy = Annotated[
    float | None, Option("--entropy", metavar="H", help="The least entropy of smoothed-dual's masses.")
]
Seed = Annotated[int, Option("--seed", metavar="N", help="The seed of every random choice.")]

# Stopping
Tol = Annotated[
    float,
    Option(
        "--tol", metavar="T", help="Stop at this certified relative gap, or an inexact method's residual."
    ),
]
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
    Option("--output", "-o", metavar="OUT", help="Save as .csv, .npz, .npy, .zarr, .nc, .nii, .tif or .png."),
]
Plain = Annotated[
    bool, Option("--plain", help="Save only the pixels, at the inputs' size, polarity and brightness.")
]
Theta = Annotated[
    bool, Option("--theta", help="Write MAM's iterate instead: one plain zarr array for each measure.")
]
Plans = Annotated[bool, Option("--plans", help="Write the plans instead: a .npz for scipy.sparse.load_npz.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object, and nothing else, on standard output.")]
Progress = Annotated[bool, Option("--progress/--quiet", " /-q", help="Show progress on standard error.")]
