"""From one unit to another, by Pint."""

import functools
import re
import warnings
from typing import Any

from streambary.errors import InputError

# CF's spellings, and a sign that Pint lacks.
_DEGREES = re.compile(r"(deg(rees?)?|°)[_ ]?(n|e|north|east)?", re.IGNORECASE)
# Pint evaluates expressions, so it is given only words.
_WORDS = re.compile(r"(°?[^\W\d]){1,30}(/[^\W\d]{1,30})?")
_SPELLINGS = {"US survey foot": "survey_foot", "Meter": "m", "Meters": "m", "Metre": "m"}


def conversion(unit: str, wanted: str, what: str) -> tuple[float, float]:
    """The factor and the offset that take a value in `unit` to `wanted`. `what` has the first."""
    if not unit or not wanted or _spelled(unit) == _spelled(wanted):
        return 1.0, 0.0
    source, target = _parsed(unit), _parsed(wanted)
    if source is None or target is None:
        warnings.warn(
            f"{what} is in {unit!r}, and the first input's in {wanted!r}. One is no known unit, so the "
            "values are taken as they stand. Give both one unit.",
            stacklevel=2,
        )
        return 1.0, 0.0
    if not _same_kind(source, target):
        raise InputError(
            f"{what} is in {unit}, and the first input's in {wanted}. Give both one kind of unit."
        )
    zero, one = (float(_registry().Quantity(x, source).to(target).magnitude) for x in (0, 1))
    # Pint gets 999.9999999999999 for a thousand.
    return float(f"{one - zero:.14g}"), zero


def mixed_lengths(units: tuple[str, ...]) -> bool:
    spelled = {_spelled(unit) for unit in units} - {"", "degree"}
    if len(spelled) < 2:
        return False
    lengths = {u for u in map(_parsed, spelled) if u is not None and _same_kind(u, _parsed("m"))}
    return len(lengths) > 1


def is_degrees(unit: str) -> bool:
    return _spelled(unit) == "degree"


def _same_kind(a: Any, b: Any) -> bool:
    return bool(a.dimensionality == b.dimensionality)


def _spelled(unit: str) -> str:
    return "degree" if _DEGREES.fullmatch(unit.strip()) else _SPELLINGS.get(unit, unit.strip())


def _parsed(unit: str) -> Any:
    import pint

    try:
        return _registry().Unit(_spelled(unit)) if _WORDS.fullmatch(_spelled(unit)) else None
    except (pint.PintError, ValueError, TypeError, AttributeError):
        return None


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
