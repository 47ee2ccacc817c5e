"""Objects in memory to measures, under the rules that their files would get."""

from typing import Any

from streambary.formats.read.measures import is_frame, read_measures
from streambary.problem.measure import Measure
from streambary.problem.stacks import as_measures


def as_inputs(measures: Any) -> list[Measure]:
    """What a user passes as `measures`: a pandas table of atoms, or anything that `as_measures` takes."""
    return read_measures(measures) if is_frame(measures) else as_measures(measures)
