"""The adaptive parameters: ρ, the step size, a round's length, when to repair, and when to give up."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streambary.engine.records import record
from streambary.methods.mam import polishing
from streambary.methods.mam.polishing import Errors, Side
from streambary.methods.mam.restart import Residuals, Restart

# The first ρ, in spacings, so that a cell which lacks all its mass moves its potential by a few cells a step.
FIRST_RHO = 8.0
# ρ changes by this factor a round at most, since one round says little about the next.
RHO_FACTOR = 2.0
# ρ is moved until the primal and the dual error are within this factor, whatever the moves suggest.
IMBALANCE = 3.0
# The step size that most patterns bear.
FIRST_STEP = 0.85
# Rounds are this share of the level's steps so far: short while pricing changes much, and long once the
# anchor has to average the last errors away. The shortest costs about as much as the work between two.
ROUND_SHARE, SHORTEST_ROUND, LONGEST_ROUND = 0.2, 100, 20_000
# Plans that disagree by less than this mass have only the errors of their own cells.
AGREEMENT = 0.02
# A repair that cannot meet the tolerance waits until the level's steps have grown by this factor.
REPAIR_GROWTH = 3.0
# A gap that has not fallen by PROGRESS in PATIENCE rounds has stalled. BRIEF_PATIENCE is for pricing that is
# not exact, and for a gap at rounding level.
PROGRESS, PATIENCE, BRIEF_PATIENCE = 0.01, 25, 6
# After this many idle rounds in a row, the pattern takes one more arc each way, and its limits on margins and
# disagreement grow by WIDENING. They suit even spacings and masses, and cycle on some others.
WIDENING_ROUNDS, WIDENING, MOST_WIDENINGS = 3, 3.0, 5
# A repair leaves mass out where that loses under this share of ρ a unit, which is about what moving it would.
LOOSE_SHARE = 0.1
# With γ, μ changes by this factor a round at most.
PENALTY_FACTOR = 10
# ‖v‖ falls as a power of μ. The secant's estimate of it stays above the first, and is the second if it fails.
LEAST_SLOPE, PLAIN_SLOPE = 0.15, 0.5
# γ and μ are kept this far from zero, relative to their natural sizes, since the iteration divides by them.
LEAST_PENALTY = 1e-12


@record("parameters")
@dataclass(frozen=True)
class Parameters:
    """`rounds`, `steps` and `highest_rho` are this level's. The plans last disagreed by the mass `residual`.

    A coarse level `lacks_rows` if pricing has just found some that the next level would not.
    The last repair, after `repaired` steps, cost `excess` times the residual above the estimated optimum,
    or below it if that is negative, and one now would give about `predicted`.
    `best_gap` is that of the last progress, `idle` rounds ago.
    `widenings` rises with each run of idle rounds, and widens the pattern for good.
    The LP on the pattern was last solved at iteration `crossed`, and that over tuples at `handed_over`.
    With γ, a round pays dist_B²/2μ for μ = `penalty`. `trial` is the last round's μ and ‖v‖.
    The round in hand, or else the next, `polishes` one side or none. The last that did ended after
    `polished` steps. `estimate` is the last plain round's estimate of the optimum.
    """

    rho: float
    step_size: float = FIRST_STEP
    rounds: int = 0
    steps: int = 0
    residual: float = np.inf
    lacks_rows: bool = False
    highest_rho: float = 0.0
    excess: float = 0.0
    repaired: int = 0
    predicted: float = np.inf
    best_gap: float = np.inf
    idle: int = 0
    widenings: int = 0
    penalty: float = 0.0
    trial: list[float] | None = None
    crossed: int = 0
    handed_over: int = 0
    polishes: Side | None = None
    polished: int = 0
    estimate: float = np.inf

    @property
    def round_rho(self) -> float:
        return self.rho * polishing.rho_factor(self.polishes)

    @property
    def admits_rows(self) -> bool:
        """Plans that are polished ignore the costs, so the rows that pricing found would only slow them."""
        return self.polishes != "plans"

    def restart(self, margin: float = np.inf) -> Restart:
        return Restart(self.round_rho, margin, self.polishes)

    @property
    def widening(self) -> float:
        return float(WIDENING**self.widenings)

    @property
    def loose_margin(self) -> float:
        """An unbalanced repair may leave mass out where a potential is this near its ceiling."""
        return LOOSE_SHARE * self.rho

    @property
    def plans_agree(self) -> bool:
        return self.residual <= AGREEMENT

    @property
    def may_be_infeasible(self) -> bool:
        """Whether the pattern may lack arcs that any plans need, so that the potentials would run away.

        A round without progress is a sign of that. Once a level has polished, it takes several in a row,
        since plain rounds need that many to catch up with a polished gap.
        """
        return not self.plans_agree or self.idle > (WIDENING_ROUNDS if self.polished else 0)

    @property
    def round_length(self) -> int:
        """A level's first pattern is only a guess, and gets half a round. So does polishing, later on."""
        if not self.rounds:
            return SHORTEST_ROUND // 2
        share = ROUND_SHARE / 2 if self.polishes else ROUND_SHARE
        return min(max(int(share * self.steps), SHORTEST_ROUND), LONGEST_ROUND)

    def finer(self, spacing: float, ratio: float) -> Parameters:
        """For the level after one whose widest spacing is `spacing`. Its own are `ratio` times as wide.

        ρ falls as a level's potentials settle, but the next level's are unsettled again. So it goes back
        to its highest, but only halfway beyond the first ρ, or it could only rise from level to level.
        """
        highest = max(self.rho, self.highest_rho)
        halfway = (self.rho * highest) ** 0.5
        return Parameters(max(halfway, min(highest, FIRST_RHO * spacing)) * ratio, self.step_size)

    def after_round(self, residual: float, step_size: float) -> Parameters:
        """Polishing puts other arcs to use, so its step size says nothing about the next round's."""
        return replace(
            self,
            rounds=self.rounds + 1,
            residual=residual,
            step_size=self.step_size if self.polishes else min(step_size, self.step_size),
            lacks_rows=False,
            highest_rho=max(self.highest_rho, self.rho),
        )

    def repair_due(self) -> bool:
        """Now and then, so that the answer keeps up."""
        return self.steps >= REPAIR_GROWTH * self.repaired

    def with_polishing(self, errors: Errors, sides: tuple[Side, ...]) -> Parameters:
        """For the next round, which may polish one of these `sides`.

        Plain rounds gain more at first, and for two rounds after polishing. Plans that disagree say
        nothing about the errors.
        """
        pause = 2 * max(ROUND_SHARE * self.polished, SHORTEST_ROUND)
        if not self.polishes and (not self.plans_agree or self.steps <= self.polished + pause):
            return self
        side = polishing.next_side(errors, self.polishes)
        polished = self.steps if self.polishes else self.polished
        return replace(self, polishes=side if side in sides else None, polished=polished)

    def stalling(self) -> bool:
        """A run must not be called stalled on an old answer."""
        return self.idle % BRIEF_PATIENCE == BRIEF_PATIENCE - 1

    def retuned(self, residuals: Residuals, errors: tuple[float, float] | None = None) -> Parameters:
        """Move ρ halfway to ‖Δv‖/‖Δπ̂‖, as PDLP does its primal weight (Applegate et al., 2021).

        That ratio runs away once either side stops moving. So where the primal and the dual `errors` are
        known, ρ also keeps those in balance: a larger ρ lowers the first and raises the second.
        """
        factor = 1.0
        if residuals.primal_move > 0 and residuals.dual_move > 0:
            factor = (residuals.dual_move / residuals.primal_move) ** 0.25 / self.rho**0.5
        if errors and any(errors):
            balance = errors[0] / errors[1] if errors[1] > 0 else np.inf
            factor = min(max(factor, (balance / IMBALANCE) ** 0.5), (balance * IMBALANCE) ** 0.5)
        return replace(self, rho=self.rho * min(max(factor, 1 / RHO_FACTOR), RHO_FACTOR))

    def penalized(self, norm: float, gamma: float, least: float) -> Parameters:
        """Move μ toward where ‖v‖ = γ, by the secant rule. ‖v‖ falls as μ rises, at most as 1/μ does.

        `least` is the change of μ that would halve the next step's ‖v‖, which lets μ leave 0 while ‖v‖
        stays too long.
        """
        penalty, miss, slope = self.penalty, norm / gamma, 1.0
        if self.trial and min(self.trial) > 0 and norm > 0 and self.trial[0] != penalty:
            slope = np.log(self.trial[1] / norm) / np.log(penalty / self.trial[0])
            slope = float(np.clip(slope, LEAST_SLOPE, 1)) if slope > 0 else PLAIN_SLOPE
        still_long = miss > 1 and (not self.trial or self.trial[1] > gamma)
        factor = np.clip(miss ** (1 / slope), 1 / PENALTY_FACTOR, PENALTY_FACTOR)
        moved = float(penalty * factor + (least * min(miss - 1, 1) if still_long else 0))
        return replace(self, penalty=max(moved, LEAST_PENALTY * least), trial=[penalty, norm])

    def watched(self, gap: float) -> Parameters:
        """Count the rounds in which the gap has not fallen by a share of itself."""
        if gap < self.best_gap - PROGRESS * abs(gap):
            return replace(self, best_gap=gap, idle=0)
        wider = (self.idle + 1) % WIDENING_ROUNDS == 0 and self.widenings < MOST_WIDENINGS
        return replace(self, idle=self.idle + 1, widenings=self.widenings + wider)
