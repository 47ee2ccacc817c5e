"""The choices between rounds: ρ, the correction's gain, when to repair, and when to give up."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streambary.engine.records import record, stored_as
from streambary.methods import constants as K
from streambary.methods.start.tuning import retuned
from streambary.methods.working_set.stepping import Residuals


@record("level-steering")
@dataclass(frozen=True)
class Steering:
    """`rounds` and `steps` count on this level. `residual` is the mass by which the plans last disagreed.

    The last repair, at iteration `repaired`, cost `excess` times the residual above the estimated optimum,
    and one now would give about `predicted`. `best_gap` is that of the last progress, `idle` rounds ago.
    `widenings` rises with each run of idle rounds, and widens the pattern for good.
    The LP on the pattern was last solved at iteration `crossed`, and that over tuples at `handed_over`.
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
    best_gap: float = stored_as("mark", np.inf)
    idle: int = 0
    widenings: int = stored_as("caution", 0)
    slack: float = 0.0
    trial: list[float] | None = None
    crossed: int = 0
    handed_over: int = 0

    @property
    def widening(self) -> float:
        return float(K.WIDENING**self.widenings)

    def round_length(self, arcs: int) -> int:
        shortest = K.SHORTEST_ROUND if arcs > K.SMALL_ARCS else K.SHORTEST_SMALL_ROUND
        return int(np.clip(K.ROUND_SHARE * self.steps, shortest, K.LONGEST_ROUND))

    def after_round(self, residual: float) -> Steering:
        gain = (
            self.gain * K.GAIN_FALL
            if residual > K.SETBACK * self.residual
            else min(K.GAIN, self.gain * K.GAIN_RISE)
        )
        return replace(self, rounds=self.rounds + 1, residual=residual, gain=gain)

    def repair_due(self, iterations: int) -> bool:
        """Now and then, so that the answer keeps up."""
        return iterations - self.repaired >= min(K.REPAIR_EVERY, K.REPAIR_SHARE * self.repaired)

    def stalling(self) -> bool:
        """A run must not be called stalled on an old answer."""
        return self.idle % K.BRIEF_PATIENCE == K.BRIEF_PATIENCE - 1

    def retuned(self, residuals: Residuals, lower: float, estimate: float, objective: float) -> Steering:
        """A larger ρ lets the potentials travel. An estimate above the objective shows overshoot."""
        primal_error = max(objective - estimate, min(estimate, objective) - lower - residuals.slackness, 0.0)
        dual_error = max(residuals.slackness, K.OVERSHOOT * (estimate - objective))
        return replace(
            self,
            rho=retuned(
                self.rho,
                residuals.primal_move,
                residuals.dual_move * K.DUAL_BIAS**2,
                primal_error,
                dual_error,
            ),
        )

    def retuned_by_estimate(self, residuals: Residuals, estimate: float, objective: float) -> Steering:
        moves = residuals.primal_move, residuals.dual_move
        return replace(self, rho=retuned(self.rho, *moves, abs(objective - estimate), residuals.slackness))

    def slackened(self, norm: float, gamma: float, least: float) -> Steering:
        """Move μ toward where ‖v‖ = γ, by the secant rule. ‖v‖ falls as μ rises, at most as 1/μ does.

        `least` is the change of μ that would halve the next step's ‖v‖, which lets μ leave 0.
        """
        slack, miss, slope = self.slack, norm / gamma, 1.0
        if self.trial and min(self.trial) > 0 and norm > 0 and self.trial[0] != slack:
            slope = np.log(self.trial[1] / norm) / np.log(slack / self.trial[0])
            slope = float(np.clip(slope, K.LEAST_SLOPE, 1)) if slope > 0 else K.PLAIN_SLOPE
        moved = slack * float(
            np.clip(miss ** (1 / slope), 1 / K.SLACK_FACTOR, K.SLACK_FACTOR)
        ) + least * np.clip(miss - 1, 0, 1)
        return replace(self, slack=max(float(moved), K.LEAST_SLACK * least), trial=[slack, norm])

    def watched(self, gap: float, least: float) -> Steering:
        """Count the rounds in which the gap has not fallen by `least`."""
        if gap < self.best_gap - least:
            return replace(self, best_gap=gap, idle=0)
        wider = (self.idle + 1) % K.WIDENING_ROUNDS == 0 and self.widenings < K.MOST_WIDENINGS
        return replace(self, idle=self.idle + 1, widenings=self.widenings + wider)
