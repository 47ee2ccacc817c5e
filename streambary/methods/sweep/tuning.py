"""The next ρ for the forms of MAM that sweep all arcs."""

import numpy as np

# ρ changes by this factor at a time at most. It falls to RHO_FALL of itself at least where the dual error
# dominates, and never falls while the primal one is PRIMAL_EXCESS times that. The last share avoids a 0.
RHO_FACTOR, RHO_FALL, PRIMAL_EXCESS, LEAST_DUAL_SHARE = 3, 0.5, 30, 1e-6


def retuned(
    rho: float, primal_move: float, dual_move: float, primal_error: float, dual_error: float
) -> float:
    """Move ρ toward ‖Δv‖/‖Δπ̂‖, given the squares of those.

    That ratio runs away once either side stops moving. So ρ may not rise while the dual's share of the
    gap is the larger, nor fall while the primal's is far larger.
    """
    factor = (dual_move / primal_move) ** 0.25 / rho**0.5 if primal_move > 0 and dual_move > 0 else 1.0
    if primal_error > 0 or dual_error > 0:
        balance = primal_error / max(dual_error, LEAST_DUAL_SHARE * primal_error)
        factor = np.clip(factor, min(1.0, (balance / PRIMAL_EXCESS) ** 0.5), max(RHO_FALL, balance**0.5))
    return rho * float(np.clip(factor, 1 / RHO_FACTOR, RHO_FACTOR))
