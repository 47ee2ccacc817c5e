"""An earlier import path, kept for released programs."""

from streambary.engine.solver import Answer, Goal, Method, Solver, Standing, Theta, offer
from streambary.kernels.sums import dot
from streambary.problem.outcome import Variables

__all__ = ["Answer", "Goal", "Method", "Solver", "Standing", "Theta", "Variables", "dot", "offer"]
