"""What a coordinate's name says it is, so that `lon`, `Longitude` and `lon (deg)` are one axis."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass

from streambary.problem.measure import Measure

_SYNONYMS = {
    "lat": "lat latitude lats nav_lat xlat rlat decimallatitude",
    "lon": "lon long lng longitude lons nav_lon xlong rlon decimallongitude",
    "x": "easting",
    "y": "northing",
    "z": "alt altitude elevation",
    "column": "col",
}
_ROLES = {word: role for role, words in _SYNONYMS.items() for word in words.split()}
_BROADLY = {"lon": "x", "lat": "y"}
_UNIT = re.compile(r"(.*?\S)\s*[(\[]([^()\[\]]*)[)\]]\s*", re.DOTALL)
_UNNAMED = re.compile(r"(axis|dim|phony_dim)_\d+")
PLANE = frozenset({"x", "y", "lat", "lon", "row", "column"})
SPACE = PLANE | {"z"}
# These count the measures of a stack only if nothing else does.
VERTICAL = frozenset({"vertical", "depth", "height", "lev", "level", "plev", "pressure"})


def split_unit(name: str) -> tuple[str, str]:
    found = _UNIT.fullmatch(name[:200])
    return (found[1], found[2].strip()) if found else (name, "")


def role_of(name: str) -> str:
    word = unicodedata.normalize("NFKC", split_unit(name)[0]).strip().casefold()
    word = re.sub(r"[_ ](deg|degrees|dd)$", "", word)
    return "" if _UNNAMED.fullmatch(word) else _ROLES.get(word, word)


def broadly(role: str) -> str:
    return _BROADLY.get(role, role)


@dataclass(frozen=True)
class Labels:
    """The names, roles and units of some coordinates. What is not known is ""."""

    names: tuple[str, ...]
    roles: tuple[str, ...]
    units: tuple[str, ...]

    @classmethod
    def from_names(
        cls, names: tuple[str, ...], roles: tuple[str, ...] = (), units: tuple[str, ...] = ()
    ) -> Labels:
        given = units or ("",) * len(names)
        found = tuple(unit or split_unit(name)[1] for name, unit in zip(names, given, strict=True))
        return cls(names, roles or tuple(map(role_of, names)), found)

    @classmethod
    def of(cls, measure: Measure) -> Labels:
        grid, header = measure.grid, measure.header
        names = grid.dims if grid else measure.axes or tuple(f"axis_{k}" for k in range(measure.dimension))
        units = (grid.units if grid else ()) or (header.units if header else ())
        return cls.from_names(tuple(names), header.roles if header else (), tuple(units))

    @property
    def named(self) -> bool:
        return all(self.roles)

    def place(self, role: str) -> int | None:
        return self.roles.index(role) if role in self.roles else None


def map_axes(measure: Measure) -> tuple[int, int] | None:
    """Which coordinates run north and east, if the measure is a map."""
    labels = Labels.of(measure)
    roles = [broadly(role) for role in labels.roles]
    if sorted(roles) != ["x", "y"]:
        return None
    # Plain arrays are often called (y, x) too, with y running down.
    kind = measure.header.kind if measure.header else ""
    placed = kind in ("geotiff", "nifti") or (kind == "labelled" and any(labels.units))
    return (roles.index("y"), roles.index("x")) if placed or "lat" in labels.roles else None
