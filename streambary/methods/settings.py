"""Checks of a method's settings. Each is put back as a plain Python value, which a store can hold."""

import numpy as np

from streambary.engine.solver import Method
from streambary.errors import InputError
from streambary.problem.checks import number


def check_numbers(method: Method, *names: str, zero: bool = False) -> None:
    """None passes, since it stands for the default."""
    for name in names:
        if (value := getattr(method, name)) is not None:
            object.__setattr__(method, name, number(value, name, zero=zero))


def check_switches(method: Method, *names: str) -> None:
    for name in names:
        value = getattr(method, name)
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} must be True or False, not {value!r}.")
        object.__setattr__(method, name, bool(value))
