"""Feasibility polishing: rounds that serve one bound alone, as PDLP has them (Applegate et al., 2025).

Long before the iterate converges, feasible plans and potentials that would meet the tolerance lie near it.
A round with a far larger ρ all but ignores the costs, and finds such plans. One with a far smaller ρ finds
the potentials. Each drops its moves on the other side, which are of no use.
"""

from typing import Literal, NamedTuple

Side = Literal["plans", "potentials"]

# ρ changes by this factor, which leaves the other side nearly no say.
POLISHING_FACTOR = 300.0
# Polishing is expected to divide a bound's error by this. It was between 2 and 25 on most problems.
POLISHING_GAIN = 6.0


class Errors(NamedTuple):
    """How far the objective and the lower bound are from the optimum, and how far both together may be."""

    primal: float
    dual: float
    allowed: float


def rho_factor(side: Side | None) -> float:
    return {None: 1.0, "plans": POLISHING_FACTOR, "potentials": 1 / POLISHING_FACTOR}[side]


def next_side(errors: Errors, last: Side | None) -> Side | None:
    """What to polish after a round on the side `last`, if that is likely to end the run.

    The potentials come first, since pricing shows at once whether they were worth it.
    """
    primal, dual, allowed = errors
    if last != "plans" and primal / POLISHING_GAIN + dual <= allowed:
        return "plans"
    return "potentials" if last is None and (primal + dual) / POLISHING_GAIN <= allowed else None
