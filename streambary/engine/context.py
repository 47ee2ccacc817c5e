"""All that a task knows: the problem, and where its blocks come from and go."""

from __future__ import annotations

import numpy as np

from streambary.problem.problem import Problem
from streambary.store.refs import Arrays, Ref


class Cancelled(Exception):
    """The step was abandoned. The state before it is untouched."""


class Context:
    """A block that stays open from step to step takes its arrays from `load`, `copy` and `zeros`.

    They can then be paged.
    """

    problem: Problem

    def put(self, **arrays: np.ndarray) -> Ref:
        raise NotImplementedError

    def check(self) -> None:
        """Raise `Cancelled` if the step is no longer wanted. Long tasks call this as they go."""

    def load(self, ref: Ref) -> Arrays:
        return ref.load()

    def copy(self, ref: Ref) -> Arrays:
        return {name: array.copy() for name, array in ref.load().items()}

    def zeros(self, length: int, dtype: type) -> np.ndarray:
        return np.zeros(length, dtype)
