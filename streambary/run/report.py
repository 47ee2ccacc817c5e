"""What the progress display and a user's callback are told."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Report:
    """A run at one moment. `seconds` counts all calls; `checkpoint_age` is None before the first one.

    `residual` is None where `tol` bounds the gap. Otherwise it is what `tol` bounds, infinite until measured.
    """

    iterations: int
    seconds: float
    objective: float | None
    lower_bound: float | None
    gap: float | None
    phase: str
    checkpoint_age: float | None
    residual: float | None = None
