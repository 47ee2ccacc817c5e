"""Sizes and durations as people write them: "2GB", "1h30m"."""

import math
import re
from numbers import Real

from streambary.errors import InputError

_NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?"
_SIZE = re.compile(rf"({_NUMBER})\s*([a-z]*)")
_DURATION_PART = re.compile(rf"({_NUMBER})\s*([a-z]+)\s*")

_BYTES = {"": 1, "b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgtp", start=1)
    for suffix, base in (("", 1000), ("b", 1000), ("i", 1024), ("ib", 1024))
}
_SECONDS = {
    name: seconds
    for seconds, names in (
        (0.001, "ms"),
        (1.0, "s sec secs second seconds"),
        (60.0, "m min mins minute minutes"),
        (3600.0, "h hr hrs hour hours"),
        (86400.0, "d day days"),
    )
    for name in names.split()
}


def parse_bytes(size: str | float) -> int:
    """The bytes in a positive size. "GB" is decimal, "GiB" binary, and a bare number counts bytes."""
    count = _number(size)
    if isinstance(size, str) and (match := _SIZE.fullmatch(size.strip().lower())):
        count = float(match[1]) * _BYTES.get(match[2], math.nan)
    if not 1 <= count < math.inf:
        raise InputError(f"{size!r} is not a size. Give a positive amount such as '700MB', '2GB' or '4GiB'.")
    return round(count)


def parse_seconds(duration: str | float) -> float:
    """The seconds in a duration such as "90s", "2h" or "1h30m". A bare number counts seconds."""
    seconds = _sum_parts(duration.strip().lower()) if isinstance(duration, str) else _number(duration)
    if not seconds >= 0:
        raise InputError(
            f"{duration!r} is not a duration. Give 0 or more seconds, or a time like '90s', '2h' or '1h30m'."
        )
    return seconds


def format_bytes(count: float) -> str:
    """A size in decimal units, to three figures: "4.57 GB"."""
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} EB"


def format_seconds(seconds: float) -> str:
    """A duration in its two largest units: "9.5s", "2m05s", "1h30m"."""
    if seconds < 59.95 or not math.isfinite(seconds):
        return f"{seconds:.1f}s"
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    if days:
        return f"{days}d{hours:02}h"
    return f"{hours}h{minutes:02}m" if hours else f"{minutes}m{rest:02}s"


def _number(value: object) -> float:
    """NaN stands for "not a number", here and below, so that one range check refuses all nonsense."""
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan


def _sum_parts(text: str) -> float:
    if re.fullmatch(_NUMBER, text):
        return float(text)
    if not text or _DURATION_PART.sub("", text):
        return math.nan
    return sum(float(count) * _SECONDS.get(unit, math.nan) for count, unit in _DURATION_PART.findall(text))
