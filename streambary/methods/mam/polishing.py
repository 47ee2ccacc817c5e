"""Feasibility polishing: rounds that serve one bound alone, as PDLP has them (Applegate et al., 2025).

Long before the iterate converges, feasible plans and potentials that would meet the tolerance lie near it.
A round with a far larger ρ all but ignores the costs, and finds such plans. One with a far smaller ρ finds
the potentials. Each drops its moves on the other side, which are of no use.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

Side = Literal["plans", "potentials"]

# ρ changes by this factor, which leaves the other side nearly no say.
POLISHING_FACTOR = 300.0
# Polishing is expected to divide a bound's error by this. It was between 2 and 25 on most problems.
POLISHING_GAIN = 6.0
# The estimate of the optimum is taken to have this many times its last move still to go.
REMAINING_MOVES = 2.0


class Errors(NamedTuple):
    """How far the objective and the lower bound are from the estimated optimum, and how far both may be.

    The estimate has just moved by `move`.
    """

    primal: float
    dual: float
    allowed: float
    move: float = 0.0

    @classmethod
    def of(cls, lower: float, estimates: tuple[float, float], objective: float, tol: float) -> Errors:
        """The last of two `estimates` parts the gap. It may cross a bound by chance."""
        before, estimate = estimates
        dual = min(abs(estimate - lower), objective - lower)
        return cls(objective - lower - dual, dual, tol * lower, abs(estimate - before))


def rho_factor(side: Side | None) -> float:
    return {None: 1.0, "plans": POLISHING_FACTOR, "potentials": 1 / POLISHING_FACTOR}[side]


def next_side(errors: Errors, last: Side | None) -> Side | None:
    """What to polish after a round on the side `last`, if that is likely to end the run.

    The potentials come first, since pricing shows at once whether they were worth it. They cannot lift the
    bound to an estimate that is still falling, as it does while free rows are lacking.
    """
    primal, dual, allowed, move = errors
    if last != "plans" and primal / POLISHING_GAIN + dual <= allowed:
        return "plans"
    left = (primal + dual) / POLISHING_GAIN + REMAINING_MOVES * move
    return "potentials" if last is None and left <= allowed else None
