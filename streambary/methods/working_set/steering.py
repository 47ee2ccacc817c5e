"""The choices between rounds: ρ, the round's length, when to certify, and when to give up."""

from dataclasses import dataclass, replace

import numpy as np

from streambary.methods.tuning import retuned
from streambary.methods.working_set.pattern import Readings
from streambary.runtime.documents import record

# A repair of the plans costs about as much as 500 steps.
REPAIR_EVERY = 1500
FEW_ASTRAY = 20


@record("steering")
@dataclass(frozen=True)
class Steering:
    """`excess` is how far the last repaired plans cost above the estimated optimum, at iteration
    `repaired`. `mark` is the gap at the last clear progress, `quiet` rounds ago. `hoped` is about the
    objective that a repair would give now.

    With γ, a round pays dist_B²/2μ for μ = `slack`. `trial` is the last round's μ and ‖v‖.
    """

    rho: float
    excess: float
    rounds: int = 0
    repaired: int = 0
    mark: float = np.inf
    quiet: int = 0
    hoped: float = np.inf
    slack: float = 0.0
    trial: list[float] | None = None

    def wants_repair(self, estimate: float, lower: float, tol: float, iterations: int, astray: float) -> bool:
        """When the gap might now be met, and otherwise now and then.

        The plans disagree by the mass of `astray` atoms. Many make a repair both slow and poor.
        """
        hoped = estimate - lower + self.excess * (max(self.repaired, 50) / iterations) ** 2
        pause = REPAIR_EVERY if astray > FEW_ASTRAY else min(REPAIR_EVERY, 2 * self.repaired + 200)
        due = iterations - self.repaired >= pause * max(1, astray / (3 * FEW_ASTRAY))
        # A run must not be called stalled on an old answer.
        return due or tol == np.inf or hoped <= tol * estimate or self.quiet % 8 == 7

    def retuned(self, readings: Readings, objective: float, estimate: float) -> "Steering":
        errors = abs(objective - estimate), readings.slackness
        rho = retuned(self.rho, readings.primal_move, readings.dual_move, *errors)
        return replace(self, rho=rho, rounds=self.rounds + 1)

    def slackened(self, norm: float, gamma: float, least: float) -> "Steering":
        """Move μ toward where ‖v‖ = γ, by the secant rule. ‖v‖ falls as μ rises, at most as 1/μ does.

        `least` is the change of μ that would halve the next step's ‖v‖, which lets μ leave 0.
        """
        slack, miss, slope = self.slack, norm / gamma, 1.0
        if self.trial and min(self.trial) > 0 and norm > 0 and self.trial[0] != slack:
            slope = np.log(self.trial[1] / norm) / np.log(slack / self.trial[0])
            slope = float(np.clip(slope, 0.15, 1)) if slope > 0 else 0.5
        moved = slack * float(np.clip(miss ** (1 / slope), 0.1, 10)) + least * np.clip(miss - 1, 0, 1)
        return replace(self, slack=max(float(moved), 1e-12 * least), trial=[slack, norm])

    def watched(self, gap: float, least: float) -> "Steering":
        """Count the rounds in which the gap has not fallen by `least`."""
        return (
            replace(self, mark=gap, quiet=0)
            if gap < self.mark - least
            else replace(self, quiet=self.quiet + 1)
        )


def round_length(iterations: int) -> int:
    """Short while pricing changes much, then a fixed share of all steps so far."""
    return int(np.clip(0.2 * iterations, 100, 20_000))
