"""The first ρ for every form of MAM."""

from streambary.problem.problem import Problem


def first_rho(problem: Problem) -> float:
    """A typical cost over a typical mass."""
    return (problem.scale or 1.0) / problem.count / problem.total**2
