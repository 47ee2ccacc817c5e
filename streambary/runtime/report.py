"""What the progress display and a user's callback are told."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Report:
    """A run at one moment. `seconds` counts all calls; `checkpoint_age` is None before the first one."""

    iterations: int
    seconds: float
    objective: float | None
    lower_bound: float | None
    gap: float | None
    phase: str
    checkpoint_age: float | None
