"""The choices between rounds: ρ, the correction's gain, when to repair, and when to give up."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streambary.methods.tuning import retuned
from streambary.methods.working_set import constants as K
from streambary.methods.working_set.pattern import Readings
from streambary.runtime.documents import record


@record("level-steering")
@dataclass(frozen=True)
class Steering:
    """`rounds` and `steps` count on this level. `residual` is the mass by which the plans last disagreed.

    The last repair, at iteration `repaired`, cost `excess` times the residual above the estimated optimum,
    and one now would give about `predicted`. `mark` is the gap at the last clear progress, `idle` rounds ago.
    `caution` rises with each run of idle rounds, and widens the pattern for good.
    The LP on the pattern was last solved at iteration `crossed`, and that over tuples at `settled`.
    With γ, a round pays dist_B²/2μ for μ = `slack`. `trial` is the last round's μ and ‖v‖.
    """

    rho: float
    gain: float = K.GAIN
    rounds: int = 0
    steps: int = 0
    residual: float = np.inf
    excess: float = 0.0
    repaired: int = 0
    predicted: float = np.inf
    mark: float = np.inf
    idle: int = 0
    caution: int = 0
    slack: float = 0.0
    trial: list[float] | None = None
    crossed: int = 0
    settled: int = 0

    @property
    def wariness(self) -> float:
        return float(K.WARINESS**self.caution)

    def round_length(self, arcs: int) -> int:
        shortest = K.SHORTEST_ROUND if arcs > K.SMALL_ARCS else K.SHORTEST_SMALL_ROUND
        return int(np.clip(K.ROUND_SHARE * self.steps, shortest, K.LONGEST_ROUND))

    def after_round(self, residual: float) -> Steering:
        gain = self.gain / 2 if residual > K.SETBACK * self.residual else min(K.GAIN, self.gain * 2**0.5)
        return replace(self, rounds=self.rounds + 1, residual=residual, gain=gain)

    def repair_due(self, iterations: int) -> bool:
        """Now and then, so that the answer keeps up."""
        return iterations - self.repaired >= min(K.REPAIR_EVERY, self.repaired / 2)

    def stalling(self) -> bool:
        """A run must not be called stalled on an old answer."""
        return self.idle % K.BRIEF_PATIENCE == K.BRIEF_PATIENCE - 1

    def retuned(self, readings: Readings, lower: float | None, estimate: float, objective: float) -> Steering:
        """A larger ρ lets the potentials travel. An estimate above the objective shows that they overshoot.

        With γ there is no `lower`, since the gap is then mostly that of μ.
        """
        moves = readings.primal_move, readings.dual_move
        if lower is None:
            return replace(self, rho=retuned(self.rho, *moves, abs(objective - estimate), readings.slackness))
        primal_error = max(objective - estimate, min(estimate, objective) - lower - readings.slackness, 0.0)
        dual_error = max(readings.slackness, K.OVERSHOOT * (estimate - objective))
        return replace(
            self,
            rho=retuned(
                self.rho, readings.primal_move, readings.dual_move * K.DUAL_BIAS**2, primal_error, dual_error
            ),
        )

    def slackened(self, norm: float, gamma: float, least: float) -> Steering:
        """Move μ toward where ‖v‖ = γ, by the secant rule. ‖v‖ falls as μ rises, at most as 1/μ does.

        `least` is the change of μ that would halve the next step's ‖v‖, which lets μ leave 0.
        """
        slack, miss, slope = self.slack, norm / gamma, 1.0
        if self.trial and min(self.trial) > 0 and norm > 0 and self.trial[0] != slack:
            slope = np.log(self.trial[1] / norm) / np.log(slack / self.trial[0])
            slope = float(np.clip(slope, 0.15, 1)) if slope > 0 else 0.5
        moved = slack * float(np.clip(miss ** (1 / slope), 0.1, 10)) + least * np.clip(miss - 1, 0, 1)
        return replace(self, slack=max(float(moved), 1e-12 * least), trial=[slack, norm])

    def watched(self, gap: float, least: float) -> Steering:
        """Count the rounds in which the gap has not fallen by `least`."""
        if gap < self.mark - least:
            return replace(self, mark=gap, idle=0)
        warier = (self.idle + 1) % K.CAUTION_ROUNDS == 0 and self.caution < K.MOST_CAUTION
        return replace(self, idle=self.idle + 1, caution=self.caution + warier)
