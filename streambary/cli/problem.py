"""The flags that state a problem, and the API's arguments that they stand for."""

import inspect
from dataclasses import asdict, dataclass, fields
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import streambary as sb
from streambary.cli import options, parsing, places
from streambary.cli.projections import load_projection, projection_file
from streambary.errors import InputError

if TYPE_CHECKING:
    from streambary.problem.measure import Measure


@dataclass(frozen=True)
class Reading:
    PANEL: ClassVar[str] = "Reading"

    inputs: options.Inputs
    spacing: options.Spacing = None
    invert: options.Invert = False
    threshold: options.Threshold = None
    variable: options.Variable = None
    dim: options.Dim = None
    nan_as_zero: options.NanAsZero = False
    points: options.AsPoints = False
    first: options.First = None
    columns: options.Columns = None
    measure_column: options.MeasureColumn = None
    mass_column: options.MassColumn = None
    delimiter: options.Delimiter = None
    decimal: options.Decimal = None
    encoding: options.Encoding = None
    sheet: options.Sheet = None
    wide: options.Wide = None
    channels: options.Channels = None

    def step(self) -> list[float] | None:
        return parsing.flag("--spacing", self.spacing, parsing.numbers)

    def measures(self) -> "list[Measure]":
        from streambary.formats.read.generated import generate
        from streambary.formats.read.measures import finish
        from streambary.formats.read.reader import Reader
        from streambary.formats.read.tables.atoms import TableOptions

        given: dict[str, Any] = asdict(self) | {"spacing": self.step()}
        del given["inputs"]
        generated = [text for text in self.inputs if text.startswith(places.GENERATED)]
        if not generated:
            return sb.read_measures(self.inputs, **given)
        if len(generated) < len(self.inputs):
            raise InputError(f"{generated[0]} cannot be mixed with files. Give one kind of input.")
        table = TableOptions(**{field.name: given.pop(field.name) for field in fields(TableOptions)})
        reader = Reader(**given)
        reader.note("generated")
        measures: list[Measure] = []
        for text in generated:
            measures += generate(text.removeprefix(places.GENERATED), reader)
            reader.count = len(measures)
        return finish(measures, reader, table, generated[0])


@dataclass(frozen=True)
class Objective:
    PANEL: ClassVar[str] = "Problem"

    support: options.Support = "free"
    weights: options.Weights = None
    cost: options.Cost = None
    edges: options.Edges = None
    gamma: options.Gamma = None
    unbalanced: options.Unbalanced = None

    def arguments(self, measures: "list[Measure]", spacing: list[float] | None) -> dict[str, Any]:
        cost = partial(parsing.cost, measures=measures, edges=self.edges)
        return {
            "support": parsing.support(self.support, spacing),
            "weights": parsing.weights(self.weights, measures),
            "cost": parsing.flag("--cost", self.cost or (["graph"] if self.edges else None), cost),
            "gamma": self.gamma,
            "unbalanced": parsing.flag("--unbalanced", self.unbalanced, parsing.unbalanced),
        }


@dataclass(frozen=True)
class Constraints:
    PANEL: ClassVar[str] = "Constraints"

    lower: options.Lower = None
    upper: options.Upper = None
    mask: options.Mask = None
    linear: options.Linear = None
    mean: options.Mean = None
    max_atoms: options.MaxAtoms = None
    projection: options.Projection = None
    convex: options.Convex = False
    plan_capacity: options.PlanCapacity = None
    forbid: options.Forbid = None

    def build(self, measures: "list[Measure]") -> list[Any]:
        from streambary.formats.read.matrices import read_linear, read_matrices
        from streambary.formats.read.sides import as_mask, read_field

        if self.convex and self.projection is None:
            raise InputError("--convex describes a --projection. Give one, or leave --convex out.")
        found: list[Any] = []

        def add(name: str, value: Any, build: Any) -> None:
            if value is not None:
                found.append(parsing.flag(name, value, build))

        add("--lower", self.lower, lambda text: sb.Bounds(lower=parsing.bound(text, measures)))
        add("--upper", self.upper, lambda text: sb.Bounds(upper=parsing.bound(text, measures)))
        add("--mask", self.mask, lambda path: sb.Bounds(upper=as_mask(read_field(path, measures))))
        for file in self.linear or ():
            add("--linear", file, lambda path: sb.Linear(*read_linear(path)))
        add("--mean", self.mean, lambda text: sb.Mean(parsing.numbers(text)))
        add("--max-atoms", self.max_atoms, lambda count: sb.Sparsity(count))
        add("--projection", self.projection, lambda f: sb.Projection(load_projection(f), convex=self.convex))
        add("--plan-capacity", self.plan_capacity or None, lambda v: sb.PlanCapacity(parsing.capacity(v)))
        add("--forbid", self.forbid or None, lambda paths: sb.ForbiddenArcs(read_matrices(paths)))
        return found


@dataclass(frozen=True)
class Tuning:
    """Each field is named after the setting of the methods that take it."""

    PANEL: ClassVar[str] = "Method"

    rho: options.Rho = None
    start: options.Start = None
    batch: options.Batch = None
    bundle: options.Bundle = None
    stop: options.Stop = None
    boost: options.Boost = None
    reg: options.Reg = None
    proximal: options.Proximal = None
    epsilon: options.Epsilon = None
    printed: options.Printed = None
    graph: options.Graph = None
    probability: options.Probability = None
    adaptive: options.Adaptive = None
    atoms: options.Atoms = None
    uniform: options.Uniform = None
    entropy: options.Entropy = None

    def method(self, name: str) -> Any:
        from streambary.methods import METHODS, as_method

        as_method(name)  # refuses an unknown name
        takes = {other: inspect.signature(build).parameters for other, build in METHODS.items()}
        given = {key: value for key, value in asdict(self).items() if value is not None}
        for key in given:
            if key not in takes[name]:
                owners = " or ".join(other for other in takes if key in takes[other])
                raise InputError(
                    f"The method {name} takes no --{key.replace('_', '-')}. "
                    f"Leave it out, or use --method {owners}."
                )
        if "start" in given:
            given["start"] = parsing.flag("--start", self.start, parsing.start)
        if "graph" in given:
            given["graph"] = parsing.flag("--graph", self.graph, parsing.graph)
        return METHODS[name](**given)


@dataclass(frozen=True, kw_only=True)
class ProblemFlags:
    """What is to be solved, whatever the method."""

    reading: Reading
    objective: Objective
    constraints: Constraints

    def arguments(self, measures: "list[Measure]") -> dict[str, Any]:
        """The API's keywords, without those left to their defaults."""
        found = self.objective.arguments(measures, self.reading.step())
        found["constraint"] = self.constraints.build(measures) or None
        return {name: value for name, value in found.items() if value is not None}

    def paths(self) -> list[str]:
        projection = self.constraints.projection
        module = None if projection is None else projection_file(projection)
        groups = (self.reading, self.objective, self.constraints)
        return [path for group in groups for path in paths(group)] + ([module] if module else [])


@dataclass(frozen=True, kw_only=True)
class MethodFlags:
    PANEL: ClassVar[str] = "Method"

    method: options.Method = "mam"
    tuning: Tuning
    vertex: options.Vertex = False

    def arguments(self) -> dict[str, Any]:
        return {"method": self.tuning.method(self.method), "vertex": self.vertex}


def paths(group: Any) -> list[str]:
    """The files, folders and globs that a group's flags name."""
    return [
        text
        for name, value in asdict(group).items()
        for text in (value if isinstance(value, list | tuple) else [value])
        if isinstance(text, str) and places.is_path(name, text)
    ]
