"""Measures from a recipe such as "letters,count=5,seed=2", in place of a file."""

import difflib
import inspect

import numpy as np

from streambary.datasets import GENERATORS
from streambary.errors import InputError
from streambary.formats.read.arrays.stored import Stored
from streambary.formats.read.reader import Reader
from streambary.problem.measure import Measure


def generate(recipe: str, reader: Reader | None = None) -> list[Measure]:
    reader = reader or Reader()
    name, *pairs = (part.strip() for part in recipe.split(","))
    name = name.replace("-", "_")
    if name not in GENERATORS:
        raise InputError(f"There is no generator {name!r}. {_choices(name, list(GENERATORS))}")
    takes = list(inspect.signature(GENERATORS[name]).parameters)
    settings: dict[str, int] = {}
    for pair in pairs:
        key, _, value = (part.strip() for part in pair.partition("="))
        if key not in takes:
            raise InputError(f"The generator {name} takes no {key!r}. {_choices(key, takes)}")
        if key in settings:
            raise InputError(f"The generator {name} is given {key} twice. Remove one.")
        if not value.isdecimal() or len(value) > 18:
            raise InputError(f"The generator {name} needs a whole number for {key}, like {key}=20.")
        settings[key] = int(value)
    try:
        made = GENERATORS[name](**settings)
    except InputError:
        raise
    except (MemoryError, ValueError):
        raise InputError(f"{recipe} does not fit in memory. Ask for fewer or smaller measures.") from None
    if isinstance(made, np.ndarray):
        return list(reader.array(Stored(made), name, stack=True))
    return made[: reader.wanted(len(made))]


def _choices(word: str, known: list[str]) -> str:
    close = difflib.get_close_matches(word, known, 1)
    return (f"Did you mean {close[0]!r}? " if close else "") + f"Choose from {', '.join(known)}."
